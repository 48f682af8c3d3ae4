"""The continuous estimator: exact filters of whole trains, fitted to the measured probabilities."""
