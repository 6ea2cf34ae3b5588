import shutil
import subprocess

import numpy as np
import pytest
import starfile
from scipy.spatial.transform import Rotation

from aspire_orbit import storage
from aspire_orbit.basis.grids import (
    filter_boxes,
    shell_correlation,
    soft_ball,
    voxel_radii,
    wave_numbers,
    wave_vectors,
)
from aspire_orbit.validation.comparison import FSC_THRESHOLD, last_shell
from aspire_orbit.validation.fsc_curves import FscCurves

SIZE, C1 = 40, np.eye(3)[None]
MASK = soft_ball(SIZE, 16, 4)


def signal_and_noise(seed, fall=5.0):
    """A ball of density that falls with frequency, and two boxes of white noise."""
    white = np.random.default_rng(seed).normal(size=(3, SIZE, SIZE, SIZE))
    density = filter_boxes(white[0], 20 * np.exp(-wave_numbers(SIZE) / fall))
    return density * soft_ball(SIZE, 13, 4), white[1:]


@pytest.mark.parametrize("axis", [(0, 0, 1), (1, 0, 0), (0.6, -0.48, 0.64)])
def test_noise_in_one_cone_names_that_direction_and_the_shell_where_it_begins(axis):
    signal, noise = signal_and_noise(0, fall=8)
    along = abs(np.tensordot(axis, wave_vectors(SIZE), 1))
    is_lost = (along > np.cos(np.radians(28)) * wave_numbers(SIZE)) & (wave_numbers(SIZE) > 8.5)
    # The noise is as strong as the signal, which the mask would otherwise spread into the cone.
    halves = filter_boxes(signal, ~is_lost) + filter_boxes(4 * noise, is_lost)
    worst = FscCurves.of(halves, MASK, C1).worst
    assert abs(worst.axis @ axis) > np.cos(np.radians(12))
    assert worst.shell == pytest.approx(9.5, abs=1.2)


def test_each_axis_has_its_own_cone():
    signal, noise = signal_and_noise(1)
    is_lost = abs(wave_vectors(SIZE)[0]) > 0.85 * wave_numbers(SIZE)
    halves = filter_boxes(signal, ~is_lost) + filter_boxes(noise, is_lost)
    x, y, z = FscCurves.of(halves, MASK, C1).along_axes[:, 8:].mean(1)
    assert x < 0.2 and min(y, z) > 0.9


@pytest.mark.parametrize("fall", [1.0, 2.0, 3.5, 6.0])
def test_the_lowest_cone_of_an_isotropic_map_is_not_called_the_worst(fall):
    for seed in range(3):
        signal, noise = signal_and_noise(seed, fall)
        assert FscCurves.of(signal + noise, MASK, C1).worst is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0.0, 1e-30, 1e30])
def test_blank_or_identical_halves_give_finite_curves(level):
    halves = level * np.array([signal_and_noise(0)[0][:13, :13, :13] + np.eye(13)] * 2)
    curves = FscCurves.of(halves, soft_ball(13, 6, 2), Rotation.create_group("D2").as_matrix())
    assert np.isfinite([curves.unmasked, curves.corrected, *curves.along_axes]).all()
    assert curves.worst is None


@pytest.mark.skipif(not shutil.which("relion_postprocess"), reason="needs RELION")
def test_the_curves_are_those_of_relion_postprocess(tmp_path):
    signal, noise = signal_and_noise(0, fall=3)
    # A hard mask on a raised solvent puts its own edge into both halves.
    halves, mask = signal + noise + 8, 1.0 * (voxel_radii(SIZE) < 15)
    names = "half1_unfil.mrc", "half2_unfil.mrc", "mask.mrc"
    for name, values in zip(names, [*halves, mask], strict=True):
        storage.write_map(tmp_path / name, values.astype(np.float32), 4.0)
    command = ["relion_postprocess", "--i", names[0], "--mask", names[2], "--angpix", "4"]
    subprocess.run([*command, "--o", "./post"], cwd=tmp_path, check=True, capture_output=True)
    table, curves = starfile.read(tmp_path / "post.star")["fsc"], FscCurves.of(halves, mask, C1)
    unmasked, masked, corrected = (
        table[f"rlnFourierShellCorrelation{name}"].to_numpy()
        for name in ("UnmaskedMaps", "MaskedMaps", "Corrected")
    )
    assert np.mean(masked - corrected) > 0.5
    # RELION counts the plane x = 0 twice as much as we do, and draws other random phases.
    np.testing.assert_allclose(curves.unmasked, unmasked, atol=0.04)
    np.testing.assert_allclose(curves.unmasked, shell_correlation(*halves), atol=1e-4)
    assert np.sqrt(np.mean((curves.corrected - corrected) ** 2)) < 0.07
    shells = [last_shell(each, FSC_THRESHOLD) for each in (curves.corrected, corrected)]
    assert shells[0] == pytest.approx(shells[1], abs=0.5)
