"""Counts the levels of each category, group and fixed effect, in little memory however many."""

import hashlib
from typing import NamedTuple

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.randomness import scrambled
from sketchreg.core.state import Stateful

_KEPT = 1 << 15  # Hashes. Fewer levels are counted exactly, and more to about 0.6%.


class KeyCount(NamedTuple):
    levels: int  # Never fewer than there are, but by a chance of six standard errors.
    label_bytes: int  # The mean.
    longest_label: int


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

    def add_labels(self, names: list[str | None], codes: np.ndarray) -> None:
        labels = [(names[i] or "").encode(errors="replace") for i in np.unique(codes)]
        digests = b"".join(hashlib.blake2b(label, digest_size=8).digest() for label in labels)
        self.add(np.frombuffer(digests, np.uint64), np.array([len(label) for label in labels]))

    def value(self) -> KeyCount:
        levels = len(self.hashes)
        if levels == _KEPT:
            levels = int(1.035 * _KEPT * 2.0**64 / float(self.hashes[-1]))
        mean = int(self.sizes.sum()) // max(len(self.sizes), 1) + 1
        return KeyCount(max(levels, 1), mean, int(self.sizes.max(initial=0)))


class KeyCounts(Stateful):
    """An accumulator. Its parts are the categories', then the groups' and the fixed effect's."""

    STATE = ("parts",)
    takes_sparse = True

    def __init__(self, n_categories: int) -> None:
        self.parts = [_Distinct() for _ in range(n_categories + 2)]
        self.nbytes = 64 * _KEPT * len(self.parts)

    def update(self, block: Block) -> None:
        counts = slice(None) if block.weights is None else block.weights > 0
        for part, (names, codes) in zip(self.parts, block.labels):
            part.add_labels(names, codes[counts])
        if block.groups is not None:
            self.parts[-2].add_labels(block.group_names, block.groups[counts])
        if block.levels is not None:
            keys = block.levels[counts]
            self.parts[-1].add(scrambled(keys), np.zeros(len(keys)))

    def merge(self, other: "KeyCounts") -> None:
        for mine, theirs in zip(self.parts, other.parts):
            mine.add(theirs.hashes, theirs.sizes)
