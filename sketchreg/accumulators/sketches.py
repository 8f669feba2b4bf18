"""One-pass sketches S [A B] for least squares.

Column i of S depends only on the seed, the shard and i, and E[S'S] = I. So a sketch is the same,
up to rounding, however the rows are cut into blocks, and sketches of different rows simply add.
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.randomness import RowRandom
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.heap import zeros_apart


class Sketch(Stateful, ABC):
    STATE: ClassVar[tuple[str, ...]] = ("total",)

    weight_power = 0.5  # Rows are scaled by this power of their weight.

    def __init__(self, size: int, width: int, random: RowRandom, power: float = 0.0) -> None:
        self.size, self.width, self.random = size, width, random
        self.weight_power = power or self.weight_power
        self.total = zeros_apart(size, width)

    @property
    def nbytes(self) -> int:
        return self.total.nbytes

    @abstractmethod
    def update(self, block: Block) -> None: ...

    def merge(self, other: Self) -> None:
        if (type(other), other.size, other.random) != (type(self), self.size, self.random):
            raise ValueError("Sketches of different kinds, sizes or seeds cannot be merged.")
        with np.errstate(over="ignore", invalid="ignore"):
            self.total += other.value()

    def value(self) -> np.ndarray:
        return self.total

    @classmethod
    def stretch(cls, size: int, d: int) -> float:
        """A likely bound on how much S lengthens any vector in a space of d dimensions.

        A Gaussian S gives 1 + sqrt(d/k); the most seen with four entries a column is 1.7.
        """
        return max(2.0, 1.4 * (1 + math.sqrt(d / size)))


def hash_rows(
    random: RowRandom, stream: int, rows: np.ndarray, size: int, entries: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, a bucket in each of `entries` equal parts of `size`, and as many signs."""
    words = random.words(stream, rows, -(-entries // 2)).astype("<u8", copy=False)
    bits = words.view("<u4")[:, :entries]
    edges = np.arange(entries + 1) * size // entries
    buckets = bits * np.diff(edges)  # The high bits choose the bucket, and the lowest the sign.
    buckets >>= 32
    buckets += edges[:-1]
    scale = entries**-0.5
    return buckets, (bits & 1) * (2 * scale) - scale


def scatter_block(
    total: np.ndarray, buckets: np.ndarray, factors: np.ndarray, block: Block, power: float
) -> None:
    """Add multiples of rows of [A B] to rows of `total`, in time that goes by the non-zeros."""
    if block.sparse is None:
        Z = block.stacked("C", power).astype(total.dtype, copy=False)
        routines.scatter_rows(total, buckets, factors.astype(total.dtype, copy=False), Z)
        return
    sparse, first, (_, width) = block.sparse.tocsr(), block.n_dense, total.shape
    dense, dense_columns = np.hstack([block.dense(), block.response()]), block.dense_columns
    rows, flat = np.repeat(np.arange(len(block)), np.diff(sparse.indptr)), total.reshape(-1)
    for starts, factor in zip(buckets.T.astype(np.int64) * width, block.weighted(factors, power).T):
        np.add.at(flat, starts[rows] + first + sparse.indices, factor[rows] * sparse.data)
        places = starts[:, None] + dense_columns
        np.add.at(flat, places.ravel(), (factor[:, None] * dense).ravel())


class SparseSign(Sketch):
    """Each row is added, with a random sign, to one random row in each of a few parts of S."""

    takes_sparse = True
    entries = 4  # Two lose rank on rare dummy columns in a few percent of draws; four do not.

    def __init__(
        self, size: int, width: int, random: RowRandom, power: float = 0.0, entries: int = 0
    ) -> None:
        super().__init__(size, width, random, power)
        self.entries = min(entries or self.entries, size)

    def update(self, block: Block) -> None:
        buckets, signs = hash_rows(self.random, block.stream, block.rows, self.size, self.entries)
        scatter_block(self.total, buckets, signs, block, self.weight_power)


class CountSketch(SparseSign):
    """One entry a column: the cheapest sketch, and the one that rows of high leverage can upset."""

    entries = 1

    @classmethod
    def stretch(cls, size: int, d: int) -> float:
        """m rows of leverage 1 in one bucket stretch by sqrt(m). Allow all but a 1e-6 chance."""
        load, chance = 1, float(d)
        while chance > 1e-6 and load < d:
            load += 1
            chance *= (d - load + 1) / (size * load)
        return max(super().stretch(size, d), math.sqrt(load) + math.sqrt(d / size))


@functools.cache
def _hadamard(order: int) -> np.ndarray:
    if order <= 1:
        return np.eye(1)
    return np.kron([[1, 1], [1, -1]], _hadamard(order // 2)) / math.sqrt(2)


def hadamard_transform(Z: np.ndarray) -> np.ndarray:
    """The orthonormal Walsh-Hadamard transform of Z's columns, as small matrix products."""
    n, width = Z.shape
    done = 1
    while done < n:
        order = min(16, n // done)
        Z = np.matmul(_hadamard(order), Z.reshape(done, order, -1))
        done *= order
    return Z.reshape(n, width)


class BlockHadamard(Sketch):
    """The SRHT on blocks.

    Each fixed run of rows, padded with zeros, gets random signs and a Hadamard transform, which
    spreads every row over the whole run. Each row of S then takes a random, signed sample of the
    run's output. The samples are disjoint and cover the output, so nothing is thrown away.
    """

    STATE = ("total", "run", "position")

    def __init__(self, size: int, width: int, random: RowRandom, power: float = 0.0) -> None:
        super().__init__(size, width, random, power)
        self.run_rows = self.run_length()
        self.run = np.zeros((self.run_rows, width))
        self.position: list[int] | None = None  # The shard and first row of `run`.

    def run_length(self) -> int:
        return 1024 if self.width <= 256 else 4096

    @property
    def nbytes(self) -> int:
        return self.total.nbytes + 3 * self.run.nbytes

    def update(self, block: Block) -> None:
        Z = block.stacked(power=self.weight_power)
        for first, members in runs_of(block.rows, self.run_rows):
            if self.position != [block.stream, first]:
                self._flush()
                self.position = [block.stream, first]
            self.run[block.rows[members] - first] = Z[members]

    def _flush(self) -> None:
        if self.position is None:
            return
        stream, first = self.position
        self.add_run(stream, np.arange(first, first + self.run_rows))
        self.run[:] = 0.0
        self.position = None

    def add_run(self, stream: int, rows: np.ndarray) -> None:
        self.run *= hash_rows(self.random.branch("flips"), stream, rows, 1)[1]
        buckets, signs = hash_rows(self.random, stream, rows, self.size)
        routines.scatter_rows(self.total, buckets, signs, hadamard_transform(self.run))

    def value(self) -> np.ndarray:
        self._flush()
        return self.total

    @classmethod
    def stretch(cls, size: int, d: int) -> float:
        # A run that is mostly rows of high leverage has nowhere to spread them.
        return super().stretch(size, d) if d < 1024 else CountSketch.stretch(size, d)


def runs_of(rows: np.ndarray, length: int) -> list[tuple[int, slice]]:
    """For each fixed run of `length` row numbers that `rows` meets: its first, and its members."""
    firsts = np.arange(rows[0] - rows[0] % length, rows[-1] + 1 + length, length)
    cuts = np.searchsorted(rows, firsts).tolist()
    return [(int(f), slice(i, j)) for f, i, j in zip(firsts, cuts, cuts[1:]) if i < j]


class Gaussian(Sketch):
    """A dense S of independent normal entries: the textbook sketch, and by far the slowest."""

    _RUN_ROWS = 128

    @property
    def nbytes(self) -> int:
        return 2 * self.total.nbytes + 32 * self._RUN_ROWS * self.size

    def update(self, block: Block) -> None:
        Z = block.stacked("C", self.weight_power)
        for first, members in runs_of(block.rows, self._RUN_ROWS):
            places = block.rows[members] - first
            S = self.entries(self.random.generator(block.stream, first), places[-1] + 1)
            self.total += np.dot((S if len(places) == len(S) else S[places]).T, Z[members])

    def entries(self, random: "np.random.Generator", n_rows: int) -> np.ndarray:
        """The columns of S for the first `n_rows` of a run, as rows."""
        return random.normal(0.0, self.size**-0.5, (n_rows, self.size))


SKETCHES: dict[str, type[Sketch]] = {
    "sparse-sign": SparseSign,
    "countsketch": CountSketch,
    "srht": BlockHadamard,
    "gaussian": Gaussian,
}
