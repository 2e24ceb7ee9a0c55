"""How many threads a job may use, and running work on them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_own = threading.local()
"""``threads``: how many this thread may spread its work over. A pool's own threads have none."""


@contextmanager
def using(threads: int) -> Iterator[None]:
    """Let ``parallel_map`` take so many threads where it is not told."""
    before, _own.threads = getattr(_own, "threads", 1), threads
    try:
        yield
    finally:
        _own.threads = before


def available_threads() -> int:
    """The cores that this process may run on, or the smaller share that a launcher gave it.

    joblib sets ``OMP_NUM_THREADS`` in its workers, and Slurm sets ``SLURM_CPUS_PER_TASK``.
    """
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    shares = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"))
    return min([cores, *(int(share) for share in shares if share.isdigit() and int(share))])


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(threads)


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    """The results in order. Even when interrupted, it leaves no call running."""
    threads = threads or getattr(_own, "threads", 1)
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    futures = [_pool(threads, os.getpid()).submit(function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        wait([future for future in futures if not future.cancel()])
