"""Modules that are copied beside an export. They import NumPy and their vendor, and nothing of ours."""
