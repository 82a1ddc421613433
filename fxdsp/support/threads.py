"""Spreading compiled kernels over the cores.

Work is cut into pieces that do not depend on the number of threads, so results do not either.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """Return OMP_NUM_THREADS if it is set, else the number of cores that this process may use."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    if wanted.isdecimal() and int(wanted) > 0:
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="fxdsp")


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map in order on all threads. `function` must not call this again."""
    work = list(items)
    if len(work) < 2 or thread_count() == 1:
        return [function(item) for item in work]
    return list(_pool(thread_count(), os.getpid()).map(function, work))


def pieces(count: int, size: int) -> list[slice]:
    """Cut range(count) into slices of at most `size`."""
    size = max(1, size)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread: their idle threads spin on the cores that ours need."""
    with threadpool_limits(1):
        yield
