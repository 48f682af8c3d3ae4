"""The solver, initial guesses, moves and model selection."""
