"""Two simulated qubits with shared noise, a ZZ coupling and readout crosstalk."""
