"""Each argument of each public function refuses an object of no use, and is named."""

import inspect
from functools import partial

import numpy as np
import pytest
from micrographs import simulate_images
from molecules import molecule, random_rotations

import aspire_orbit as orbit


@pytest.fixture(scope="module")
def calls(tomo, tomo_run):
    """Each function with arguments that it takes."""
    (src, star), (result, folder) = tomo, tomo_run
    moments, distribution, volume = result.moments, result.distribution, molecule()
    basis, coef, rotations = moments.basis, moments.first_moment, random_rotations(4)
    source = orbit.SecondMomentSource
    return {
        "reconstruct": (orbit.reconstruct, star),
        "compare": (orbit.compare, volume, volume),
        "ArrayVolumeSource": (orbit.ArrayVolumeSource, volume[None]),
        "SubtomogramSource": (orbit.SubtomogramSource, star),
        "VolumeSimulation": (orbit.VolumeSimulation, volume, 4),
        "ParticleImageSource": (orbit.ParticleImageSource, star),
        "SteerableFBBasis3D": (orbit.SteerableFBBasis3D, 16, 2, 3),
        "SecondMomentSource": (source, src, basis),
        "exact": (source.exact, coef, distribution),
        "from_coef": (source.from_coef, coef),
        "load": (source.load, folder / "moments.npz"),
        "merge": (source.merge, [moments]),
        "half": (moments.half, 0),
        "from_rotations": (orbit.OrientationDistribution.from_rotations, rotations, 2),
        "density": (distribution.density, rotations),
        "rotate": (distribution.rotate, rotations[0]),
        "sample": (distribution.sample, 3),
        "Reconstructor": (orbit.Reconstructor, moments),
        "marching": (orbit.FrequencyMarchingReconstructor, moments),
        "fit": (orbit.MomentFitReconstructor, moments),
        "alternating": (orbit.AlternatingReconstructor, moments),
        "OrbitOrient3D": (orbit.OrbitOrient3D, simulate_images(16, 4, snr=1)),
        "from_moments": (partial(source.from_moments, n=9), coef, moments.second_moment, basis),
        "save": (moments.save, folder / "unused.npz"),
        "expand": (basis.expand, volume),
        "turn": (basis.rotate, coef, rotations),
        "PoseRefiner": (orbit.PoseRefiner, src, moments),
    }


def test_every_argument_is_named(calls):
    faults = []
    for label, (function, *good) in calls.items():
        signature = inspect.signature(function)
        # ASPIRE's tolerances are ignored, as our expansion does not iterate.
        for name in signature.parameters.keys() - {"tol", "atol"}:
            try:
                function(**{**signature.bind(*good).arguments, name: object()})
                faults.append(f"{label}({name}): taken")
            except Exception as error:
                if not (isinstance(error, orbit.InputError) and f"`{name}`" in str(error)):
                    faults.append(f"{label}({name}): {error!r:.90}")
    assert not faults, "\n".join(faults)


def test_each_object_says_what_it_is(calls, tomo_run):
    objects = [tomo_run[0], tomo_run[0].moments, tomo_run[0].distribution]
    for label in ("compare", "SubtomogramSource", "VolumeSimulation", "marching", "PoseRefiner"):
        function, *arguments = calls[label]
        objects.append(function(*arguments))
    for each in objects:
        assert type(each).__name__ in repr(each) and " at 0x" not in repr(each)


def test_numpy_numbers_are_numbers(tomo_run):
    result = orbit.reconstruct(tomo_run[0].moments, method="marching", seed=np.int64(3))
    assert result.summary["seed"] == 3
