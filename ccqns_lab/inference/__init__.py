"""Likelihoods, the solver, the line search, checks, the verdict and the fitted model."""
