"""All that several fixed effects need of the rows: each level's sums, and each row's levels.

A cell is a combination of one level of each effect. There may be as many cells as rows, so they go
on a shelf. So do the sums, whenever their table is full. Each such stretch of rows is a segment,
which numbers the levels in its own way, and so merging is only appending.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.randomness import RowRandom
from sketchreg.core.slices import slices
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.cross_products import DenseProducts
from sketchreg.kernels.key_index import KeyIndex, grow
from sketchreg.kernels.shelf import Shelf

_LABELS_AT_ONCE = 4096


class Cells(NamedTuple):
    """Some cells, which may repeat. An empty array stands for ones."""

    slots: np.ndarray  # Effects by cells.
    weights: np.ndarray
    counts: np.ndarray  # Of observations.
    words: np.ndarray  # If asked for, a random one for each. A cell is then one row.

    def each_weight(self) -> np.ndarray:
        return self.weights if len(self.weights) else np.ones(self.slots.shape[1])

    def each_count(self) -> np.ndarray:
        return self.counts if len(self.counts) else np.ones(self.slots.shape[1])


@dataclass(frozen=True)
class TablePlan:
    roles: Sequence[str]
    width: int
    capacity: int  # Levels in a segment, of all the effects together.
    shelf_bytes: int
    folder: str | None
    has_frequencies: bool
    wants_labels: bool
    wants_products: bool
    random: RowRandom | None  # For the cells' words.


class LevelTables(Stateful):
    """A level's sums are its weight, and those of the weighted columns less their typical values.

    `gram` has the cross products of the same columns, and `squares` its diagonal.
    """

    STATE = ("cells", "tables", "labels", "ends", "gram", "squares")
    spills = True

    def __init__(self, plan: TablePlan) -> None:
        self.plan = plan
        self.cells = Shelf(len(Cells._fields), plan.shelf_bytes // 2, plan.folder)
        # For each segment and then each effect: the keys and their sums.
        self.tables = Shelf(2, plan.shelf_bytes // 4, plan.folder)
        # An effect's number, some keys, and their labels as JSON.
        self.labels = Shelf(3, plan.shelf_bytes // 4, plan.folder)
        self.ends: list[int] = []  # How many records `cells` had at the end of each segment.
        self.gram = DenseProducts(plan.width * plan.wants_products)
        self.squares = np.zeros(plan.width)
        self.nbytes = plan.capacity * self.level_bytes(plan.width) + plan.shelf_bytes
        self.nbytes += 3 * self.gram.high.nbytes
        self._begin_segment()

    @staticmethod
    def level_bytes(width: int) -> int:
        """With the copy that goes on the shelf."""
        return 16 * (1 + width) + KeyIndex.KEY_BYTES

    def _begin_segment(self) -> None:
        self._indexes = [KeyIndex() for _ in self.plan.roles]
        self._sums = [np.zeros((0, 1 + self.plan.width)) for _ in self.plan.roles]

    def _segment(self) -> list[list[np.ndarray]]:
        return [
            [index.keys(), sums[: len(index)]] for index, sums in zip(self._indexes, self._sums)
        ]

    def state(self) -> dict[str, Any]:
        return super().state() | {"segment": self._segment()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._indexes = [KeyIndex(keys) for keys, _ in state["segment"]]
        self._sums = [sums for _, sums in state["segment"]]

    def update(self, block: Block) -> None:
        block, step = block.counted(), max(self.plan.capacity // (2 * len(self._sums)), 1)
        for part in slices(len(block), step):
            self._add(block if len(block) <= step else block.taking(part))

    def _add(self, block: Block) -> None:
        plan, n = self.plan, len(block)
        if sum(map(len, self._indexes)) + n * len(plan.roles) > plan.capacity:
            self.settle()
        Z = block.scratch.matrix("level sums", n, 1 + plan.width)
        Z[:, 0] = 1.0
        block.centred(out=Z[:, 1:])
        w, slots = block.row_weights(), np.empty((len(plan.roles), n), np.int32)
        for k, (role, index) in enumerate(zip(plan.roles, self._indexes)):
            slots[k], new = index.add(block.keys[role])
            self._sums[k] = grow(self._sums[k], len(index), plan.capacity)
            routines.scatter_rows(self._sums[k], slots[k, :, None], w[:, None], Z)
            if plan.wants_labels:
                self._add_labels(k, block, new)
        self.cells.add(*self._cells(block, slots))
        Z = block.weighted(Z, 0.5)[:, 1:]
        self.squares += np.einsum("ij,ij->j", Z, Z)
        if plan.wants_products:
            self.gram.add(np.ascontiguousarray(Z))

    def _add_labels(self, k: int, block: Block, rows: np.ndarray) -> None:
        role = self.plan.roles[k]
        for part in slices(len(rows), _LABELS_AT_ONCE):
            labels = block.key_labels[role][rows[part]]
            text = json.dumps(labels.spell(labels.codes)).encode()
            self.labels.add(np.array(k), labels.row_keys(), np.frombuffer(text, np.uint8))

    def _cells(self, block: Block, slots: np.ndarray) -> Cells:
        ones, shape = np.empty(0), [len(index) for index in self._indexes]
        weights = ones if block.weights is None else block.weights.copy()
        cells = Cells(slots, weights, weights if self.plan.has_frequencies else ones, ones)
        if self.plan.random:
            return cells._replace(words=self.plan.random.words(block.stream, block.rows, 1)[:, 0])
        if math.prod(shape) > len(block) // 2:
            return cells
        codes = np.ravel_multi_index(tuple(slots), shape)  # There are so few that many repeat.
        weights, counts = (np.bincount(codes, v) for v in (cells.each_weight(), cells.each_count()))
        seen = np.flatnonzero(weights)
        slots = np.array(np.unravel_index(seen, shape), np.int32)
        return Cells(slots, weights[seen], counts[seen], ones)

    def settle(self) -> None:
        """End the segment."""
        if len(self._indexes[0]):
            for keys, sums in self._segment():
                self.tables.add(keys, sums)
            self.ends.append(len(self.cells))
            self._begin_segment()

    def merge(self, other: "LevelTables") -> None:
        self.settle()
        other.settle()
        self.ends += [len(self.cells) + end for end in other.ends]
        self.cells.merge(other.cells)
        self.tables.merge(other.tables)
        self.labels.merge(other.labels)
        self.gram.merge(other.gram)
        self.squares += other.squares
