"""Decay points from the files of other programs."""
