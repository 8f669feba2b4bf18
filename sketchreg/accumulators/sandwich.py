"""The middle of sandwich covariances, in coordinates where A is orthonormal.

Each takes the upper triangle that maps a row of [A B] to its whitened row and its residuals.
"""

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.keyed_sums import KeyedSums

LEVERAGE_ONE = 1 - 1e-8  # Beyond this, 1 - h has lost its digits.


def whitened_rows(block: Block, triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unweighted rows u and residuals r, and the weights."""
    Z, d = routines.multiply_triangle(block.stacked(power=0), triangle), block.terms.d
    return Z[:, :d], Z[:, d:], np.ones(len(Z)) if block.weights is None else block.weights


class RowScores(Stateful):
    """For each target, the sum of (w r)^2 u u' / (1 - h)^`power`.

    With `frequencies`, a row is w observations of weight 1.
    """

    STATE = ("sums", "n_leverage_one")

    def __init__(self, triangle: np.ndarray, d: int, power: int, frequencies: bool) -> None:
        self.triangle, self.power, self.frequencies = triangle, power, frequencies
        self.sums = [np.zeros((d, d), order="F") for _ in range(len(triangle) - d)]
        self.n_leverage_one = 0

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.sums)

    def update(self, block: Block) -> None:
        U, residuals, w = whitened_rows(block, self.triangle)
        scale = np.sqrt(w) if self.frequencies else w
        if self.power:
            absorbed = 0.0 if block.level_weights is None else 1 / block.level_weights
            h = (routines.squared_row_norms(U) + absorbed) * (w > 0 if self.frequencies else w)
            is_one = h > LEVERAGE_ONE
            self.n_leverage_one += int(is_one.sum())
            scale = scale / np.where(is_one, np.inf, 1 - h) ** (self.power / 2)
        for total, r in zip(self.sums, residuals.T):
            routines.add_gram(total, U * (scale * r)[:, None])

    def merge(self, other: "RowScores") -> None:
        for mine, theirs in zip(self.sums, other.sums):
            mine += theirs
        self.n_leverage_one += other.n_leverage_one


class ClusterScores(Stateful):
    """For each cluster and target, the sum of w r u."""

    STATE = ("sums",)
    spills = True

    def __init__(self, triangle: np.ndarray, d: int, capacity: int, folder: str | None) -> None:
        self.triangle, self.d = triangle, d
        self.sums = KeyedSums(d * (len(triangle) - d), capacity, folder)

    @property
    def nbytes(self) -> int:
        return self.sums.capacity * KeyedSums.row_bytes(self.sums.width)

    def update(self, block: Block) -> None:
        assert block.clusters is not None
        U, residuals, w = whitened_rows(block, self.triangle)
        step = max(1, len(U) // residuals.shape[1])  # Many targets must not multiply the block.
        for start in range(0, len(U), step):
            rows = start + np.flatnonzero(w[start : start + step] > 0)
            scores = (w[rows, None] * residuals[rows])[:, :, None] * U[rows, None, :]
            self.sums.add(block.clusters[rows], scores.reshape(len(rows), self.sums.width))

    def merge(self, other: "ClusterScores") -> None:
        self.sums.merge(other.sums)

    def value(self) -> tuple[list[np.ndarray], int]:
        """The upper triangle of each target's cross products, and the number of clusters."""
        d, n_clusters = self.d, 0
        totals = [np.zeros((d, d), order="F") for _ in range(self.sums.width // d)]
        for keys, sums in self.sums.drain():
            n_clusters += len(keys)
            for i, total in enumerate(totals if len(keys) else ()):
                routines.add_gram(total, np.ascontiguousarray(sums[:, i * d : (i + 1) * d]))
        return totals, n_clusters
