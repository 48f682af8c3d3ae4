"""Zurich Instruments, through LabOne Q."""
