"""Sums for quantile regression.

Each takes a matrix that maps a weighted row of [A B] to its whitened row u, of `rank` entries,
followed by some residuals.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.precise import precise_product
from sketchreg.accumulators.reservoir import Smallest
from sketchreg.core.block import Block, Scratch
from sketchreg.core.randomness import RowRandom
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.coded import CodedMatrix, Layout, RowNorms
from sketchreg.kernels.mixed_rows import MixedRows, Whitened, WhitenedRows, row_lengths

_TILE_ROWS = 1024
WeightedRows = np.ndarray | MixedRows


class Losses(Stateful):
    """The check loss of each residual column, at its own quantile."""

    STATE = ("losses",)
    takes_sparse = True

    def __init__(self, residual_maps: np.ndarray, taus: Sequence[float]) -> None:
        self.maps, self.taus = residual_maps, np.array(taus)
        self.losses = np.zeros(len(taus))

    @property
    def nbytes(self) -> int:
        return 3 * 8 * _TILE_ROWS * len(self.taus)

    def update(self, block: Block) -> None:
        self.add(block.weighted_rows(1.0))

    def add(self, Z: WeightedRows) -> None:
        for j, tau in enumerate(self.taus):
            self.losses[j] += _check_loss(Z @ self.maps[:, j], tau)

    def merge(self, other: "Losses") -> None:
        self.losses += other.losses


@dataclass(frozen=True, eq=False)
class Winsoriser:
    """Pulls outlying targets in to `cap` row lengths from the fit at an origin.

    Within `cap` of the origin those residuals keep their signs, so the loss changes only by a
    constant. Left in, an outlier of 1e20 would round away every other row's part of each sum.
    """

    origin: np.ndarray  # The map to the residuals there.
    cap: float

    def apply(
        self, Z: WeightedRows, lengths: np.ndarray, r: np.ndarray, maps: np.ndarray, tau: float
    ) -> float:
        """Change r, which is Z `maps` for points within half the cap. Gives the constant."""
        rows = np.flatnonzero(np.abs(r[:, 0]) > self.cap / 2 * lengths)
        at_origin, most = Z[rows] @ self.origin, self.cap * lengths[rows]
        is_far = np.abs(at_origin) > most
        rows, near = rows[is_far], np.copysign(most, at_origin)[is_far]
        r[rows] = near[:, None] + Z[rows] @ (maps - self.origin[:, None])
        return _check_loss(at_origin[is_far] - near, tau)


def _check_loss(r: np.ndarray, tau: float) -> float:
    return float(np.sum(r * (tau - (r < 0))))


@dataclass(frozen=True, eq=False)
class BandSpec:
    maps: np.ndarray  # To the residuals at the centre, and at a candidate whose loss is wanted.
    is_precise: bool  # If so, the maps are for unshifted rows, and products are rounded only once.
    winsoriser: Winsoriser
    tau: float
    dither: float  # Each residual is moved by up to half of this, times the row's length.
    keys: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    capacity: int
    threshold: float  # No key above this is wanted.


class Band(Stateful):
    """About one centre: the rows with the smallest keys, and sums over all rows.

    psi is tau - [dithered residual < 0]. A record is u, the residual, the dithered one and ||u||.
    Where rows go by their codes, what u is made from takes its place.
    """

    STATE = ("rows", "gradient", "linear", "dithered_loss", "candidate_loss", "far_loss")

    EXTRA = 3

    def __init__(self, spec: BandSpec, rank: int, width: int) -> None:
        self.spec = spec
        self.rows = Smallest(spec.capacity, width + self.EXTRA, spec.threshold)
        self.gradient = np.zeros(rank)  # The sum of psi u.
        self.linear = 0.0  # The sum of psi r.
        self.dithered_loss = self.candidate_loss = 0.0
        self.far_loss = 0.0  # What winsorising takes out of every loss.

    def residuals(self, block: Block, Z: WeightedRows, lengths: np.ndarray) -> np.ndarray:
        """At the centre. Z is the block's weighted rows."""
        spec = self.spec
        if spec.is_precise:
            Z = replace(block, scratch=Scratch()).unshifted(block.order)
            # A product is precise relative to its columns' largest entries, so weigh them first.
            rest, exponents = np.frexp(np.ones(len(Z)) if block.weights is None else block.weights)
            Z *= np.ldexp(np.sign(rest), exponents)[:, None]
            r = precise_product(Z, spec.maps) * rest[:, None]
            Z *= rest[:, None]
        elif isinstance(Z, np.ndarray):
            r = np.dot(spec.maps.T, Z.T).T
        else:
            r = np.array([Z @ each for each in spec.maps.T]).T
        self.far_loss += spec.winsoriser.apply(Z, lengths, r, spec.maps, spec.tau)
        self.candidate_loss += _check_loss(r[:, 1], spec.tau)
        return r[:, 0]

    def add(
        self, U: Whitened, lengths: np.ndarray, r: np.ndarray, jitter: np.ndarray, u: np.ndarray
    ) -> None:
        dithered = r + self.spec.dither * jitter
        psi = self.spec.tau - (dithered < 0)
        self.gradient += psi @ U
        self.linear += float(np.sum(psi * r))
        self.dithered_loss += float(np.sum(psi * dithered))

        def records(at: np.ndarray) -> np.ndarray:
            if isinstance(U, np.ndarray):
                return np.column_stack([U[at], r[at], dithered[at], lengths[at]])
            return np.array([*U.packed(at), r[at], dithered[at], lengths[at]]).T

        self.rows.offer(self.spec.keys(dithered, lengths, u), records)

    def held(self, whitener: np.ndarray, layout: Layout) -> tuple[Whitened, np.ndarray]:
        """The rows u, and below each other their residuals, the dithered ones and their lengths."""
        U, rest = np.hsplit(self.rows.value(), [-self.EXTRA])
        rest = rest.T.copy()
        return WhitenedRows.unpacked(U, layout, whitener, rest[-1]) if layout else U, rest

    def merge(self, other: "Band") -> None:
        self.rows.merge(other.rows)
        self.gradient += other.gradient
        self.linear += other.linear
        self.dithered_loss += other.dithered_loss
        self.candidate_loss += other.candidate_loss
        self.far_loss += other.far_loss


