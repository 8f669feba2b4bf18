"""The fitted values and residuals that `--plot` draws."""

from dataclasses import dataclass, replace

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.core.terms import Terms
from sketchreg.core.view import View
from sketchreg.output.plots import SCATTER_ROWS
from sketchreg.results import Fit
from sketchreg.solvers.parts.sampling import draw_by, every_row_alike
from sketchreg.solvers.smooth.row_model import RowModel


@dataclass(frozen=True, eq=False)
class _LinearResiduals:
    """As `RowModel.residuals`, for a loss of the residual. `coef` is the user's."""

    coef: np.ndarray
    target: int

    def __call__(self, block: Block) -> Block:
        fitted = block.design_times(block.terms.directions_from_user(self.coef[:, None]))
        return replace(
            block, features=fitted, targets=block.targets[:, [self.target]] - fitted, sparse=None
        )


def draw_residuals(
    data: Passes, fit: Fit, family: RowModel | None
) -> tuple[np.ndarray, np.ndarray]:
    """One pass for those of some rows, drawn uniformly."""
    terms = data.terms
    coef = -terms.residual_map(fit.coef, fit.target)[: terms.d]
    step = family.residuals if family else _LinearResiduals(coef, terms.targets.index(fit.target))
    view = View(data, step, terms=Terms(("fitted",), ("residual",), False, np.zeros(2)))
    values = draw_by(view, every_row_alike, SCATTER_ROWS, RowRandom(fit.seed, "plot")).values
    return values[:, 0], values[:, 1]
