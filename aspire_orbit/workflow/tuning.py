"""The tuning constants of the workflow, each with its reason."""

MIN_DIAMETER = 10.0
"""In voxels. A smaller mask has too few Fourier shells."""
MASK_TOO_SMALL = 1.2
"""A molecule that turns out this much wider than the mask is searched for again."""
CLEAR_FSC = 0.8
"""The mean over shells 2 to 6, below which noise would set the molecule's extent."""
MAX_CLASSES = 16
"""Each costs a whole search."""
