"""The rows that a fit misses by most."""

import numpy as np

from sketchreg.accumulators.reservoir import Smallest
from sketchreg.core.block import Block
from sketchreg.core.state import Stateful


class LargestResiduals(Stateful):
    """Each residual is scaled by its row's weight to `power`, and `heaviest` is the largest such
    factor."""

    STATE = ("worst", "largest", "heaviest")
    takes_sparse = True

    def __init__(self, target: int, power: float, size: int, x: np.ndarray) -> None:
        self.target, self.power, self.x = target, power, x
        self.worst, self.nbytes = Smallest(size, len(x) + 2), Smallest.bytes_for(size, len(x) + 2)
        self.largest = self.heaviest = 0.0

    def update(self, block: Block) -> None:
        if not len(block := block.counted()):
            return
        weights, y = block.row_weights(), block.response()[:, self.target]
        scales = weights**self.power
        sizes = np.abs(y - block.design_times(self.x)) * scales
        self.largest = max(self.largest, float(sizes.max()))
        self.heaviest = max(self.heaviest, float(scales.max()))

        def records(at: np.ndarray) -> np.ndarray:
            A = block.taking(at).stacked(power=0)[:, : len(self.x)]
            rows = np.column_stack([A, y[at]]) * scales[at, None]
            return np.column_stack([rows, block.offset + block.rows[at]])

        # Rows that tie would all be refused together, so their numbers tell them apart.
        self.worst.offer(-sizes * (1 + 1e-13 * (block.rows * 0.618033988749895 % 1)), records)

    def merge(self, other: "LargestResiduals") -> None:
        self.worst.merge(other.worst)
        self.largest = max(self.largest, other.largest)
        self.heaviest = max(self.heaviest, other.heaviest)

    def value(self) -> np.ndarray:
        """The scaled rows of A and of the target, each followed by its number."""
        return self.worst.value()
