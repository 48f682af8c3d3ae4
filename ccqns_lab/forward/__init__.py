"""What each kind of measurement reads under a noise model."""
