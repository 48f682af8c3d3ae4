"""From sequences and measurements to a result."""
