"""What an analysis returns: the result, its verdict, the fitted model and its predictions."""
