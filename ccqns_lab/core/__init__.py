"""Errors, units, limits, options and the tables of measurements."""
