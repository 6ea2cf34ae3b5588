import json
import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
import starfile
from click.testing import CliRunner
from molecules import COMMAND
from storage.small_files import loop

from aspire_orbit import InputError
from aspire_orbit.commands import main
from aspire_orbit.pipeline.relion_control import JobStopped, controlled
from aspire_orbit.pipeline.relion_job import relion_job
from aspire_orbit.storage.results.relion_nodes import project_version, write_output_nodes

JOB = Path("External/job001")
SMALL = ["--ell_max", "3", "--shells", "3"]


@pytest.fixture(autouse=True)
def _in_a_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke(*arguments):
    return CliRunner().invoke(main, ["relion-job", "--o", f"{JOB}/", *map(str, arguments)])


def markers(folder=JOB):
    return [path.name.removeprefix("RELION_JOB_") for path in folder.glob("RELION_JOB_*")]


def nodes():
    return dict(
        starfile.read(JOB / "RELION_OUTPUT_NODES.star", always_dict=True)["output_nodes"].values
    )


def test_relions_line_gives_results_nodes_and_success(tomo_run):
    JOB.mkdir(parents=True)
    (JOB / "RELION_JOB_EXIT_FAILURE").touch()
    (JOB / "map.mrc").touch()
    inputs = ["--in_parts", tomo_run[1] / "particles.star", "--in_3dref", tomo_run[1] / "map.mrc"]
    labels = [*SMALL, "--poses", "local", "--invert", "No", "--skip_bad", "yes"]
    done = invoke(*inputs, "--in_mask", "m.mrc", *labels, "--j", 1, "--pipeline_control", f"{JOB}/")
    assert done.exit_code == 0, done.output
    assert "m.mrc is not used" in done.output
    assert markers() == ["EXIT_SUCCESS"]
    assert nodes() == {
        f"{JOB}/map.mrc": "DensityMap.mrc",
        f"{JOB}/half1_unfil.mrc": "DensityMap.mrc.halfmap",
        f"{JOB}/mask.mrc": "Mask3D.mrc",
        f"{JOB}/particles.star": "ParticleGroupMetadata.star.relion",
    }
    summary = json.loads((JOB / "summary.json").read_text())
    assert (summary["poses"], summary["ell_max"]) == ("local", 3)
    assert summary["classes"][0]["reference"] == 1
    assert not summary["measurement"]["inverted"]


@pytest.mark.parametrize(
    ("version", "pipeline", "expected"),
    [
        (3, "# version 30001\n_rlnPipeLineNodeType #2\n", [3]),
        (
            4,
            "# version 30001\n_rlnPipeLineNodeTypeLabel #2\n",
            ["ParticlesData.star.relion", "ProcessData.star.relion.tomo.optimisation_set"],
        ),
        (
            5,
            "# version 50001\n_rlnPipeLineNodeTypeLabel #2\n",
            ["ParticleGroupMetadata.star.relion", "TomoOptimisationSet.star.relion"],
        ),
    ],
)
def test_nodes_have_the_types_of_the_projects_version(version, pipeline, expected):
    Path("default_pipeline.star").write_text(pipeline)
    assert project_version() == version
    write_output_nodes(JOB.absolute(), ["particles.star", "optimisation_set.star"], version)
    assert list(nodes().values()) == expected
    assert next(iter(nodes())) == f"{JOB}/particles.star"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--in_parts"),
        (["--in_parts", "lost.star"], "lost.star"),
        (["--in_parts", "a.star", "--diametre", "200"], "--diametre"),
        (["--in_parts", "a.star", "--diameter", "wide"], "wide"),
        (["--in_parts", "a.star", "--in_mics", "mics.star"], "mics.star is not read"),
        (["--in_parts", "a.star", "--relion_version", "2"], "3, 4 or 5"),
    ],
)
def test_every_refusal_leaves_the_failure_file(arguments, message):
    done = invoke(*arguments)
    assert done.exit_code != 0 and message in done.output
    assert markers() == ["EXIT_FAILURE"]


def test_the_python_call_raises_and_tells_relion_from_any_thread():
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(InputError, match="lost"):
        relion_job("lost.star", JOB, pipeline_control="control")
    assert markers() == markers(Path("control")) == ["EXIT_FAILURE"]
    assert signal.getsignal(signal.SIGTERM) is handler
    with ThreadPoolExecutor() as pool, pytest.raises(InputError, match="lost"):
        pool.submit(relion_job, "lost.star", "other").result()
    assert markers(Path("other")) == ["EXIT_FAILURE"]


def test_a_job_that_was_aborted_in_the_queue_does_not_start(tomo):
    JOB.mkdir(parents=True)
    (JOB / "RELION_JOB_ABORT_NOW").touch()
    assert "stopped" in invoke("--in_parts", tomo[1]).output
    assert os.listdir(JOB) == ["RELION_JOB_EXIT_ABORTED"]


@pytest.mark.skipif(os.name != "posix", reason="RELION runs on Unix")
@pytest.mark.parametrize("outcome", ["ABORTED", "FAILURE"])
def test_a_running_job_stops_for_the_abort_file_or_a_queues_signal(tomo, outcome):
    line = [*COMMAND, "relion-job", "--o", JOB, "--in_parts", tomo[1], "--j", "1"]
    in_background = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", *line]
    with subprocess.Popen(in_background, stderr=subprocess.PIPE, text=True) as process:
        while not (JOB / ".lock").exists() and process.poll() is None:
            time.sleep(0.01)
        if outcome == "ABORTED":
            (JOB / "RELION_JOB_ABORT_NOW").touch()
        else:
            process.terminate()
        errors = process.communicate(timeout=120)[1]
    assert "stopped" in errors and "Traceback" not in errors
    assert markers() == [f"EXIT_{outcome}"]
    assert not (JOB / "map.mrc").exists()


def test_an_abort_that_a_finaliser_swallows_is_raised_again():
    with pytest.raises(JobStopped), controlled([JOB]):
        with suppress(JobStopped):
            (JOB / "RELION_JOB_ABORT_NOW").touch()
            while True:
                time.sleep(0.01)
        for _ in range(300):
            time.sleep(0.01)
    assert markers() == ["EXIT_ABORTED"]


@pytest.mark.skipif(not shutil.which("relion_pipeliner"), reason="needs RELION")
def test_relion_sees_the_job_end_and_lists_its_map(tomo):
    pipeline = Path("default_pipeline.star")
    running = loop(
        "pipeline_processes",
        PipeLineProcessName=f"{JOB}/",
        PipeLineProcessAlias="None",
        PipeLineProcessType=99,  # External
        PipeLineProcessStatus=0,
    )
    nodes_so_far = loop("pipeline_nodes", PipeLineNodeName=tomo[1], PipeLineNodeType=3)
    pipeline.write_text(
        "data_pipeline_general\n_rlnPipeLineJobCounter 2\n\n" + running + nodes_so_far
    )
    assert invoke("--in_parts", tomo[1], *SMALL, "--refine", "no", "--j", 1).exit_code == 0
    subprocess.run(["relion_pipeliner", "--check_job_completion"], check=True, timeout=120)
    tables = starfile.read(pipeline)
    assert tables["pipeline_processes"]["rlnPipeLineProcessStatus"].tolist() == [2]  # Finished
    listed = dict(tables["pipeline_nodes"].values)
    assert listed[f"{JOB}/map.mrc"] == 6 and f"{JOB}/particles.star" not in listed
