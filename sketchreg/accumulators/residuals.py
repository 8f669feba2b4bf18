"""The sums that an iteration needs."""

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.coded import CodedMatrix
from sketchreg.kernels.error_free import HAS_EXTENDED, two_sum

# How many rows, and then how many blocks, are summed in plain arithmetic. Together they bound the
# gradient's rounding, since the sum of those sums is compensated.
SUM_ROWS = 512
SUM_BLOCKS = 16


class Residuals(Stateful):
    """For r = B - A X: the weighted squares of each column of r, and the gradient A'r."""

    STATE = ("total", "lost", "recent", "n_blocks", "squares")

    takes_sparse = True

    def __init__(self, X: np.ndarray) -> None:
        self.X = X
        self.total, self.lost, self.recent = (np.zeros(X.shape) for _ in range(3))
        self.n_blocks = 0
        self.squares = np.zeros(X.shape[1])

    @property
    def nbytes(self) -> int:
        return 7 * self.total.nbytes

    @property
    def gradient(self) -> np.ndarray:
        return self.total + (self.recent + self.lost)

    def update(self, block: Block) -> None:
        is_summed_well = HAS_EXTENDED or isinstance(block.sparse, CodedMatrix)
        for _, tile in block.tiles(len(block) if is_summed_well else SUM_ROWS):
            self._take(tile)

    def _take(self, block: Block) -> None:
        dense = block.dense()
        r = block.design_times(self.X, dense)
        np.subtract(block.response(), r, out=r)
        weighted = r if block.weights is None else r * block.weights[:, None]
        self.squares += np.einsum("ij,ij->j", weighted, r)
        gradient = routines.short_sums(weighted, dense, SUM_ROWS).T
        if isinstance(block.sparse, CodedMatrix):
            gradient = np.vstack([gradient, (weighted.T @ block.sparse).T])
        elif block.sparse is not None:  # Its product sums a whole block in one chain.
            gradient = np.vstack([gradient, block.sparse.T @ weighted.astype(np.longdouble)])
        self.recent += gradient
        self.n_blocks += 1
        if self.n_blocks % SUM_BLOCKS == 0:
            self._add(self.recent)
            self.recent[:] = 0

    def _add(self, gradient: np.ndarray) -> None:
        self.total, self.lost = two_sum(self.total, gradient + self.lost)

    def merge(self, other: "Residuals") -> None:
        self._add(other.gradient)
        self.squares += other.squares


class Lengths(Stateful):
    """The squared length of each column of A V, with rows scaled by their weights to `power`."""

    STATE = ("squares",)

    def __init__(self, V: np.ndarray, power: float) -> None:
        self.V, self.power = V, power
        self.squares = np.zeros(V.shape[1])

    @property
    def nbytes(self) -> int:
        return self.V.nbytes

    def update(self, block: Block) -> None:
        image = block.weighted(block.design_times(self.V), self.power)
        self.squares += np.einsum("ij,ij->j", image, image)

    def merge(self, other: "Lengths") -> None:
        self.squares += other.squares
