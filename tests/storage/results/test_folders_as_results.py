"""A result that is a folder, as copick's picks are."""

import os

import pytest

from aspire_orbit.errors import InputError
from aspire_orbit.storage import ResultFolder

NAMES = ["picks", "summary.json"]


def staged(folder, *files):
    results = ResultFolder(folder, NAMES)
    results.begin()
    for name in (*files, "summary.json"):
        (results.staging / name).parent.mkdir(parents=True, exist_ok=True)
        (results.staging / name).write_text(name)
    return results


def publish(folder, *files):
    results = staged(folder, *files)
    results.publish("token")
    results.close()
    return results


def test_it_is_replaced_whole_and_removed_when_stale(tmp_path):
    results = publish(tmp_path, "picks/a/1", "picks/2")
    with pytest.raises(InputError, match="picks exists"):
        results.refuse_existing(NAMES, overwrite=False)
    results.refuse_existing(NAMES, overwrite=True)
    publish(tmp_path, "picks/3")
    assert os.listdir(tmp_path / "picks") == ["3"]
    publish(tmp_path)
    assert not (tmp_path / "picks").exists()


def test_one_that_the_user_changed_stays(tmp_path):
    results = publish(tmp_path, "picks/a/1")
    (tmp_path / "picks/a/mine").write_text("")
    with pytest.raises(InputError, match="never replaced"):
        results.refuse_existing(NAMES, overwrite=True)
    publish(tmp_path)
    assert (tmp_path / "picks/a/mine").exists()


@pytest.mark.parametrize("renames", range(2, 5))
def test_a_killed_run_leaves_no_mixture_and_is_finished(tmp_path, monkeypatch, renames):
    publish(tmp_path, "picks/old")
    results, replace, left = staged(tmp_path, "picks/new"), os.replace, iter(range(renames))

    def dying(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", dying)
        results.publish("second")
    assert [path.name for path in tmp_path.glob("picks/*")] in ([], ["old"], ["new"])
    assert not (tmp_path / "summary.json").exists()
    assert results.finish_interrupted("second")
    assert os.listdir(tmp_path / "picks") == ["new"]
