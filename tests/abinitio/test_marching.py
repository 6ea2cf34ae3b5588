import numpy as np
import pytest
from aspire.basis import Coef
from molecules import molecule, random_signal, solved_once
from scipy.spatial.transform import Rotation

from aspire_orbit import (
    ArrayVolumeSource,
    BispectrumReconstructor,
    FrequencyMarchingReconstructor,
    InputError,
    MomentFitReconstructor,
    OrbitWarning,
    SecondMomentSource,
    SteerableFBBasis3D,
    VolumeSimulation,
)
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.matching import best_rotation
from aspire_orbit.so3.sampling import sample_rotations
from aspire_orbit.so3.wigner import mean_wigner_matrices, rotate

METHODS = [FrequencyMarchingReconstructor, MomentFitReconstructor, BispectrumReconstructor]


def assert_exact(method, ell_max, shells, rotations, seed):
    """Noise-free copies give the exact moments of the distribution that is their sample."""
    basis, truth = (
        SteerableFBBasis3D(32, ell_max, shells, np.float64),
        random_signal(ell_max, shells, seed),
    )
    copies = basis.rotate(Coef(basis, truth.ravel()), rotations)
    third = method is BispectrumReconstructor
    reconstructor = method(SecondMomentSource.from_coef(copies, noise_variance=0, bispectrum=third))
    found = reconstructor.estimate_coef().asnumpy().reshape(truth.shape)
    frame = best_rotation(split_bands(found), split_bands(truth))
    assert np.linalg.norm(rotate(found, frame) - truth) < 1e-6 * np.linalg.norm(truth)
    expected = mean_wigner_matrices(ell_max, rotations @ frame)
    for band, matrix in zip(reconstructor.distribution, expected, strict=True):
        np.testing.assert_allclose(band, matrix, atol=1e-6)
    return reconstructor


@pytest.mark.parametrize("seed", range(12))
def test_exact_for_a_generic_distribution(seed):
    rotations = sample_rotations("gaussian", 60, np.random.default_rng(seed))
    reconstructor = assert_exact(FrequencyMarchingReconstructor, 8, 3, rotations, seed)
    assert 1 < reconstructor.condition_numbers["signal"][8] < 100


@pytest.mark.parametrize("seed", range(12))
def test_exact_for_an_in_plane_uniform_distribution(seed):
    views = sample_rotations("gaussian", 6, np.random.default_rng(seed))
    spins = Rotation.from_euler("z", np.arange(17)[:, None] * 2 * np.pi / 17).as_matrix()
    rotations = (spins[:, None] @ views).reshape(-1, 3, 3)
    reconstructor = assert_exact(FrequencyMarchingReconstructor, 8, 4, rotations, seed)
    assert reconstructor.distribution.is_in_plane_uniform


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_other_methods_are_exact_too(method):
    assert_exact(method, 6, 4, sample_rotations("gaussian", 60, np.random.default_rng(0)), 0)


@pytest.fixture(scope="module", params=["gaussian", "inplane"])
def moments_in_two_precisions(request):
    boxes = VolumeSimulation(molecule(), 500, request.param, voxel_snr=1).volumes[:].asnumpy()
    basis, copies = SteerableFBBasis3D(20, 5, 5), (boxes, boxes.astype(np.float16))
    return [SecondMomentSource(ArrayVolumeSource(each), basis, bispectrum=True) for each in copies]


@pytest.mark.parametrize("method", METHODS)
def test_float16_copies_give_the_same_map_in_the_same_frame(method, moments_in_two_precisions):
    maps = [
        each.basis.core.evaluate(solved_once(method, each)[None])
        for each in moments_in_two_precisions
    ]
    assert np.linalg.norm(maps[1] - maps[0]) < 0.01 * np.linalg.norm(maps[0])


def test_two_shells_are_refused():
    coef = SteerableFBBasis3D(20, 4, 2).expand(molecule())
    with pytest.raises(InputError, match="3 shells"):
        FrequencyMarchingReconstructor(SecondMomentSource.from_coef(coef, 0))


@pytest.mark.parametrize(("symmetry", "rank", "snr"), [("C3", 1, 1), ("D2", 0, 0.3)])
def test_a_rank_deficient_band_is_named_as_the_cause_of_a_large_error(symmetry, rank, snr):
    basis = SteerableFBBasis3D(20, 4, 4)
    simulation = VolumeSimulation(
        basis.expand(np.roll(molecule(symmetry=symmetry), rank, axis=0)), 2000, paper_snr=snr
    )
    moments = SecondMomentSource(simulation, basis, simulation.noise_variance)
    with pytest.warns(OrbitWarning, match=f"expected error.*rank {rank}"):
        FrequencyMarchingReconstructor(moments).estimate()
