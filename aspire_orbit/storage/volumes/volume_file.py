"""Reading the voxels of an MRC or EM file."""

import os
import tempfile
import threading
import weakref
from contextlib import suppress
from functools import lru_cache
from io import BufferedIOBase, FileIO

import numpy as np

from aspire_orbit.storage.files.streams import (
    CHUNK_BYTES,
    COMPRESSION_MAGICS,
    FileFault,
    open_decompressed,
)
from aspire_orbit.storage.volumes.headers import MRC_HEADER_BYTES, Header, parse_header

TRUNCATED = "is truncated: its header claims more voxels than it holds. Copy or extract it again"
_FLOAT32 = np.dtype(np.float32)
# Looking a value up is three times faster than NumPy's conversion.
with np.errstate(invalid="ignore"):
    _FLOAT16_VALUES = np.arange(1 << 16, dtype=np.uint16).view(np.float16).astype(np.float32)
_unpacking = threading.Lock()


class VolumeFile:
    """An open volume file and its `header`. Failures are among `streams.FAULTS`."""

    def __init__(self, path: str) -> None:
        self.path = path
        # Unbuffered, so that voxels go from the system straight into the caller's array.
        self._stream: FileIO | BufferedIOBase = FileIO(path)
        try:
            head = self._stream.read(MRC_HEADER_BYTES)
            self.is_compressed = head.startswith(COMPRESSION_MAGICS)
            if self.is_compressed:
                self._stream.close()
                self._stream = open_decompressed(path)
                head = self._stream.read(MRC_HEADER_BYTES)
            self.header = parse_header(head, path)
        except BaseException:
            self._stream.close()
            raise

    def __enter__(self) -> "VolumeFile":
        return self

    def __exit__(self, *exception: object) -> None:
        self._stream.close()

    def require(self, sections: int) -> None:
        """Refuse a file that ends before `sections`, where its length is known."""
        if sections > self.complete_sections():
            raise FileFault(TRUNCATED)

    def complete_sections(self) -> int:
        """How many sections are there. A single compressed volume is taken at its word."""
        sections, rows, columns = self.header.shape
        if not self.is_compressed:
            length = os.fstat(self._stream.fileno()).st_size
        elif self._is_compressed_stack():
            length = self._unpacked().length
        else:
            return sections
        section_bytes = rows * columns * self.header.dtype.itemsize
        return min(sections, (length - self.header.offset) // section_bytes)

    def read_into(self, out: np.ndarray, slot: int = 0) -> None:
        """Fill the C-contiguous float32 [z, y, x] array `out` with volume number `slot`."""
        header = self.header
        is_direct = header.dtype == _FLOAT32 and header.to_zyx == (0, 1, 2)
        stored = out if is_direct else np.empty((out.size,), header.dtype)
        start = header.offset + slot * stored.nbytes
        if not self.is_compressed:
            _fill(stored, self._stream, start)
        elif self._is_compressed_stack():
            self._unpacked().fill(stored, start)
        else:
            _fill(stored, self._stream, start)
            self._stream.read(CHUNK_BYTES)  # reaching the end tests the checksum
        if not is_direct:
            stored = stored.reshape(-1, *header.shape[1:]).transpose(header.to_zyx)
            if header.dtype == np.float16:
                np.take(_FLOAT16_VALUES, stored.view(np.uint16), out=out, mode="wrap")
            else:
                np.copyto(out, stored, casting="unsafe")

    def _is_compressed_stack(self) -> bool:
        sections, rows, columns = self.header.shape
        return sections > rows == columns

    def _unpacked(self) -> "Unpacked":
        status = os.stat(self.path)
        with _unpacking:
            return _unpack(self.path, self.header, (status.st_size, status.st_mtime_ns))


class Unpacked:
    """A compressed stack in a nameless temporary file, since compressed streams cannot seek."""

    def __init__(self, path: str, header: Header) -> None:
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
        weakref.finalize(self, self._file.close)
        # A stack that is cut short still has its first volumes.
        with open_decompressed(path) as stream, suppress(EOFError):
            while self._file.tell() <= header.file_bytes and (chunk := stream.read1(CHUNK_BYTES)):
                self._keep(chunk)
        self.length = self._file.tell()

    def _keep(self, chunk: bytes) -> None:
        """Appends unpacked bytes to the temporary file."""
        try:
            self._file.write(chunk)
            self._file.flush()
        except OSError as error:
            raise FileFault(
                f"cannot be unpacked in {tempfile.gettempdir()}: {error.strerror}. "
                "Decompress it, or set TMPDIR to a larger disk"
            ) from error

    def fill(self, array: np.ndarray, start: int) -> None:
        with self._lock:
            _fill(array, self._file, start)


@lru_cache(maxsize=128)
def _unpack(path: str, header: Header, size_and_time: tuple[int, int]) -> Unpacked:
    return Unpacked(path, header)


def _fill(array: np.ndarray, stream: FileIO | BufferedIOBase, start: int) -> None:
    stream.seek(start)
    filled = stream.readinto(array.data) or 0
    while filled < array.nbytes:
        more = stream.readinto(array.reshape(-1).view(np.uint8)[filled:].data)
        if not more:
            raise FileFault(TRUNCATED)
        filled += more
