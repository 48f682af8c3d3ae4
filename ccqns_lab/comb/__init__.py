"""Frequency-comb spectroscopy and its adaptive resampling, after arXiv:2604.07682."""

from ccqns_lab.errors import InputError


class NoComb(InputError):
    """The measured sequences form no comb that can be inverted."""
