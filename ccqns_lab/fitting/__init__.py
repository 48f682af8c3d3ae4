"""A smooth background plus narrow lines, fitted to any data that respond to the spectrum."""
