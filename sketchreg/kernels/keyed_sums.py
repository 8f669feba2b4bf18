"""Sums of rows by key, for any number of keys. What outgrows memory spills to disk by hash."""

import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from sketchreg.core.state import Stateful

_BUCKET_BITS = 4


class KeyedSums(Stateful):
    def __init__(self, width: int, capacity: int, folder: str | None, depth: int = 0) -> None:
        self.width, self.capacity, self.folder, self.depth = width, max(capacity, 8), folder, depth
        self.dtype = np.dtype([("key", np.uint64), ("sum", np.float64, (width,))])
        self.records, self.size = np.empty(self.capacity, self.dtype), 0
        self.files: list[IO[bytes]] = []

    @staticmethod
    def row_bytes(width: int) -> int:
        """The buffer, its sorted copy, and the sums made from that."""
        return 3 * 8 * (width + 1) + 24

    def state(self) -> dict[str, Any]:
        return {"records": self.records[: self.size].view(np.uint8), "files": self.files}

    def restore(self, state: dict[str, Any]) -> None:
        records, self.files = state["records"].view(self.dtype), state["files"]
        self.size = len(records)
        self.records[: self.size] = records

    def __reduce__(self) -> tuple[Any, ...]:
        """Open files cannot travel, so the sums do. It ends the accumulator's use."""
        pieces = [(keys.copy(), sums.copy()) for keys, sums in self.drain()]
        return KeyedSums, (self.width, self.capacity, self.folder), pieces

    def __setstate__(self, pieces: list[tuple[np.ndarray, np.ndarray]]) -> None:
        for keys, sums in pieces:
            self.add(keys, sums)

    def add(self, keys: np.ndarray, values: np.ndarray) -> None:
        step = self.capacity // 2
        for start in range(0, len(keys), step):
            some = keys[start : start + step]
            if self.size + len(some) > self.capacity:
                self._compact()
                if self.size > step:
                    self._spill()
            place = self.records[self.size : self.size + len(some)]
            place["key"], place["sum"] = some, values[start : start + step]
            self.size += len(some)

    def _compact(self) -> None:
        if not self.size:
            return
        from scipy.sparse import csr_array

        held = self.records[: self.size]
        keys, groups = np.unique(held["key"], return_inverse=True)
        members = csr_array((np.ones(self.size), (groups, np.arange(self.size))))
        sums = members @ held["sum"]
        self.size = len(keys)
        self.records["key"][: self.size], self.records["sum"][: self.size] = keys, sums

    def _spill(self) -> None:
        while len(self.files) < 1 << _BUCKET_BITS:
            self.files.append(tempfile.TemporaryFile(dir=self.folder, prefix="sketchreg-"))  # noqa: SIM115
        held = self.records[: self.size]
        # An odd multiplier scrambles the keys one to one; each depth takes the next bits.
        mixed = (held["key"] * np.uint64(0x9E3779B97F4A7C15)) << np.uint64(
            _BUCKET_BITS * self.depth
        )
        buckets = mixed >> np.uint64(64 - _BUCKET_BITS)
        for bucket, file in enumerate(self.files):
            file.write(held[buckets == bucket].view(np.uint8).data)
        self.size = 0

    def drain(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Every key once, with its sum, in pieces. Ends the accumulator's use."""
        self._compact()
        if not self.files:
            yield self.records["key"][: self.size], self.records["sum"][: self.size]
            return
        self._spill()
        del self.records
        while self.files:
            part = KeyedSums(self.width, self.capacity, self.folder, self.depth + 1)
            with self.files.pop() as file:
                file.seek(0)
                while data := file.read(self.capacity // 8 * self.dtype.itemsize):
                    piece = np.frombuffer(data, self.dtype)
                    part.add(piece["key"], piece["sum"])
            yield from part.drain()

    def merge(self, other: "KeyedSums") -> None:
        for keys, sums in other.drain():
            self.add(keys, sums)
