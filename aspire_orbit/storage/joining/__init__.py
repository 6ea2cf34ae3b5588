"""Several lists of one kind as one input."""
