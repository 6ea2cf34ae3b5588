"""The tuning constants of the search for an initial model, each with its reason.

An SNR is that of one particle's matched filter: see `likelihood.maps.shape_snr`.
"""

from typing import NamedTuple

import numpy as np

# The subset

MAX_PARTICLES, MAX_FINE_PARTICLES = 6144, 2048
"""That are kept in memory, at the coarse resolution and at a fine one: about 400 MB of boxes."""
BLOCK_SIZE, TASK_SIZE = 128, 64
"""Particles that are read together, and that one thread searches at a time."""
HELD_BACK_SHARE, HELD_BACK_RANGE = 25, (96, 384)
"""One in this many picks is held back to judge the starts, within this range and at most an eighth
of the subset. Large sets may be fainter, and then it takes more particles to judge a map."""
HELD_BACK_RUNS = 4
"""The held-back picks come from at least so many stretches of filament, or patches of overlapping
boxes. Fewer would judge the map on one view or one tomogram; more have more ends to share noise."""
HELD_BACK_IMAGES = 160
"""At least, as one image tells less than a tilt series does."""
NOISE_SAMPLE = 256
"""Picks among which a smaller molecule's own noise is measured."""

# The most shifts that one particle tries

SGD_SHIFTS = 10
"""A map that has not converged gains nothing from more."""
SCORING_SHIFTS = 16
"""For all log-likelihoods that are compared with each other."""
EM_SHIFTS = 24
"""Enough to measure the spread of the shifts."""

# The budget

ENOUGH_SNR = 35.0
"""A map this strong fixes most poses within a step of the grid."""


class Round(NamedTuple):
    """Some starts that run side by side, and what each may spend."""

    groups: tuple[str, ...]
    """The point group of each."""
    batch_size: int
    """Fainter particles need larger batches."""
    max_visits: int
    """In particles."""
    max_cycles: float
    """The finest resolution, across the mask. Zero is the coarse one."""
    enough_snr: float = ENOUGH_SNR
    """At which the resolution stops rising."""


FREE_ROUNDS = (
    Round(("C1", "C1"), 64, 3500, 0),
    Round(("C1", "C1"), 80, 6000, 0),
    Round(("C1", "C1"), 64, 6000, 0),
    Round(("C1", "C1"), 160, 14000, 0),
)
"""Starts without symmetry."""
FREE_IMAGE_CYCLES = 12.0
"""What those rise to on single images, which have most of their signal past the coarse shells."""
SYMMETRIC_ROUND = Round((), 100, 6000, 15.0, 3 * ENOUGH_SNR)
"""Nearly spherical molecules show their shape late, and their wrong maps are strong too."""
POLYHEDRAL = ("I", "O", "T", "I", "O", "T"), ("O", "T", "O", "T", "I", "O")
"""Two rounds, since fewer than half of the starts in the right group find the map."""
AXIAL = ("D2", "D3", "D4", "D5", "D6", "D7"), ("C2", "C3", "C4", "C5", "C6", "C7")
"""One start each. A larger group is found from a subgroup."""
ROUND_MOLECULE = 0.2
"""The SNR of the particles' spherical average over that of a map's shape. On single images of a
rounder molecule, free starts agree on wrong maps, so a polyhedral round is always run."""
MAX_REPEAT_ROUNDS = 3
"""Of four starts, in the group of a promising map that no other start has found."""
RELAXATION = Round((), 100, 3000, 0)
"""For a winner that goes on in a subgroup."""

# The starts

PROFILE_SAMPLE, PROFILE_ITERATIONS = 128, 2
"""For the radial profile. The first iteration gives it blurred by the picks' errors."""
BLOBS_ELSEWHERE = 0.2
"""The weight of a start's blobs where that profile is empty, as it is at a long molecule's ends."""
STRONG_START_SNR = 30.0
"""Enough to pose the first particles by, so that such starts set out in different directions."""

# The resolution schedule

