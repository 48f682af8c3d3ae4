"""Selection rules, principal domains and time-ordered spectra, at any order."""
