"""A Newton pass under fixed effects. Blocks must hold the levels' slots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sketchreg.accumulators.derivatives import Curvature
from sketchreg.accumulators.level_tables import Cells
from sketchreg.accumulators.newton import RowFits
from sketchreg.core.block import Block
from sketchreg.kernels import routines
from sketchreg.kernels.shelf import Shelf

_LEAST_CURVATURE = 1e-100  # A level's weight must not underflow.


@dataclass(frozen=True)
class EffectPredictor:
    """The coefficients are followed by each effect's levels, from its entry in `firsts`."""

    roles: Sequence[str]
    firsts: Sequence[int]  # And lastly their end.

    def __call__(self, block: Block, dense: np.ndarray, x: np.ndarray) -> np.ndarray:
        eta = np.dot(dense, x[: self.firsts[0]])
        for role, first in zip(self.roles, self.firsts):
            eta += x[first:].take(block.keys[role], axis=0)
        return eta


class EffectCurvature(Curvature):
    """`table` has each level's sums of the curvature, of that times each column, and of the slope.
    `cells` has each row's levels and curvature."""

    STATE = (*Curvature.STATE, "table", "cells", "longest")
    LARGEST = ("longest",)
    spills = True

    def __init__(
        self,
        predictor: EffectPredictor,
        kept: np.ndarray,
        divisor: np.ndarray | None,
        shelf_bytes: int,
        folder: str | None,
    ) -> None:
        """With a `divisor`, the columns are those of `WhitenedCurvature`, and so is `longest`."""
        d, *_, end = predictor.firsts
        super().__init__(n_columns := d if divisor is None else len(kept))
        self.predictor, self.kept, self.divisor, self.longest = predictor, kept, divisor, 0.0
        self.table = np.zeros((end - d, n_columns + 2))
        self.cells = Shelf(len(Cells._fields), shelf_bytes, folder)
        self.nbytes += self.table.nbytes + shelf_bytes

    def __del__(self) -> None:
        """A pass that only rejects a step leaves its cells unread."""
        self.cells.close()

    def add(self, rows: RowFits) -> None:
        if self.divisor is not None:
            U = routines.divide_triangle(rows.dense.take(self.kept, axis=1), self.divisor)
            rows, self.longest = (
                rows._replace(dense=U),
                max(self.longest, routines.squared_row_norms(U).max()),
            )
        super().add(rows)
        block, firsts = rows.block, self.predictor.firsts
        weights = rows.w * np.maximum(rows.curvatures, _LEAST_CURVATURE)
        Z = block.scratch.matrix("level sums", len(block), self.table.shape[1])
        Z[:, 0], Z[:, -1] = weights, rows.w * rows.slopes
        np.multiply(rows.dense, weights[:, None], out=Z[:, 1:-1])
        slots = np.array([block.keys[role] for role in self.predictor.roles], np.int32)
        ones, none = np.ones((len(block), 1)), np.empty(0)
        for own, first in zip(slots, firsts):
            routines.scatter_rows(self.table[first - firsts[0] :], own[:, None], ones, Z)
        self.cells.add(*Cells(slots, weights, none, none))
