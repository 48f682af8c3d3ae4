"""Spectra from ordinary Ramsey, echo, CPMG and XY decay curves."""
