"""The parts of small copick projects."""

import json

_ODD_VALUES = [None, "", "x", -1, 0, 1e300, float("nan"), True, [], [[]], [1, 2], {}, {"x": 1}]


def write_zarr(path, voxels, side, unit="angstrom"):
    import zarr

    more = voxels.ndim - 3
    group = zarr.open_group(zarr.DirectoryStore(str(path)), "w")
    group.array("0", voxels, chunks=(1,) * more + (16,) * 3, dimension_separator="/")
    scale = {"type": "scale", "scale": [1] * more + [side] * 3}
    group.attrs["multiscales"] = [
        {
            "axes": [{"name": "c"}] * more + [{"name": name, "unit": unit} for name in "zyx"],
            "datasets": [{"path": "0", "coordinateTransformations": [scale]}],
        }
    ]
    return path


def write_picks(root, run, name, locations, matrices=None, **more):
    user, session, object = name.split("_")
    points = [{"location": dict(zip("xyz", map(float, at), strict=True))} for at in locations]
    for point, matrix in zip(points, [] if matrices is None else matrices, strict=False):
        point["transformation_"] = matrix.tolist()
    content = {"pickable_object_name": object, "user_id": user, "session_id": session}
    path = root / "ExperimentRuns" / run / "Picks" / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content | {"points": points} | more))
    return path


def mutated(content, rng):
    """A copy of JSON content with one part replaced or removed."""
    if not (content and isinstance(content, dict | list)) or rng.random() < 0.1:
        return _ODD_VALUES[rng.integers(len(_ODD_VALUES))]
    copy = content.copy()
    key = (list(copy) if isinstance(copy, dict) else range(len(copy)))[rng.integers(len(copy))]
    if rng.random() < 0.1:
        del copy[key]
    else:
        copy[key] = mutated(copy[key], rng)
    return copy
