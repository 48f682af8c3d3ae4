"""What a user can ask for: the PSD, the commutator spectrum, the bispectrum and the paper's comb."""
