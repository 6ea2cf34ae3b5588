"""The typed summary, and the plain dict that users get from it."""

import json
from dataclasses import fields

import pytest
from molecules import molecule

from aspire_orbit import VolumeSimulation, reconstruct
from aspire_orbit.pipeline.summary import Provenance, RefinedClassFigures, Results


def names(layout):
    return [each.name for each in fields(layout)]


@pytest.mark.parametrize("refine", [False, True])
def test_the_result_holds_what_the_file_does(tmp_path, refine):
    star = tmp_path / "particles.star"
    VolumeSimulation(molecule(16), 40, voxel_snr=2, pixel_size=12.0).save(star)
    options = {"refine": refine, "ell_max": 3, "shells": 3, "threads": 1}
    summary = reconstruct(star, tmp_path / "out", **options).summary
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())
    assert list(summary) == names(Results) + names(Provenance)
    assert "validate" in summary["seconds"]
    assert (summary["refinement"] is not None) == summary["refined"] == refine
    (entry,) = summary["classes"]
    assert "figures" not in entry
    assert {name in entry for name in names(RefinedClassFigures)} == {refine}
