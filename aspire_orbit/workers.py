"""Spreading tasks over local threads or a dask cluster."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from aspire_orbit.cores import available_cores
from aspire_orbit.errors import InputError

_CONNECT_SECONDS = 15  # How long a dask scheduler may take to answer.

Task = TypeVar("Task")
Result = TypeVar("Result")
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@dataclass(frozen=True)
class Workers:
    """Where tasks run.

    :param threads: Local threads. By default one for each core that this process may use.
    :param client: A `dask.distributed.Client`, whose workers then read the boxes.
    :param progress: Whether to draw progress bars.
    """

    threads: int | None = None
    client: Any = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.threads is not None and self.threads < 1:
            raise InputError("threads must be at least 1")

    @property
    def cores(self) -> int:
        return self.threads or available_cores()

    @property
    def local(self) -> "Workers":
        """The same, for work on data that only this process holds."""
        return Workers(self.threads, None, self.progress)

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Results in the order of the tasks, so that sums do not depend on who did what.

        Only a few tasks are in flight at a time, which keeps memory flat.
        """
        if self.client is not None:
            submit = partial(self.client.submit, _call, function, pure=False)
            with _deaths_named():
                yield from _in_order(submit, map(_Opaque, tasks), self._cluster_depth)
            return
        with single_threaded_blas(), ThreadPoolExecutor(self.cores) as pool:
            yield from _in_order(
                lambda task: pool.submit(function, task), tasks, lambda: self.cores + 1
            )

    @contextmanager
    def shared(self) -> Iterator[Map]:
        """A `map` over local threads that several threads may call at once.

        When one caller has finished, the others get its cores.
        """
        with single_threaded_blas(), ThreadPoolExecutor(self.cores) as pool:
            yield pool.map if self.cores > 1 else map

    def _cluster_depth(self) -> int:
        # Asked each time, as a job queue's workers come and go.
        return 2 * max(1, sum(self.client.nthreads().values()))

    def bar(self, label: str, total: int | None, unit: str = " boxes", initial: int = 0) -> tqdm:
        """A progress bar on standard error, which draws nothing unless `progress` is set."""
        hidden = not self.progress
        # A log file gets a line now and then, not an animation.
        interval = 0.1 if hidden or sys.stderr.isatty() else 30
        return tqdm(
            desc=label,
            total=total,
            unit=unit,
            initial=initial,
            disable=hidden,
            mininterval=interval,
        )


@contextmanager
def connected(client: Any, threads: int | None, progress: bool) -> Iterator[Workers]:
    """Workers for a dask client, for the address of its scheduler, or for neither."""
    if not isinstance(client, str):
        yield Workers(threads, client, progress)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs dask: install aspire-orbit with its [dask] extra"
        ) from None
    try:
        opened = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{client}: no dask scheduler answers there ({error}). Start one with `dask scheduler`."
        ) from None
    with opened:
        if progress and not opened.nthreads():
            print(f"Waiting for a first dask worker at {client}", file=sys.stderr)
        yield Workers(threads, opened, progress)


@contextmanager
def _deaths_named() -> Iterator[None]:
    """Turns dask's giving up on a task into an `InputError` with advice."""
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise InputError(
            f"dask workers died on one task again and again, the last one at "
            f"{error.last_worker.address}. Most likely they ran out of memory or wall time: see "
            "their logs. Start each with --nthreads 1 and a --memory-limit of 4GB or more, and run "
            "the same command again."
        ) from None


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Small products gain nothing from BLAS threads, and those threads spin while they wait."""
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _call(function: Callable[[Task], Result], task: "_Opaque") -> Result:
    return function(task.value)


class _Opaque:
    """Keeps dask from searching a task's tuples and dataclasses for keys of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _in_order(
    submit: Callable[[Task], Any], tasks: Iterable[Task], depth: Callable[[], int]
) -> Iterator[Any]:
    """The tasks' results in order, with at most `depth()` of them submitted at a time."""
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            if len(pending) >= depth():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
