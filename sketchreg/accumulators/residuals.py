"""The sums that an iteration needs."""

import numpy as np

from sketchreg.block import Block
from sketchreg.state import Stateful


class Residuals(Stateful):
    """For r = B - A X: the weighted squares of each column of r, and the gradient A'r."""

    STATE = ("gradient", "squares")

    takes_sparse = True

    def __init__(self, X: np.ndarray) -> None:
        self.X = X
        self.gradient = np.zeros(X.shape)
        self.squares = np.zeros(X.shape[1])

    @property
    def nbytes(self) -> int:
        return 2 * self.gradient.nbytes

    def update(self, block: Block) -> None:
        dense = block.dense()
        r = block.design_times(self.X, dense)
        np.subtract(block.response(), r, out=r)
        weighted = r if block.weights is None else r * block.weights[:, None]
        self.squares += np.einsum("ij,ij->j", weighted, r)
        self.gradient[: block.n_dense] += np.dot(weighted.T, dense).T
        if block.sparse is not None:
            self.gradient[block.n_dense :] += block.sparse.T @ weighted

    def merge(self, other: "Residuals") -> None:
        self.gradient += other.gradient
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
