"""From an initial model to the poses of all particles, and to half maps at full size."""
