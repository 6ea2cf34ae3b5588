import errno
import json
import os
import shutil

import mrcfile
import numpy as np
import pytest
import starfile

from aspire_orbit import InputError, OrientationDistribution, reconstruct, storage
from aspire_orbit.checkpoint import Checkpoint
from aspire_orbit.moments import accumulate
from aspire_orbit.pipeline import publishing
from aspire_orbit.pipeline.publishing import NAMES
from aspire_orbit.refinement.iteration import Iteration
from aspire_orbit.workflow import run as workflow

MANIFEST = ".published.json"
SMALL = {"ell_max": 5, "shells": 5}
QUICK = {"ell_max": 3, "shells": 3, "refine": False, "method": "marching"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def failing_after(function, calls, error):
    seen = []

    def wrapped(*arguments, **settings):
        seen.append(None)
        if len(seen) > calls:
            raise error
        return function(*arguments, **settings)

    return wrapped


@pytest.fixture
def star(tomo, tmp_path):
    """A copy of the data set, to damage."""
    return shutil.copytree(tomo[1].parent, tmp_path / "copy") / "particles.star"


def test_folder_holds_the_results_and_nothing_else(tomo_run):
    result, folder = tomo_run
    assert sorted(path.name for path in folder.iterdir()) == sorted([*NAMES, MANIFEST])
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["n_particles"], summary["pixel_size"], summary["reliable"]) == (200, 12, True)
    assert 24 <= summary["resolution_angstrom"] < 50
    with mrcfile.open(folder / "half2.mrc") as file:
        assert (file.data.shape, file.voxel_size.x) == ((20, 20, 20), 12)
    assert OrientationDistribution.load(folder / "distribution.npz").non_uniformity > 2
    rows = starfile.read(folder / "particles.star")["particles"]
    assert all(os.path.exists(name) for name in [*rows.rlnImageName, *rows.rlnCtfImage])
    np.testing.assert_allclose(
        rows.rlnMaxValueProbDistribution, result.refiner.confidence, atol=1e-5
    )


def test_old_results_need_overwrite_and_stale_ones_go(tomo, tomo_run, tmp_path):
    folder = shutil.copytree(tomo_run[1], tmp_path / "out")
    with pytest.raises(InputError, match="--overwrite"):
        reconstruct(tomo[1], folder, **QUICK)
    assert contents(folder) == contents(tomo_run[1])
    reconstruct(tomo[1], folder, overwrite=True, **QUICK)
    assert not (folder / "particles.star").exists()


def test_the_input_list_is_never_replaced(star):
    with pytest.raises(InputError, match="part of the input"):
        reconstruct(star, star.parent, overwrite=True, **QUICK)


def test_a_moments_file_gives_the_map_of_its_boxes(tomo, tomo_run):
    stored = tomo_run[1] / "moments.npz"
    direct = reconstruct(tomo[1], refine=False, method="marching", **SMALL).volume.asnumpy()
    np.testing.assert_array_equal(reconstruct(stored, method="marching").volume.asnumpy(), direct)
    with pytest.raises(InputError, match="--invert"):
        reconstruct(stored, invert=True)


def test_moments_of_another_list_are_refused(tomo, tomo_run, tmp_path):
    tomo[0][:20].save(tmp_path / "few.star")
    with pytest.raises(InputError, match="not of"):
        reconstruct(tmp_path / "few.star", moments=tomo_run[1] / "moments.npz")


def test_bad_boxes_stop_the_run_or_are_skipped_and_listed(star, tmp_path):
    boxes = star.parent / "particles_boxes"
    storage.write_map(boxes / "000007.mrc", np.full((20, 20, 20), np.nan, "f"), 12)
    with pytest.raises(InputError, match=r"000007.*row 7.*NaN.*--skip-bad"):
        reconstruct(star, **QUICK)
    (boxes / "000009.mrc").unlink()
    summary = reconstruct(star, tmp_path / "out", skip_bad=True, **SMALL).summary
    assert (
        summary["n_particles"]
        == len(starfile.read(tmp_path / "out/particles.star")["particles"])
        == 198
    )
    assert ["000009" in summary["skipped"][0], "000007" in summary["skipped"][1]] == [True, True]


