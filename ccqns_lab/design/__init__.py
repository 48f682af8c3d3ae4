"""Sequences made for a given band and drive."""
