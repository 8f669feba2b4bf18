"""Random numbers that depend on the seed, the shard and the row number alone."""

import functools
from dataclasses import dataclass

import numpy as np


@functools.lru_cache(maxsize=32)
def _seeds(seed: int, purpose: str, position: tuple[int, ...]) -> "np.random.SeedSequence":
    number = int.from_bytes(purpose.encode(), "little")
    return np.random.SeedSequence([number, seed], spawn_key=position)


@dataclass(frozen=True)
class RowRandom:
    """One independent family of streams. `purpose` keeps apart the uses of one seed."""

    seed: int
    purpose: str

    def branch(self, name: str) -> "RowRandom":
        """An independent family for another use."""
        return RowRandom(self.seed, f"{self.purpose} {name}")

    def _bits(self, *position: int) -> "np.random.PCG64DXSM":
        return np.random.PCG64DXSM(_seeds(self.seed, self.purpose, position))

    def generator(self, *position: int) -> "np.random.Generator":
        """A generator for one place, such as a run of rows in a shard."""
        return np.random.Generator(self._bits(*position))

    def words(self, stream: int, rows: np.ndarray, per_row: int) -> np.ndarray:
        """`per_row` 64-bit words for each of the increasing row numbers `rows`."""
        first, span = int(rows[0]), int(rows[-1] - rows[0]) + 1
        bits = self._bits(stream)
        bits.advance(first * per_row)
        words = bits.random_raw(span * per_row).reshape(span, per_row)
        return words if span == len(rows) else words[rows - first]

    def uniform(self, stream: int, rows: np.ndarray) -> np.ndarray:
        """One number strictly between 0 and 1 for each row."""
        return ((self.words(stream, rows, 1)[:, 0] >> 12).view(np.int64) + 0.5) * 2.0**-52


class ScatteredRandom(RowRandom):
    """For rows that may be far apart and in any order. Each costs the same."""

    def words(self, stream: int, rows: np.ndarray, per_row: int) -> np.ndarray:
        first = _seeds(self.seed, self.purpose, (stream,)).generate_state(per_row, np.uint64)
        return scrambled(rows.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15) + first)


def scrambled(words: np.ndarray) -> np.ndarray:
    """Every bit of a word comes to affect every other, as in SplitMix64."""
    for shift, odd in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(odd)
    return words ^ (words >> np.uint64(31))
