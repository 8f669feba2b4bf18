"""Decoded rows that stay in memory, for a method that reads them several times."""

import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sketchreg.core.sizes import MIB
from sketchreg.sources.base import Batch

# Storage that gives fewer bytes a second spends its time decoding, or on the network.
DECODING_SPEED = 4e9


class KeptRows:
    """Each partition's batches, while they fit in `room` bytes. Threads may share it."""

    def __init__(self, room: int, n_rows: int) -> None:
        self.row_bytes = room / max(n_rows, 1)
        self._batches: dict[tuple[int, int], list[Batch]] = {}
        self._refused: set[tuple[int, int]] = set()
        # One array can get the system's large pages, which are several times quicker to fill.
        self._free, self._lock = np.empty(room, np.uint8), threading.Lock()

    def get(self, place: tuple[int, int]) -> list[Batch] | None:
        return self._batches.get(place)

    def keeping(self, place: tuple[int, int], batches: Iterable[Batch]) -> Iterator[Batch]:
        """A partition is kept only whole, and only if its text is no longer than was planned."""
        kept: list[Batch] | None = None if place in self._refused else []
        self._refused.add(place)  # It has one try.
        spare = 0.0
        for batch in batches:
            spare += self.row_bytes * (batch.stop - batch.start) - _size(batch)
            if kept is None or spare < -MIB:
                kept = None
            else:  # A reader reuses its buffers.
                kept.append(replace(batch, matrices=[self._copy(each) for each in batch.matrices]))
            yield batch
        if kept is not None and spare >= 0:
            self._batches[place] = kept

    def _copy(self, matrix: np.ndarray) -> np.ndarray:
        with self._lock:
            own, self._free = np.split(self._free, [-(-matrix.nbytes // 8) * 8])
        if len(own) < matrix.nbytes or not matrix.size:
            return matrix.copy("K")
        by_columns = matrix.strides[0] < matrix.strides[1]
        copy = np.ndarray(matrix.shape, matrix.dtype, own, order="F" if by_columns else "C")
        np.copyto(copy, matrix)
        return copy


def _size(batch: Batch) -> int:
    return sum(each.nbytes for each in (*batch.matrices, *batch.raw))
