"""Decoded rows that stay in memory, for a method that reads them several times."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from sketchreg.sources.base import Batch

# Storage that gives fewer bytes a second spends its time decoding, or on the network.
DECODING_SPEED = 4e9


class KeptRows:
    """Each partition's batches, while they fit in `room` bytes. Threads may share it."""

    def __init__(self, room: int, n_rows: int) -> None:
        self.row_bytes = room / max(n_rows, 1)
        self._batches: dict[tuple[int, int], list[Batch]] = {}

    def get(self, place: tuple[int, int]) -> list[Batch] | None:
        return self._batches.get(place)

    def keeping(self, place: tuple[int, int], batches: Iterable[Batch]) -> Iterator[Batch]:
        """A partition is kept only whole, and only if its text is no longer than was planned."""
        kept: list[Batch] | None = []
        spare = 0.0
        for batch in batches:
            spare += self.row_bytes * (batch.stop - batch.start) - _size(batch)
            if kept is None or spare < -(1 << 20):
                kept = None
            else:  # A reader reuses its buffers.
                batch = replace(batch, matrices=[each.copy("K") for each in batch.matrices])
                kept.append(batch)
            yield batch
        if kept is not None and spare >= 0:
            self._batches[place] = kept


def _size(batch: Batch) -> int:
    return sum(each.nbytes for each in (*batch.matrices, *batch.raw))
