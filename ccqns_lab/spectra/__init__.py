"""Spectral models and their priors: smooth backgrounds, lines, parametric models and cumulants."""
