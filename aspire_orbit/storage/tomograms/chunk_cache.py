"""The decompressed chunks that were used last."""

import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress

import numpy as np

# Picks come in no order, so a tomogram that does not fit is decompressed again for every few
# boxes. Large chunks therefore wait in nameless temporary files, where there is more room.
_MEMORY_BYTES = 256 << 20
_DISK_BYTES = 4 << 30
_LARGE_BYTES = 16 << 20  # Each file stays open, so they must be few.
_OVERHEAD_BYTES = 1024


class ChunkCache:
    """Bounded, and safe for threads. One chunk is decompressed at a time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._chunks: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._filled = 0.0

    def get(self, key: Hashable, read: Callable[[], np.ndarray]) -> np.ndarray:
        """The chunk `key`, which is `read` unless it is still here."""
        with self._lock:
            if key not in self._chunks:
                self._chunks[key] = _put_away(read())
                self._filled += _share(self._chunks[key])
            self._chunks.move_to_end(key)
            while self._filled > 1 and len(self._chunks) > 1:
                self._filled -= _share(self._chunks.popitem(last=False)[1])
            return self._chunks[key]


def _put_away(chunk: np.ndarray) -> np.ndarray:
    """A large chunk as a map of a file, if the disk has room."""
    if chunk.nbytes >= _LARGE_BYTES:
        with suppress(OSError), tempfile.TemporaryFile() as file:
            file.write(np.ascontiguousarray(chunk).data)
            file.flush()
            return np.memmap(file, chunk.dtype, "r", shape=chunk.shape)
    return chunk


def _share(chunk: np.ndarray) -> float:
    """How much of the cache a chunk takes."""
    room = _DISK_BYTES if isinstance(chunk, np.memmap) else _MEMORY_BYTES
    return (chunk.nbytes + _OVERHEAD_BYTES) / room