class Bands(Stateful):
    """A band for each of several fits, and the losses at some other points."""

    STATE = ("bands", "losses", "longest")

    def __init__(
        self,
        whitener: np.ndarray,
        specs: Sequence[BandSpec],
        losses: Callable[[], Losses],
        random: RowRandom,
        round_: int,
        norms: RowNorms | None,
        layout: Layout,
    ) -> None:
        """With `norms` and a `layout`, rows go by their codes."""
        self.whitener, self.norms, self.takes_sparse = whitener, norms, norms is not None
        rank = width = whitener.shape[1]
        if norms:
            width = 1 + len(norms.T) - sum(n for n, _ in layout) + CodedMatrix.packed_width(layout)
        self.dither, self.draw = random.branch("dither"), random.branch(f"round {round_}")
        self.bands = [Band(spec, rank, width) for spec in specs]
        self.losses = losses()
        self.longest = 0.0

    @property
    def nbytes(self) -> int:
        return sum(Smallest.bytes_for(b.spec.capacity, b.rows.records.shape[1]) for b in self.bands)

    def _rows(self, block: Block) -> tuple[WeightedRows, Whitened]:
        if self.norms is None:
            Z, rank = block.stacked(power=1.0), self.whitener.shape[1]
            return Z, np.dot(Z, self.whitener, out=block.scratch.matrix("U", len(Z), rank))
        rows = MixedRows(block.dense(), block.sparse, block.response(), block.weights)
        lengths = np.sqrt(self.norms(rows.left, rows.sparse)) * block.row_weights()
        return rows, WhitenedRows(rows.left, rows.sparse, rows.scale, self.whitener, lengths)

    def update(self, block: Block) -> None:
        Z, U = self._rows(block)
        lengths = row_lengths(U)
        self.longest = max(self.longest, float(lengths.max()))
        jitter = lengths * (self.dither.uniform(block.stream, block.rows) - 0.5)
        uniforms = self.draw.uniform(block.stream, block.rows)
        for band in self.bands:
            band.add(U, lengths, band.residuals(block, Z, lengths), jitter, uniforms)
        self.losses.add(Z)

    def merge(self, other: "Bands") -> None:
        for mine, theirs in zip(self.bands, other.bands):
            mine.merge(theirs)
        self.losses.merge(other.losses)
        self.longest = max(self.longest, other.longest)


