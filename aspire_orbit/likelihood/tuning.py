"""The tuning constants of the likelihood, each with its reason.

Resolutions are in cycles across the particle, so that they suit a molecule of any size. An SNR is
that of one particle's matched filter: see `maps.shape_snr`.
"""

import numpy as np

# Resolution and sampling

MIN_CYCLES, MAX_CYCLES = 6.0, 8.5
"""Below the first, all molecules look alike. The second is what `ANGULAR_STEPS` can follow."""
MAX_CYCLES_IN_MIXTURE = 10.4
"""Across the largest molecule, so that a small one beside it still gets enough."""
FINEST_ANGSTROM = 24.0
"""One faint particle holds next to no signal past this resolution."""
BANDS_PER_CYCLE = 1.65
"""About half of π: higher bands of spherical harmonics hold little but the molecule's rim."""
BANDS_PER_FINE_CYCLE = 2.4
"""For each cycle past the coarse resolution. Hollow molecules need those, and are all rim."""
FINE_CYCLES_2D, FINE_CYCLES_3D = 15.0, 12.0
"""The finest search of images, and of 3-D particles, whose memory grows with its cube."""
FINE_ANGSTROM, FINE_SHARE_OF_NYQUIST = 8.0, 0.8
"""Nor is a search finer than these: some shells must be left in which the halves are
independent."""
ANGULAR_STEPS, STEPS_PER_BAND = 32, 2.25
"""The fewest in a full turn, and how they grow with the highest band. The nearest orientation then
keeps about 85% of a peak's score."""
OFFSET_RANGE, WIDE_OFFSET_RANGE = 3, 5
"""The largest shift, in steps of the shift grid: a sixth of the diameter, and more if needed."""
WIDENING_SIGMAS = 2.6
"""The range is widened once this many standard deviations of the shifts exceed it."""
MAX_IMAGE_SHIFT = 0.28
"""In diameters. For single images a wide range costs no memory."""
OFFSET_RANGE_SIGMAS = 3.0
"""Shifts further out than this many standard deviations are not tried."""
POSE_SAMPLES = 64
"""Drawn from each posterior. Their sampling noise is small beside a particle's own noise."""
SAME_POSE = np.radians(15)
"""Orientations nearer than this count as one, as in a particle's confidence."""

# The weights W, the squared CTF over the noise power

WEIGHT_SHELLS, NODES_PER_SHELL = 8, 4
"""The shape of W changes slowly with frequency, but the map's power quickly."""
RINGS = 64
"""On which an image's W is held: four for each cycle of the finest search."""
RING_MARGIN = 1.1
"""Times the resolution. A map's last functions reach a little past it."""
MIN_WEIGHT_BAND = 0.06
"""A band of W this small changes Σ W |x|² by a thousandth. Wedges fall below it near band 12."""
SUMMED_WEIGHT_BANDS = 10
"""Summed over many poses, W is smooth."""
SMOOTH_SAMPLES = slice(4, None, 8)
"""The pose samples that smooth sums use, such as that of W. An eighth of them will do."""

# Pruning in the E step

SHIFT_COVERAGE, SHIFT_TEMPERING, MIN_SHIFTS = 0.985, 0.7, 3
"""A particle tries the shifts that hold this much of the posterior under the map's spherical
average. That log-likelihood is tempered, as the map is no sphere."""
FIRST_PASS_SHIFTS = 7
"""Or a sixth of all shifts, if that is more. They settle most strong particles."""
GRID_LOSS = 0.3
"""The largest share of a particle's log-likelihood that is lost to the coarseness of the grid."""
DECISIVE_LOG_ODDS = 12.0
"""Against junk. A particle that has them after the first pass tries no further shifts."""
NEGLIGIBLE_LOG_ODDS = 14.0
"""An in-plane angle whose best view is this far below the best pose is left out of the sum."""
ROWS_PER_PRODUCT = 320
"""Shifted copies of particles in one matrix product. Fewer waste BLAS, and more leave the cache."""

# Priors

INITIAL_FRACTION = 0.8
"""Of true picks, as a careful picker gives."""
INITIAL_SHIFT_SIGMA = 0.04
"""In diameters."""
DISTRIBUTION_BANDS = 4
"""Of the orientation distribution: enough for preferred views, and few enough for 100 particles."""
MIN_ORIENTATION_DENSITY = 0.1
"""Of the uniform density, so that an early mistake stays correctable."""
CHANCE_MARGIN = 1.5
"""Times the power that a uniform sample has by chance, which itself varies."""
LOCAL_SEARCH_SIGMA = np.radians(10)
"""About each axis, round the listed poses."""
NORMAL_SIGMAS = np.radians([7.0, 14.0, 28.0])
"""The map's z axis lies near a membrane's normal or its opposite, by one of these, or anywhere."""
INITIAL_NORMAL_FRACTIONS = np.array([0.3, 0.4, 0.1, 0.02, 0.02, 0.02, 0.14])
"""Of those seven cases: mostly upright and within 14°, but every one can grow."""

# The junk class

JUNK_BANDS = 4
"""The low bands in which false picks are modelled. Ice and gold have their power there."""
OUTLIER_SIGMAS = 3.0
"""Robust standard deviations of the power of those bands, above which a pick is an outlier."""
JUNK_PRIOR_PICKS = 30
"""Imagined picks of pure noise, which keep a small junk class from fitting its own members."""
MIXTURE_ITERATIONS, FRACTION_ITERATIONS = 15, 20
"""Of EM for the junk class, and for the class fractions. Both settle within about ten."""

# The M step

FREQUENCY_BINS = 8
"""In which a map's power is measured: about one for each cycle across the particle."""
MIN_WEIGHT = 0.15
"""Of a shell's mean W. Its few bands cannot say that W is zero anywhere."""
MIN_CLASS_WEIGHT = 0.4
"""Of a class's expected W, in a gradient step: a class that few particles chose must not copy
those few."""
MIN_PRIOR_SNR = 0.05
"""Of a frequency bin in the Wiener filter, so that a bin which looks empty can still fill."""
GRADIENT_CG_STEPS, WIENER_CG_STEPS = 2, 6
"""Of conjugate gradients. A gradient step need not be exact."""
SHIFT_VARIANCE_CHANGE = 0.6, 1.6
"""The smallest and the largest factor on the variance of the shifts in one iteration."""
MIN_SHIFT_SIGMA = 0.2
"""In steps of the shift grid, below which the spread could not be measured."""
MIN_FRACTION = 0.01
"""Of a class, and of the junk: from zero, neither could return."""
FRACTION_PRIOR_PICKS = 4
"""Imagined true picks, which keep a small set from losing its class by chance."""
