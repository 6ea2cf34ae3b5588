"""The pass over the data, its sums and their file."""