FIRST_SHELL = 0.85
"""Of the coarse resolution. Lower shells alone hold too little signal to start on."""
RISE_SHARE = 0.6
"""Of a start's budget, which the whole rise takes."""
USEFUL_GAIN = 0.05
"""Of the held-back gain. The last shells are dropped if they add less, as they would be
overfitted."""
MIN_ACCEPTED = 0.2
"""The fraction of the picks that must accept a reference, for its finer shells to be used."""
RESOLUTION_STEP = 1.2
"""Between the resolutions that are tried for that, and for a reference."""

# Stochastic gradient descent

MIN_BATCH_SIZE, MIN_BATCHES = 64, 5
"""A batch is at most a fifth of a small set, if that leaves 64: with larger ones the map overfits
the set's noise and stops moving."""
MAX_EPOCHS = 24
"""More passes through the particles would only fit their noise."""
MIN_SNR = 13.0
"""About the least that can fix a pose. A weaker map is scaled up to it after each step."""
INITIAL_SNR = 25.0
"""That of a faint particle. A given map is scaled to it, and the first step corrects that."""
RANDOM_SPECTRUM = np.array([0.2, 0.2, 0.6, 1, 1, 1, 0.7, 0.3, 0.1])
"""The power of a random map by frequency bin. The lowest hold neighbours and little signal."""
MOMENT_BANDS = 4
"""Of the map from the moments. The search adds the higher bands faster than a fit does."""
STEP_SIZES = 0.7, 1.4
"""For strong maps and for weak ones, in steps of EM. Over-relaxed steps get a weak map away from a
blob, but they inflate a strong one."""
MAX_STEP_NOISE = 33.0
"""The SNR of the noise that the steps leave in a map. Finer maps take shorter steps to keep to
it."""
NEGATIVE_SHRINKAGE = 0.25
"""The share of its negative density that a map from single images loses at each step."""
MAX_VIEW_CONCENTRATION = 0.75
"""Above it nearly all images are on one view, and the map is a tube along that direction."""
PRIOR_RATE = 0.25
"""How far one batch moves the priors of the poses."""
WINDOW_SNR, WINDOW_RANGE = 12, (2, 6)
"""Maps are averaged over enough batches for this ratio of signal to noise, within this range."""
CONVERGED_CORRELATION = 0.8, 0.97
"""Between two successive averages, for noisy maps and for strong ones. Strong maps drift a little
in orientation, so they never reach one."""
SUSTAINED_SNR = 1.4 * MIN_SNR
"""A converged map must be this strong, which shows that the particles hold it up."""

# Judging the starts

CONTRAST_SAMPLE = 128
"""Picks on which a reference is compared with its negative."""
SAME_START, DIFFERENT_START = 0.85, 0.7
"""Correlations above which two starts found the same map, and below which different ones."""
MAIN_FRACTION = 0.6
"""Of the images, which a map that no other start has found must explain, for the starts to end."""
CLOSE_GAIN = 0.5
"""Of the highest gain. A converged start with less neither wins nor counts as a rival: a wrong
group always converges to something."""
COMPARED_STARTS = 6
"""The best ones, whose maps are aligned with the winner's."""
LOWEST_CEILING = 0.75
"""Correlations are corrected for the noise of fine maps, but by no more than this."""
SIGNIFICANT_SCORE = 2.5
"""Standard errors by which a map must raise the likelihood of the particles held back."""
MIN_GAIN = 1.2
"""The log-likelihood that it must add to each. The best average of unrelated clumps adds 0.4 to
0.8, and molecules that can just be found from a thousand picks add 2."""
MIN_SYMMETRIC_GAIN = 0.8
"""The same for a map with a point group, which has less freedom to fit clumps. Wrong maps of real
apoferritin add 0.1 to 0.55, and the right one 1.1 to 2."""
STRONG_SNR = 60.0
"""Particles this strong can keep a wrong reference alive, so reference-free starts must check."""
SAME_PICKS = 1.2
"""Two maps whose class fractions add up to more than this claim the same particles."""

# EM on the subset

