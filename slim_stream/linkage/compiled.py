"""How hot loops are compiled, and spread over the cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. Kernels release the GIL, so heartbeats go on."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inlined(function: F) -> F:
    """A kernel so small and so often called that the call would cost more than its work."""
    return cast(F, numba.njit(cache=True, error_model="numpy", forceinline=True)(function))


def in_parallel(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """``map`` on a thread a core. Threads compile far sooner than numba's own parallel loops."""
    items = list(items)
    if len(items) < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(work, items))


def chunks(count: int, least: int) -> list[slice]:
    """Split ``range(count)`` into a few slices a core, of at least ``least`` items each."""
    cuts = np.linspace(0, count, max(1, min(4 * CORES, count // least)) + 1).astype(int)
    return [slice(start, stop) for start, stop in pairwise(cuts.tolist())]
