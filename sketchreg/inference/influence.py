"""How much each row pulls on a least-squares fit."""

from dataclasses import dataclass

import numpy as np

from sketchreg.accumulators.sandwich import LEVERAGE_ONE, ResidualScores
from sketchreg.core.block import Block
from sketchreg.core.passes import Passes
from sketchreg.kernels import routines
from sketchreg.kernels.coded import RowNorms
from sketchreg.solvers.leverage.scores import warn_dependent
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.direct import solve_gram, solve_qr
from sketchreg.solvers.squares.estimates import residual_scores


@dataclass(frozen=True, eq=False)
class Influence:
    """Gives leverage, residual, externally studentized residual and Cook's distance."""

    scores: ResidualScores
    variance: float  # NaN for an exact fit, where ratios to it mean nothing.
    df: int
    rank: int
    norms: RowNorms | None  # For rows with dummies.
    method: str = "exact"

    def __call__(self, block: Block) -> list[np.ndarray]:
        (h, r), w = np.empty((2, len(block))), block.row_weights()
        if self.norms:
            h, r = self.norms(block.dense(), block.sparse, w), self.scores.residuals(block)[:, 0]
        else:
            for part, tile in block.tiles():
                U, residuals = self.scores(tile)
                h[part], r[part] = routines.squared_row_norms(U), residuals[:, 0]
        h = np.minimum(
            w * (h if block.absorbed_leverage is None else h + block.absorbed_leverage), 1.0
        )
        spare = np.where(h > LEVERAGE_ONE, np.nan, 1 - h)
        squared = w * r**2 / (self.variance * spare)
        with np.errstate(divide="ignore", invalid="ignore"):
            left_out = np.sqrt(squared * (self.df - 1) / np.maximum(self.df - squared, 0))
            left_out *= np.sign(r)
        return [h, r, left_out, squared * h / (max(self.rank, 1) * spare)]


def for_every_row(block: Block, rest: Block, values: list[np.ndarray]) -> list[np.ndarray]:
    """From the leverage and any other measures of `rest`. The block's other rows get NaN, but a
    leverage of zero if they have no weight."""
    spread = np.full((len(values), len(block)), np.nan)
    spread[0, block.row_weights() == 0] = 0.0
    spread[:, np.searchsorted(block.rows, rest.rows)] = values
    return list(spread)


def make_influence(data: Passes, absorbed_rank: int = 0) -> Influence:
    solution = (solve_qr if absorbed_rank else solve_gram)(data, Settings())
    reduced, n_rows = solution.reduced, data.census.n_rows
    warn_dependent(data, reduced)
    assert solution.residual is not None
    rank = reduced.rank + absorbed_rank
    df = n_rows - rank
    is_exact = df < 1 or solution.is_exact(n_rows)[0]
    variance = np.nan if is_exact else float(solution.residual[0] ** 2 / df)
    scores = residual_scores(solution)
    norms = RowNorms(np.ascontiguousarray(scores.whitener)) if data.terms.is_coded else None
    return Influence(scores, variance, df, rank, norms)
