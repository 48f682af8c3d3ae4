"""The changes of a model that the search tries."""