class Cuts(Stateful):
    """At each query point z, the sums of psi [u r] for psi = tau - [r - u'z < 0].

    They give a plane, sum(psi r) - sum(psi u)'z, that touches the loss at z and is nowhere above.
    That loss is less the constant `far_loss`, since r is cut back to `cap` row lengths.
    """

    STATE = ("sums", "far_loss")

    def __init__(self, maps: np.ndarray, tau: float, queries: np.ndarray, cap: float) -> None:
        self.maps, self.tau, self.cap, self.far_loss = maps, tau, cap, 0.0
        self.queries = np.vstack([-queries.T, np.ones(len(queries))])
        self.sums = np.zeros(self.queries.shape[::-1])

    @property
    def nbytes(self) -> int:
        return 3 * 8 * _TILE_ROWS * len(self.sums) + 3 * self.sums.nbytes

    def update(self, block: Block) -> None:
        M = block.times(self.maps, 1.0)
        most = self.cap * np.sqrt(routines.squared_row_norms(M[:, :-1]))
        near = np.clip(M[:, -1], -most, most)
        self.far_loss += _check_loss(M[:, -1] - near, self.tau)
        M[:, -1] = near
        for start in range(0, len(M), _TILE_ROWS):
            tile = M[start : start + _TILE_ROWS]
            psi = np.dot(tile, self.queries)
            np.subtract(self.tau, psi < 0, out=psi)
            self.sums += np.dot(psi.T, tile)

    def merge(self, other: "Cuts") -> None:
        self.far_loss += other.far_loss
        self.sums += other.sums


class Densities(Stateful):
    """U'U, and for each residual column, U' diag(Gaussian kernel of the residual) U."""

    STATE = ("sums",)

    def __init__(self, whitener: np.ndarray, residual_maps: np.ndarray, widths: np.ndarray) -> None:
        self.whitener, self.maps, self.widths = whitener, residual_maps, widths
        self.sums = np.zeros((1 + len(widths), *(whitener.shape[1],) * 2))

    @property
    def nbytes(self) -> int:
        return 2 * self.sums.nbytes

    def update(self, block: Block) -> None:
        Z = block.stacked(power=1.0)
        U = np.dot(Z, self.whitener)
        self.sums[0] += np.dot(U.T, U)
        for j, width in enumerate(self.widths):
            scaled = np.clip(np.dot(Z, self.maps[:, j]) / width, -50, 50)
            V = U * np.exp(-0.25 * scaled**2)[:, None]
            self.sums[1 + j] += np.dot(V.T, V) / (width * math.sqrt(2 * math.pi))

    def merge(self, other: "Densities") -> None:
        self.sums += other.sums

    def value(self) -> list[np.ndarray]:
        return list(self.sums)


class CodedDensities(Stateful):
    """The same for rows with dummies, which are whitened once they have been summed."""

    STATE = ("grams",)
    takes_sparse = True

    def __init__(self, whitener: np.ndarray, residual_maps: np.ndarray, widths: np.ndarray) -> None:
        self.whitener, self.maps, self.widths = whitener, residual_maps, widths
        self.grams = [Gram(len(whitener), None, 1.0) for _ in range(1 + len(widths))]
        self.nbytes = sum(gram.nbytes for gram in self.grams)

    def update(self, block: Block) -> None:
        self.grams[0].update(block)
        for gram, r, width in zip(self.grams[1:], block.times(self.maps, 1.0).T, self.widths):
            roots = np.exp(-0.25 * np.clip(r / width, -50, 50) ** 2)
            gram.update(replace(block, weights=roots * block.row_weights()))

    def merge(self, other: "CodedDensities") -> None:
        for mine, theirs in zip(self.grams, other.grams):
            mine.merge(theirs)

    def value(self) -> list[np.ndarray]:
        uppers, T = (gram.value() for gram in self.grams), self.whitener
        scales = [1.0, *(self.widths * math.sqrt(2 * math.pi))]
        return [T.T @ routines.symmetric(G) @ T / scale for G, scale in zip(uppers, scales)]
