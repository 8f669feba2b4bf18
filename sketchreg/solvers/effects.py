"""One fixed effect, taken out by subtracting each level's means."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.state import Stateful
from sketchreg.errors import TooLittleMemory

Table = tuple[np.ndarray, np.ndarray, np.ndarray]  # Keys, sums, and the range of cluster keys.


def _reduced(keys: np.ndarray, sums: np.ndarray, clusters: np.ndarray) -> Table:
    order = np.argsort(keys, kind="stable")
    keys, clusters = keys[order], clusters[order]
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    ends = np.minimum.reduceat(clusters[:, 0], starts), np.maximum.reduceat(clusters[:, 1], starts)
    return keys[starts], np.add.reduceat(sums[order], starts), np.column_stack(ends)


@dataclass(frozen=True, eq=False)
class LevelMeans:
    keys: np.ndarray
    means: np.ndarray  # Of the features and targets.
    weights: np.ndarray
    is_nested: bool  # Whether each level lies within one cluster.

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.means.nbytes + self.weights.nbytes

    @property
    def norms(self) -> np.ndarray:
        """Of what is taken out of each column."""
        return np.sqrt(np.einsum("i,ij,ij->j", self.weights, self.means, self.means))

    def subtract(self, block: Block) -> Block:
        assert block.levels is not None
        # A level that is not listed has only rows of weight zero, so any means will do.
        at = np.minimum(np.searchsorted(self.keys, block.levels), len(self.keys) - 1)
        Z, d = block.values(slice(None)) - self.means[at], block.terms.d
        features = np.ascontiguousarray(Z[:, :d])
        return dataclasses.replace(
            block, features=features, targets=Z[:, d:], sparse=None, level_weights=self.weights[at]
        )


class LevelSums(Stateful):
    """An accumulator of each level's weight and weighted sums.

    They are kept in extended precision, so that a column that is constant within levels has
    exactly that constant as its mean, and is seen to vanish.
    """

    STATE = ("tables",)

    def __init__(self, name: str, width: int, nbytes: int) -> None:
        self.name, self.nbytes, self.most = name, nbytes, nbytes // self.level_bytes(width)
        self.tables: list[Table] = []

    @staticmethod
    def level_bytes(width: int) -> int:
        return 6 * (16 * (width + 1) + 24)  # Twice the levels, in three copies.

    def update(self, block: Block) -> None:
        assert block.levels is not None
        w = np.ones(len(block)) if block.weights is None else block.weights
        at = np.flatnonzero(w > 0)
        if len(at):
            rows = np.column_stack([np.ones(len(at)), block.values(at)]).astype(np.longdouble)
            ids = block.levels[at] if block.clusters is None else block.clusters[at]
            self._add([_reduced(block.levels[at], rows * w[at, None], np.column_stack([ids, ids]))])

    def merge(self, other: "LevelSums") -> None:
        self._add(other.tables)

    def _add(self, tables: list[Table]) -> None:
        self.tables += tables
        sizes = [len(table[0]) for table in self.tables]
        if len(sizes) > 1 and sum(sizes[1:]) >= sizes[0]:
            self._join()

    def _join(self) -> Table:
        parts = [np.concatenate(each) for each in zip(*self.tables)]
        self.tables.clear()
        self.tables.append(_reduced(*parts))
        if len(self.tables[0][0]) > self.most:
            raise TooLittleMemory(
                f"{self.name!r} has over {max(self.most, 0):,} levels, whose sums outgrow --memory"
            )
        return self.tables[0]

    def value(self) -> LevelMeans:
        keys, sums, clusters = self._join()
        means = (sums[:, 1:] / sums[:, :1]).astype(np.float64)
        is_nested = bool((clusters[:, 0] == clusters[:, 1]).all())
        return LevelMeans(keys, means, sums[:, 0].astype(np.float64), is_nested)
