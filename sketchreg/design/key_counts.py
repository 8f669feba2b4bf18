"""Counts the levels of each category and key, in little memory however many."""

from collections.abc import Sequence

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.labels import RowLabels
from sketchreg.core.passes import KeyCount
from sketchreg.core.randomness import scrambled
from sketchreg.core.state import Stateful

_KEPT = 1 << 15  # Hashes. Fewer levels are counted exactly, and more to about 0.6%.


class _Distinct(Stateful):
    """Keeps the smallest hashes: the largest of those shows how densely all of them lie.

    Source: Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan, RANDOM 2002.
    """

    STATE = ("hashes", "sizes")

    def __init__(self) -> None:
        self.hashes, self.sizes = np.empty(0, np.uint64), np.empty(0)

    def add(self, hashes: np.ndarray, sizes: np.ndarray) -> None:
        hashes, first = np.unique(np.append(self.hashes, hashes), return_index=True)
        self.hashes, self.sizes = hashes[:_KEPT], np.append(self.sizes, sizes)[first[:_KEPT]]

    def add_labels(self, labels: RowLabels) -> None:
        """Only those that would be kept, and are new, are spelled to find their sizes."""
        hashes, rows = np.unique(scrambled(labels.row_keys()), return_index=True)
        is_new = ~np.isin(hashes, self.hashes)
        if len(self.hashes) == _KEPT:
            is_new &= hashes < self.hashes[-1]
        if is_new.any():
            texts = map("".join, labels.spell(labels.codes[rows[is_new]]))
            self.add(hashes[is_new], np.array([len(t.encode(errors="replace")) for t in texts]))

    def value(self) -> KeyCount:
        levels = len(self.hashes)
        if levels == _KEPT:
            levels = int(1.035 * _KEPT * 2.0**64 / float(self.hashes[-1]))
        mean = int(self.sizes.sum()) // max(len(self.sizes), 1) + 1
        return KeyCount(max(levels, 1), mean, int(self.sizes.max(initial=0)))


class KeyCounts(Stateful):
    """An accumulator. Its parts are the categories', and then those of the keys in `roles`."""

    STATE = ("parts",)
    takes_sparse = True

    def __init__(self, n_categories: int, roles: Sequence[str]) -> None:
        self.n_categories, self.roles = n_categories, roles
        self.parts = [_Distinct() for _ in range(n_categories + len(roles))]
        self.nbytes = 64 * _KEPT * len(self.parts)

    def update(self, block: Block) -> None:
        block = block.counted()
        for part, labels in zip(self.parts[: self.n_categories], block.labels):
            part.add_labels(labels)
        for part, role in zip(self.parts[self.n_categories :], self.roles):
            if role in block.key_labels:
                part.add_labels(block.key_labels[role])
            else:
                part.add(scrambled(block.keys[role]), np.zeros(len(block)))

    def value(self) -> tuple[list[KeyCount], dict[str, KeyCount]]:
        found = [part.value() for part in self.parts]
        return found[: self.n_categories], dict(zip(self.roles, found[self.n_categories :]))

    def merge(self, other: "KeyCounts") -> None:
        for mine, theirs in zip(self.parts, other.parts):
            mine.add(theirs.hashes, theirs.sizes)
