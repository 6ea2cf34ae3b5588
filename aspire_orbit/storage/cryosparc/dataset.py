"""One `.cs` file: a NumPy record array whose fields are named `slot/field`."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from tokenize import TokenError

import numpy as np

from aspire_orbit.storage.files.atomic import atomic_write
from aspire_orbit.storage.files.limits import MAX_PARTICLES
from aspire_orbit.storage.files.streams import FileFault, PathLike, open_decompressed

Fields = dict[str, np.ndarray]

UID = "uid"
_NUMPY_MAGIC, _LZ4_MAGIC = b"\x93NUMPY", b"\x95CSDAT"
_MAX_HEADER_BYTES = 4 << 20  # A slot for each of 100 classes is far past NumPy's own limit.
_BAD_HEADER = (ValueError, TypeError, LookupError, OverflowError, SyntaxError, TokenError)
_UNPACK = (
    "import sys; from cryosparc.dataset import Dataset; Dataset.load(sys.argv[1]).save(sys.argv[2])"
)


def read_dataset(path: PathLike) -> Fields:
    """The fields of a file, mapped and not yet read. `uid` is among them, as uint64."""
    with open_decompressed(path) as stream:
        magic = stream.read(len(_NUMPY_MAGIC))
    if magic not in (_NUMPY_MAGIC, _LZ4_MAGIC):
        raise FileFault("is not a cryoSPARC dataset, or is damaged. Copy it again")
    records = _mapped(path) if magic == _NUMPY_MAGIC else _unpacked(path)
    if records.ndim != 1 or UID not in (records.dtype.names or ()):
        raise FileFault(f"is a NumPy file but not a cryoSPARC dataset: it has no field {UID}")
    if len(records) > MAX_PARTICLES:
        raise FileFault(f"is past the limit of {MAX_PARTICLES:,} rows. Split it")
    fields = {name: np.asarray(records[name]) for name in records.dtype.names or ()}
    if fields[UID].ndim != 1 or fields[UID].dtype.kind not in "iu":
        raise FileFault(f"has a {UID} that is not one integer a row. Export it again")
    return fields | {UID: fields[UID].astype(np.uint64)}


def write_dataset(path: PathLike, fields: Mapping[str, np.ndarray]) -> None:
    """Write `fields`, whose text must be bytes, in the form that every version reads."""
    kinds = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
    records = np.zeros(len(fields[UID]), kinds)
    for name, values in fields.items():
        records[name] = values
    with atomic_write(path) as file:
        np.save(file, records, allow_pickle=False)


def slot_of(field: str) -> str:
    """`blob` for `blob/path`."""
    return field.partition("/")[0]


def numbers(fields: Fields, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
    """(rows, *shape) a field as floats, all of them finite."""
    values = _field(fields, name, "iuf", shape)
    with np.errstate(all="ignore"):
        values = values.astype(np.float32).astype(float)
    if len(bad := np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(1))):
        raise FileFault(f"has no usable number for {name} in row {bad[0] + 1}. Remove the row")
    return values


def integers(fields: Fields, name: str) -> np.ndarray:
    """(rows,) a field of counts or identifiers, which never pass through a float."""
    return _field(fields, name, "iu", ())


def texts(fields: Fields, name: str) -> tuple[np.ndarray, list[str]]:
    """(rows,) indices into the distinct values of a field of text, and those values."""
    distinct, indices = np.unique(_field(fields, name, "SU", ()), return_inverse=True)
    found = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in distinct.tolist()]
    for index, text in enumerate(found):
        if "\ufffd" in text or not text.isprintable() or {'"', "'"} <= set(text):
            row = int(np.argmax(indices == index)) + 1
            raise FileFault(
                f"has {text[:80]!r} for {name} in row {row}, which is not a usable name"
            )
    return indices, found


def _field(fields: Fields, name: str, kinds: str, shape: tuple[int, ...]) -> np.ndarray:
    if name not in fields:
        raise FileFault(f"has no field {name}. Export the particles from cryoSPARC again")
    values = fields[name]
    if values.dtype.kind not in kinds or values.shape[1:] != shape:
        raise FileFault(
            f"has {name} as {values.dtype} of shape {values.shape[1:]}, which cryoSPARC does not "
            "write. Export the particles again"
        )
    return values


def _mapped(path: PathLike) -> np.ndarray:
    """Mapping checks the header against the file's length, and refuses pickled objects."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.lib.format.open_memmap(path, "r", max_header_size=_MAX_HEADER_BYTES)
    except (*_BAD_HEADER, RecursionError, MemoryError) as error:
        if "Python objects" in str(error):
            raise FileFault(
                "holds pickled Python objects, which are never loaded. Save it with "
                "cryosparc-tools, which writes text as bytes"
            ) from None
        raise FileFault("is truncated, damaged or compressed. Copy or unpack it again") from error


def _unpacked(path: PathLike) -> np.ndarray:
    """The LZ4 form, by its makers' library. That trusts the file, so it gets its own process."""
    if find_spec("cryosparc") is None:
        raise FileFault(
            "is in cryoSPARC's compressed form, which needs cryosparc-tools. "
            "Run: pip install 'aspire-orbit[cryosparc]'"
        )
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.cs")
        command = [sys.executable, "-P", "-c", _UNPACK, str(path), str(plain)]
        if subprocess.run(command, capture_output=True, check=False).returncode:
            raise FileFault(
                "is truncated or damaged: cryosparc-tools cannot load it. Copy it again"
            )
        return np.array(_mapped(plain))
