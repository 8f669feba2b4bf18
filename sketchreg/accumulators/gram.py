"""The cross products of [A B]."""

import numpy as np

from sketchreg import kernels
from sketchreg.block import Block

# Rows summed in plain arithmetic. `dense.factor.GRAM_ROUNDING` is calibrated for this many.
_RUN_ROWS = 4096


class Gram:
    """Z'Z for the weighted rows Z = [A B], or Z = [A B] U for an upper triangular `whitener` U.

    Runs of rows are added by Kahan's compensated summation, so the rounding error does not grow
    with the number of rows.
    """

    def __init__(self, width: int, whitener: np.ndarray | None = None) -> None:
        self.whitener = whitener
        self.high, self.low, self.recent = (np.zeros((width, width), order="F") for _ in range(3))
        self.recent_rows = 0

    @property
    def nbytes(self) -> int:
        return 3 * self.high.nbytes

    def update(self, block: Block) -> None:
        Z = block.stacked()
        self.add(Z if self.whitener is None else kernels.multiply_triangle(Z, self.whitener))

    def add(self, Z: np.ndarray) -> None:
        while len(Z):
            run, Z = Z[: _RUN_ROWS - self.recent_rows], Z[_RUN_ROWS - self.recent_rows :]
            kernels.add_gram(self.recent, run, overwrite=not self.recent_rows)
            self.recent_rows += len(run)
            if self.recent_rows == _RUN_ROWS:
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

    def value(self) -> np.ndarray:
        """The upper triangle, with zeros below it."""
        self._settle()
        return self.high
