"""The fixed effects' part of each row's leverage.

The main effect's is the row's share of its level's weight. That of the rest is a diagonal entry of
the projection P onto their dummies, once the main effect is taken out of those. With few levels it
is exact. Otherwise, for random signs q, (P q)^2 estimates it and the square of q's residual
estimates what all the effects leave, so their ratio shares out what the main effect leaves.
Source: Kline, Saggio and Solvsten, Econometrica 88 (2020), who estimate the main part too.
"""

from dataclasses import dataclass

import numpy as np

from sketchreg.core.block import Block, tile_rows
from sketchreg.core.randomness import RowRandom, scrambled
from sketchreg.core.slices import slices
from sketchreg.kernels.routines import squared_row_norms


def signs(words: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Columns `start` to `stop` of the rows' signs. Both are multiples of eight."""
    salts = scrambled(np.arange(start // 64 + 1, (stop - 1) // 64 + 2, dtype=np.uint64))
    octets = scrambled(words[:, None] + salts).view(np.uint8)
    first = start % 64 // 8
    bits = np.unpackbits(octets[:, first : first + (stop - start) // 8], axis=1)
    return 1 - 2 * bits.view(np.int8)


@dataclass(frozen=True, eq=False)
class EffectLeverage:
    """A row's entries of P q are the sum of its levels' rows in `tables`."""

    main: int
    rank: int  # Of all the dummies. With projections and three effects, it may be less.
    tables: list[np.ndarray]
    means: np.ndarray | None = None  # Of the signs in each main level. None if it is exact.
    random: RowRandom | None = None

    def __call__(self, block: Block, slots: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
        """For a weight of 1. `weights` are those of the rows' main levels."""
        found, step = 1 / weights, tile_rows(self.tables[0].shape[1])
        for part in slices(len(block), step):
            rows = (table.take(each[part], axis=0) for table, each in zip(self.tables, slots))
            projected = sum(rows, next(rows))
            own = squared_row_norms(projected)
            if self.means is not None and self.random:
                w = block.row_weights()[part]
                w = np.where(w > 0, w, 1.0)
                words = self.random.words(block.stream, block.rows[part], 1)[:, 0]
                projected += self.means.take(slots[self.main][part], axis=0)
                projected *= np.sqrt(w, dtype=np.float32)[:, None]
                projected -= signs(words, 0, projected.shape[1])
                total = w * own + squared_row_norms(projected)
                own = own / np.maximum(total, 1e-30) * np.maximum(1 - w * found[part], 0)
            found[part] += own
        return found
