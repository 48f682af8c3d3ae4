"""Frequency-comb spectroscopy and its adaptive resampling, after arXiv:2604.07682."""
