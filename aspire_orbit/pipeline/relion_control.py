"""The empty files by which RELION stops a job and learns how it ended."""

import _thread
import signal
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_OUTCOMES = ("SUCCESS", "FAILURE", "ABORTED")
_ABORT = "RELION_JOB_ABORT_NOW"
# Between looks for RELION's abort file, and between attempts to stop.
_POLL_SECONDS, _REPEAT_SECONDS = 0.2, 5.0


class JobStopped(KeyboardInterrupt):
    """RELION or a queue stopped the job. As after Ctrl-C, the same call resumes it."""


def mark(folders: Sequence[Path], outcome: str | None) -> None:
    """Leave the exit file of `outcome` in each folder, and no other."""
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
        for each in _OUTCOMES:
            (folder / f"RELION_JOB_EXIT_{each}").unlink(missing_ok=True)
        if outcome:
            (folder / f"RELION_JOB_EXIT_{outcome}").touch()


@contextmanager
def controlled(folders: Sequence[Path]) -> Iterator[None]:
    """Run the block as a RELION job: it ends with an exit file, and stops for the abort file."""
    requests = [folder / _ABORT for folder in folders]
    mark(folders, None)
    try:
        with _stopping_for(requests):
            yield
    except BaseException:
        is_aborted = any(request.exists() for request in requests)
        with suppress(OSError):  # The first error is the one to show.
            mark(folders, "ABORTED" if is_aborted else "FAILURE")
            for request in requests:
                request.unlink(missing_ok=True)  # It would stop the next run too.
        raise
    mark(folders, "SUCCESS")


@contextmanager
def _stopping_for(requests: Sequence[Path]) -> Iterator[None]:
    """Raise `JobStopped` in the block on SIGTERM, or once one of the files `requests` exists.

    Only the main thread can be interrupted. In another, the files are looked for at the start.
    """
    if any(request.exists() for request in requests):
        raise JobStopped
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    ended = threading.Event()
    raised: weakref.WeakSet[JobStopped] = weakref.WeakSet()

    def noted(error: JobStopped) -> JobStopped:
        raised.add(error)
        return error

    def stop(*_: object) -> None:
        if not ended.is_set():
            raise noted(JobStopped())

    def watch() -> None:
        last = 0.0
        while not ended.wait(_POLL_SECONDS):
            # A finaliser may swallow the exception. One that is still alive is given time.
            is_stopping = raised and time.monotonic() < last + _REPEAT_SECONDS
            if not is_stopping and any(request.exists() for request in requests):
                # Not SIGINT, which a shell ignores in the background, where RELION starts jobs.
                _thread.interrupt_main(signal.SIGTERM)
                last = time.monotonic()

    watcher = threading.Thread(target=watch, daemon=True)
    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        watcher.start()
        yield
    finally:
        ended.set()
        watcher.join()
        signal.signal(signal.SIGTERM, signal.SIG_DFL if earlier is None else earlier)
