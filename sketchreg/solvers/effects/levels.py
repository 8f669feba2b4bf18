"""The levels of several fixed effects, numbered once for all the rows."""

import contextlib
import copy
import json
from collections.abc import Iterator

import numpy as np

from sketchreg.accumulators.leftover import N_PROBES
from sketchreg.accumulators.level_tables import Cells, LevelTables
from sketchreg.core.labels import Label
from sketchreg.core.randomness import RowRandom, scrambled
from sketchreg.errors import TooLittleMemory
from sketchreg.kernels.heap import release_freed_memory
from sketchreg.kernels.key_index import KeyIndex, grow
from sketchreg.kernels.routines import scatter_rows
from sketchreg.kernels.shelf import Shelf
from sketchreg.kernels.threads import mapped


def level_bytes(n_columns: int) -> int:
    """What a level holds until the run ends: its key, its row of a table, and a mark."""
    return KeyIndex.KEY_BYTES + 8 * (1 + n_columns) + 1


class AllLevels:
    """For each effect, an index of its levels and a table with a row for each.

    A row has the level's weight, its sums, and `n_probes` spare entries.
    """

    def __init__(self, found: LevelTables, n_probes: int, most: int, shelf_bytes: int) -> None:
        """It takes over `found`. There may be `most` levels."""
        found.settle()
        n_effects, width = len(found.plan.roles), found.plan.width
        self.indexes = [KeyIndex() for _ in range(n_effects)]
        self.n_probes = n_probes
        self.tables = [np.zeros((0, 1 + width + n_probes)) for _ in range(n_effects)]
        self.labels, self.squares, self.products = found.labels, found.squares, found.gram.value()
        self.batch = 1 << 16  # How many cells are worked on at once...
        self.threads = 1  # ...by each of so many threads.
        self._cells = Shelf(len(Cells._fields), shelf_bytes, found.plan.folder)
        for segment, (start, end) in enumerate(zip([0, *found.ends], found.ends)):
            ours = [
                self._add(k, most, *found.tables[segment * n_effects + k]) for k in range(n_effects)
            ]
            for number in range(start, end):
                theirs, *rest = found.cells[number]
                self._cells.add(np.array([a.take(b) for a, b in zip(ours, theirs)]), *rest)
        found.cells.close()
        found.tables.close()
        self.tables = [table[: len(index)] for table, index in zip(self.tables, self.indexes)]
        self.sizes = [len(index) for index in self.indexes]

    @property
    def nbytes(self) -> int:
        """On the shelves."""
        return self._cells.held_bytes + self.labels.held_bytes

    def _add(self, k: int, most: int, keys: np.ndarray, sums: np.ndarray) -> np.ndarray:
        slots = self.indexes[k].find(keys)
        new = np.flatnonzero(slots < 0)
        if sum(map(len, self.indexes)) + len(new) > most:
            raise TooLittleMemory("The levels of the fixed effects outgrow --memory")
        slots[new] = len(self.indexes[k]) + np.arange(len(new))
        self.indexes[k].extend(keys[new])
        self.tables[k] = grow(self.tables[k], len(self.indexes[k]), most)
        self.tables[k][slots, : sums.shape[1]] += sums
        return slots.astype(np.int32)

    def cells(self, batch: int = 0) -> Iterator[Cells]:
        """All of them, about `batch` at a time."""
        batch, waiting, n = batch or self.batch, [], 0
        for record in self._cells:
            for start in range(0, record[0].shape[1], batch):
                waiting.append(Cells(*(each[..., start : start + batch] for each in record)))
                n += waiting[-1].slots.shape[1]
                if n >= batch // 2:
                    yield _joined(waiting)
                    waiting, n = [], 0
        if waiting:
            yield _joined(waiting)

    def forget_cells(self) -> None:
        self._cells.close()

    @contextlib.contextmanager
    def parked(self, k: int) -> Iterator[None]:
        """Meanwhile an effect's index and table are on disk. Keep no reference to them."""
        with contextlib.closing(Shelf(1, 0, self._cells.folder)) as shelf:
            shelf.add(self.tables.pop(k))
            shelf.add(self.indexes.pop(k).keys())
            yield
            release_freed_memory()
            self.indexes.insert(k, KeyIndex(shelf[1][0]))
            self.tables.insert(k, shelf[0][0])

    def reweighted(self, tables: list[np.ndarray], cells: Shelf) -> "AllLevels":
        """The same levels, with other sums and cells."""
        other = copy.copy(self)
        other.tables, other._cells = tables, cells
        return other

    def add_probes(self, random: RowRandom) -> None:
        """Fill the spare entries."""
        for table, total in zip(self.tables, self.probe_sums(random, self.n_probes)):
            table[:, -self.n_probes :] = total

    def probe_sums(self, random: RowRandom, n_probes: int) -> list[np.ndarray]:
        """The levels' sums of random columns, as in `leftover.py`."""
        sums = [np.zeros((size, n_probes)) for size in self.sizes]

        def draw(task: tuple[Cells, np.random.Generator]) -> tuple[Cells, np.ndarray]:
            cells, own = task
            values = own.uniform(-(3**0.5), 3**0.5, (cells.slots.shape[1], n_probes))
            if n_probes > N_PROBES:
                known = sum(_known_effects(k, slots) for k, slots in enumerate(cells.slots))
                values[:, -1] = known * np.sqrt(cells.each_weight())
            return cells, values

        tasks = ((cells, random.generator(i)) for i, cells in enumerate(self.cells()))
        for cells, values in mapped(draw, tasks, self.threads):
            roots = np.sqrt(cells.each_weight())[:, None]
            for total, slots in zip(sums, cells.slots):
                scatter_rows(total, slots[:, None], roots, values)
        return sums

    def subtract_known_effects(self) -> None:
        """Once the tables hold effects, this leaves the errors in those that were known."""
        for k, table in enumerate(self.tables if self.n_probes > N_PROBES else ()):
            table[:, -1] -= _known_effects(k, np.arange(len(table)))

    def labelled(self, k: int) -> Iterator[tuple[np.ndarray, list[Label]]]:
        """Each level of an effect once, in pieces: their slots and their labels."""
        is_given = np.zeros(self.sizes[k], bool)
        for effect, keys, text in self.labels:
            if effect == k:
                slots = self.indexes[k].find(keys)
                new, labels = np.flatnonzero(~is_given[slots]), json.loads(text.tobytes())
                is_given[slots] = True
                yield slots[new], [tuple(labels[i]) for i in new.tolist()]


def _known_effects(k: int, slots: np.ndarray) -> np.ndarray:
    """As good as random, between -1 and 1."""
    return scrambled(slots.astype(np.uint64) + np.uint64((k + 1) << 32)).view(np.int64) / 2.0**63


def _joined(pieces: list[Cells]) -> Cells:
    if len(pieces) == 1:
        return pieces[0]
    slots, words = (np.hstack([getattr(p, name) for p in pieces]) for name in ("slots", "words"))
    weights = counts = np.empty(0)
    if any(len(piece.weights) for piece in pieces):
        weights = np.hstack([piece.each_weight() for piece in pieces])
    if any(len(piece.counts) for piece in pieces):
        counts = np.hstack([piece.each_count() for piece in pieces])
    return Cells(slots, weights, counts, words)
