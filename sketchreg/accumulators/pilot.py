"""The first pass of a quantile regression."""

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.reservoir import PrioritySample
from sketchreg.core.block import Block
from sketchreg.core.randomness import RowRandom
from sketchreg.core.state import Stateful
from sketchreg.core.terms import Terms
from sketchreg.kernels import routines


class PilotPass(Stateful):
    """The cross products of the fully weighted rows, and a sample drawn by their lengths.

    A row's length is taken in the metric of the rows seen so far, its own block included. That is
    rough, but a row in a new direction is always long, so rare dummies get into the sample.
    """

    STATE = ("gram", "sample", "n_rows")

    def __init__(self, terms: Terms, size: int, random: RowRandom) -> None:
        self.gram, self.takes_sparse = Gram(terms.width, None, 1.0), terms.is_coded
        layout = terms.coded if terms.is_coded else ()
        n_values = terms.width - terms.intercept - (terms.n_sparse if layout else 0)
        self.sample = PrioritySample(size, n_values, None, random, layout)
        self.n_rows = 0

    @property
    def nbytes(self) -> int:
        return 3 * self.gram.nbytes + self.sample.nbytes

    def update(self, block: Block) -> None:
        self.n_rows += len(block)
        lengths = np.sqrt(self._add_coded(block) if block.is_coded else self._add_dense(block))
        # A third of the sample is uniform: short rows too have residuals whose spread is wanted.
        floor = lengths.mean() / 2 + 1e-6
        lengths += floor if block.weights is None else floor * (block.weights > 0)
        self.sample.add(block, lengths)

    def _add_dense(self, block: Block) -> np.ndarray:
        Z, d = block.stacked(power=1.0), block.terms.d
        self.gram.add(Z)
        whitener = np.zeros((Z.shape[1],) * 2, order="F")
        whitener[:d, :d] = _whitener(self.gram.so_far()[:d, :d] / self.n_rows)
        return routines.squared_row_norms(routines.multiply_triangle(Z, whitener))

    def _add_coded(self, block: Block) -> np.ndarray:
        """The dense columns are whitened alone, and a level adds the inverse of its share."""
        self.gram.update(block)
        sums, m = self.gram.coded, block.n_dense
        U = _whitener(sums.dense.so_far()[:m, :m] / self.n_rows).T @ block.dense().T
        squares = np.einsum("ij,ij->j", U, U)
        for (codes, values, _), table in zip(block.sparse.terms, sums.by_code):
            inverses = self.n_rows / np.where(table[0, -1] > 1e-280, table[0, -1], np.inf)
            squares += inverses.take(codes) * (1.0 if values is None else values**2)
        return squares if block.weights is None else squares * block.weights * block.weights

    def merge(self, other: "PilotPass") -> None:
        self.gram.merge(other.gram)
        self.sample.merge(other.sample)


def _whitener(G: np.ndarray) -> np.ndarray:
    """From the upper triangle of some cross products, which may be singular."""
    norms = np.sqrt(G.diagonal())
    norms[norms == 0] = 1.0
    G = G / np.outer(norms, norms)
    np.fill_diagonal(G, 1 + 1e-10)
    return np.linalg.inv(np.linalg.cholesky(G, upper=True)) / norms[:, None]