def test_a_full_disk_harms_no_old_result_and_the_run_resumes(tomo, tomo_run, tmp_path, monkeypatch):
    folder = tmp_path / "out"
    reconstruct(tomo[1], folder, **QUICK)
    old = contents(folder)
    with monkeypatch.context() as patch:
        patch.setattr(
            publishing, "write_report", failing_after(None, 0, OSError(errno.ENOSPC, "full"))
        )
        with pytest.raises(OSError, match="full"):
            reconstruct(tomo[1], folder, overwrite=True, **SMALL)
    assert contents(folder) == old
    monkeypatch.setattr(accumulate, "_sum_chunk", failing_after(None, 0, AssertionError))
    monkeypatch.setattr(workflow, "find_initial_model", None)
    monkeypatch.setattr(Iteration, "run", None)
    reconstruct(tomo[1], folder, overwrite=True, **SMALL)
    assert contents(folder)["map.mrc"] == contents(tomo_run[1])["map.mrc"]


class TestCheckpoints:
    @pytest.fixture(autouse=True)
    def _save_every_step(self, monkeypatch):
        save = Checkpoint.save
        monkeypatch.setattr(
            Checkpoint, "save", lambda self, state, now=False: save(self, state, True)
        )

    def interrupt(self, monkeypatch, owner, name, calls, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(
                owner, name, failing_after(getattr(owner, name), calls, KeyboardInterrupt)
            )
            with pytest.raises(KeyboardInterrupt):
                reconstruct(*arguments, threads=1, **options)

    def test_the_pass_resumes(self, tomo, tmp_path, monkeypatch):
        monkeypatch.setattr(accumulate, "_LARGEST_TASK", 20)
        expected = reconstruct(tomo[1], **QUICK).volume.asnumpy()
        self.interrupt(monkeypatch, accumulate, "_sum_chunk", 6, tomo[1], tmp_path, **QUICK)
        monkeypatch.setattr(
            accumulate, "_sum_chunk", failing_after(accumulate._sum_chunk, 4, AssertionError)
        )
        np.testing.assert_array_equal(
            reconstruct(tomo[1], tmp_path, **QUICK).volume.asnumpy(), expected
        )

    def test_the_refinement_resumes(self, tomo, tomo_run, tmp_path, monkeypatch):
        self.interrupt(monkeypatch, Iteration, "run", 0, tomo[1], tmp_path, **SMALL)
        monkeypatch.setattr(workflow, "find_initial_model", None)
        reconstruct(tomo[1], tmp_path, **SMALL)
        assert contents(tmp_path)["map.mrc"] == contents(tomo_run[1])["map.mrc"]

    @pytest.mark.parametrize("change", ["option", "box", "damage"])
    def test_one_from_another_run_is_not_used(self, star, tmp_path, monkeypatch, change):
        folder, options = tmp_path / "out", dict(QUICK)
        self.interrupt(monkeypatch, publishing, "write_report", 0, star, folder, **options)
        if change == "option":
            options["invert"] = True
        elif change == "box":
            shutil.copy(*(star.parent / f"particles_boxes/00000{i}.mrc" for i in (1, 2)))
        else:
            os.truncate(folder / ".checkpoint/moments.npz", 500)
        resumed, fresh = reconstruct(star, folder, **options), reconstruct(star, **options)
        np.testing.assert_array_equal(resumed.volume.asnumpy(), fresh.volume.asnumpy())

    def test_a_run_stopped_between_renames_is_completed(self, tomo, tmp_path, monkeypatch):
        self.interrupt(monkeypatch, storage.ResultFolder, "_move", 0, tomo[1], tmp_path, **QUICK)
        (tmp_path / ".staging/map.mrc").rename(tmp_path / "map.mrc")
        assert reconstruct(tomo[1], tmp_path, **QUICK).summary["n_particles"] == 200
        assert {path.name for path in tmp_path.iterdir()} == {*NAMES, MANIFEST} - {
            "particles.star",
            "rejected.star",
        }
