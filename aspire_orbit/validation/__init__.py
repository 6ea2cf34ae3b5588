"""Judging a map, with a reference or without one, and showing the result."""
