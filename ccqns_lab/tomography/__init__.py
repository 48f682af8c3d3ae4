"""From measured settings to Bloch maps and to the coefficients I_{α,γ}."""
