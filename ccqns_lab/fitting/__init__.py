"""Fitting a smooth background and narrow lines to any data that depend on a spectrum."""
