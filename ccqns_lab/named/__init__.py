"""Parametric spectra, fitted through lmfit."""
