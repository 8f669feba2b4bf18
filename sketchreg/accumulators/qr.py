"""The triangular factor of [A B], by Householder reflections."""

import numpy as np

from sketchreg import kernels
from sketchreg.blas import linalg
from sketchreg.block import Block
from sketchreg.state import Stateful

_TILE_ROWS = 2048
_FAN_IN = 8
_LEVELS = 5
QR_COPIES = _LEVELS + 1


class StreamingQR(Stateful):
    """R with R'R = [A B]'[A B].

    One long chain of updates loses about two digits over a thousand tiles. So a factor takes in
    only a few tiles, and factors are merged up a tree like the digits of a counter.
    """

    STATE = ("factors", "counts")

    def __init__(self, width: int, power: float = 0.5) -> None:
        linalg()
        self.width, self.power = width, power
        self.factors: list[np.ndarray | None] = [None] * _LEVELS
        self.counts = [0] * _LEVELS

    @property
    def nbytes(self) -> int:
        return QR_COPIES * 8 * self.width**2

    def update(self, block: Block) -> None:
        self.add(block.stacked("F", self.power))

    def add(self, Z: np.ndarray) -> None:
        """Take in the rows of Z, which may be overwritten if it is column-major."""
        for start in range(0, len(Z), _TILE_ROWS):
            R = self.factors[0]
            if R is None:
                R = self.factors[0] = np.zeros((self.width, self.width), order="F")
            kernels.fold_rows(R, Z[start : start + _TILE_ROWS])
            self._count(0)

    def _count(self, level: int) -> None:
        self.counts[level] += 1
        if self.counts[level] == _FAN_IN and level + 1 < _LEVELS:
            R, self.factors[level], self.counts[level] = self.factors[level], None, 0
            self._push(R, level + 1)

    def _push(self, R: np.ndarray | None, level: int) -> None:
        if R is not None:
            self.factors[level] = _joined(self.factors[level], R)
            self._count(level)

    def merge(self, other: "StreamingQR") -> None:
        self._push(other.value(), 1)

    def value(self) -> np.ndarray:
        """R. Leaves the accumulator empty."""
        total = None
        for level, R in enumerate(self.factors):
            if R is not None:
                total = _joined(total, R)
            self.factors[level], self.counts[level] = None, 0
        return np.zeros((self.width, self.width), order="F") if total is None else total


def _joined(first: np.ndarray | None, second: np.ndarray) -> np.ndarray:
    if first is None:
        return second
    kernels.fold_rows(first, second, triangular=True)
    return first
