"""Sums of rows by key, for any number of keys. What outgrows memory spills to disk by hash."""

import tempfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from sketchreg.core.state import Stateful

_BUCKET_BITS = 4
_LEAST_BATCH = 4096  # Fewer new rows than this are not worth a sort.


class Sums(NamedTuple):
    keys: np.ndarray
    sums: np.ndarray
    tags: np.ndarray  # Two columns: the least and the greatest tag among each key's rows.

    def take(self, at: np.ndarray | slice) -> "Sums":
        return Sums(self.keys[at], self.sums[at], self.tags[at])


class KeyedSums(Stateful):
    """It holds at most `capacity` rows, and sums them whenever they have doubled in number."""

    STATE = ("pieces", "files")

    def __init__(self, width: int, capacity: int, folder: str | None, depth: int = 0) -> None:
        self.width, self.capacity, self.folder, self.depth = width, max(capacity, 8), folder, depth
        self.pieces: list[Sums] = []
        self.files: list[IO[bytes]] = []
        self.size = 0

    @staticmethod
    def row_bytes(width: int, itemsize: int = 8) -> int:
        """A row, its sorted copy, and the sum made from that."""
        return 3 * (itemsize * width + 24)

    def restore(self, state: dict[str, Any]) -> None:
        self.pieces, self.files = [Sums(*piece) for piece in state["pieces"]], state["files"]
        self.size = sum(len(piece.keys) for piece in self.pieces)

    def __getstate__(self) -> dict[str, Any]:
        """Open files cannot travel, so their sums do. It ends the accumulator's use."""
        return vars(self) | {"pieces": list(self.drain()), "files": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, pieces=[], size=0)
        for piece in state["pieces"]:
            self._add(piece)

    def add(self, keys: np.ndarray, values: np.ndarray, tags: np.ndarray | int = 0) -> None:
        """`values` is kept, not copied, and its type is that of the sums."""
        both = np.empty((len(keys), 2), np.uint64)
        both[:, 0] = both[:, 1] = tags
        self._add(Sums(keys.copy(), values, both))

    def _add(self, rows: Sums) -> None:
        half = self.capacity // 2
        for start in range(0, len(rows.keys), half):
            piece = rows.take(slice(start, start + half))
            if self.size + len(piece.keys) > self.capacity:
                self._compact()
            self.pieces.append(piece)
            self.size += len(piece.keys)
            if self.size >= max(2 * len(self.pieces[0].keys), _LEAST_BATCH):
                self._compact()

    def _compact(self) -> None:
        rows = Sums(*map(np.concatenate, zip(*self.pieces)))
        self.pieces.clear()
        rows = rows.take(np.argsort(rows.keys))
        starts = np.flatnonzero(np.append(True, rows.keys[1:] != rows.keys[:-1]))
        tags = [f.reduceat(each, starts) for f, each in zip((np.minimum, np.maximum), rows.tags.T)]
        rows = Sums(rows.keys[starts], np.add.reduceat(rows.sums, starts), np.column_stack(tags))
        self.pieces, self.size = [rows], len(starts)
        if self.size > self.capacity // 2:
            self._spill()

    def _record(self) -> np.dtype:
        return np.dtype([("key", "u8"), ("sum", "f8", (self.width,)), ("tags", "u8", (2,))])

    def _spill(self) -> None:
        while len(self.files) < 1 << _BUCKET_BITS:
            self.files.append(tempfile.TemporaryFile(dir=self.folder, prefix="sketchreg-"))  # noqa: SIM115
        records, self.size = np.empty(self.size, self._record()), 0
        records["key"], records["sum"], records["tags"] = self.pieces.pop()
        # An odd multiplier scrambles the keys one to one; each depth takes the next bits.
        mixed = records["key"] * np.uint64(0x9E3779B97F4A7C15)
        buckets = (mixed << np.uint64(_BUCKET_BITS * self.depth)) >> np.uint64(64 - _BUCKET_BITS)
        for bucket, file in enumerate(self.files):
            file.write(records[buckets == bucket].view(np.uint8).data)

    def drain(self) -> Iterator[Sums]:
        """Every key once, with its sum, in pieces. Ends the accumulator's use."""
        if self.pieces:
            self._compact()
        if self.pieces and self.files:
            self._spill()
        yield from self.pieces
        while self.files:
            part = KeyedSums(self.width, self.capacity, self.folder, self.depth + 1)
            with self.files.pop() as file:
                file.seek(0)
                while data := file.read(self.capacity // 8 * self._record().itemsize):
                    records = np.frombuffer(data, self._record())
                    part._add(Sums(records["key"], records["sum"], records["tags"]))
            yield from part.drain()

    def merge(self, other: "KeyedSums") -> None:
        for piece in other.drain():
            self._add(piece)
