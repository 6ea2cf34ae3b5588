"""The search for the first maps, on a subset of the particles: starts, classes, hands, symmetry."""
