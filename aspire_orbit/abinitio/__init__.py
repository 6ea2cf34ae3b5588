"""From moments to a map and a distribution of orientations."""
