"""Sequence design, and the policies that choose what to measure next."""
