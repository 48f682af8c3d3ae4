"""Protocol files, and the bundled protocols."""

BUNDLED = ("gaussian-line", "quantum-bath", "bispectrum", "axes", "cross")
