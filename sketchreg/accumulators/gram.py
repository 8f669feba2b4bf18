"""The cross products of [A B]."""

import math

import numpy as np

from sketchreg.core.block import RUN_ROWS, Block
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.blas import linalg

_HAS_EXTENDED = np.finfo(np.longdouble).eps < 1e-18
_PRODUCT_ENTRIES = 3e5  # Of one sparse product, so that it stays within a block's memory.


class Gram(Stateful):
    """Z'Z for the weighted rows Z = [A B], or Z = [A B] R^-1 for an upper triangular `divisor` R.

    Runs of rows are added by Kahan's compensated summation, so the rounding error does not grow
    with the number of rows.
    """

    STATE = ("high", "low", "recent", "recent_rows")

    takes_sparse = True

    def __init__(self, width: int, divisor: np.ndarray | None = None, power: float = 0.5) -> None:
        if divisor is not None:
            linalg()
        self.divisor, self.power = divisor, power
        self.high, self.low, self.recent = (np.zeros((width, width), order="F") for _ in range(3))
        self.recent_rows = 0

    @property
    def nbytes(self) -> int:
        return 3 * self.high.nbytes

    def update(self, block: Block) -> None:
        if block.sparse is None:
            self._update_dense(block)
            return
        width = block.terms.width
        # A row costs the square of its values, so even a few full ones must go the dense way.
        costs = (width - block.sparse.shape[1] + np.diff(block.sparse.indptr)) ** 2.0
        is_light = costs <= min(_PRODUCT_ENTRIES, (width / 4) ** 2)
        mean = float(costs[is_light].mean()) if is_light.any() else math.inf
        heavy = block
        if self.divisor is None and is_very_sparse(math.sqrt(mean), width):
            light = block if is_light.all() else block.taking(np.flatnonzero(is_light))
            for _, tile in light.tiles(max(64, int(_PRODUCT_ENTRIES / mean))):
                self._update_sparse(tile)
            if is_light.all():
                return
            heavy = block.taking(np.flatnonzero(~is_light))
        for _, tile in heavy.tiles():
            self._update_dense(tile)

    def _update_sparse(self, block: Block) -> None:
        """A sparse product sums in one long chain, so it is done in extended precision."""
        from scipy.sparse import csr_array, hstack, triu

        parts = [csr_array(block.dense()), block.sparse, csr_array(block.response())]
        Z = hstack(parts, "csr", np.longdouble)
        if block.weights is not None:
            Z.data *= np.repeat(block.weights**self.power, np.diff(Z.indptr))
        product = triu(Z.T @ Z, format="coo")
        at = product.row, product.col
        total = product.data + self.high[at] + self.low[at]
        self.high[at] = total
        self.low[at] = total - self.high[at]

    def _update_dense(self, block: Block) -> None:
        if block.is_plain and self.divisor is None and block.targets.shape[1] <= 1:
            self.add(block.features, block.targets)  # Spares the copy that stacking makes.
            return
        Z = block.stacked(power=self.power)
        self.add(Z if self.divisor is None else routines.divide_triangle(Z, self.divisor))

    def add(self, Z: np.ndarray, last: np.ndarray | None = None) -> None:
        """Take in the rows of Z, whose last column may be given apart."""
        start, d = 0, Z.shape[1]
        while start < len(Z):
            run = slice(start, start + RUN_ROWS - self.recent_rows)
            is_first = not self.recent_rows
            routines.add_gram(self.recent[:d, :d], Z[run], overwrite=is_first)
            if last is not None and last.size:
                b = last[run]
                column = np.append(*(routines.short_sums(b, each, 128) for each in (Z[run], b)))
                self.recent[:, d] = column if is_first else self.recent[:, d] + column
            self.recent_rows += len(Z[run])
            start = run.stop
            if self.recent_rows == RUN_ROWS:
                self._settle()

    def _settle(self) -> None:
        if self.recent_rows:
            self._add_compensated(self.recent)
            self.recent_rows = 0

    def _add_compensated(self, term: np.ndarray) -> None:
        self.low += term
        total = np.add(self.high, self.low, out=self.recent)
        self.high -= total
        self.low += self.high
        self.high, self.recent = total, self.high

    def merge(self, other: "Gram") -> None:
        self._settle()
        other._settle()
        self.low += other.low
        self._add_compensated(other.high)

    def so_far(self) -> np.ndarray:
        """A copy of the upper triangle, to ordinary accuracy."""
        return self.high + self.recent if self.recent_rows else self.high.copy()

    def value(self) -> np.ndarray:
        """In its upper triangle."""
        self._settle()
        return self.high


def is_very_sparse(row_values: float, width: int) -> bool:
    """Whether sparse cross products beat dense ones, which run some 400 times faster a term."""
    return bool(_HAS_EXTENDED) and 20 * row_values < width
