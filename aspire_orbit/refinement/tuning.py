"""The tuning constants of the refinement, each with its reason."""

# Iterations over all particles

MAX_ITERATIONS = 4
"""Two are usual, as each must reach finer shells than the one before."""
MIN_RESOLUTION_GAIN = 1.15
"""Times the last shell that the poses were fitted to, for another iteration to be worth it."""
CONFIDENT = 0.9
"""A mean probability of the best pose, above which a second iteration changes little."""
MAX_PHASE_ERROR = 1.2
"""In radians, from the poses' errors, at the molecule's rim and the last useful shell."""
MIN_KEPT_FRACTION = 0.05
"""If fewer picks fit the maps, all are averaged: there must be a map to show."""
TASK_SIZES, MAX_TASKS = (128, 1024), 256
"""Particles in a task, and tasks. Each task returns whole volumes, so there must not be many."""
MIN_IMAGE_TASK = 320
"""An image is so little work that fewer would not pay for their task's volumes."""
USEFUL_FSC = 0.4
"""Shells with a lower FSC add more of a particle's own noise than they tell of its pose."""
NOISE_SHARE_MARGIN = 3.0
"""Times the noise that the half maps' difference shows. The search's basis holds only a part of
that, and faint particles must be charged for all their overfitting."""
MAX_CYCLES = 20
"""Across the particle, for the alignment. Finer detail is for the next program."""

# Each particle's candidate poses

GLOBAL_SEARCH_SHIFTS, GLOBAL_SEARCH_SHIFTS_2D = 64, 32
"""The most that a 3-D particle and an image try. This last global search is the widest."""
CANDIDATES = 3
"""Kept for each particle and class."""
MIN_PROBABILITY = 0.04
"""A less probable pose is neither kept as a candidate nor added to the map."""
RIVAL_CLASS_MARGIN = 8.0
"""In log-likelihood, beyond what the grid may lose. Classes this near the best get candidates."""
WORTH_A_LOCAL_SEARCH = 0.01
"""Of the best candidate's probability."""

# The local search

NEWTON_STEPS = 5
"""A pose from the grid is within two of the longest steps of its maximum."""
MAX_STEP = 0.12
"""In radians: half of the global search's angular step."""
MIN_STEP_GAIN = 0.25
"""In log-likelihood. A step that would add less is the last."""
MAX_ANGULAR_SIGMA = 0.5
"""In radians: a maximum without curvature must still have a finite probability."""
SCALE_RANGE = 0.3, 2
"""Of one particle's signal over the map's. Estimates outside it are noise."""
CURVATURE_SAMPLES = 700
"""Fourier samples, which give the 6 × 6 curvature to a few percent."""

# The half maps

FIRST_NOISE_RATIO = 0.03
"""Noise over signal in the Wiener filter, for half maps whose FSC is not known yet."""
MIN_FSC = 1e-3
"""Keeps the Wiener filter finite."""
MIN_NOISE_RATIO = 0.002
"""Even a perfect FSC leaves gaps between the Fourier samples."""
MIN_COVERAGE = 0.1
"""Of a shell's mean W. A direction with less counts as not measured."""
FLATTENING_STEPS = 12
"""Of solvent flattening, for the few waves that are longer than the box."""
SIGNIFICANT_FSC = 5.0
"""Standard errors of the FSC past the search's resolution, which chance does not give."""
LAST_TESTED_SHELL = 1.6
"""Times the search's last shell. Faint particles hold only noise past it."""

# The mask

MASK_MARGIN, MASK_EDGE = 0.06, 0.08
"""In box lengths: the solvent that the mask keeps, and the width of its soft edge."""
SOLVENT_POWER = 0.04
"""Of the molecule's mean power. Where the power falls to this, the molecule ends.
Neighbours that pack in order leave half as much."""
AT_THE_EDGE = 0.9
"""Of the box. Density that reaches this far goes on outside it."""
AXIAL_SHARE = 0.6
"""Of such density's power, which a membrane keeps when it is averaged about its normal."""
MIN_MEMBRANE_MASK = 0.7
"""Of the diameter: the rim of a nearly round molecule survives that average too."""
MEMBRANE_ROUGHNESS = 3.0
"""Times the power that the membrane's own unevenness leaves. The molecule has more."""
AXIS_TRIALS = 30
"""Of the simplex search for the normal, which starts within a few degrees."""

# Telling particles from noise that a template picked

MIN_SCATTER = 0.87
"""Of the scores, in units of the noise. Particles give one or more. Picked noise gives a quarter
against its template, and up to 0.8 against a half map that is good enough to be believed."""
HIGHEST_NOISE_PEAK = 8.0
"""In standard deviations. Noise reaches it once in 10¹⁵ trials, more than any picker makes."""
SCATTER_SAMPLES, MIN_SCATTER_SAMPLE = (128, 1024), 10
"""Particles that are scored at a time and at most, and the fewest that have a scatter."""

# Nearly noise-free particles

EXPLAINED_SAMPLE = 32
"""Particles that are compared with the other half set's map. Each has hundreds of waves."""
