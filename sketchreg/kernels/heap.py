"""Gives freed memory back to the system."""

import ctypes
from typing import Any

import numpy as np

_ALWAYS_MAPPED = 33 << 20  # The GNU C library keeps no freed array of this many bytes.


def release_freed_memory() -> None:
    """The GNU C library would keep the pages of freed arrays, and map new ones for a large one."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def zeros_apart(rows: int, columns: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros that go back to the system when freed. A thread's own heap would keep them, where
    `release_freed_memory` does not reach. The padding is never touched, so it takes no memory."""
    n_bytes = rows * columns * np.dtype(dtype).itemsize
    padded = n_bytes if n_bytes < 4 << 20 else max(n_bytes, _ALWAYS_MAPPED)
    return np.zeros(padded, np.uint8)[:n_bytes].view(dtype).reshape(rows, columns)
