"""The product that scores rows, in single precision wherever that cannot change the answer."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchreg.core.block import Block, tile_rows
from sketchreg.dense.reduced import Reduced
from sketchreg.dense.single import SINGLE_UNIT
from sketchreg.kernels import routines
from sketchreg.kernels.coded import RowNorms

_LEAST_SINGLE = 1e-30  # Smaller scores lose digits to underflow.


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores a block's rows as the squared norms of A `matrix`."""

    matrix: np.ndarray
    is_triangular: bool
    rank: int
    method: str
    single: np.ndarray | None = None  # `matrix` as float32, if that is to be used.
    top: int = 0  # If set, a row that cannot be among this many largest gets a rough score.
    margin: float = 0.0  # The share of a rough score that another may have, and truly be larger.
    norms: RowNorms | None = None  # Of `matrix`, for rows with dummies.

    def screening(self, reduced: Reduced, top: int) -> "Scorer":
        """Exact for the `top` rows. The bound on the others' rounding is the worst case's."""
        d = reduced.terms.d
        error = (d + 3) * SINGLE_UNIT * math.sqrt(d) * reduced.condition
        if not (error <= 0.1 and _fits_single(reduced)):
            return self
        margin = ((1 - error) / (1 + error)) ** 2 * (1 - 2 * d * SINGLE_UNIT)
        return replace(self, single=self.matrix.astype(np.float32, "C"), top=top, margin=margin)

    def within(self, reduced: Reduced, eps: float) -> "Scorer":
        """For scores that may be off by `eps`, if rounding should take under 1% of that."""
        M = reduced.R / reduced.norms[reduced.kept]
        v = np.random.default_rng(0).standard_normal(reduced.rank)
        for _ in range(6):
            v = (M @ (v / np.linalg.norm(v))) @ M
        error = 8 * SINGLE_UNIT * math.sqrt(np.linalg.norm(v)) * reduced.condition
        is_safe = error <= eps / 100 and _fits_single(reduced)
        return replace(self, single=self.matrix.astype(np.float32, "C")) if is_safe else self

    def __call__(self, block: Block) -> list[np.ndarray]:
        is_worth_it = self.single is not None and block.sparse is None and len(block) > 4 * self.top
        scores = self._rough(block) if is_worth_it else None
        if scores is None:
            scores = self._precise(block)
        elif self.top:
            least = np.partition(scores, -self.top)[-self.top] * self.margin
            unsure = np.flatnonzero((scores >= least) | (least < _LEAST_SINGLE))
            scores[unsure] = self._precise(block.taking(unsure))
        elif len(tiny := np.flatnonzero(scores < _LEAST_SINGLE)):
            scores[tiny] = self._precise(block.taking(tiny))
        return [np.minimum(scores, 1.0)]

    def _precise(self, block: Block) -> np.ndarray:
        if self.norms:
            return self.norms(block.dense(), block.sparse) * block.row_weights()
        scores = np.empty(len(block))
        # A sparse block's product is dense, so it is made a few rows at a time.
        for part, tile in block.tiles(tile_rows(self.matrix.shape[1])):
            if self.is_triangular and block.sparse is None:
                U = routines.multiply_triangle(tile.stacked(power=0), self.matrix)
            else:
                U = tile.design_times(self.matrix)
            scores[part] = routines.squared_row_norms(U)
        return scores if block.weights is None else scores * block.weights

    def _rough(self, block: Block) -> np.ndarray | None:
        """None if something overflows."""
        assert self.single is not None
        W, n = self.single, len(block)
        with np.errstate(all="ignore"):
            A = block.dense_single()
            U = block.scratch.matrix("product", n, W.shape[1], block.order, np.float32)
            if self.is_triangular:
                routines.triangle_product(A, W, U)
            else:
                np.matmul(A, W, out=U)
            scores = routines.squared_row_norms(U).astype(np.float64)
        return scores if np.isfinite(scores).all() else None


def _fits_single(reduced: Reduced) -> bool:
    norms = reduced.norms[reduced.kept]
    return bool(reduced.rank and norms.min() > 1e-12 and norms.max() < 1e18)
