import numpy as np
import pytest
from storage.projects import xyz
from storage.small_files import loop, write_mrc

from aspire_orbit import ArrayVolumeSource, SubtomogramSource
from aspire_orbit.initial_model.particle_cache import random_split
from aspire_orbit.source.copies import find_copies, half_set_notes
from aspire_orbit.source.half_sets import dealt_halves, linked_groups
from aspire_orbit.storage import ParticleFacts
from aspire_orbit.workers import Workers

BOX, N = 32, 60
ROWS = np.arange(N)


def halves_of(places, tomograms=None):
    n = len(places)
    tomograms, ids = np.zeros(n, int) if tomograms is None else tomograms, np.arange(n)
    facts = ParticleFacts(tomograms, [], np.asarray(places, float), None, ids, None, ids)
    return dealt_halves(ids % 2, linked_groups(facts, BOX, 1.0), ids)


def images(folder, slots=ROWS, **columns):
    stack = np.random.default_rng(0).standard_normal((N, 16, 16), np.float32)
    write_mrc(folder / "s.mrcs", stack, 4.0)
    columns = {label: np.asarray(values).tolist() for label, values in columns.items()}
    text = loop("particles", ImageName=[f"{slot + 1}@s.mrcs" for slot in slots], **columns)
    (folder / "list.star").write_text(text)
    return SubtomogramSource(folder / "list.star").with_both_halves()


def test_boxes_that_overlap_by_more_than_half_share_a_half():
    places = np.random.default_rng(0).uniform(0, [400, 400, 100], (600, 3))
    shared = np.prod((1 - abs(places[:, None] - places) / BOX).clip(0), -1)
    first, second = np.nonzero(np.triu(shared > 0.5, 1))
    halves = halves_of(places)
    assert len(first) > 50
    np.testing.assert_array_equal(halves[first], halves[second])
    assert abs(halves.mean() - 0.5) < 0.01
    alone = np.setdiff1d(np.arange(600), [first, second])
    np.testing.assert_array_equal(halves[alone], alone % 2)


@pytest.mark.parametrize(
    ("places", "tomograms"),
    [
        (np.c_[ROWS % 8, ROWS // 8, 0 * ROWS] * 0.51 * BOX, None),
        (np.c_[ROWS % 2, ROWS % 3, ROWS % 5] * 4, ROWS),
        (np.full((N, 3), 7), None),
        (np.c_[ROWS, ROWS, ROWS], None),
    ],
    ids=["apart", "other tomograms", "one placeholder", "row numbers"],
)
def test_other_lists_keep_their_halves(places, tomograms):
    np.testing.assert_array_equal(halves_of(places, tomograms), ROWS % 2)


def test_a_sheet_of_overlapping_boxes_is_cut_once():
    places = np.random.default_rng(0).permutation(np.argwhere(np.ones((20, 6, 1))) * 8)
    halves = halves_of(places)
    assert len(np.unique(np.c_[halves, places[:, 0] < 80], axis=0)) == 2


def test_filaments_stay_whole_and_a_list_that_splits_them_is_told(tmp_path):
    columns = {"MicrographName": ROWS // 20, "HelicalTubeID": ROWS // 10 % 2 + 1}
    source = images(tmp_path, **columns)
    assert sorted(source.halves.reshape(6, 10).mean(1)) == [0, 0, 0, 1, 1, 1]
    assert half_set_notes(source) == []
    assert source.with_both_halves() is source

    (note,) = half_set_notes(images(tmp_path, RandomSubset=ROWS % 2 + 1, **columns))
    assert "one filament" in note
    assert "30 of the 60" in note
    kept = images(tmp_path, RandomSubset=(ROWS < 10) + 1, **columns)
    np.testing.assert_array_equal(kept.halves, ROWS < 10)
    assert half_set_notes(kept) == []


def test_a_single_filament_is_cut_in_its_middle(tmp_path):
    along = np.random.default_rng(0).permutation(N)
    line = {"CoordinateX": 20 * along, "CoordinateY": 5, "MicrographName": "m"}
    np.testing.assert_array_equal(images(tmp_path, HelicalTubeID=1, **line).halves, along >= 30)
    np.testing.assert_array_equal(images(tmp_path, HelicalTubeID=1).halves, ROWS >= 30)


@pytest.mark.parametrize(("pixel", "overlap"), [(1.0, True), (4.0, False)])
def test_images_overlap_by_the_pixels_of_their_micrograph(tmp_path, pixel, overlap):
    places = {"CoordinateX": ROWS % 2 * 20, "CoordinateY": ROWS // 2 * 100}
    source = images(tmp_path, MicrographName="m", MicrographOriginalPixelSize=pixel, **places)
    np.testing.assert_array_equal(source.halves, ROWS // 2 % 2 if overlap else ROWS % 2)


def test_picks_have_filaments_too(tmp_path):
    write_mrc(tmp_path / "TS.mrc", np.zeros((20, 200, 200), np.float32), 10.0)
    places = np.c_[ROWS % 10 * 20 + 5, ROWS // 10 * 30 + 9, ROWS % 7]
    columns = {"HelicalTubeID": (ROWS // 10 + 2**62).tolist(), **xyz("Coordinate{}", places)}
    (tmp_path / "p.star").write_text(loop("", MicrographName="TS", **columns))
    source = SubtomogramSource(tmp_path / "p.star", box=12).with_both_halves()
    np.testing.assert_array_equal(source.halves, ROWS // 10 % 2)


def test_a_symmetry_expanded_list_counts_as_its_images_alone(tmp_path):
    slots = np.repeat(ROWS, 4)
    source = images(tmp_path, slots, AngleRot=np.arange(4 * N) * 90, AngleTilt=slots, AnglePsi=5)
    np.testing.assert_array_equal(source.halves, slots % 2)
    np.testing.assert_array_equal(source.sample(20).rows, 4 * images(tmp_path).sample(20).rows)
    copies = find_copies(source, Workers(1))
    np.testing.assert_array_equal(np.delete(np.arange(4 * N), [*copies.reasons]), 4 * ROWS)
    assert "symmetry-expanded, with 4 poses" in copies.note
    repeated = images(tmp_path, slots, AngleRot=5, AngleTilt=slots, AnglePsi=5)
    assert "symmetry-expanded" not in find_copies(repeated, Workers(1)).note


def test_copies_in_every_second_row_leave_both_halves_filled():
    boxes = np.random.default_rng(0).standard_normal((10, 12, 12, 12), np.float32)
    source = ArrayVolumeSource(np.repeat(boxes, 2, axis=0))
    kept = np.delete(np.arange(20), [*find_copies(source, Workers(1)).reasons])
    np.testing.assert_array_equal(kept // 2, np.arange(10))
    assert source.halves[kept].sum() == 5


def test_groups_are_held_back_together():
    rows = np.arange(1000)
    order, held = random_split(rows, rows, 3, False)
    np.testing.assert_array_equal(order, np.random.default_rng(3).permutation(rows))
    order, held = random_split(rows, rows % 125, 3, False)
    np.testing.assert_array_equal(np.sort(order), rows)
    assert not set(order[:held] % 125) & set(order[held:] % 125)
    order, held = random_split(rows, rows // 500, 3, False)
    assert 1 < np.sum(np.diff(np.sort(order[:held])) > 1) <= 5
