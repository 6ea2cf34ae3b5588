"""What `--verbose` prints, and that nothing is logged to the terminal without it."""

import json
import logging
import re

import pytest
from molecules import run_command

from aspire_orbit import reconstruct

SMALL = {"ell_max": 3, "shells": 3}
STOPPED = "The starts stopped because two starts found the same map"


def assert_tells_of_each_start(text, summary):
    starts = [each for each in summary["refinement"]["starts"] if "check" not in each["start"]]
    assert len(starts) >= 2
    for start in starts:
        (line,) = re.findall(f"Start '{start['start']}' .*", text)
        assert ("had not converged" not in line) == start["settled"]
        assert f"gain {start['held_back_gain']:.2f} each" in line
        assert f"({start['held_back_score']:.1f} standard errors)" in line
    assert text.count(STOPPED) == 1
    assert f"The best is '{summary['refinement']['winning_starts'][0]}'" in text


@pytest.fixture
def records():
    """Those that reach a handler on the package's logger."""
    logger, handler, seen = logging.getLogger("aspire_orbit"), logging.Handler(), []
    handler.emit = seen.append
    logger.addHandler(handler)
    yield seen
    logger.removeHandler(handler)


def test_verbose_prints_the_package_log_for_that_call_alone(few_boxes, records, capfd):
    logger = logging.getLogger("aspire_orbit")
    before = logger.level, logger.propagate, [*logger.handlers]
    summary = reconstruct(few_boxes, verbose=True, **SMALL).summary
    out, err = capfd.readouterr()
    assert out == ""
    assert_tells_of_each_start(err, summary)
    assert sorted(line[9:] for line in err.splitlines()) == sorted(r.getMessage() for r in records)
    assert all(record.name.startswith("aspire_orbit.") for record in records)
    assert (logger.level, logger.propagate, logger.handlers) == before

    reconstruct(few_boxes, progress=False, **SMALL)
    assert capfd.readouterr() == ("", "")


def test_the_command_prints_the_log_only_if_asked(few_boxes, tmp_path):
    command = "reconstruct", few_boxes, "--ell-max", 3, "--shells", 3, "-o"
    loud = run_command(*command, tmp_path / "loud", "--verbose")
    quiet = run_command(*command, tmp_path / "quiet")
    assert (loud.returncode, quiet.returncode) == (0, 0)
    summary = json.loads((tmp_path / "loud/summary.json").read_text())
    assert_tells_of_each_start(loud.stderr, summary)
    for line in re.findall(r"^\d\d:\d\d:\d\d (.*)", loud.stderr, re.MULTILINE):
        assert line not in loud.stdout + quiet.stdout + quiet.stderr
