"""The qiskit-experiments classes."""
