"""The atoms of a PDB or mmCIF file."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aspire_orbit.storage.files.streams import (
    FileFault,
    PathLike,
    faults_named,
    open_decompressed,
    uncompressed_name,
)

_SUFFIX = re.compile(r"\.(pdb\d*|ent|cif|mmcif|pdbx)$")
_ASSEMBLY_SUFFIX = re.compile(r"\.pdb\d+$")  # The archive's files with one MODEL for each copy.
_MMCIF = re.compile(rb"^[ \t]*data_", re.MULTILINE | re.IGNORECASE)
_NUMBER = re.compile(rb" *[-+]?\d*\.\d+ *")
_CARBON = 6  # For an atom whose element is not stated.
_MOST_BYTES, _MOST_ATOMS = 1 << 30, 50_000_000


@dataclass(frozen=True, eq=False)
class AtomicModel:
    """A whole molecule, without hydrogens and waters."""

    positions: np.ndarray  # (n, 3) x, y, z in Å
    weights: np.ndarray  # (n,) atomic numbers
    assembly: str | None  # the file's name for the biological assembly, if one was built

    @cached_property
    def centre(self) -> np.ndarray:
        """Of mass, which lies on every axis of symmetry."""
        return self.weights @ self.positions / self.weights.sum()

    @cached_property
    def diameter(self) -> float:
        """In Å, of the ball about `centre` that holds every atom."""
        return 2 * float(np.linalg.norm(self.positions - self.centre, axis=1).max())


def is_model(path: PathLike) -> bool:
    """Whether the name is that of an atomic model, compressed or not."""
    return bool(_SUFFIX.search(uncompressed_name(path)))


def read_model(path: PathLike) -> AtomicModel:
    """The first biological assembly if the file states any, in its first conformation."""
    with faults_named(path):
        structure = _parse(path)
        structure.remove_hydrogens()
        structure.remove_waters()
        is_assembled = bool(_ASSEMBLY_SUFFIX.search(uncompressed_name(path)))
        models = list(structure)[: None if is_assembled else 1]
        atoms = [
            (chain.name, residue.subchain, *atom.pos.tolist(), atom.element.atomic_number)
            for model in models
            for chain in model
            for residue in chain
            for atom in residue
            if not atom.has_altloc() or atom.altloc == _first_altloc(residue)
        ]
        if not atoms:
            raise FileFault("has no atoms. Give a PDB or mmCIF file with coordinates")
        chains, subchains, *columns = map(np.array, zip(*atoms, strict=True))
        positions, weights = np.stack(columns[:3], axis=1), columns[3]
        copies = [] if is_assembled else _copies(structure, chains, subchains)
        count = sum(int(chosen.sum()) for chosen, _ in copies)
        if count > _MOST_ATOMS:
            raise FileFault(f"has an assembly of {count:,} atoms. Give a map of it instead")
        if count:
            positions = np.concatenate([_moved(positions[chosen], by) for chosen, by in copies])
            weights = np.concatenate([weights[chosen] for chosen, _ in copies])
        if not np.isfinite(positions).all() or not np.ptp(positions, axis=0).any():
            raise FileFault("has coordinates that are not numbers, or are all the same")
    name = structure.assemblies[0].name if count and structure.assemblies else None
    return AtomicModel(positions, np.where(weights > 0, weights, _CARBON).astype(float), name)


def _parse(path: PathLike) -> Any:
    """A `gemmi.Structure`. The content says which format it is."""
    import gemmi

    with open_decompressed(path) as stream:
        text = stream.read(_MOST_BYTES + 1).removeprefix(b"\xef\xbb\xbf")
    if len(text) > _MOST_BYTES:
        raise FileFault("is over 1 GB of text. Give a map of it instead")
    if b"\0" in text:
        raise FileFault("is not plain text. Give a PDB or mmCIF file in ASCII or UTF-8")
    text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    kind = gemmi.CoorFormat.Mmcif if _MMCIF.search(text) else gemmi.CoorFormat.Pdb
    if kind == gemmi.CoorFormat.Pdb:
        _check_columns(text)
    try:
        return gemmi.read_structure_string(
            text.decode("ascii", "replace").replace("\ufffd", "?"), format=kind
        )
    except (RuntimeError, ValueError, IndexError) as error:
        cause = " ".join(str(error).split())[:200]
        raise FileFault(f"cannot be read as a PDB or mmCIF model ({cause})") from error


def _check_columns(text: bytes) -> None:
    """gemmi takes whatever number a PDB column starts with, so a shifted line would be misread."""
    for number, line in enumerate(text.split(b"\n"), 1):
        fields = (line[start : start + 8] for start in (30, 38, 46))
        if line.startswith((b"ATOM", b"HETA")) and not all(map(_NUMBER.fullmatch, fields)):
            raise FileFault(
                f"has no x, y and z in columns 31 to 54 of line {number}. Save the model again"
            )


def _first_altloc(residue: Any) -> str:
    return next(atom.altloc for atom in residue if atom.has_altloc())


def _copies(
    structure: Any, chains: np.ndarray, subchains: np.ndarray
) -> list[tuple[np.ndarray, Any]]:
    """For each copy in the molecule, a mask of its atoms and its `gemmi.Transform`."""
    import gemmi

    if not structure.assemblies:
        # Viruses from crystals state their copies as non-crystallographic symmetry.
        missing = [each.tr for each in structure.ncs if not each.given]
        return [(np.ones(len(chains), bool), by) for by in (gemmi.Transform(), *missing)]
    copies = []
    for part in structure.assemblies[0].generators:
        chosen = np.isin(chains, part.chains) | np.isin(subchains, part.subchains)
        copies += [(chosen, operator.transform) for operator in part.operators]
    return copies


def _moved(positions: np.ndarray, transform: Any) -> np.ndarray:
    return positions @ np.array(transform.mat.tolist()).T + transform.vec.tolist()
