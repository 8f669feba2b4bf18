"""The meat of sandwich covariances: the cross products of the scores of rows, or of clusters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.keyed_sums import KeyedSums

LEVERAGE_ONE = 1 - 1e-8  # Beyond this, 1 - h has lost its digits.

# Gives a block's rows u of A, in coordinates where the loss's Hessian is the identity, and for
# each target the loss's slope s at the row. Neither is weighted. A row's score is w s u.
Scores = Callable[[Block], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class ResidualScores:
    """Those of least squares, whose slope is the residual."""

    triangle: np.ndarray  # Maps a row of [A B] to u and the residuals.

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        Z = routines.multiply_triangle(block.stacked(power=0), self.triangle)
        return Z[:, : block.terms.d], Z[:, block.terms.d :]


class RowMeat(Stateful):
    """For each of t targets, the upper triangle of the sum of (w s)^2 u u' / (1 - h)^`power`.

    With `frequencies`, a row is w observations of weight 1.
    """

    STATE = ("meats", "n_leverage_one")

    def __init__(self, scores: Scores, d: int, t: int, power: int, frequencies: bool) -> None:
        self.scores, self.power, self.frequencies = scores, power, frequencies
        self.meats = [np.zeros((d, d), order="F") for _ in range(t)]
        self.n_leverage_one, self.nbytes = 0, 8 * t * d * d

    def update(self, block: Block) -> None:
        (U, slopes), w = self.scores(block), block.row_weights()
        scale = np.sqrt(w) if self.frequencies else w
        if self.power:
            absorbed = 0.0 if block.absorbed_leverage is None else block.absorbed_leverage
            h = (routines.squared_row_norms(U) + absorbed) * (w > 0 if self.frequencies else w)
            is_one = h > LEVERAGE_ONE
            self.n_leverage_one += int(is_one.sum())
            scale = scale / np.where(is_one, np.inf, 1 - h) ** (self.power / 2)
        for total, slope in zip(self.meats, slopes.T):
            routines.add_gram(total, U * (scale * slope)[:, None])

    def merge(self, other: "RowMeat") -> None:
        for mine, theirs in zip(self.meats, other.meats):
            mine += theirs
        self.n_leverage_one += other.n_leverage_one


class ClusterMeat(Stateful):
    """The same for the sum of the scores in each cluster. `finish` fills in `meats`."""

    STATE = ("sums",)
    spills = True

    def __init__(self, scores: Scores, d: int, t: int, capacity: int, folder: str | None) -> None:
        self.scores, self.sums = scores, KeyedSums(d * t, capacity, folder)
        self.nbytes = self.sums.capacity * KeyedSums.row_bytes(d * t)
        self.t, self.n_clusters = t, 0
        self.meats: list[np.ndarray] = []

    def keyed_scores(self, block: Block) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        (U, slopes), w = self.scores(block), block.row_weights()
        step = max(1, len(U) // self.t)  # Many targets must not multiply the block.
        for start in range(0, len(U), step):
            rows = start + np.flatnonzero(w[start : start + step] > 0)
            scores = (w[rows, None] * slopes[rows])[:, :, None] * U[rows, None, :]
            yield block.keys["cluster"][rows], scores.reshape(len(rows), self.sums.width)

    def update(self, block: Block) -> None:
        for keys, scores in self.keyed_scores(block):
            self.sums.add(keys, scores)

    def merge(self, other: "ClusterMeat") -> None:
        self.sums.merge(other.sums)

    def add_clusters(self, sums: np.ndarray) -> None:
        """Take in the whole sums of some clusters."""
        d = self.sums.width // self.t
        self.meats = self.meats or [np.zeros((d, d), order="F") for _ in range(self.t)]
        self.n_clusters += len(sums)
        for total, scores in zip(self.meats, np.hsplit(sums, self.t)):
            routines.add_gram(total, np.ascontiguousarray(scores))

    def finish(self) -> None:
        for piece in self.sums.drain():
            self.add_clusters(piece.sums)
