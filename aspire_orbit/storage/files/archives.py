"""Named arrays in a .npz file that states its kind and version."""

import math
import os
import tokenize
import zipfile
from collections.abc import Mapping

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.atomic import atomic_write
from aspire_orbit.storage.files.limits import MAX_ARCHIVE_BYTES
from aspire_orbit.storage.files.streams import FileFault, PathLike, faults_named

_BEST_DEFLATE_RATIO = 1032  # The format's own limit.
# What zipfile and NumPy's header parser raise for damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    tokenize.TokenError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class _Arrays(dict[str, np.ndarray]):
    def __init__(self, path: PathLike, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        self._path = os.fspath(path)

    def __missing__(self, key: str) -> np.ndarray:
        raise InputError(f"{self._path} has no entry {key!r}. Make the file again.")


def save_arrays(path: PathLike, kind: str, version: int, arrays: Mapping[str, ArrayLike]) -> None:
    """Write a .npz file at exactly `path`. Equal arrays give equal bytes."""
    entries = {**arrays, "format": kind, "format_version": version}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in entries.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array), allow_pickle=False)


def load_arrays(path: PathLike, kind: str, newest_version: int) -> dict[str, np.ndarray]:
    """Read what `save_arrays` wrote. Looking up an absent name raises `InputError`."""
    with faults_named(path):
        try:
            with zipfile.ZipFile(path) as archive:
                members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
                _check_sizes(archive, os.path.getsize(path))
                _check_format(archive, members, kind, newest_version)
                return _Arrays(path, {name: _read(archive, m) for name, m in members.items()})
        except _DAMAGE as error:
            raise FileFault(
                f"is damaged or is not a {kind} file ({error}). Make it again"
            ) from error


def _check_sizes(archive: zipfile.ZipFile, file_bytes: int) -> None:
    """Refuses an archive that would unpack to more than its size allows, before any is read."""
    members = archive.infolist()
    methods = {member.compress_type for member in members}
    if methods - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("it is not compressed as NumPy does")
    claimed = sum(member.file_size for member in members)
    if claimed > file_bytes * (_BEST_DEFLATE_RATIO if zipfile.ZIP_DEFLATED in methods else 1):
        raise ValueError("it claims more data than it holds")
    if claimed > MAX_ARCHIVE_BYTES:
        raise ValueError(f"it is past the limit of {MAX_ARCHIVE_BYTES >> 30} GiB")


def _check_format(
    archive: zipfile.ZipFile, members: Mapping[str, zipfile.ZipInfo], kind: str, newest: int
) -> None:
    """Refuses a file of another kind, or of a version later than `newest`."""
    if not {"format", "format_version"} <= members.keys():
        raise FileFault(f"is not a {kind} file. Give one that aspire-orbit wrote")
    found = _read(archive, members["format"]).item()
    if found != kind:
        raise FileFault(f"is a {found} file. Give a {kind} file")
    version = _read(archive, members["format_version"]).item()
    if version > newest:
        raise FileFault(
            f"has format version {version}, and this release reads up to {newest}. "
            "Upgrade aspire-orbit"
        )


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """One array, once its header is seen to fit its size. Pickles are refused."""
    with archive.open(member) as stream:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise ValueError(f"{member.filename} holds pickled objects")
        # Equality also means that the member is read to its end, where its checksum is tested.
        if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
            raise ValueError(f"{member.filename} claims another size than it holds")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
