"""Stacks of boxes, and what the measurement did to them."""
