"""From requested sequences to counts: the order of measurement, and the adaptive loop."""
