"""The search's report, as a checkpoint holds it."""

import json

import pytest

from aspire_orbit.initial_model.evidence import Evidence, SearchReport, StartLog
from aspire_orbit.likelihood.iteration_log import IterationLog

FULL = SearchReport(
    evidence=(Evidence(0.91, 7.5, 0.0, True, False, 0.8, 0), Evidence()),
    winner="random 1",
    starts=(StartLog("random 1", 1, [1.5, 2.5], True, 7.5, 2.0, [{"visits": 640}]),),
    iterations=(IterationLog(256, 9, 3.1, 0.7, None, 0.02), IterationLog(9, 9, 3, 1, 0.9, None)),
    uses_normals=True,
    mirrored_tomograms=(0, 3),
    is_reference_mirrored=True,
    dropped_references=1,
    second_molecule=0.25,
)


@pytest.mark.parametrize("report", [SearchReport(), FULL])
def test_a_report_survives_json(report):
    assert SearchReport.from_json(report.to_json()) == report


def test_the_report_of_a_run_survives_json(tomo_run):
    report = tomo_run[0].refiner.core.result.report
    assert report.starts and report.iterations
    assert SearchReport.from_json(report.to_json()) == report


def test_figures_that_were_not_measured_are_null():
    (saved,) = json.loads(SearchReport((Evidence(),)).to_json())["evidence"]
    figures = "agreement", "held_back_score", "held_back_gain", "symmetry_fit"
    assert [saved[name] for name in figures] == [None] * 4
