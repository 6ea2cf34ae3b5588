"""Reference-free subtomogram averages from the first two moments."""
