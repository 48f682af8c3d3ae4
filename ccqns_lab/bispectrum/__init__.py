"""The time-ordered bispectrum, on the domains of the filters zzz and xzz."""
