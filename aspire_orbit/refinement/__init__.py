"""From a map and the boxes to poses and a better map."""
