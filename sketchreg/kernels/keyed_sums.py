"""Sums of rows by key, for any number of keys. What outgrows memory spills to disk by hash."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.buckets import Buckets
from sketchreg.kernels.coded import CodedMatrix, Layout
from sketchreg.kernels.key_index import KeyIndex, grow

LEAST_SUMS_BYTES = 1 << 18  # With less, the sums would spill a few rows at a time.
_PIECE_BYTES = 2 << 20  # Of the sums that are on the move at one time.
_MOST_ROWS = 16384  # That are added at once.
# A key with more rows than this among them has those summed apart first. Otherwise its sum would
# be one chain of additions as long as the file, whose rounding grows with its length.
_FEW_ROWS = 4


class Sums(NamedTuple):
    keys: np.ndarray
    sums: np.ndarray
    tags: np.ndarray  # The least and the greatest tag among each key's rows, if there are tags.


class KeyedSums(Stateful):
    """A row of sums for each of up to `capacity` keys. When it is full, all go to the disk.

    Rows with dummies are far shorter than their sums, so then it is the later rows that go.
    """

    STATE = ("spilled", "overflow", "layout", "chain")

    def __init__(
        self,
        width: int,
        capacity: int,
        folder: str | None,
        dtype: Any = np.float64,
        has_tags: bool = False,
        depth: int = 0,
    ) -> None:
        self.width, self.capacity, self.folder = width, max(capacity, 8), folder
        self.dtype, self.has_tags, self.depth = np.dtype(dtype), has_tags, depth
        self.spilled = Buckets(self.dtype, 2 * has_tags, folder, depth)
        self.overflow = Buckets(self.dtype, int(has_tags), folder, depth)
        self.layout: Layout = ()  # Of the dummies in `overflow`.
        self.chain = 0  # No sum has come through more additions than this, and `_MOST_ROWS`.
        self._clear()

    @staticmethod
    def row_bytes(width: int, itemsize: int = 8) -> int:
        """A key's sums, its tags, its mark and its place in the index."""
        return itemsize * width + 20 + KeyIndex.KEY_BYTES

    @property
    def longest_chain(self) -> int:
        return self.chain + _MOST_ROWS

    def _clear(self) -> None:
        self._index, self._sums = KeyIndex(), np.zeros((0, self.width), self.dtype)
        self._tags = np.zeros((0, 2 * self.has_tags), np.uint64)
        self._marks = np.zeros(0, np.int32)

    def state(self) -> dict[str, Any]:
        n = len(self._index)
        held = [self._index.keys(), self._sums[:n], self._tags[:n]]
        return super().state() | {"held": held}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        keys, self._sums, self._tags = state.pop("held")
        self._index = KeyIndex(keys)

    def __getstate__(self) -> dict[str, Any]:
        """Open files cannot travel, so their sums do. It ends the accumulator's use."""
        pieces = list(self.drain())
        return vars(self) | {"pieces": pieces}

    def __setstate__(self, state: dict[str, Any]) -> None:
        pieces = state.pop("pieces")
        vars(self).update(state)
        self._clear()
        for piece in pieces:
            self._add_sums(piece)

    def add(
        self,
        keys: np.ndarray,
        values: np.ndarray,
        tags: np.ndarray | None = None,
        dummies: CodedMatrix | None = None,
    ) -> None:
        """Add rows: `values`, and after them any `dummies`."""
        step = _FEW_ROWS * _PIECE_BYTES // (self.dtype.itemsize * self.width)
        step = max(1, min(step, _MOST_ROWS, self.capacity // 2))
        for part in (slice(start, start + step) for start in range(0, len(keys), step)):
            some = None if tags is None else tags[part]
            if dummies is not None and len(self._index) + len(keys[part]) > self.capacity:
                self._put_off(keys[part], values[part], some, dummies[part])
                continue
            slots = self._slots(keys[part], some, some)
            places, heavy = self._set_heavy_apart(slots)
            self._scatter(places, values[part], None if dummies is None else dummies[part])
            spare = slice(len(self._index), len(self._index) + len(heavy))
            self._sums[heavy] += self._sums[spare]
            self._sums[spare] = 0
            self.chain += _FEW_ROWS

    def _put_off(
        self, keys: np.ndarray, values: np.ndarray, tags: Any, dummies: CodedMatrix
    ) -> None:
        self.layout = [(term.width, term.values is not None) for term in dummies.terms]
        tags = tags[:, None] if self.has_tags else np.zeros((len(keys), 0), np.uint64)
        self.overflow.write(keys, np.column_stack([values, *dummies.packed()]), tags)

    def _slots(self, keys: np.ndarray, least: Any, greatest: Any) -> np.ndarray:
        if len(self._index) + len(keys) > self.capacity:
            self._spill()
        before = len(self._index)
        slots, new = self._index.add(keys)
        self._sums = grow(self._sums, len(self._index), self.capacity)
        self._tags = grow(self._tags, len(self._index), self.capacity)
        if self.has_tags:
            self._tags[before : len(self._index)] = least[new, None]
            np.minimum.at(self._tags[:, 0], slots, least)
            np.maximum.at(self._tags[:, 1], slots, greatest)
        return slots

    def _set_heavy_apart(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place, which is a spare row if its key has many; and those keys' slots."""
        self._marks = grow(self._marks, len(self._index), self.capacity)
        self._marks[slots] = np.arange(len(slots))
        leaders = self._marks.take(slots)  # For each row, one row that has the same key.
        heavy = np.flatnonzero(np.bincount(leaders) > _FEW_ROWS)
        if not len(heavy):
            return slots, heavy
        self._sums = grow(self._sums, len(self._index) + len(heavy), self.capacity)
        places = slots.copy()
        places[heavy] = len(self._index) + np.arange(len(heavy))
        return places.take(leaders), slots[heavy]

    def _scatter(self, places: np.ndarray, values: np.ndarray, dummies: CodedMatrix | None) -> None:
        if dummies is None:
            ones = np.ones((len(places), 1), self.dtype)
            routines.scatter_rows(self._sums, places[:, None], ones, values)
            return
        flat, starts = self._sums.reshape(-1), places * self.width
        for j, column in enumerate(values.T):
            np.add.at(flat, starts + j, column)
        for rows, columns, entries in dummies.entries():
            at = starts[rows] + values.shape[1] + columns
            np.add.at(flat, at, entries.astype(self.dtype, copy=False))

    def _add_sums(self, piece: Sums) -> None:
        """Its keys are distinct, unless it was read from the disk."""
        step = self.capacity // 2
        for start in range(0, len(piece.keys), step):
            keys, sums, tags = (each[start : start + step] for each in piece)
            slots = self._slots(keys, *(tags.T if self.has_tags else (None, None)))
            self._scatter(slots, sums, None)

    def _held(self) -> Iterator[Sums]:
        """Empties the table."""
        index, sums, tags = self._index, self._sums, self._tags
        step = max(1, min(_PIECE_BYTES // (self.dtype.itemsize * self.width), self.capacity // 2))
        self._clear()
        for start in range(0, len(index), step):
            part = slice(start, min(start + step, len(index)))
            yield Sums(index.keys(part), sums[part], tags[part])

    def _spill(self) -> None:
        for piece in self._held():
            self.spilled.write(*piece)

    def drain(self) -> Iterator[Sums]:
        """Every key once, with its sums, in pieces. Ends the accumulator's use."""
        if self.spilled or self.overflow:
            self._spill()
        yield from self._held()
        n_coded, chain = CodedMatrix.packed_width(self.layout), self.chain
        while self.spilled or self.overflow:
            settings = self.capacity, self.folder, self.dtype, self.has_tags, self.depth + 1
            part = KeyedSums(self.width, *settings)
            for piece in self.spilled.pop(_PIECE_BYTES):
                part._add_sums(Sums(*piece))
            for keys, rows, tags in self.overflow.pop(_PIECE_BYTES):
                dummies = CodedMatrix.unpacked(rows[:, -n_coded:], self.layout)
                part.add(keys, rows[:, :-n_coded], tags[:, 0] if self.has_tags else None, dummies)
            yield from part.drain()
            self.chain = max(self.chain, chain + part.chain)

    def merge(self, other: "KeyedSums") -> None:
        for piece in other._held():
            self._add_sums(piece)
        self.spilled.merge(other.spilled)
        self.overflow.merge(other.overflow)
        self.layout, self.chain = self.layout or other.layout, self.chain + other.chain + 1
