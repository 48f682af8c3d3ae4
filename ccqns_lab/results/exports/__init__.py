"""The fitted noise in the forms that simulators take."""
