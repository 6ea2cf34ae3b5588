"""From noisy boxes to a refined map, step by step, with ASPIRE's types throughout.

Usage: python aspire_pipeline.py [PARTICLES.star]. With no file, the boxes are simulated.
"""

import sys

from aspire.volume import AsymmetricVolume

from aspire_orbit import (
    MomentFitReconstructor,
    PoseRefiner,
    SecondMomentSource,
    SteerableFBBasis3D,
    SubtomogramSource,
    VolumeSimulation,
    compare,
)

truth = None
if len(sys.argv) > 1:
    src = SubtomogramSource(sys.argv[1])
else:
    truth = AsymmetricVolume(L=24, C=1, K=24, pixel_size=10, seed=1).generate()
    src = VolumeSimulation(truth, 400, "gaussian", voxel_snr=0.3, tilt_range=(-60, 60))

basis = SteerableFBBasis3D(src.L, ell_max=6, shells=6)
moments = SecondMomentSource(src, basis)
print(f"{moments.n} boxes, noise variance {moments.noise_variance:.3g}")

reconstructor = MomentFitReconstructor(moments)
first_map = reconstructor.estimate()
print(f"Non-uniformity: {reconstructor.distribution.non_uniformity:.0f} times the sampling floor")

refiner = PoseRefiner(src, moments)
refined_map = refiner.estimate()
resolution, _ = refiner.half_maps[0].fsc(refiner.half_maps[1], cutoff=0.143)
print(f"Resolution by ASPIRE's FSC: {resolution.item():.0f} Å")
print("The first particle's Euler angles:", refiner.rotations.angles[0].round(2))

if truth is not None:
    for name, volume in (("moments", first_map), ("refined", refined_map)):
        print(f"Correlation with the truth, {name}: {compare(volume, truth).correlation:.3f}")
