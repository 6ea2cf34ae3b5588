import numpy as np
import pytest
from aspire.basis import Coef
from molecules import molecule, random_rotations, random_signal, solved_once

from aspire_orbit import (
    BispectrumReconstructor,
    FrequencyMarchingReconstructor,
    MomentFitReconstructor,
    OrientationDistribution,
    SecondMomentSource,
    SteerableFBBasis3D,
    VolumeSimulation,
    compare,
)
from aspire_orbit.abinitio.marching import march
from aspire_orbit.abinitio.objective import MomentMisfit
from aspire_orbit.abinitio.wedge_objective import WedgeMisfit
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.so3.distributions import spins_about_own_axis
from aspire_orbit.so3.grid import rotation_grid
from aspire_orbit.so3.matching import relative_error
from aspire_orbit.so3.sampling import sample_rotations

BASIS = SteerableFBBasis3D(20, 5, 5)


def error_of(method, truth, rotations="gaussian", snr=0.7):
    simulation = VolumeSimulation(Coef(BASIS, truth.ravel()), 8000, rotations, paper_snr=snr)
    third = method is BispectrumReconstructor
    moments = SecondMomentSource(simulation, BASIS, simulation.noise_variance, bispectrum=third)
    return relative_error(solved_once(method, moments).reshape(truth.shape), truth)


@pytest.mark.parametrize(("kind", "tilts"), [(MomentMisfit, None), (WedgeMisfit, (-50, 60))])
def test_gradient_agrees_with_finite_differences(kind, tilts):
    simulation = VolumeSimulation(molecule(16), 200, voxel_snr=0.3, tilt_range=tilts)
    # Band 4 of so small a box has fewer shells than the others.
    whitened = WhitenedMoments(
        SecondMomentSource(simulation, SteerableFBBasis3D(16, 4, 7)).core.estimates()
    )
    misfit, rng = kind(whitened, np.float64), np.random.default_rng(0)
    variables = misfit.prepare(march(whitened))
    for direction in rng.standard_normal((3, len(variables))):
        ahead, behind = (misfit(variables + step * direction)[0] for step in (1e-4, -1e-4))
        assert misfit(variables)[1] @ direction == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("rotations", ["gaussian", "inplane"])
def test_the_fit_improves_on_marching(rotations):
    truth = random_signal(5, 5)
    fitted = error_of(MomentFitReconstructor, truth, rotations)
    assert fitted < min(0.12, 0.8 * error_of(FrequencyMarchingReconstructor, truth, rotations))


@pytest.mark.parametrize("rank", [2, 1, 0])
def test_the_fit_survives_a_deficient_band_one(rank):
    truth = random_signal(5, 5, rank)
    truth[1 + rank : 4] = 0
    assert error_of(MomentFitReconstructor, truth) < 0.08


def test_only_the_bispectrum_solves_uniform_rotations():
    truth = random_signal(5, 5)
    assert error_of(BispectrumReconstructor, truth, "uniform") < 0.25
    assert error_of(FrequencyMarchingReconstructor, truth, "uniform") > 0.5


@pytest.mark.parametrize(
    "settings", [{}, {"defocus": (3, 5), "premultiplied": True}, {"masked": True}]
)
def test_the_fit_sees_through_the_wedge(settings):
    truth = BASIS.expand(molecule()).evaluate()
    simulation = VolumeSimulation(
        truth, 1000, voxel_snr=0.5, tilt_range=(-60, 60), coloured=True, pixel_size=10, **settings
    )
    coefficients = solved_once(MomentFitReconstructor, SecondMomentSource(simulation, BASIS))
    volume = Coef(BASIS, coefficients.astype(BASIS.dtype)).evaluate()
    assert compare(volume, truth).relative_error < 0.15


class TestDistribution:
    @staticmethod
    def of(kind):
        rotations = sample_rotations(kind, 3000, np.random.default_rng(0))
        return OrientationDistribution.from_rotations(rotations @ random_rotations(1)[0], 6)

    @pytest.mark.parametrize("kind", ["gaussian", "inplane", "axial"])
    def test_tells_its_kind(self, kind):
        distribution = self.of(kind)
        assert distribution.is_in_plane_uniform == (kind == "inplane")
        assert spins_about_own_axis(distribution, distribution.n) == (kind == "axial")
        assert distribution.non_uniformity > 10

    def test_uniform_rotations_sit_at_the_sampling_floor(self):
        assert self.of("uniform").non_uniformity == pytest.approx(1, abs=0.25)

    def test_density_integrates_to_one_and_peaks_at_the_sample(self):
        (rotation,), grid = random_rotations(1), rotation_grid(4, 12)
        distribution = OrientationDistribution.from_rotations(rotation, 4)
        density = distribution.density(grid.rotations)
        assert density @ grid.weights == pytest.approx(1, abs=1e-5)
        assert distribution.density(rotation)[0] == pytest.approx(1 + 9 + 25 + 49 + 81)

    def test_file(self, tmp_path):
        self.of("gaussian").save(tmp_path / "d.npz")
        loaded = OrientationDistribution.load(tmp_path / "d.npz")
        assert loaded.n == 3000
        np.testing.assert_array_equal(loaded[6], self.of("gaussian")[6])
