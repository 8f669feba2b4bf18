"""Verifies the CRC-32 of an array while its rows are read in place, in any order.

A CRC is linear: that of the whole is the XOR of those of its pieces, each multiplied by x to the
number of bits that follow it, modulo the CRC's polynomial. So it takes no pass of its own.
"""

import functools
import threading
import zlib
from typing import Any

import numpy as np

_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31  # The lowest power is in the highest bit.


def _times(a: int, b: int) -> int:
    product = 0
    for bit in range(31, -1, -1):
        product ^= b * (a >> bit & 1)
        b = b >> 1 ^ _POLYNOMIAL * (b & 1)
    return product


@functools.lru_cache(1024)
def _shift(n_bytes: int) -> int:
    """What a piece's CRC is multiplied by if this many bytes follow it."""
    if n_bytes < 2:
        return _ONE >> 8 * n_bytes
    half = _shift(n_bytes // 2)
    return _times(_times(half, half), _shift(n_bytes % 2))


class Checksum:
    def __init__(self, expected: int, header: bytes, n_bytes: int) -> None:
        """`expected` is the CRC of `header` and the array's `n_bytes` together."""
        self._rest = expected ^ _times(zlib.crc32(header), _shift(n_bytes))
        self._n_bytes = n_bytes
        self._unread: list[tuple[int, int]] | None = None  # Ranges of places within a run.
        self._n_added = 0
        self._lock = threading.Lock()

    def is_broken_by(self, runs: np.ndarray, first: int) -> bool:
        """Add what was read: the bytes from `first` on in each of the array's equal runs.

        The answer can be True only once every byte has been read.
        """
        run_bytes = self._n_bytes // max(len(runs), 1)
        for low, high in self._take_unread(first, first + runs.shape[1], run_bytes):
            crc, step = 0, _shift(run_bytes)
            for run in runs:
                crc = _times(crc, step) ^ zlib.crc32(run[low - first : high - first].data)
            crc = _times(crc, _shift(run_bytes - high))
            with self._lock:
                self._rest ^= crc
                self._n_added += len(runs) * (high - low)
        with self._lock:
            return self._n_added == self._n_bytes and self._rest != 0

    def _take_unread(self, start: int, stop: int, run_bytes: int) -> list[tuple[int, int]]:
        with self._lock:
            unread = [(0, run_bytes)] if self._unread is None else self._unread
            left = (side for a, b in unread for side in ((a, min(b, start)), (max(a, stop), b)))
            self._unread = [(a, b) for a, b in left if a < b]
        return [(max(a, start), min(b, stop)) for a, b in unread if max(a, start) < min(b, stop)]

    def __reduce__(self) -> tuple[Any, ...]:
        """A cluster's worker reads only some of the rows, so it gets None."""
        return type(None), ()
