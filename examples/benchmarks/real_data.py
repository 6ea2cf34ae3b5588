"""Accuracy and cost of one run on real particles, against a published map and published poses.

The run never sees what was published. Options after `--` go to `aspire-orbit reconstruct`.
Single images cannot tell the hand, so the map and the poses are scored in their better one.

  cc          the mean FSC with the published map, from 3 to 10 cycles across the molecule
  resolution  where that FSC falls below 0.5. Neither depends on a B factor
  kept        the share of the published particles that are in the largest class
  posed       the share of the published particles that are kept and within 15° of their pose
"""

import argparse
import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import starfile
from common import ORBIT, measure, row
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from aspire_orbit import InputError, compare
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.storage import read_map, write_map

CC_CYCLES = 3, 10  # Across the molecule. Below 3, any blob of the right size agrees.
POSED_DEGREES = 15
ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
NAMES = "rlnTomoParticleName", "rlnImageName"
MICROGRAPHS = "rlnMicrographName", "rlnTomoName"


@dataclass
class MapScore:
    cc: float
    resolution_angstrom: float | None
    """None if the FSC is below 0.5 from the start."""
    is_mirrored: bool


@dataclass
class PoseScore:
    kept: float
    kept_in_worst_micrograph: float | None
    """None if the published list names no micrographs."""
    posed: float
    median_error_degrees: float | None
    """Of the particles that were kept. None if there are none."""


def wave_numbers(size: int) -> np.ndarray:
    """`(L, L, L)` in cycles a box, in the order of an FFT."""
    return np.sqrt(sum(axis**2 for axis in np.ix_(*[fft.fftfreq(size, 1 / size)] * 3)))


def shell_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`(L // 2,)` mean of Re(a b*) in each shell of two spectra."""
    shells = np.rint(wave_numbers(len(a))).astype(int).ravel()
    return (np.bincount(shells, (a * b.conj()).real.ravel()) / np.bincount(shells))[: len(a) // 2]


def with_amplitudes_of(
    volume: np.ndarray, pixel_size: float, model: np.ndarray, model_pixel_size: float
) -> np.ndarray:
    """A map with another's radial power spectrum, so that no B factor sways their alignment."""
    spectrum, model_spectrum = (fft.fftn(each - each.mean()) for each in (volume, model))
    own, wanted = (shell_products(each, each) for each in (spectrum, model_spectrum))
    in_model_shells = len(model) * model_pixel_size / (len(volume) * pixel_size)
    wanted = np.interp(np.arange(len(own)) * in_model_shells, np.arange(len(wanted)), wanted)
    gains = np.sqrt(wanted / (own + 1e-10 * own.max()))
    gains[0] = 0
    shells = np.rint(wave_numbers(len(volume))).astype(int)
    return fft.ifftn(spectrum * np.r_[gains, 0][shells.clip(max=len(gains))]).real


def enclosing_ball(volume: np.ndarray) -> tuple[np.ndarray, float]:
    """A soft `(L, L, L)` mask round the molecule, and the molecule's diameter in voxels."""
    size = len(volume)
    smooth = ndimage.gaussian_filter(volume - np.median(volume), size / 64)
    is_dense = smooth > 0.2 * smooth.max()
    offsets = np.ix_(*(np.arange(size) - at for at in ndimage.center_of_mass(is_dense)))
    distances = np.sqrt(sum(axis**2 for axis in offsets))
    radius, edge = min(distances[is_dense].max() + 0.5, size / 2), max(3, size / 16)
    return np.cos(np.pi / 2 * np.clip((distances - radius) / edge, 0, 1)) ** 2, 2 * radius


def score_map(path: Path, published_path: Path) -> MapScore:
    """The two maps may differ in pose, hand, box, pixel size and B factor."""
    (volume, pixel_size), (published, published_pixel_size) = map(read_map, (path, published_path))
    if not (pixel_size and published_pixel_size):
        raise InputError(f"{path} and {published_path} both need a pixel size in their headers")
    volume = with_amplitudes_of(volume, pixel_size, published, published_pixel_size)
    mask, diameter = enclosing_ball(published)
    side, cycle = len(published) * published_pixel_size, len(published) / diameter
    first, last = (round(cycles * cycle) for cycles in CC_CYCLES)
    nyquist = round(side / max(pixel_size, published_pixel_size)) // 2
    scores, target = [], fft.fftn(mask * published)
    for is_mirrored in (False, True):
        with tempfile.TemporaryDirectory() as folder:  # Only files are matched by pixel size.
            write_map(Path(folder, "map.mrc"), volume[:: -1 if is_mirrored else 1], pixel_size)
            own = fft.fftn(mask * compare(Path(folder, "map.mrc"), published_path).aligned)
        powers = shell_products(own, own) * shell_products(target, target)
        fsc = (shell_products(own, target) / np.sqrt(powers))[:nyquist]
        shell = half_crossing(fsc, first)
        scores.append(MapScore(fsc[first : last + 1].mean(), shell and side / shell, is_mirrored))
    return max(scores, key=lambda score: score.cc)


def half_crossing(fsc: np.ndarray, first: int) -> float | None:
    """The shell, from `first` on, at which an FSC falls below 0.5; its last if it never does."""
    below = first + np.flatnonzero(fsc[first:] < 0.5)
    if not len(below):
        return len(fsc) - 1
    at = below[0]
    return None if at == first else at - (0.5 - fsc[at]) / (fsc[at - 1] - fsc[at])


def read_particles(path: Path) -> pd.DataFrame:
    """The rows of a STAR list with poses."""
    tables = starfile.read(path, always_dict=True)
    rows = tables.get("particles", [*tables.values()][-1] if tables else pd.DataFrame())
    if missing := [label for label in ANGLES if label not in rows]:
        raise InputError(f"{path} has no poses: it lacks {', '.join(missing)}")
    return rows