MAX_EM_ITERATIONS = 8
"""Two or three are usual."""
MIN_REFERENCE_ITERATIONS = 3
"""For its filter, its spherical average and the junk class to be learned in turn."""
EM_PARTICLES = 256, 2048
"""The fewest and the most in one iteration. The refinement uses the rest."""
EM_MAP_NOISE = 1 / 40
"""Of the map's power. More particles than give this would not change the poses."""
CONVERGED_CHANGE = 0.03
"""One minus the correlation of the maps of two iterations."""
RESCALING, MAX_RESCALING_ITERATIONS = 0.35, 4
"""The log of a change in a map's power that shows its grey scale to be still wrong, and for how
many iterations the class fractions wait for that."""
SHIFT_SIGMA_GROWTH = 1.15
"""If the spread of the shifts grows this much in one iteration, it has not converged."""
SCALE_PRIOR, SCALE_RANGE = 8.0, (0.4, 2.5)
"""The weight of the prior on a scale correction, as an SNR: micrographs differ in contrast by about
a quarter. A scale outside the range tells of bad picks, not of contrast."""
PENALTY_SAMPLE = 16, 128
"""The fewest and the most particles whose residuals give the `empty_pick_penalty`, to a tenth."""
MAX_PENALTY = 3.0
"""A particle that would lose more is so strong that it is never in doubt."""

# Classification

SAME_CLASS = 0.95
"""Classes that correlate this well, once their noise is allowed for, are one."""
QUICK_ROUND = Round(("C1", "C1"), 64, 1200, 0)
"""For the test that suggests `--classes`. It finds a second molecule only if that is strong."""
QUICK_IMAGE_ROUND = Round(("C1",), 64, 1200, 10.0)
"""Real images always have enough junk to call for that test, so it gets one start only."""
QUICK_ITERATIONS = 3
"""A real split of a class gains from the first iterations on."""
MANY_REJECTED, MANY_CONTAMINANTS = 0.4, 0.12
"""Fractions of the picks, above either of which that test searches the rejected ones."""
FEW_REJECTED = 0.02
"""A smaller junk fraction cannot hide a molecule that is worth a class."""
MIN_SPLIT_GAIN = 0.25
"""In held-back log-likelihood. Errors of defocus and magnification make real data gain less."""
MIN_CLASS_PICKS = 48
"""Fewer give no map, and no variance to speak of."""
QUICK_VARIANCE_SAMPLE, VARIANCE_SAMPLE = 192, 1024
"""Members of a class whose residuals are searched for a principal component."""
MIN_VARIANCE, MIN_VARIANCE_SHARE = 1.0, 0.015
"""A class is split along a component that is this many times the noise, and this share of the
map's power."""

# Handedness, membranes and symmetry

HAND_SAMPLES, MIN_HAND_PICKS = (10, 60), 4
"""A tomogram is tested on ten picks, which clear most, and on up to sixty if those leave it
open."""
HAND_SCORE = 3.5
"""Standard errors by which a mirrored tomogram prefers the other hand."""
HAND_TESTS = 3
"""A map made of both hands hides some mirrored tomograms, so the test is repeated."""
NORMALS_SAMPLE, NORMALS_SCORE = 512, 5.0
"""Picks, and standard deviations of a chi-square. A membrane shows in far fewer."""
SYMMETRY_CORRELATION = 0.85
"""Of a map with itself, under each rotation of a point group that it has."""
TESTED_SYMMETRY_CORRELATION = 0.7
"""The same, once noise is allowed for, for a group that the held-back picks will then judge."""
IMPOSED_SYMMETRY_TOLERANCE = 0.03
"""The share of its held-back gain that a map may lose to a group that nobody asked for. True groups
cost up to 2%."""
SYMMETRY_TOLERANCE = 0.05
"""The share of its held-back gain that a map may lose to the group that it was made in, against a
subgroup that was refined further: its axes are only found to a degree or two."""
CENTRING_STEPS = 2
"""Towards the centre of symmetry. Each squares the error."""
PRE_ORIENTED = np.radians(45)
"""Most particles within this angle of their mean orientation were aligned when they were cut."""
