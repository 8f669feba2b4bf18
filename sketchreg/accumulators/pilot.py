"""Rough leverages from a first pass, and the sample that a quantile regression starts from."""

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.reservoir import PrioritySample
from sketchreg.core.block import Block
from sketchreg.core.randomness import RowRandom
from sketchreg.core.state import Stateful
from sketchreg.core.terms import Terms
from sketchreg.kernels import routines


class RunningGram(Stateful):
    """The cross products of rows that are scaled by their weights to `power`, and their lengths.

    A row's length is taken in the metric of the rows seen so far, its own block included. That is
    rough, but a row in a new direction is always long, so rare dummies get into a sample.
    """

    STATE = ("gram", "n_rows")

    def __init__(self, width: int, power: float) -> None:
        self.gram, self.n_rows, self.power = Gram(width, None, power), 0, power
        self.nbytes = 3 * self.gram.nbytes

    def add(self, block: Block) -> np.ndarray:
        """Gives the squared lengths. Unless it is coded, the block must be a tile."""
        self.n_rows += len(block)
        return self._add_coded(block) if block.is_coded else self._add_dense(block)

    def _add_dense(self, block: Block) -> np.ndarray:
        Z, d = block.stacked(power=self.power), block.terms.d
        self.gram.add(Z)
        whitener = np.zeros((Z.shape[1],) * 2, order="F")
        whitener[:d, :d] = _whitener(self.gram.so_far()[:d, :d] / self.n_rows)
        return routines.squared_row_norms(routines.multiply_triangle(Z, whitener))

    def _add_coded(self, block: Block) -> np.ndarray:
        """The dense columns are whitened alone, and a level adds the inverse of its share."""
        self.gram.update(block)
        sums, m = self.gram.coded, block.n_dense
        U = block.scratch.matrix("whitened", m, len(block))
        np.matmul(_whitener(sums.dense.so_far()[:m, :m] / self.n_rows).T, block.dense().T, out=U)
        squares = np.einsum("ij,ij->j", U, U)
        for (codes, values, _), table in zip(block.sparse.terms, sums.by_code):
            inverses = self.n_rows / np.where(table[0, -1] > 1e-280, table[0, -1], np.inf)
            squares += inverses.take(codes) * (1.0 if values is None else values**2)
        return squares if block.weights is None else squares * block.weights ** (2 * self.power)

    def merge(self, other: "RunningGram") -> None:
        self.gram.merge(other.gram)


class PilotPass(Stateful):
    """The cross products of the fully weighted rows, and a sample drawn by their lengths."""

    STATE = ("running", "sample")

    def __init__(self, terms: Terms, size: int, random: RowRandom) -> None:
        self.running, self.takes_sparse = RunningGram(terms.width, 1.0), terms.is_coded
        layout = terms.coded if terms.is_coded else ()
        n_values = terms.width - terms.intercept - (terms.n_sparse if layout else 0)
        self.sample = PrioritySample(size, n_values, None, random, layout)

    @property
    def nbytes(self) -> int:
        return self.running.nbytes + self.sample.nbytes

    def update(self, block: Block) -> None:
        lengths = np.sqrt(self.running.add(block))
        # A third of the sample is uniform: short rows too have residuals whose spread is wanted.
        floor = lengths.mean() / 2 + 1e-6
        lengths += floor if block.weights is None else floor * (block.weights > 0)
        self.sample.add(block, lengths)

    def merge(self, other: "PilotPass") -> None:
        self.running.merge(other.running)
        self.sample.merge(other.sample)


def _whitener(G: np.ndarray) -> np.ndarray:
    """From the upper triangle of some cross products, which may be singular."""
    norms = np.sqrt(G.diagonal())
    norms[norms == 0] = 1.0
    G = G / np.outer(norms, norms)
    np.fill_diagonal(G, 1 + 1e-10)
    return np.linalg.inv(np.linalg.cholesky(G, upper=True)) / norms[:, None]
