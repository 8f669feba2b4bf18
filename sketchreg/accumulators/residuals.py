"""The sums that an iteration needs."""

import numpy as np

from sketchreg.block import Block


class Residuals:
    """For r = B - A X: the weighted squares of each column of r, and the gradient A'r.

    With `of_targets` false, B is taken as zero, which measures A X itself.
    """

    def __init__(self, X: np.ndarray, of_targets: bool = True) -> None:
        self.X, self.of_targets = X, of_targets
        self.gradient = np.zeros(X.shape)
        self.squares = np.zeros(X.shape[1])

    @property
    def nbytes(self) -> int:
        return 2 * self.gradient.nbytes

    def update(self, block: Block) -> None:
        A = block.design()
        r = np.dot(A, self.X)
        if self.of_targets:
            np.subtract(block.response(), r, out=r)
        weighted = r if block.weights is None else r * block.weights[:, None]
        self.squares += np.einsum("ij,ij->j", weighted, r)
        if self.of_targets:
            self.gradient += np.dot(weighted.T, A).T

    def merge(self, other: "Residuals") -> None:
        self.gradient += other.gradient
        self.squares += other.squares
