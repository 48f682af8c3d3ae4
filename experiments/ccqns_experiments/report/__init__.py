"""The offline report of a result, and its plots."""
