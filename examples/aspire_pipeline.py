"""From noisy particles to a map with ASPIRE's types throughout: 3-D boxes, then 2-D images.

Usage: python aspire_pipeline.py [PARTICLES.star]. With no file, both kinds are simulated.
"""

import sys

import numpy as np
from aspire.noise import WhiteNoiseAdder
from aspire.operators import RadialCTFFilter
from aspire.reconstruction import MeanEstimator
from aspire.source import Simulation
from aspire.volume import AsymmetricVolume

from aspire_orbit import (
    MomentFitReconstructor,
    OrbitOrient3D,
    ParticleImageSource,
    PoseRefiner,
    SecondMomentSource,
    SteerableFBBasis3D,
    SubtomogramSource,
    VolumeSimulation,
    compare,
)


def from_boxes(src):
    """Step by step: the moments, a first map, and then the poses."""
    moments = SecondMomentSource(src, SteerableFBBasis3D(src.L, ell_max=5, shells=5))
    print(f"{moments.n} boxes, noise variance {moments.noise_variance:.3g}")

    reconstructor = MomentFitReconstructor(moments)
    print(f"Non-uniformity: {reconstructor.distribution.non_uniformity:.0f} times that of chance")

    refiner = PoseRefiner(src, moments)
    resolution, _ = refiner.half_maps[0].fsc(refiner.half_maps[1], cutoff=0.143)
    print(f"Resolution by ASPIRE's FSC: {resolution.item():.0f} Å")
    print("The first particle's Euler angles:", refiner.rotations.angles[0].round(2))
    return reconstructor.estimate(), refiner.estimate()


def from_images(images):
    """ASPIRE's own pipeline, with `OrbitOrient3D` in place of class averages and common lines."""
    estimator = OrbitOrient3D(images)
    oriented = estimator.oriented_source  # Without junk, and with the right CTF if downsampled.
    volume = MeanEstimator(oriented, maxiter=12, checkpoint_iterations=None).estimate()
    print(f"{oriented.n} of {images.n} images kept, reliable: {estimator.result.reliable}")
    return volume


def simulated():
    truth = AsymmetricVolume(L=20, C=1, K=24, pixel_size=12, seed=1).generate()
    boxes = VolumeSimulation(truth, 120, "gaussian", voxel_snr=0.5, tilt_range=(-60, 60))
    for name, volume in zip(("moments", "refined"), from_boxes(boxes), strict=True):
        print(f"Correlation with the truth, {name}: {compare(volume, truth).correlation:.3f}")

    images = Simulation(
        vols=truth,
        n=300,
        offsets=np.random.default_rng(0).normal(0, 0.5, (300, 2)),
        amplitudes=1,
        unique_filters=[RadialCTFFilter(300, defocus) for defocus in (15_000, 25_000, 35_000)],
        noise_adder=WhiteNoiseAdder.from_snr(6),
    ).cache()
    volume = from_images(images).asnumpy()[0]
    # Images cannot tell the hand.
    correlation = max(compare(hand, truth).correlation for hand in (volume, volume[::-1]))
    print(f"Correlation with the truth, from images: {correlation:.3f}")


if len(sys.argv) == 1:
    simulated()
elif (particles := SubtomogramSource(sys.argv[1])).kind == "images":
    from_images(ParticleImageSource(sys.argv[1]))
else:
    from_boxes(particles)
