"""The meat of sandwich covariances: the cross products of the scores of rows, or of clusters."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.core.block import Block
from sketchreg.core.labels import joint_keys
from sketchreg.core.slices import slices
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.coded import RowNorms
from sketchreg.kernels.keyed_sums import KeyedSums

LEVERAGE_ONE = 1 - 1e-8  # Beyond this, 1 - h has lost its digits.

# Gives a block's rows u of A, in coordinates where the loss's Hessian is the identity, and for
# each target the loss's slope s at the row. Neither is weighted. A row's score is w s u.
Scores = Callable[[Block], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class LinearScores:
    """Those of a least-squares loss, whose slope is the residual."""

    maps: np.ndarray  # From a row of [A B] to u and the residuals.
    d: int
    # For each residual, how many entries of u make up its leverage. By default, all.
    spans: tuple[int, ...] = ()

    @property
    def t(self) -> int:
        return self.maps.shape[1] - self.d

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        Z = block.times(self.maps, 0)
        return Z[:, : self.d], Z[:, self.d :]


@dataclass(frozen=True, eq=False)
class ResidualScores(LinearScores):
    """For ordinary least squares, where the maps are an upper triangle."""

    may_whiten_late: bool = False  # See `Reduced`.

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        Z = routines.multiply_triangle(block.stacked(power=0), self.maps)
        return Z[:, : self.d], Z[:, self.d :]

    @property
    def whitener(self) -> np.ndarray:
        return self.maps[: self.d, : self.d]

    def residuals(self, block: Block) -> np.ndarray:
        return block.times(self.maps[:, self.d :], 0)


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
        (U, slopes), w = self.scores(block), block.row_weights()
        absorbed = 0.0 if block.absorbed_leverage is None else block.absorbed_leverage
        spans = getattr(self.scores, "spans", ()) or [U.shape[1]] * len(self.meats)
        scales = {}
        for span in dict.fromkeys(spans):
            norms = routines.squared_row_norms(U[:, :span]) + absorbed if self.power else None
            scales[span] = row_scales(w, norms, self.power, self.frequencies)
        self.n_leverage_one += int(scales[spans[0]][1].sum())
        for total, slope, span in zip(self.meats, slopes.T, spans):
            routines.add_gram(total, U * (scales[span][0] * slope)[:, None])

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
        width = len(scores.maps)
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


def crossings(roles: Sequence[str]) -> list[tuple[str, ...]]:
    """Each way of clustering, and then each set of several.

    The meats of the odd sets are added, and those of the even ones subtracted, so that two rows
    count once however many clusters they share.
    Source: Cameron, Gelbach and Miller, J. Bus. Econ. Stat. 29 (2011).
    """
    sizes = range(1, len(roles) + 1)
    return [ways for size in sizes for ways in itertools.combinations(roles, size)]


class ClusterMeat(Stateful):
    """The same for the sum of the scores in each cluster. `finish` fills in `meats`, and the
    count of clusters in the way that has fewest."""

    STATE = ("sums",)
    spills = True

    def __init__(
        self,
        scores: Scores,
        d: int,
        t: int,
        capacity: int,
        folder: str | None,
        roles: Sequence[str],
    ) -> None:
        self.scores, self.crossings = scores, crossings(roles)
        each = capacity // len(self.crossings)
        self.sums = [KeyedSums(d * t, each, folder) for _ in self.crossings]
        self.nbytes = sum(sums.capacity for sums in self.sums) * KeyedSums.row_bytes(d * t)
        self.d, self.t, self.n_clusters = d, t, 0
        self.meats: list[np.ndarray] = []

    def _keyed(self, block: Block) -> list[tuple[KeyedSums, np.ndarray]]:
        keys = (joint_keys([block.keys[role] for role in ways]) for ways in self.crossings)
        return list(zip(self.sums, keys))

    def update(self, block: Block) -> None:
        block = block.counted()
        U, slopes = self.scores(block)
        slopes, keyed = block.weighted(slopes, 1.0), self._keyed(block)
        step = max(1, len(U) // self.t)  # Many targets must not multiply the block.
        for rows in slices(len(U), step):
            scores = block.scratch.matrix("scores", len(U[rows]), self.d * self.t)
            np.multiply(
                slopes[rows, :, None], U[rows, None], out=scores.reshape(-1, self.t, self.d)
            )
            for sums, keys in keyed:
                sums.add(keys[rows], scores)

    def merge(self, other: "ClusterMeat") -> None:
        for mine, theirs in zip(self.sums, other.sums):
            mine.merge(theirs)

    def _whitened(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        """For each target, some clusters' scores."""
        return map(np.ascontiguousarray, np.hsplit(sums, self.t))

    def finish(self) -> None:
        if self.meats:
            return
        self.meats, counts = [np.zeros((self.d, self.d), order="F") for _ in range(self.t)], []
        for ways, sums in zip(self.crossings, self.sums):
            sign, n_clusters = 1 if len(ways) % 2 else -1, 0
            for total in self.meats:
                total *= sign
            for piece in sums.drain():
                n_clusters += len(piece.keys)
                for total, scores in zip(self.meats, self._whitened(piece.sums)):
                    routines.add_gram(total, scores)
            for total in self.meats:
                total *= sign
            counts.append(n_clusters)
        self.n_clusters = min(counts)


class CodedClusterMeat(ClusterMeat):
    """For one target and dummies. Each cluster's sum is whitened, and not each row."""

    takes_sparse = True
    scores: ResidualScores

    def update(self, block: Block) -> None:
        block = block.counted()
        slopes = block.weighted(self.scores.residuals(block), 1.0)
        dense, dummies = block.dense() * slopes, block.sparse.scaled(slopes[:, 0])
        for sums, keys in self._keyed(block):
            sums.add(keys, dense, None, dummies)

    def _whitened(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        yield sums @ self.scores.whitener
