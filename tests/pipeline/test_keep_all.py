"""The scores and poses of false picks, with and without `--keep-all`."""

import json

import numpy as np
import pytest
import starfile
from click.testing import CliRunner
from molecules import molecule
from scipy.spatial.transform import Rotation

from aspire_orbit import ArrayVolumeSource, InputError, VolumeSimulation, reconstruct
from aspire_orbit.commands import main
from aspire_orbit.workflow.options import Options


@pytest.fixture(scope="module")
def star(tmp_path_factory):
    """60 particles, 12 false picks, and a copy of the first particle."""
    true, false = (
        VolumeSimulation(scale * molecule(16), n, seed=n, noise_variance=0.02).read()[0]
        for scale, n in ((1, 60), (0, 12))
    )
    path = tmp_path_factory.mktemp("picks") / "in.star"
    ArrayVolumeSource(np.concatenate([true, false, true[:1]]), 12.0).save(path)
    return path


def lists(folder):
    return [starfile.read(folder / f"{n}.star")["particles"] for n in ("particles", "rejected")]


def test_false_picks_are_rejected_with_their_scores_and_poses(star, tmp_path):
    poses = reconstruct(star, tmp_path, ell_max=3, shells=3).refiner.core.result.poses
    kept, rejected = lists(tmp_path)
    assert list(rejected.rlnOrbitReason) == ["not_a_particle"] * 12 + ["copy"]
    assert kept.rlnOrbitScore.min() > 0 > rejected.rlnOrbitScore.max()
    scores = [*kept.rlnOrbitScore, *rejected.rlnOrbitScore]
    np.testing.assert_allclose(scores, [*poses.scores[:72], np.nan], rtol=1e-6, atol=1e-5)
    angles = rejected[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].to_numpy()[:12]
    rotations = Rotation.from_euler("ZYZ", angles, degrees=True).inv().as_matrix()
    np.testing.assert_allclose(rotations, poses.rotations[60:72], atol=1e-4)
    origins = rejected[[f"rlnOrigin{axis}Angst" for axis in "XYZ"]][:12]
    np.testing.assert_allclose(origins, 12 * poses.shifts[60:72], atol=1e-4)


def test_keep_all_rejects_no_pick_as_junk(star, tmp_path):
    words = f"relion-job --in_parts {star} --o {tmp_path} --keep_all yes --ell_max 3 --shells 3"
    assert CliRunner().invoke(main, words.split()).exit_code == 0
    kept, rejected = lists(tmp_path)
    assert list(kept.rlnOrbitScore > 0) == [True] * 60 + [False] * 12
    assert list(rejected.rlnOrbitReason) == ["copy"]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["n_particles"] == summary["classes"][0]["n_particles"] == 72
    assert any("--keep-all kept 12 picks" in text for text in summary["warnings"])


def test_keep_all_needs_refinement(star):
    with pytest.raises(InputError, match=r"--keep-all.* need refinement"):
        reconstruct(star, refine=False, keep_all=True)


def test_keep_all_resumes_no_other_run():
    assert Options(keep_all=True).describe() != Options().describe()
