import numpy as np
import pytest
from molecules import molecule

from aspire_orbit import ArrayVolumeSource, VolumeSimulation
from aspire_orbit.basis.crop import Crop
from aspire_orbit.observation.survey import survey
from aspire_orbit.source.wedge import Wedge
from aspire_orbit.workers import Workers

SIZE = 24


def simulate(**settings):
    settings = {"voxel_snr": 0.05, "pixel_size": 8} | settings
    return VolumeSimulation(molecule(SIZE), 80, **settings)


def boxes_of(**settings):
    return simulate(**settings).volumes[:].asnumpy()


def measure(source, invert=False):
    source = ArrayVolumeSource(source) if isinstance(source, np.ndarray) else source
    return survey(source, Crop(SIZE, SIZE, SIZE), SIZE, None, None, invert, Workers())


@pytest.mark.parametrize("masked", [False, True])
def test_noise_variance_with_and_without_corners(masked):
    # Inside a mask, whatever of the molecule reaches the rim counts as noise: keep it faint.
    simulation = simulate(masked=masked, voxel_snr=0.01)
    measurement = measure(simulation)
    assert measurement.noise_variance == pytest.approx(simulation.noise_variance, rel=0.04)
    assert bool(len(measurement.noise.envelope)) == masked
    assert measurement.transfer is None


@pytest.mark.parametrize("masked", [False, True])
def test_coloured_noise_spectrum(masked):
    spectrum = measure(simulate(coloured=True, masked=masked)).noise.spectrum
    colour = 1 / (1 + (np.arange(len(spectrum)) / (0.15 * SIZE)) ** 2)
    assert np.ptp(np.log(spectrum / colour)[2:11]) < 0.35


@pytest.mark.parametrize("tilts", [(-60, 60), (-45, 45), (-40, 70)])
@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 1, 3, 2), (0, 2, 1, 3)])
def test_wedge_is_found_in_any_direction(tilts, axes):
    wedge = measure(boxes_of(tilt_range=tilts, coloured=True).transpose(axes)).wedge
    true = Wedge.from_tilt_range(*tilts)
    beam = true.beam[::-1][np.array(axes[1:]) - 1][::-1]
    assert abs(wedge.beam @ beam) > np.cos(np.radians(1.5))
    assert wedge.transfer(SIZE).mean() == pytest.approx(
        Wedge(beam, true.across[::-1][np.array(axes[1:]) - 1][::-1], true.half_range)
        .transfer(SIZE)
        .mean(),
        abs=0.015,
    )


@pytest.mark.parametrize("snr", [None, 10, 0.5, 1e-6])
def test_neither_wedge_nor_mask_is_made_up(snr):
    measurement = measure(boxes_of(voxel_snr=snr, rotations="gaussian:0.3"))
    assert measurement.wedge is None
    assert not len(measurement.noise.envelope)


def test_premultiplied_noise_follows_the_weights():
    measurement = measure(simulate(defocus=(3, 5), tilt_range=(-60, 60), premultiplied=True))
    assert (measurement.transfer_origin, measurement.noise.exponent) == ("ctf volumes", 1)


@pytest.mark.parametrize("settings", [{}, {"tilt_range": (-60, 60), "defocus": 4}])
def test_dark_protein_is_seen_and_inverted(settings):
    assert not measure(simulate(**settings)).is_dark
    assert measure(simulate(dark=True, **settings)).is_dark
    assert not measure(simulate(dark=True, **settings), invert=True).is_dark
