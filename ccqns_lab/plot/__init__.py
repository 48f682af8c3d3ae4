"""Figures, and the wording and markup that the terminal, the report and a notebook share."""
