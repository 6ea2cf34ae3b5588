"""Small input files, written by other means than the code under test."""

import struct

import mrcfile
import numpy as np

SIZE = 12


def cube(seed=0, shape=(SIZE,) * 3):
    """Whole numbers, so that every voxel type holds them exactly."""
    return np.random.default_rng(seed).integers(0, 100, shape).astype(np.float32)


def write_mrc(path, array, voxel_size=0.0, compression=None, **header):
    path.parent.mkdir(parents=True, exist_ok=True)
    with mrcfile.new(path, array, compression=compression, overwrite=True) as file:
        file.voxel_size = voxel_size
        for name, value in header.items():
            file.header[name] = value
    return path


def write_boxes(folder, names, voxel_size=0.0):
    """Box number i holds `cube(i)`."""
    for seed, name in enumerate(names):
        write_mrc(folder / name, cube(seed), voxel_size)
    return list(names)


def patch(path, offset, layout, *values):
    data = bytearray(path.read_bytes())
    struct.pack_into(layout, data, offset, *values)
    path.write_bytes(data)


def cut(path, count=100):
    path.write_bytes(path.read_bytes()[:-count])


def loop(block, **columns):
    """A STAR block. Labels lose their rln, and a single value fills its column."""
    count = max((len(v) for v in columns.values() if isinstance(v, list)), default=1)
    filled = [v if isinstance(v, list) else [v] * count for v in columns.values()]
    labels = [f"_rln{label} #{i}" for i, label in enumerate(columns, 1)]
    rows = [" ".join(map(str, row)) for row in zip(*filled, strict=True)]
    return "\n".join(["# version 30001", f"data_{block}", "", "loop_", *labels, *rows, "", ""])


def optics(**columns):
    return loop("optics", **{"OpticsGroup": 1, "ImagePixelSize": 2.5, **columns})


def write_list(path, names, before=None, **columns):
    """A RELION 3.1 list, or with `before` one that has that text in place of its optics."""
    path.parent.mkdir(parents=True, exist_ok=True)
    text = optics() if before is None else before
    text += loop("particles", ImageName=list(names), **{"OpticsGroup": 1, **columns})
    path.write_bytes(text.encode())
    return path


def read_all(particles):
    boxes = np.empty((particles.n, *(particles.size,) * 3), np.float32)
    for index, box in enumerate(boxes):
        particles.read_box(index, box)
    return boxes


def assert_holds(particles, seeds):
    np.testing.assert_array_equal(read_all(particles), [cube(seed) for seed in seeds])
