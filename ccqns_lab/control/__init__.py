"""Pulse sequences, their toggling frames and their filter functions."""
