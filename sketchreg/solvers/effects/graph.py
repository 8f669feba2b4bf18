"""The graph of levels, with the effect that has most of them eliminated.

For that main effect and the rest, the dummies' cross products are [[W, C], [C', E]], where W is
diagonal. The rest then solve a system with S = E - C' W^-1 C. C is cut into strips of rows, which
stay on disk if they must.
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from sketchreg.accumulators.level_tables import Cells
from sketchreg.kernels.shelf import Record, Shelf
from sketchreg.kernels.threads import mapped
from sketchreg.solvers.effects.levels import AllLevels
from sketchreg.solvers.effects.schur import Schur, even_edges


class LevelGraph:
    """The levels of the rest are numbered one effect after another, from `firsts`."""

    def __init__(self, levels: AllLevels, room: int, folder: str | None) -> None:
        """It holds at most `room` bytes, and twice that while it is made."""
        self.main = int(np.argmax(levels.sizes))
        self.rest = [k for k in range(len(levels.sizes)) if k != self.main]
        self.firsts = np.cumsum([0, *(levels.sizes[k] for k in self.rest)])
        self.size = int(self.firsts[-1])
        self.effects = np.repeat(np.arange(len(self.rest)), np.diff(self.firsts))
        self.threads = levels.threads
        self.main_weights = levels.tables[self.main][:, :1].copy()
        self.weights = self.of_rest([table[:, :1] for table in levels.tables])[:, 0]
        shelves = Shelf(3, room // 4, folder), Shelf(3, 3 * room // 4, folder)
        self.S = Schur(
            self.weights, np.zeros(self.size), self.main_weights, *shelves, [], self.threads
        )
        if self.rest:
            self._cut_strips(levels, Shelf(2, room, folder))
        else:
            self.S.edges = [0, levels.sizes[0]]
            self.S.add_strip(sparse.csr_array((levels.sizes[0], 0)))
        if len(self.rest) > 1:
            self._sum_crossings(levels)

    def of_rest(self, tables: list[np.ndarray]) -> np.ndarray:
        """Their tables, one above another."""
        return np.vstack([tables[self.main][:0], *(tables[k] for k in self.rest)])

    def _cut_strips(self, levels: AllLevels, sorted_cells: Shelf) -> None:
        sizes = np.zeros(levels.sizes[self.main], np.int64)
        for cells in levels.cells():
            np.add.at(sizes, cells.slots[self.main], 1)
        self.S.edges = edges = even_edges(np.minimum(sizes, self.size, out=sizes), levels.batch)
        del sizes
        n_strips = len(edges) - 1
        strip_of = np.repeat(
            np.arange(n_strips, dtype=np.min_scalar_type(n_strips)), np.diff(edges)
        )
        records: list[list[int]] = [[] for _ in range(n_strips)]

        def sort(cells: Cells) -> list[tuple[int, np.ndarray, np.ndarray]]:
            strips = strip_of.take(cells.slots[self.main])
            order = np.argsort(strips, kind="stable")
            ends = np.cumsum(np.bincount(strips, minlength=n_strips))
            return [
                (i, cells.slots.take(at, axis=1), cells.weights[at if len(cells.weights) else []])
                for i, at in enumerate(np.split(order, ends[:-1]))
                if len(at)
            ]

        def build(i: int) -> tuple[Any, np.ndarray]:
            pieces = _batches(map(sorted_cells.__getitem__, records[i]), levels.batch)
            return self._strip(pieces, *edges[i : i + 2])

        for pieces in mapped(sort, levels.cells(), self.threads):
            for i, *record in pieces:
                records[i].append(sorted_cells.add(*record))
        for C, diagonal in mapped(build, range(n_strips), self.threads):
            self.S.diagonal += diagonal
            self.S.add_strip(C)
        sorted_cells.close()

    def _strip(
        self, pieces: Iterator[tuple[np.ndarray, np.ndarray]], start: int, stop: int
    ) -> tuple[Any, np.ndarray]:
        """Some rows of C, and what they add to the diagonal of S."""
        blocks: list[Any] = [None] * len(self.rest)
        for slots, weights in pieces:
            rows = slots[self.main] - np.int32(start)
            for j, (k, size) in enumerate(zip(self.rest, np.diff(self.firsts))):
                piece = sparse.csr_array((weights, (rows, slots[k])), (stop - start, size))
                blocks[j] = piece if blocks[j] is None else blocks[j] + piece
        diagonal = np.zeros(self.size)
        for block, first in zip(blocks, self.firsts):
            # A main level that meets only one level must add exactly nothing.
            totals = np.repeat(
                np.add.reduceat(block.data, block.indptr[:-1]), np.diff(block.indptr)
            )
            shares = block.data * ((totals - block.data) / totals)
            np.add.at(diagonal[first:], block.indices, shares)
        return sparse.hstack(blocks, "csr"), diagonal

    def _sum_crossings(self, levels: AllLevels) -> None:
        total = empty = sparse.csr_array((self.size, self.size))

        def pairs() -> Iterator[Any]:
            for cells in levels.cells():
                places = cells.slots[self.rest] + self.firsts[:-1, None].astype(np.int32)
                for pair in itertools.combinations(places, 2):
                    yield cells.each_weight(), pair

        for piece in mapped(partial(sparse.csr_array, shape=empty.shape), pairs(), self.threads):
            if (total := total + piece).nnz > 2 * levels.batch:
                self.S.add_crossing(total)
                total = empty
        self.S.add_crossing(total)

    def eliminate(self, sums: list[np.ndarray]) -> np.ndarray:
        """From each effect's sums of some columns, the right-hand sides for S."""
        B = self.of_rest(sums)

        def share(strip: tuple[slice, Any]) -> np.ndarray:
            rows, C = strip
            return C.T @ (sums[self.main][rows] / self.main_weights[rows])

        for part in mapped(share, self.S.strips(), self.threads):
            B -= part
        return B

    def effects_from(self, sums: list[np.ndarray], X: np.ndarray) -> np.ndarray:
        """Every effect's levels, one above another, given the solution X for the rest."""
        main = sums[self.main].copy()
        for rows, C in self.S.strips():
            main[rows] -= C @ X
        main /= self.main_weights
        found = np.split(X, self.firsts[1:-1]) if self.rest else []
        return np.vstack([*found[: self.main], main, *found[self.main :]])

    def links(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In pieces: a path through each main level's levels of each effect, as its links' two
        ends and their sizes in S."""
        for rows, C in self.S.strips():
            is_link = np.diff(self.effects[C.indices]) == 0  # Each entry with the next.
            is_link[C.indptr[1:-1] - 1] = False
            at = np.flatnonzero(is_link)
            weights = np.repeat(self.main_weights[rows, 0], np.diff(C.indptr))[at]
            yield C.indices[at], C.indices[at + 1], C.data[at] / weights * C.data[at + 1]

    def components(self) -> np.ndarray:
        """For each level of the rest, a number that it shares with just those of its own effect
        to which main levels link it."""
        from scipy.sparse.csgraph import connected_components

        labels = np.arange(self.size)
        for ones, others, _ in self.links():
            ends = labels[ones], labels[others]
            links = sparse.coo_array((np.ones(len(ones), bool), ends), (self.size, self.size))
            labels = connected_components(links, directed=False)[1][labels]
        return np.unique(labels, return_inverse=True)[1]


def _batches(records: Iterator[Record], batch: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cells' slots and weights, joined until there are at least `batch`."""
    slots, weights, n = [], [], 0
    for own_slots, own_weights in records:
        slots.append(own_slots)
        weights.append(own_weights if len(own_weights) else np.ones(own_slots.shape[1]))
        if (n := n + own_slots.shape[1]) > batch:
            yield np.hstack(slots), np.hstack(weights)
            slots, weights, n = [], [], 0
    if slots:
        yield np.hstack(slots), np.hstack(weights)
