"""A checksum of each shard's rows, which tells apart files that look alike at a glance."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.labels import LabelTable, RowLabels
from sketchreg.core.passes import feed
from sketchreg.core.randomness import scrambled
from sketchreg.core.state import Stateful

_MOST_LABELS = 1 << 15


class Checksummed(Stateful):
    """Runs another accumulator, and sums a hash of each row's number and values.

    The sum is the same however the rows are cut up, and whatever the order of the columns. A second
    sum leaves out the row numbers, and so is the same whatever the order of the rows.
    """

    STATE = ("inner", "shards")
    takes_sparse = True

    def __init__(self, make: Callable[[], Any], n_stored_sparse: int) -> None:
        self.inner, self.n_stored_sparse = make(), n_stored_sparse
        self.shards: dict[str, list[int]] = {}  # By stream: the two sums, and the rows.
        self._seen, self._seen_hashes = LabelTable(), np.zeros(0, np.uint64)

    @property
    def nbytes(self) -> int:
        return int(self.inner.nbytes)

    def update(self, block: Block) -> None:
        words = np.zeros(len(block), np.uint64)
        weights = [] if block.weights is None else [block.weights[:, None]]
        for matrix in (block.features, block.targets, *weights):
            words += matrix.view(np.uint64).sum(axis=1)
        for labels in block.labels:
            words += self._hashes(labels)
        if self.n_stored_sparse:  # The dummies that follow depend on other shards' levels.
            stored = block.sparse[:, : self.n_stored_sparse].tocoo()
            entries = scrambled(stored.data.view(np.uint64) + stored.col.astype(np.uint64))
            np.add.at(words, stored.row, entries)
        n_rows = len(block) if block.weights is None else int(np.count_nonzero(block.weights))
        numbered = words + scrambled(block.rows.astype(np.uint64))
        sums = (int(scrambled(each).sum()) for each in (numbered, words))
        self._add(f"{block.stream:016x}", [*sums, n_rows])
        feed(self.inner, block)

    def _hashes(self, labels: RowLabels) -> np.ndarray:
        """Stored summaries fix this hash, so it cannot be the labels' own keys."""
        if len(self._seen) > _MOST_LABELS:  # Rows of weight zero can have any number.
            self._seen, self._seen_hashes = LabelTable(), np.zeros(0, np.uint64)
        slots = self._seen.add(labels)
        if new := self._seen.labels[len(self._seen_hashes) :]:
            self._seen_hashes = np.append(
                self._seen_hashes, np.array(list(map(_hashed, new)), "u8")
            )
        return self._seen_hashes.take(slots)

    def _add(self, stream: str, sums: list[int]) -> None:
        before = self.shards.get(stream, [0, 0, 0])
        self.shards[stream] = [(a + b) % 2**64 for a, b in zip(before, sums)]

    def merge(self, other: "Checksummed") -> None:
        self.inner.merge(other.inner)
        for stream, sums in other.shards.items():
            self._add(stream, sums)


def _hashed(label: str) -> int:
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest(), "little")
