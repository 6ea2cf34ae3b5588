"""OME-Zarr tomograms give what MRC files give."""

import json
import pickle
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import mrcfile
import numpy as np
import pytest
from storage.copick.small_projects import mutated, write_zarr

from aspire_orbit.storage.files.streams import FAULTS, FileFault
from aspire_orbit.storage.tomograms import chunk_cache
from aspire_orbit.storage.tomograms.opening import open_tomogram

VOXELS = np.random.default_rng(0).standard_normal((20, 27, 33)).astype("f4")


@pytest.fixture
def store(tmp_path):
    return write_zarr(tmp_path / "a [1].zarr", VOXELS, 7.5)


def opened(path):
    return open_tomogram((str(path),))


def cut(tomogram, centre):
    tomogram.cut(np.array(centre), out := np.empty((14,) * 3, "f4"))
    return out


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("large", [1, 1 << 30], ids=["on disk", "in memory"])
def test_threads_and_workers_cut_the_boxes_of_the_mrc_file(store, tmp_path, monkeypatch, large):
    monkeypatch.setattr(chunk_cache, "_LARGE_BYTES", large)
    for room in ("_MEMORY_BYTES", "_DISK_BYTES"):
        monkeypatch.setattr(chunk_cache, room, 40_000)
    monkeypatch.setattr("aspire_orbit.storage.tomograms.ome_zarr._CACHE", chunk_cache.ChunkCache())
    mrcfile.write(tmp_path / "a.mrc", VOXELS)
    plain, chunked = opened(tmp_path / "a.mrc"), pickle.loads(pickle.dumps(opened(store)))
    assert (chunked.shape, chunked.pixel_size, chunked.doubts) == (VOXELS.shape, 7.5, ())
    centres = np.random.default_rng(1).integers(0, (33, 27, 20), (12, 3))
    with ThreadPoolExecutor(3) as pool:
        boxes = list(pool.map(lambda centre: cut(chunked, centre), centres))
    np.testing.assert_allclose(boxes, [cut(plain, centre) for centre in centres], atol=1e-6)
    places = centres.T.reshape(3, 4, 3)
    np.testing.assert_array_equal(chunked.values_at(*places), plain.values_at(*places))


def test_the_cache_drops_the_chunk_used_longest_ago(monkeypatch):
    monkeypatch.setattr(chunk_cache, "_MEMORY_BYTES", 25_000)
    cache, read = chunk_cache.ChunkCache(), []
    for key in "abacab":
        cache.get(key, lambda key=key: read.append(key) or np.zeros(10_000, "u1"))
    assert read == list("abcb")


def test_nanometres_and_a_channel_axis(tmp_path):
    tomogram = opened(write_zarr(tmp_path / "a.zarr", VOXELS[None], 0.75, "nanometer"))
    assert tomogram.pixel_size == 7.5
    np.testing.assert_array_equal(cut(tomogram, (7, 7, 7)), VOXELS[:14, :14, :14])


def test_missing_and_damaged_chunks_are_named(store):
    (store / "0/1/1/1").unlink()
    (store / "0/0/0/0").write_bytes(b"\2\1" + bytes(30))
    assert "11 of its 12 chunks" in opened(store).doubts[0]
    with pytest.raises(FileFault, match="chunk 0/0/0"):
        cut(opened(store), (5, 5, 5))


def test_a_pickle_is_never_loaded(store):
    edit(store / "0/.zarray", filters=[{"id": "pickle"}])
    with pytest.raises(FileFault, match="codec pickle"):
        opened(store)


def test_what_is_no_tomogram_is_refused(store):
    edit(store / ".zattrs", multiscales=[{"axes": list("xyz"), "datasets": [{"path": "0"}]}])
    with pytest.raises(FileFault, match="axes x, y, z"):
        opened(store)
    (store / ".zattrs").rename(store / "zarr.json")
    with pytest.raises(FileFault, match="version 3"):
        opened(store)


def test_no_chunks(store):
    for part in "01":
        shutil.rmtree(store / "0" / part)
    with pytest.raises(FileFault, match="no chunks"):
        opened(store)


def test_the_extra_is_named(store, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(FileFault, match=r"aspire-orbit\[copick\]"):
        opened(store)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("name", [".zattrs", "0/.zarray"])
def test_fuzzed_metadata_is_read_or_refused(store, name):
    content, rng, refused = json.loads((store / name).read_text()), np.random.default_rng(2), 0
    for _ in range(60):
        (store / name).write_text(json.dumps(mutated(content, rng)))
        try:
            opened(store).values_at(*np.zeros((3, 1), int))
        except FAULTS:
            refused += 1
    assert 0 < refused < 60
