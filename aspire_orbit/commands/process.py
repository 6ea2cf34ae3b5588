"""Settings that a command may make, as it owns its process, and a library must not."""

import atexit
import ctypes
import gc
import os
import platform
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From glibc's malloc.h.


def prepare_process() -> None:
    """Sets the threads of libraries, the garbage collector, malloc and the streams' encoding."""
    # Tasks are spread over threads of our own, and idle BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("RAYON_NUM_THREADS", "1")
    sys.setswitchinterval(2e-4)  # A thread that leaves a kernel would wait 5 ms for its turn.
    gc.set_threshold(1_000_000)  # Imports make many objects and no garbage.
    atexit.register(gc.freeze)  # Nor is there any worth looking for at the end.
    _keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def _keep_freed_memory() -> None:
    """glibc hands each large array back to the system, and the next one faults in page by page."""
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
