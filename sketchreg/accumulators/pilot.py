"""The first pass of a quantile regression."""

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.reservoir import PrioritySample
from sketchreg.core.block import Block
from sketchreg.core.randomness import RowRandom
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines


class PilotPass(Stateful):
    """The cross products of the fully weighted rows, and a sample drawn by their lengths.

    A row's length is taken in the metric of the rows seen so far, its own block included. That is
    rough, but a row in a new direction is always long, so rare dummies get into the sample.
    """

    STATE = ("gram", "sample", "n_rows")

    def __init__(self, width: int, size: int, n_values: int, random: RowRandom) -> None:
        self.gram = Gram(width)
        self.sample = PrioritySample(size, n_values, None, random)
        self.n_rows = 0

    @property
    def nbytes(self) -> int:
        return 3 * self.gram.nbytes + self.sample.nbytes

    def update(self, block: Block) -> None:
        Z, d = block.stacked(power=1.0), block.terms.d
        self.gram.add(Z)
        self.n_rows += len(Z)
        G = self.gram.so_far()[:d, :d] / self.n_rows
        norms = np.sqrt(G.diagonal())
        norms[norms == 0] = 1.0
        G /= np.outer(norms, norms)
        np.fill_diagonal(G, 1 + 1e-10)
        whitener = np.zeros((Z.shape[1],) * 2, order="F")
        whitener[:d, :d] = np.linalg.inv(np.linalg.cholesky(G, upper=True)) / norms[:, None]
        lengths = np.sqrt(routines.squared_row_norms(routines.multiply_triangle(Z, whitener)))
        # A third of the sample is uniform: short rows too have residuals whose spread is wanted.
        floor = lengths.mean() / 2 + 1e-6
        lengths += floor if block.weights is None else floor * (block.weights > 0)
        self.sample.add(block, lengths)

    def merge(self, other: "PilotPass") -> None:
        self.gram.merge(other.gram)
        self.sample.merge(other.sample)
