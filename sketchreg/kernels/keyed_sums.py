"""Sums of rows by key, for any number of keys. What outgrows memory spills to disk by hash."""

import tempfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from sketchreg.core.randomness import scrambled
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.coded import CodedMatrix
from sketchreg.kernels.key_index import KeyIndex, grow

_BUCKET_BITS = 4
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
    """A row of sums for each of up to `capacity` keys. When it is full, all go to the disk."""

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
        self.files: list[IO[bytes]] = []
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
        return {"held": held, "files": self.files, "chain": self.chain}

    def restore(self, state: dict[str, Any]) -> None:
        keys, sums, tags = state.pop("held")
        self._index, self._sums, self._tags = KeyIndex(keys), sums, tags
        self.files, self.chain = state["files"], state["chain"]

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
            slots = self._slots(keys[part], some, some)
            places, heavy = self._set_heavy_apart(slots)
            self._scatter(places, values[part], None if dummies is None else dummies[part])
            spare = slice(len(self._index), len(self._index) + len(heavy))
            self._sums[heavy] += self._sums[spare]
            self._sums[spare] = 0
            self.chain += _FEW_ROWS

    def _slots(self, keys: np.ndarray, least: Any, greatest: Any) -> np.ndarray:
        if len(self._index) + len(keys) > self.capacity:
            self._spill()
        before = len(self._index)
        slots, new = self._index.add(keys)
        self._sums = grow(self._sums, len(self._index), self.capacity)
        if self.has_tags:
            self._tags = grow(self._tags, len(self._index), self.capacity)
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

    def _record(self) -> np.dtype:
        sums, tags = ("sums", self.dtype, (self.width,)), ("tags", "u8", (2 * self.has_tags,))
        return np.dtype([sums, ("keys", "u8"), tags], align=True)

    def _piece_rows(self) -> int:
        return max(1, min(_PIECE_BYTES // self._record().itemsize, self.capacity // 2))

    def _held(self) -> Iterator[Sums]:
        """Empties the table."""
        index, sums, tags, step = self._index, self._sums, self._tags, self._piece_rows()
        self._clear()
        for start in range(0, len(index), step):
            part = slice(start, min(start + step, len(index)))
            yield Sums(index.keys(part), sums[part], tags[part])

    def _spill(self) -> None:
        while len(self.files) < 1 << _BUCKET_BITS:
            self.files.append(tempfile.TemporaryFile(dir=self.folder, prefix="sketchreg-"))  # noqa: SIM115
        for keys, sums, tags in self._held():
            # Scrambling is one to one, and each depth takes its next bits.
            buckets = (scrambled(keys) >> np.uint64(_BUCKET_BITS * self.depth)).astype(np.uint8)
            buckets %= len(self.files)
            order, records = np.argsort(buckets, kind="stable"), np.empty(len(keys), self._record())
            records["keys"], records["sums"] = keys[order], sums[order]
            if self.has_tags:
                records["tags"] = tags[order]
            ends = np.cumsum(np.bincount(buckets, minlength=len(self.files)))
            for file, some in zip(self.files, np.split(records, ends[:-1])):
                file.write(some.view(np.uint8).data)

    def _read(self, file: IO[bytes]) -> Iterator[Sums]:
        file.seek(0)
        while data := file.read(self._piece_rows() * self._record().itemsize):
            records = np.frombuffer(data, self._record())
            yield Sums(records["keys"].copy(), records["sums"], records["tags"])

    def drain(self) -> Iterator[Sums]:
        """Every key once, with its sums, in pieces. Ends the accumulator's use."""
        if self.files:
            self._spill()
        yield from self._held()
        while self.files:
            settings = self.capacity, self.folder, self.dtype, self.has_tags, self.depth + 1
            part = KeyedSums(self.width, *settings)
            with self.files.pop() as file:
                for piece in self._read(file):
                    part._add_sums(piece)
            yield from part.drain()

    def merge(self, other: "KeyedSums") -> None:
        for piece in other._held():
            self._add_sums(piece)
        if other.files:
            self._spill()
        for mine, theirs in zip(self.files, other.files):
            with theirs:
                theirs.seek(0)
                while data := theirs.read(_PIECE_BYTES):
                    mine.write(data)
        self.chain, other.files = self.chain + other.chain + 1, []
