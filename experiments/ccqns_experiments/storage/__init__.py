"""Output folders: their settings, their counts and their QCoDeS database."""
