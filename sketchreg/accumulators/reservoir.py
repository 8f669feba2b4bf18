"""Weighted samples of a fixed size from a stream."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.core.block import Block, tile_rows
from sketchreg.core.randomness import RowRandom
from sketchreg.core.state import Stateful
from sketchreg.core.terms import Terms
from sketchreg.kernels.coded import CodedMatrix, Layout


class Smallest(Stateful):
    """The `capacity` records with the smallest keys, in a buffer that never grows."""

    STATE = ("size", "threshold")

    def __init__(self, capacity: int, width: int, threshold: float = math.inf) -> None:
        self.capacity = capacity
        self.keys = np.empty(self.slots(capacity))
        self.records = np.empty((len(self.keys), width))
        self.size = 0
        self.threshold = threshold  # The smallest key refused.

    @staticmethod
    def slots(capacity: int) -> int:
        return capacity + capacity // 4 + 16

    @classmethod
    def bytes_for(cls, capacity: int, width: int) -> int:
        """The buffer, the records on the move while it is trimmed, and the work on the keys."""
        return 8 * (2 * cls.slots(capacity) - capacity) * width + 32 * cls.slots(capacity)

    def state(self) -> dict[str, Any]:
        held = {"keys": self.keys[: self.size], "records": self.records[: self.size]}
        return super().state() | held

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.keys[: self.size], self.records[: self.size] = state.pop("keys"), state.pop("records")

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the slots in use travel."""
        return Smallest, (self.capacity, self.records.shape[1]), self.state()

    __setstate__ = restore

    def offer(self, keys: np.ndarray, records: Callable[[np.ndarray], np.ndarray]) -> None:
        """`records` is called with the positions of the few keys that are small enough."""
        waiting = np.flatnonzero(keys < self.threshold)
        while len(waiting):
            most = 1 + (1 << 18) // self.records.shape[1]
            chosen = waiting[: min(len(self.keys) - self.size, most)]
            end = self.size + len(chosen)
            self.keys[self.size : end] = keys[chosen]
            self.records[self.size : end] = records(chosen)
            self.size, waiting = end, waiting[len(chosen) :]
            if self.size == len(self.keys):
                self._trim()
                waiting = waiting[keys[waiting] < self.threshold]

    def _trim(self) -> None:
        keys = self.keys[: self.size]
        if self.size > self.capacity:
            refused = np.partition(keys, self.capacity)[self.capacity]
            self.threshold = min(self.threshold, float(refused))
        stays = keys < self.threshold
        self.size = int(np.count_nonzero(stays))
        holes = np.flatnonzero(~stays[: self.size])
        movers = self.size + np.flatnonzero(stays[self.size :])
        self.keys[holes], self.records[holes] = self.keys[movers], self.records[movers]

    def merge(self, other: "Smallest") -> None:
        self.threshold = min(self.threshold, other.threshold)
        self.offer(other.keys[: other.size], lambda chosen: other.records[chosen])

    def value(self) -> np.ndarray:
        """The records, in no particular order."""
        self._trim()
        return self.records[: self.size]


