"""Noise processes: their spectra, their Markov generators and their sampled traces."""
