import pickle

import numpy as np
import pytest
import starfile
from scipy import ndimage
from storage.projects import xyz
from storage.small_files import loop, write_mrc

from aspire_orbit import SubtomogramSource, storage
from aspire_orbit.diagnosis.picks import check_picks
from aspire_orbit.storage.results.found_poses import FoundPoses

SIZES, VOXEL = np.array([128, 112, 64]), 20.0
_RNG = np.random.default_rng(0)
_GRID = np.array([(x, y) for x in range(12, 120, 14) for y in range(9, 100, 14)])
PLACES = np.c_[_GRID + _RNG.integers(-2, 3, _GRID.shape), _RNG.integers(8, 56, len(_GRID))]
ANYWHERE = _RNG.uniform(4, SIZES - 5, (60, 3))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Dark particles, and a film at the height 4, in a tomogram that is binned by 3."""
    folder, volume = tmp_path_factory.mktemp("picks"), np.zeros(SIZES[::-1], np.float32)
    volume[tuple(PLACES.T[::-1])] = -400
    volume = ndimage.gaussian_filter(volume, 2.5)
    volume[3:6] -= 2
    volume += np.random.default_rng(1).standard_normal(volume.shape, np.float32)
    write_mrc(folder / "TS.mrc", volume, VOXEL)
    table = {"TomoTiltSeriesPixelSize": VOXEL / 3, "TomoTomogramBinning": 3}
    table |= xyz("TomoSize{}", 3 * SIZES)
    text = loop("global", TomoName="TS", TomoReconstructedTomogram="TS.mrc", **table)
    (folder / "tomograms.star").write_text(text)
    return folder


def picks(folder, places, is_centred=False, box=16, **columns):
    if is_centred:
        columns |= xyz("CenteredCoordinate{}Angst", (places - SIZES / 2) * VOXEL)
    else:
        columns |= xyz("Coordinate{}", 3 * places)
    (folder / "picks.star").write_text(loop("particles", TomoName="TS", **columns))
    return SubtomogramSource(folder / "picks.star", box=box)


def flipped(places, axis):
    return np.where(np.arange(3) == axis, SIZES - 1 - places, places)


@pytest.mark.parametrize(
    ("places", "is_centred", "words"),
    [
        (flipped(PLACES, 2), True, "With z flipped"),
        (flipped(PLACES, 0), False, "With x flipped"),
        (PLACES / 3, False, "multiplied by 3 "),
        (flipped(PLACES, 1) / 2, False, "multiplied by 2 (another binning) and y flipped"),
        (PLACES[:, [0, 2, 1]], False, "y and z swapped"),
    ],
    ids=["z", "x", "stated binning", "binning and y", "swap"],
)
def test_a_slip_is_named_and_undone_in_the_written_list(
    folder, tmp_path, places, is_centred, words
):
    mended, found = check_picks(picks(folder, places, is_centred), repair=True)
    (finding,) = found.findings
    assert (finding.code, found.standing) == ("picks_miss", [])
    assert words in finding.evidence
    assert (mended.contrast, mended.L, mended.particles.warnings) == (-1, 16, [])
    np.testing.assert_array_equal(mended.particles.centres, PLACES)

    n = mended.n - 1
    turns = np.tile(np.eye(3), (n, 1, 1))
    poses = FoundPoses(np.arange(n), turns, np.zeros((n, 3)), mended.halves[:n], np.ones(n))
    storage.write_results(mended.particles, tmp_path, poses, {n: "junk"}, tmp_path)
    for name, rows in (("particles.star", slice(n)), ("rejected.star", slice(n, None))):
        table = starfile.read(tmp_path / name, always_dict=True)["particles"]
        right = (PLACES - SIZES / 2) * VOXEL if is_centred else 3 * PLACES
        np.testing.assert_allclose(table.filter(like="Coordinate"), right[rows], atol=1e-3)


def test_without_repair_the_finding_stands(folder):
    source = picks(folder, flipped(PLACES, 2))
    same, found = check_picks(source, repair=False)
    assert same is source
    assert [finding.code for finding in found.standing] == ["picks_miss"]


def test_mended_picks_have_the_box_and_the_frame_of_right_ones(folder):
    right = picks(folder, PLACES, box=None)
    poses = {"AngleRot": 10, "AngleTilt": [*range(20, 20 + len(PLACES))], "AnglePsi": 30}
    wrong = picks(folder, flipped(PLACES - [0, 0, 1], 2), box=None, OriginZAngst=VOXEL, **poses)
    mended = check_picks(wrong, repair=True)[0]
    assert wrong.L != mended.L == right.L
    np.testing.assert_allclose(mended.facts.positions, right.facts.positions, atol=1e-3)
    axes = wrong.facts.rotations[:, :, 2] * [1, 1, -1]
    np.testing.assert_allclose(mended.facts.rotations[:, :, 2], axes)
    np.testing.assert_allclose(np.linalg.det(mended.facts.rotations), 1)
    assert pickle.loads(pickle.dumps(mended)).particles.reopen is None


def test_right_picks_are_confirmed(folder):
    source = picks(folder, PLACES)
    same, found = check_picks(source, repair=True)
    assert (same, found.findings, len(found.confirmed)) == (source, [], 1)


@pytest.mark.parametrize(
    "places",
    [ANYWHERE, ANYWHERE * [1, 1, 0] + [0, 0, 59], flipped(PLACES, 2)[:5]],
    ids=["false picks", "a flip would put them on the film", "too few to tell"],
)
def test_picks_that_show_nothing_are_only_untested(folder, places):
    found = check_picks(picks(folder, places), repair=True)[1]
    assert (found.findings, found.confirmed, len(found.untested)) == ([], [], 1)