@dataclass(frozen=True, eq=False)
class RowSample:
    """A sample, in the data's order."""

    rows: np.ndarray
    chances: np.ndarray  # Of being drawn.
    weights: np.ndarray  # Each row's own weight over its chance.
    values: np.ndarray  # The features and targets, as read.
    is_complete: bool = False  # Whether no row was left out.
    dummies: CodedMatrix | None = None  # If set, `values` lacks these features.

    def blocks(self, terms: Terms) -> Iterator[Block]:
        p, step = self.values.shape[1] - len(terms.targets), 2048 if self.dummies is None else 16384
        for start in range(0, len(self.rows), step):
            part = slice(start, start + step)
            values, numbers = self.values[part], np.arange(start, start + len(self.rows[part]))
            dummies = None if self.dummies is None else self.dummies[part]
            yield Block(terms, values[:, :p], values[:, p:], self.weights[part], numbers, dummies)

    def times(self, terms: Terms, maps: np.ndarray, power: float) -> np.ndarray:
        """The rows of [A B], scaled by their weights to `power`, times `maps`."""
        product = np.empty((len(self.rows), *maps.shape[1:]))
        for block in self.blocks(terms):
            for _, tile in block.tiles(len(block) if maps.ndim == 1 else 0):
                product[tile.rows[0] : tile.rows[-1] + 1] = tile.weighted_rows(power) @ maps
        return product

    def thinned(self, step: int) -> "RowSample":
        """A copy of every `step`-th row."""
        rows, values = self.rows[::step].copy(), self.values[::step].copy()
        chances, weights = self.chances[::step] / step, self.weights[::step] * step
        dummies = None if self.dummies is None else self.dummies[np.arange(0, len(self.rows), step)]
        return RowSample(rows, chances, weights, values, False, dummies)

    def dense_values(self, terms: Terms) -> np.ndarray:
        """Those of the columns that `terms.is_dense` marks."""
        if self.dummies is not None:
            return self.values
        return self.values[:, terms.is_dense[terms.intercept :]]


class PrioritySample(Stateful):
    """`size` distinct rows, drawn in proportion to a score (Duffield, Lund and Thorup, 2007).

    Row i has the key u_i / score_i for a uniform u_i, and the smallest keys stay. With t the
    smallest key refused, weighting each by 1 / min(1, t score_i) makes every sum unbiased.
    """

    STATE = ("smallest",)

    takes_sparse = True
    _LEADING = 3  # Row number, score and weight come before the values.

    def __init__(
        self,
        size: int,
        n_values: int,
        score: Callable[[Block], np.ndarray] | None,
        random: RowRandom,
        layout: Layout = (),
    ) -> None:
        """Given their `layout`, dummies are held as codes, and are not among the `n_values`."""
        self.score, self.random, self.layout, self.n_values = score, random, layout, n_values
        self.smallest = Smallest(size, self._LEADING + n_values + CodedMatrix.packed_width(layout))

    @classmethod
    def bytes_for(cls, size: int, n_values: int) -> int:
        return Smallest.bytes_for(size, cls._LEADING + n_values)

    @property
    def nbytes(self) -> int:
        return Smallest.bytes_for(self.smallest.capacity, self.smallest.records.shape[1])

    def update(self, block: Block) -> None:
        assert self.score is not None
        # A score that makes few values for each row says so, and gets longer tiles.
        for _, tile in block.tiles(tile_rows(getattr(self.score, "width", block.terms.width))):
            self.add(tile, self.score(tile))

    def add(self, block: Block, scores: np.ndarray) -> None:
        weights = block.row_weights()
        with np.errstate(divide="ignore", over="ignore"):
            keys = self.random.uniform(block.stream, block.rows) / scores

        def records(at: np.ndarray) -> np.ndarray:
            leading = (block.offset + block.rows[at], scores[at], weights[at])
            if not self.layout:
                return np.column_stack([*leading, block.values(at)])
            values = block.features.T.take(at, axis=1), block.targets.T.take(at, axis=1)
            return np.vstack([*leading, *values, *block.sparse[at].packed()]).T

        self.smallest.offer(keys, records)

    def merge(self, other: "PrioritySample") -> None:
        self.smallest.merge(other.smallest)

    def value(self) -> RowSample:
        records, threshold = self.smallest.value(), self.smallest.threshold
        order = np.argsort(records[:, 0])
        rows, scores, weights = records[order, : self._LEADING].T
        chances = np.minimum(1.0, threshold * scores)
        end, dummies = self._LEADING + self.n_values, None
        values = records[order, self._LEADING : end]
        if self.layout:
            dummies = CodedMatrix.unpacked(records[order, end:], self.layout)
        is_everything = threshold == math.inf
        return RowSample(
            rows.astype(int), chances, weights / chances, values, is_everything, dummies
        )
