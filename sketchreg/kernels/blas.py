"""The BLAS libraries: how many threads they use, and when scipy's is loaded.

Importing scipy.linalg takes as long as reading several gigabytes, and narrow data need none of
it. It brings a second BLAS, which must then be held to the limit that is in force.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_pools: dict[str, tuple[Any, int]] = {}  # By file: each library, and its threads when it was found.
_limits: list[int] = []
_lock = threading.Lock()  # The threads of a Dask worker all set limits.


def _find_pools() -> None:
    for pool in ThreadpoolController().select(user_api="blas").lib_controllers:
        _pools.setdefault(pool.filepath, (pool, pool.num_threads))


def _apply() -> None:
    for pool, own in list(_pools.values()):
        pool.set_num_threads((_limits or [own])[-1])


def has_small_kernels() -> bool:
    """Whether BLAS multiplies matrices without first copying them, if that takes under a million
    steps. OpenBLAS does on AVX-512, and then many small products beat a large, narrow one."""
    kinds = (getattr(pool, "architecture", None) for pool, _ in list(_pools.values()))
    return not {"SkylakeX", "Cooperlake", "SapphireRapids"}.isdisjoint(kinds)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def blas_threads(threads: int) -> Iterator[None]:
    """More BLAS threads than cores would spend their time waiting for each other."""
    limit = min(threads, _cores())
    with _lock:
        if not _pools:
            _find_pools()
        if not _limits:  # The caller may have set its own since.
            _pools.update({path: (pool, pool.num_threads) for path, (pool, _) in _pools.items()})
        _limits.append(limit)
        _apply()
    try:
        yield
    finally:
        with _lock:
            del _limits[max(i for i, each in enumerate(_limits) if each == limit)]
            _apply()


@functools.cache
def linalg() -> Any:
    """scipy.linalg. Call it first outside a pass, since finding libraries is not thread-safe."""
    import scipy.linalg
    import scipy.linalg.cython_blas
    import scipy.linalg.cython_lapack

    with _lock:
        _find_pools()
        if _limits:
            _apply()
    return scipy.linalg
