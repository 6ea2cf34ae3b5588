"""What is refused before the pass, and what is said of the CTF."""

import mrcfile
import numpy as np
import pytest
from aspire.source import ArrayImageSource

from aspire_orbit import ArrayVolumeSource, SubtomogramSource, reconstruct
from aspire_orbit.errors import InputError
from aspire_orbit.pipeline.inputs import InputOptions, PassOptions
from aspire_orbit.pipeline.job import Job
from aspire_orbit.pipeline.notes import input_notes
from aspire_orbit.workers import Workers

BOXES = np.random.default_rng(0).standard_normal((24, 16, 16, 16), np.float32)
BOXES[:, 6:10, 6:10, 6:10] += 2
KINDS = ["boxes", "images", "image file"]


def source_of(kind, boxes, folder):
    if kind == "image file":
        mrcfile.write(folder / "images.mrcs", boxes[:, 8], overwrite=True, voxel_size=4)
        return SubtomogramSource(folder / "images.mrcs")
    given = boxes if kind == "boxes" else ArrayImageSource(boxes[:, 8], pixel_size=4.0)
    return InputOptions(4.0).open(given)


def record_of(source):
    return PassOptions(2, 3).moments_of(source, Workers(), None, False).core.record


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("value", [0, 0.1])
def test_a_constant_stack_is_refused(kind, value, tmp_path):
    with pytest.raises(InputError, match="all 24 particles looked at are constant"):
        record_of(source_of(kind, np.full_like(BOXES, value), tmp_path))


@pytest.mark.filterwarnings("ignore::RuntimeWarning:mrcfile", "ignore::RuntimeWarning:numpy")
@pytest.mark.parametrize("kind", KINDS)
def test_the_moments_do_not_depend_on_the_grey_scale(kind, tmp_path):
    usual, *others = (
        record_of(source_of(kind, BOXES * np.float32(scale), tmp_path)).sums.first
        for scale in (1, 1e-30, 1e30)
    )
    for other in others:
        np.testing.assert_allclose(other, usual, atol=1e-4 * abs(usual).max())


def test_a_path_that_star_cannot_hold_is_refused_before_the_pass(tmp_path, monkeypatch):
    ArrayVolumeSource(BOXES, 4.0).save(tmp_path / "boxes/particles.star")
    folder = (tmp_path / "boxes").rename(tmp_path / "a' b\" c")
    monkeypatch.setattr(Job, "run", lambda *_: pytest.fail("the run began"))
    with pytest.raises(InputError, match="cannot be written in a STAR file"):
        reconstruct(next(folder.rglob("*.mrc")).parent, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", ["boxes", "image file"])
def test_an_unknown_ctf_is_noted(kind, tmp_path):
    source = source_of(kind, BOXES, tmp_path)
    notes = input_notes(source, record_of(source), [], True)
    assert sum("The CTF is unknown" in note for note in notes) == 1
