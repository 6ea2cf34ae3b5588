"""The fast search against the likelihood as it is defined."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import TOMO, degrees_between, molecule
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp

from aspire_orbit import SecondMomentSource, VolumeSimulation
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.refinement.junk import Junk
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.polish import Polisher
from aspire_orbit.refinement.posterior import DRAWS, PoseDrawer
from aspire_orbit.refinement.priors import Guides, log_density, node_features, search_grid
from aspire_orbit.refinement.search import Search
from aspire_orbit.refinement.setting import Setting
from aspire_orbit.refinement.update import solved
from aspire_orbit.so3.view_grid import spin_waves, view_grid


@pytest.fixture(scope="module")
def case():
    source = VolumeSimulation(molecule(), 64, "uniform", voxel_snr=0.3, **TOMO)
    measurement = SecondMomentSource(source, FourierBessel(20, 2, 3)).core.measurement
    observer, frame = Setting(18, 18).build(source, measurement, False)
    (batch,) = observer.observe(source, frame.radius)
    model = Model.of(frame.basis.signal_of(molecule() / observer.unit), 0.9)
    return source, frame, batch, replace(model, shift_sigma=0.7 / 20)


def plain_terms(volume, batch, i, rotation, shift):
    """Σ Re(z x̄) and Σ W |x|², from the Fourier sum itself."""
    points = (np.indices(volume.shape).reshape(3, -1)[::-1] - 10) / 20
    spectrum = np.exp(-2j * np.pi * batch.waves @ rotation @ points) @ volume.ravel() / 20**1.5
    spectrum *= np.exp(2j * np.pi * batch.waves @ shift)
    return np.vdot(spectrum, batch.values[i]).real, batch.weights[i] @ abs(spectrum) ** 2


@pytest.mark.parametrize("spread", [1.0, 3.0, 30.0])
def test_the_draws_follow_the_posterior(spread):
    rng, grid = np.random.default_rng(0), view_grid(16)
    series = (spread / 3 * rng.normal(size=(5, 9, grid.views))).astype("f")
    offsets, priors = rng.normal(size=(16, grid.views)).astype("f"), -rng.random(5)
    scores = (spin_waves(grid, 4) @ series + offsets + priors[:, None, None]).ravel()
    draws = np.empty(DRAWS, np.int64)
    evidence, mean = PoseDrawer(spin_waves(grid, 4), grid.views).draw(
        series, offsets, priors, draws
    )
    assert evidence == pytest.approx(logsumexp(scores), abs=0.002)
    assert mean == pytest.approx(scores[draws].mean(), abs=0.001)
    posterior = np.exp(scores - logsumexp(scores))
    quantiles = (np.arange(DRAWS) + 0.5) / DRAWS
    assert np.all(np.cumsum(posterior)[draws] > quantiles - 0.002)
    assert np.all((np.cumsum(posterior) - posterior)[draws] < quantiles + 0.002)


def test_the_search_gives_the_likelihood_of_its_poses(case):
    source, frame, batch, model = case
    found = Search(frame, model, 64).posterior(frame.particles(batch), Guides.none(64))
    rotations = search_grid().rotations[found.nodes[:, 0]]
    assert np.median(degrees_between(rotations[:, DRAWS // 2], source.matrices)) < 8
    volume = frame.basis.volume_of(model.signals[0])
    for i in np.argsort(np.ptp(found.nodes[:, 0], axis=1) + np.ptp(found.shifts[:, 0], axis=1))[:2]:
        match, energy = plain_terms(
            volume, batch, i, rotations[i, 0], frame.shifts[found.shifts[i, 0, 0]]
        )
        assert (found.matches[i, 0], found.energies[i, 0]) == pytest.approx(
            (match, energy), rel=0.04
        )


def test_the_true_map_is_a_fixed_point(case):
    _, frame, batch, model = case
    sums = Search(frame, model, 64).sums(frame.particles(batch), Guides.none(64))[1]
    before, after = model.signals[0], solved(frame, model, sums).signals[0]
    shaped = frame.basis.layout.band > 0
    assert np.linalg.norm((after - before)[shaped]) < 0.3 * np.linalg.norm(before[shaped])
    assert sums.shift_power / sums.count == pytest.approx(1, abs=0.3)


def test_polish_finds_the_pose_and_knows_its_error(case):
    source, frame, batch, model = case
    lattice = Lattice(20, frame.radius)
    cells = lattice.spectrum_of(frame.basis.volume_of(model.signals[0]))[None]
    nudges = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.06, (64, 3))).as_matrix()
    polisher = Polisher(cells, lattice.scale, batch, len(batch.waves), model.shift_sigma)
    pairs = np.c_[np.arange(64), np.zeros(64, int)]
    found = polisher.polish(pairs, source.matrices @ nudges, source.shifts / 20 + 0.01)
    errors = np.radians(degrees_between(found.rotations, source.matrices))
    assert np.sqrt(np.mean(errors**2) / 3) == pytest.approx(
        np.sqrt(found.turn_variances.mean()), rel=0.4
    )
    assert np.std(20 * found.shifts - source.shifts) < 0.12


def test_priors_on_rotations_are_densities():
    grid, features = search_grid(), node_features()
    near = degrees_between(grid.rotations, np.eye(3)) < 50
    normals = Guides(np.ones(1), np.zeros(1), normals=np.array([[0.6, 0, 0.8]]))
    listed = Guides(np.ones(1), np.zeros(1), rotations=grid.rotations[[500]])
    shares = Model.of(np.zeros(1), 1).normal_shares[0]
    logs = (
        log_density(features[near].mean(0), 1000, features),
        *(g.log_density(shares, None)[0] for g in (normals, listed)),
    )
    for values in logs:
        assert np.exp(values) @ grid.weights == pytest.approx(1, abs=0.06)
    assert logs[0][near].mean() > 2


def test_junk_is_the_loud_picks_and_not_the_empty_ones(case):
    frame, rng = case[1], np.random.default_rng(0)
    features = rng.normal(size=(300, np.sum(frame.basis.layout.band <= 4)))
    features[:30] *= 1.6
    junk = Junk.fitted(frame, features, np.where(np.arange(300) < 100, -8.0, 8.0))
    background = junk.background(frame, features)
    assert junk.share == pytest.approx(0.3, abs=0.05)
    assert background[:30].min() > 3 > background[30:].max()
    assert np.median(background[30:]) == pytest.approx(np.log(1 - junk.share), abs=0.01)
