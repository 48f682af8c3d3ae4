"""Files, and the circuits that Qiskit backends take."""
