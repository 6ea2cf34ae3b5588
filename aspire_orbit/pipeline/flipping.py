"""The other hand of a result, as a folder of its own.

The maps are inverted through their centre, which is a mirror in z and a half turn about z. That
commutes with every rotation, so each class keeps its point group on RELION's axes.
"""

import json
import shutil
from os import PathLike
from pathlib import Path
from typing import Any

from aspire_orbit import storage
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.pipeline.publishing import EVERY_NAME, MAP_NAMES
from aspire_orbit.so3.wigner import wigner_matrices
from aspire_orbit.storage.cryosparc.writing import DATASET_NAMES
from aspire_orbit.storage.files.streams import FileFault, faults_named
from aspire_orbit.storage.results import other_hand
from aspire_orbit.storage.volumes.inversion import write_inverted_map
from aspire_orbit.workflow.arguments import check_options

_SUMMARY, _DISTRIBUTION, _PARTICLES = "summary.json", "distribution.npz", "particles.star"
_DATASET = DATASET_NAMES[0]
_OF_POSES = (_DISTRIBUTION, _PARTICLES, "rejected.star", *DATASET_NAMES)

_FLIPPED = "This is the mirror image of the map that the run found."
NO_REPORT = (
    "A flipped result has no report.html. The verdict and the curves of the first report hold for "
    "both hands, but its pictures and commands are for the first folder."
)
NO_POSES = (
    "Only the maps were flipped, as no pose fits a mirrored map to particles from tomograms. If "
    "this hand is right, the tomograms are mirror images: reconstruct them in the other hand, "
    "pick or extract again, and run on those with this map as --reference."
)


def flip(
    folder: str | PathLike[str], output: str | PathLike[str], *, overwrite: bool = False
) -> dict[str, Any]:
    """Write the other hand of the result in `folder` into `output`, and return its summary.

    All maps are mirrored, and so are the poses of single images. Particles from tomograms have a
    hand of their own, so they get no lists. There is no new report.
    """
    for name, path in (("folder", folder), ("output", output)):
        check_type(name, path, str | PathLike, "a path")
    check_options(overwrite=overwrite)
    folder, output = Path(folder), Path(output)
    summary = _read_summary(folder)
    names = _names_to_flip(folder, has_poses=summary["input_kind"] == "images")
    inputs = [*(folder / name for name in EVERY_NAME), *filter(None, [summary["input"]])]
    storage.refuse_replacing_inputs([output / name for name in (*EVERY_NAME, ".staging")], inputs)
    summary = _flipped_summary(summary)
    results = storage.ResultFolder(output, EVERY_NAME)
    with results.lock():
        # A report that stayed would pass for that of the new maps.
        results.refuse_existing([*names, "report.html", _SUMMARY], overwrite)
        results.begin()
        try:
            for name in names:
                _write_flipped(results.staging / name, folder / name, output)
            with storage.atomic_write(results.staging / _SUMMARY) as file:
                file.write(json.dumps(summary, indent=1).encode() + b"\n")
            results.publish("flip")
        finally:
            results.close()
    return summary


def _read_summary(folder: Path) -> dict[str, Any]:
    path = folder / _SUMMARY
    if not path.is_file():
        raise InputError(f"{folder} has no {_SUMMARY}. Give the output folder of a finished run.")
    kinds: dict[str, Any] = {"notes": list, "input": str | None, "input_kind": str | None}
    with faults_named(path):
        try:
            summary = {"notes": []} | json.loads(path.read_bytes())  # Early releases had none.
            is_ours = all(isinstance(summary[key], kind) for key, kind in kinds.items())
        except (ValueError, KeyError, TypeError):
            is_ours = False
        if not is_ours:
            raise FileFault("is damaged, or is not the summary of a run of aspire-orbit")
    return summary


def _names_to_flip(folder: Path, has_poses: bool) -> list[str]:
    if not (folder / MAP_NAMES[0]).exists():
        raise InputError(f"{folder} has no {MAP_NAMES[0]}. Give the folder as the run left it.")
    maps = [name for name in EVERY_NAME if name.endswith(".mrc")]
    names = [*maps, "moments.npz", *(_OF_POSES if has_poses else ())]
    return [name for name in names if (folder / name).exists()]


def _flipped_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """No figure depends on the hand. `flipped` is there after an odd number of flips."""
    notes = [note for note in summary["notes"] if note not in (_FLIPPED, NO_POSES)]
    rest = {key: value for key, value in summary.items() if key != "flipped"}
    if summary.get("flipped"):
        return rest | {"notes": notes}
    is_tomographic = summary["input_kind"] not in ("images", None)
    return rest | {"notes": [_FLIPPED, *[NO_POSES] * is_tomographic, *notes], "flipped": True}


def _write_flipped(path: Path, original: Path, final_folder: Path) -> None:
    if path.suffix == ".mrc":
        write_inverted_map(path, original)
    elif path.suffix == ".star":
        other_hand.write_flipped_list(path, original, must_have_poses=path.name == _PARTICLES)
    elif path.name == _DATASET:
        other_hand.write_flipped_dataset(path, original, final_folder)
    elif path.name == _DISTRIBUTION:
        old = OrientationDistribution.load(original)
        turns = wigner_matrices(len(old) - 1, other_hand.HALF_TURN[None])
        bands = [turn[0].round() @ band for turn, band in zip(turns, old, strict=True)]
        OrientationDistribution(bands, old.n).save(path)
    else:  # The particles' own moments and the .csg file know no hand.
        shutil.copyfile(original, path)
