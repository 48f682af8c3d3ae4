"""The continuous estimator for tomography data, its checks, its adaptive rule and its predictions."""
