"""What the commutator spectrum and the bispectrum share: causal cumulants fitted with exact filters."""
