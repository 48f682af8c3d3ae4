"""Decoupling and gates that are tailored to the fitted noise."""