def indexed_by_particle(*tables: pd.DataFrame) -> list[pd.DataFrame]:
    """Lists in other folders name a file by other paths, so only as much counts as is needed."""
    label = next((name for name in NAMES if all(name in table for table in tables)), None)
    if label is None:
        raise InputError(f"to match their rows, both lists need {' or '.join(NAMES)}")

    def key(name: str, depth: int) -> str:
        slot, _, path = str(name).rpartition("@")
        return f"{slot.lstrip('0')}@{PurePosixPath(*PurePosixPath(path).parts[-depth:])}"

    for depth in range(1, 8):
        keys = [pd.Index([key(name, depth) for name in table[label]]) for table in tables]
        if all(each.is_unique for each in keys):
            return [table.set_index(each) for table, each in zip(tables, keys, strict=True)]
    raise InputError(f"a list has the same {label} twice")


def pose_errors(found: Rotation, published: Rotation, group: Rotation) -> np.ndarray:
    """`(n,)` degrees, up to the group and the one rotation between the two maps.

    Poses take a particle to its map, so a right one has `found = frame · g · published` for some g
    of the group. The frame is the mode of what the particles say: wrong poses do not move it.
    """
    votes = found * published.inv()
    mates = np.stack([(votes * member).as_quat() for member in group], axis=1)

    def nearest(frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        closest = mates[np.arange(len(mates)), abs(mates @ frame).argmax(1)]
        return closest, np.degrees(2 * np.arccos(abs(closest @ frame).clip(max=1)))

    candidates = mates[:: len(mates) // 200 + 1, 0]
    frame = max(candidates, key=lambda each: np.sum(nearest(each)[1] < POSED_DEGREES))
    for _ in range(3):
        closest, degrees = nearest(frame)
        frame = Rotation.from_quat(closest[degrees < POSED_DEGREES]).mean().as_quat()
    return nearest(frame)[1]


def score_poses(found: pd.DataFrame, published: pd.DataFrame, symmetry: str) -> PoseScore:
    """`symmetry` is that of the published map, with its axes where RELION has them."""
    found, published = indexed_by_particle(found, published)
    is_kept = published.index.to_series().isin(found.index)
    label = next((name for name in MICROGRAPHS if name in published), None)
    worst = label and is_kept.groupby(published[label]).mean().min()
    if not is_kept.any():
        return PoseScore(0, worst, 0, None)
    ours, theirs = (
        table.loc[published.index[is_kept], ANGLES].to_numpy(float) for table in (found, published)
    )
    group = Rotation.from_matrix(point_group(symmetry))
    by_hand = [
        pose_errors(*(Rotation.from_euler("ZYZ", a, degrees=True) for a in (own, theirs)), group)
        for own in (ours, ours * [1, -1, 1])  # A mirror in z negates the tilt.
    ]
    errors = max(by_hand, key=lambda each: np.sum(each < POSED_DEGREES))
    posed = np.sum(errors < POSED_DEGREES) / len(published)
    return PoseScore(is_kept.mean(), worst, posed, np.median(errors))


def show(label: str, value: float | None, digits: int) -> None:
    row(label, "none" if value is None else f"{value:.{digits}f}")


def benchmark(args: argparse.Namespace, options: list[str]) -> None:
    published = read_particles(args.poses) if args.poses else None
    if args.map:
        read_map(args.map)  # A bad file is refused before the run, not after it.
    cost = measure([*ORBIT, "reconstruct", args.particles, "-o", args.work, *options])
    summary = json.loads((args.work / "summary.json").read_text())
    row("figure", "value")
    row("verdict", "reliable" if summary["reliable"] else "not reliable")
    row("particles kept", summary["n_particles"])
    show("claimed resolution, Å", summary["resolution_angstrom"], 1)
    show("CPU s", cost.cpu, 1)
    show("wall s", cost.wall, 1)
    show("peak GB", cost.peak_gb, 2)
    if args.map:
        score = score_map(args.work / "map.mrc", args.map)
        show("cc", score.cc, 3)
        show("resolution at FSC = 0.5, Å", score.resolution_angstrom, 1)
        row("hand", "mirrored" if score.is_mirrored else "as published")
    if published is not None:
        if not summary["refined"]:
            raise InputError("a run without refinement has no poses to score")
        found = read_particles(args.work / "particles.star")
        if len(summary["classes"]) > 1:
            found = found[found["rlnClassNumber"] == 1]
        poses = score_poses(found, published, args.pose_symmetry)
        show("published particles kept", poses.kept, 3)
        show("kept in the worst micrograph", poses.kept_in_worst_micrograph, 3)
        show(f"posed within {POSED_DEGREES}°", poses.posed, 3)
        show("median pose error, °", poses.median_error_degrees, 1)


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("particles", type=Path, help="any INPUT of aspire-orbit reconstruct")
    parser.add_argument("-o", "--work", type=Path, required=True, help="for the run's results")
    parser.add_argument("--map", type=Path, help="the published map")
    parser.add_argument("--poses", type=Path, help="a STAR list with the published poses")
    parser.add_argument(
        "--pose-symmetry",
        default="C1",
        metavar="GROUP",
        help="under which poses are compared. The run is not told",
    )
    end = words.index("--") if "--" in words else len(words)
    args = parser.parse_args(words[:end])
    try:
        point_group(args.pose_symmetry)
    except ValueError as error:
        parser.error(str(error))
    try:
        benchmark(args, words[end + 1 :])
    except (InputError, FileNotFoundError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
