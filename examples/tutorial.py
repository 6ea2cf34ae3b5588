"""
Frequency marching, from a volume to real images
================================================

A map from the first two moments of randomly rotated, noisy copies, step by step. Run it as a
script or cell by cell. Give a list of single images to use it in the last part:

    python tutorial.py [PARTICLES.star]
"""

# %%
# A volume
# --------
# The method works on coefficients in ASPIRE's Fourier-Bessel basis. A rotation mixes the
# coefficients of each band ℓ among themselves, and that is what lets the bands be solved in turn.

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from aspire.noise import WhiteNoiseAdder
from aspire.operators import RadialCTFFilter
from aspire.reconstruction import MeanEstimator
from aspire.source import Simulation
from aspire.volume import AsymmetricVolume

import aspire_orbit as orbit

volume = AsymmetricVolume(24, C=1, pixel_size=10, seed=1, dtype=np.float64).generate()
basis = orbit.SteerableFBBasis3D(24, ell_max=4, shells=5, dtype=np.float64)
truth = basis.expand(volume)

# %%
# Exact moments
# -------------
# If the rotations are not uniform, the two moments fix the map up to one rotation. `compare` finds
# that rotation.

rotations = orbit.VolumeSimulation(truth, 5_000, "gaussian").rotations
distribution = orbit.OrientationDistribution.from_rotations(rotations, 2 * basis.ell_max)
exact = orbit.FrequencyMarchingReconstructor(orbit.SecondMomentSource.exact(truth, distribution))
print(f"Exact moments: error {orbit.compare(exact.estimate_coef(), truth).relative_error:.1e}")

# %%
# Marching
# --------
# Each band has two linear systems: one for the distribution of rotations, and one for the map.


def marching_on(n):
    copies = orbit.VolumeSimulation(truth, n, "gaussian", paper_snr=1)
    return orbit.FrequencyMarchingReconstructor(orbit.SecondMomentSource(copies, basis))


marching = marching_on(20_000)
for band in range(2, basis.ell_max + 1):
    system = marching.steps[band].signal
    print(f"Band {band}: {system.matrix.shape}, condition number {system.condition_number:.1f}")
marching.show()

# %%
# More particles
# --------------
# The error falls as 1 / √n. `expected_error` follows it, and needs no truth.

for n in (2_000, 8_000, 32_000):
    marching = marching_on(n)
    error = orbit.compare(marching.estimate_coef(), truth).relative_error
    print(f"n = {n}: error {error:.4f}, expected {marching.expected_error:.4f}")

# %%
# Single images, in ASPIRE's pipeline
# -----------------------------------
# The moments of projections give only a start, so `reconstruct` goes on to find each image's pose.
# Without a list of your own, one is simulated.

folder = TemporaryDirectory()
star = next((each for each in sys.argv[1:] if each.endswith(".star")), None)
if is_simulated := star is None:
    star = Path(folder.name, "particles.star")
    Simulation(
        vols=volume.astype(np.float32),
        n=300,
        offsets=0,
        amplitudes=1,
        unique_filters=[RadialCTFFilter(300, defocus) for defocus in (15_000, 25_000, 35_000)],
        noise_adder=WhiteNoiseAdder.from_snr(2),
    ).save(star)

images = orbit.ParticleImageSource(star)
if images.L > 48:
    images = images.downsample(48)
result = orbit.reconstruct(images)
average = MeanEstimator(result.oriented_source, maxiter=12, checkpoint_iterations=None).estimate()
print(f"{result.oriented_source.n} of {images.n} images kept, reliable: {result.reliable}")

if is_simulated:  # Images cannot tell the hand.
    hands = average.asnumpy()[0], average.asnumpy()[0, ::-1]
    correlation = max(orbit.compare(hand, volume).correlation for hand in hands)
    print(f"From images: correlation {correlation:.3f}")
folder.cleanup()
