"""The meat of sandwich covariances: the cross products of the scores of rows, or of clusters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.core.block import Block
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.coded import RowNorms
from sketchreg.kernels.keyed_sums import KeyedSums

LEVERAGE_ONE = 1 - 1e-8  # Beyond this, 1 - h has lost its digits.

# Gives a block's rows u of A, in coordinates where the loss's Hessian is the identity, and for
# each target the loss's slope s at the row. Neither is weighted. A row's score is w s u.
Scores = Callable[[Block], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class ResidualScores:
    """Those of least squares, whose slope is the residual."""

    triangle: np.ndarray  # Maps a row of [A B] to u and the residuals.
    d: int
    may_whiten_late: bool  # See `Reduced`.

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        Z = routines.multiply_triangle(block.stacked(power=0), self.triangle)
        return Z[:, : self.d], Z[:, self.d :]

    @property
    def whitener(self) -> np.ndarray:
        return self.triangle[: self.d, : self.d]

    def residuals(self, block: Block) -> np.ndarray:
        return block.times(self.triangle[:, self.d :], 0)


def row_scales(
    w: np.ndarray, squared_norms: np.ndarray | None, power: int, frequencies: bool
) -> tuple[np.ndarray, np.ndarray]:
    """What multiplies each row's s u, and which rows have leverage 1.

    With `frequencies`, a row is w observations of weight 1.
    """
    scale = np.sqrt(w) if frequencies else w
    if squared_norms is None:
        return scale, np.zeros(w.shape, bool)
    h = squared_norms * (w > 0 if frequencies else w)
    is_one = h > LEVERAGE_ONE
    return scale / np.where(is_one, np.inf, 1 - h) ** (power / 2), is_one


class RowMeat(Stateful):
    """For each of t targets, the upper triangle of the sum of (w s)^2 u u' / (1 - h)^`power`."""

    STATE = ("meats", "n_leverage_one")

    def __init__(self, scores: Scores, d: int, t: int, power: int, frequencies: bool) -> None:
        self.scores, self.power, self.frequencies = scores, power, frequencies
        self.meats = [np.zeros((d, d), order="F") for _ in range(t)]
        self.n_leverage_one, self.nbytes = 0, 8 * t * d * d

    def update(self, block: Block) -> None:
        (U, slopes), norms = self.scores(block), None
        if self.power:
            absorbed = 0.0 if block.absorbed_leverage is None else block.absorbed_leverage
            norms = routines.squared_row_norms(U) + absorbed
        scale, is_one = row_scales(block.row_weights(), norms, self.power, self.frequencies)
        self.n_leverage_one += int(is_one.sum())
        for total, slope in zip(self.meats, slopes.T):
            routines.add_gram(total, U * (scale * slope)[:, None])

    def merge(self, other: "RowMeat") -> None:
        for mine, theirs in zip(self.meats, other.meats):
            mine += theirs
        self.n_leverage_one += other.n_leverage_one


class CodedRowMeat(Stateful):
    """The same for least squares with dummies, in A's own columns, where they cost their codes."""

    STATE = ("grams", "n_leverage_one")
    takes_sparse = True

    def __init__(
        self, scores: ResidualScores, norms: RowNorms | None, power: int, frequencies: bool
    ) -> None:
        self.scores, self.norms, self.power, self.frequencies = scores, norms, power, frequencies
        width = len(scores.triangle)
        self.grams = [Gram(width, None, 1.0) for _ in range(width - scores.d)]
        self.n_leverage_one, self.nbytes = 0, sum(gram.nbytes for gram in self.grams)

    def update(self, block: Block) -> None:
        w = block.row_weights()
        norms = self.norms(block.dense(), block.sparse, w) if self.norms else None
        scale, is_one = row_scales(w, norms, self.power, self.frequencies)
        self.n_leverage_one += int(is_one.sum())
        for gram, residuals in zip(self.grams, self.scores.residuals(block).T):
            gram.update(replace(block, weights=scale * np.abs(residuals)))

    def merge(self, other: "CodedRowMeat") -> None:
        for mine, theirs in zip(self.grams, other.grams):
            mine.merge(theirs)
        self.n_leverage_one += other.n_leverage_one


class ClusterMeat(Stateful):
    """The same for the sum of the scores in each cluster. `finish` fills in `meats`."""

    STATE = ("sums",)
    spills = True

    def __init__(self, scores: Scores, d: int, t: int, capacity: int, folder: str | None) -> None:
        self.scores, self.sums = scores, KeyedSums(d * t, capacity, folder)
        self.nbytes = self.sums.capacity * KeyedSums.row_bytes(d * t)
        self.d, self.t, self.n_clusters = d, t, 0
        self.meats: list[np.ndarray] = []

    def update(self, block: Block) -> None:
        block = block.counted()
        U, slopes = self.scores(block)
        slopes = block.weighted(slopes, 1.0)
        step = max(1, len(U) // self.t)  # Many targets must not multiply the block.
        for rows in (slice(start, start + step) for start in range(0, len(U), step)):
            scores = block.scratch.matrix("scores", len(U[rows]), self.sums.width)
            np.multiply(
                slopes[rows, :, None], U[rows, None], out=scores.reshape(-1, self.t, self.d)
            )
            self.sums.add(block.keys["cluster"][rows], scores)

    def merge(self, other: "ClusterMeat") -> None:
        self.sums.merge(other.sums)

    def _whitened(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        """For each target, some clusters' scores."""
        return map(np.ascontiguousarray, np.hsplit(sums, self.t))

    def finish(self) -> None:
        self.meats = self.meats or [np.zeros((self.d, self.d), order="F") for _ in range(self.t)]
        for piece in self.sums.drain():
            self.n_clusters += len(piece.keys)
            for total, scores in zip(self.meats, self._whitened(piece.sums)):
                routines.add_gram(total, scores)


class CodedClusterMeat(ClusterMeat):
    """For one target and dummies. Each cluster's sum is whitened, and not each row."""

    takes_sparse = True
    scores: ResidualScores

    def update(self, block: Block) -> None:
        block = block.counted()
        slopes = block.weighted(self.scores.residuals(block), 1.0)
        dummies = block.sparse.scaled(slopes[:, 0])
        self.sums.add(block.keys["cluster"], block.dense() * slopes, None, dummies)

    def _whitened(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        yield sums @ self.scores.whitener
