"""The comb and cumulant inversions of arXiv:2604.07682, and the cross-periodogram."""
