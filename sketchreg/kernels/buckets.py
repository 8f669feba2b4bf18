"""Records in temporary files, shared out among them by a hash of their keys."""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from sketchreg.core.randomness import scrambled
from sketchreg.core.state import Stateful

_BITS = 4
N_BUCKETS = 1 << _BITS


class Buckets(Stateful):
    """A record is a row of values, a key and some tags. Each `depth` hashes afresh."""

    STATE = ("files", "width")

    def __init__(self, dtype: np.dtype, n_tags: int, folder: str | None, depth: int) -> None:
        self.dtype, self.n_tags, self.folder, self.depth = dtype, n_tags, folder, depth
        self.files: list[IO[bytes]] = []
        self.width = 0

    def __bool__(self) -> bool:
        return bool(self.files)

    def _record(self) -> np.dtype:
        values, tags = ("values", self.dtype, (self.width,)), ("tags", "u8", (self.n_tags,))
        return np.dtype([values, ("key", "u8"), tags], align=True)

    def write(self, keys: np.ndarray, values: np.ndarray, tags: np.ndarray) -> None:
        while len(self.files) < N_BUCKETS:
            self.files.append(tempfile.TemporaryFile(dir=self.folder, prefix="sketchreg-"))  # noqa: SIM115
        self.width = values.shape[1]
        buckets = (scrambled(keys) >> np.uint64(_BITS * self.depth)).astype(np.uint8) % N_BUCKETS
        order, records = np.argsort(buckets, kind="stable"), np.empty(len(keys), self._record())
        records["key"], records["values"], records["tags"] = keys[order], values[order], tags[order]
        ends = np.cumsum(np.bincount(buckets, minlength=N_BUCKETS))
        for file, some in zip(self.files, np.split(records, ends[:-1])):
            file.write(some.view(np.uint8).data)

    def pop(self, n_bytes: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The keys, values and tags of the last bucket, if any, about `n_bytes` at a time."""
        if not self.files:
            return
        record = self._record()
        with self.files.pop() as file:
            file.seek(0)
            while data := file.read(max(n_bytes // record.itemsize, 1) * record.itemsize):
                records = np.frombuffer(data, record)
                yield records["key"].copy(), records["values"], records["tags"]

    def merge(self, other: "Buckets") -> None:
        if not self.files:
            self.files, self.width = other.files, other.width
        else:
            for mine, theirs in zip(self.files, other.files):
                with theirs:
                    theirs.seek(0)
                    while data := theirs.read(1 << 20):
                        mine.write(data)
        other.files = []
