"""Leverage-score sampling: a small weighted set of rows that stands in for the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sketchreg.accumulators.qr import StreamingQR
from sketchreg.accumulators.reservoir import PrioritySample, RowSample
from sketchreg.core.block import Block
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.factor import UNIT, Factor, column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.kernels import routines
from sketchreg.solvers.parts.embedding import (
    Embedding,
    SketchPlan,
    embed,
    plan_sketch,
    reserve_sketch,
)
from sketchreg.solvers.settings import APPROXIMATE_EPS, Settings
from sketchreg.solvers.squares.sketched import rows_for_eps
from sketchreg.solvers.squares.solution import Solution, Stop

_PROJECTION = 32  # Scores within about 25% are plenty for sampling.


@dataclass(frozen=True, eq=False)
class Importance:
    """Scores a row by its squared length under `projection`, and gives every row some chance."""

    projection: np.ndarray
    floor: float
    power: float = 0.5

    def __call__(self, block: Block) -> np.ndarray:
        scores = routines.squared_row_norms(block.times(self.projection, self.power))
        return scores + self.floor * (1.0 if block.weights is None else block.weights > 0)


def importance(data: Passes, reduced: Reduced, X: np.ndarray | None, seed: int) -> Importance:
    """A row's share of the leverage, plus its share of the squared residual at X, if given."""
    d, t = data.terms.d, len(data.terms.targets)
    directions = np.eye(reduced.rank)
    if reduced.rank > 2 * _PROJECTION:
        random = RowRandom(seed, "projection").generator()
        directions = random.standard_normal((reduced.rank, _PROJECTION)) / math.sqrt(_PROJECTION)
    leverage = reduced.lift(directions) / math.sqrt(max(reduced.rank, 1))
    projection = np.vstack([leverage, np.zeros((t, leverage.shape[1]))])
    if X is not None:
        residual = np.vstack([-X, np.eye(t)])
        # The residual of an exact fit is rounding, and must not steer the sample.
        size = np.maximum(column_norms(reduced.factor.R @ residual), 1e4 * UNIT * reduced.norms[d:])
        projection = np.hstack(
            [projection, residual / (np.where(size > 0, size, 1) * math.sqrt(t))]
        )
    return Importance(projection, 0.01 / data.census.n_rows)


def every_row_alike(block: Block) -> np.ndarray:
    return np.ones(len(block)) if block.weights is None else (block.weights > 0) * 1.0


def draw_by(
    data: Passes, score: Callable[[Block], np.ndarray], size: int, random: RowRandom
) -> RowSample:
    """One pass that draws `size` rows in proportion to their scores."""
    n_values = data.terms.width - data.terms.intercept
    return data.fold(partial(PrioritySample, size, n_values, score, random), "sampling").value()


def draw(data: Passes, size: int, settings: Settings) -> tuple[Embedding, RowSample]:
    """One pass for a sketch that scores the rows, and one to draw `size` of them."""
    size, width = min(size, data.n_stored), data.terms.width
    plan = plan_sketch(data, settings, max(12 * data.terms.d, 1000))
    later = PrioritySample.bytes_for(size, width) + 8 * size * (width + 8)
    reserve_sketch(data, plan, f"A sample of {count(size, 'row')}", later)
    embedding = embed(data, plan, settings.leaving_passes(1))
    score = importance(data, embedding.reduced, embedding.X, settings.seed)
    return embedding, draw_by(data, score, size, RowRandom(settings.seed, "sample"))


def sample_rows_for_eps(d: int, eps: float) -> int:
    """The second term, a coupon collector's, makes the sample span every direction."""
    return rows_for_eps(d, eps) + math.ceil(6 * d * math.log(d + 1))


def solve_sample(data: Passes, settings: Settings) -> Solution:
    """Solve on rows drawn by leverage, each scaled by 1 / sqrt(its probability).

    Cost: two passes; O(d^2 / eps + d^2 log d) memory.
    Source: Drineas, Mahoney and Muthukrishnan, SODA 2006. We add the residual to the score.
    """
    terms = data.terms
    size = sample_rows_for_eps(terms.d, settings.eps or APPROXIMATE_EPS)
    if size >= data.n_stored:
        data.notices.note(f"A sample of {count(size, 'row')} would hold all the data.")
        plan = SketchPlan("sparse-sign", None)
        reserve_sketch(data, plan)
        embedding = embed(data, plan, settings)
        return Solution("sample", embedding.reduced, embedding.X, stop=Stop.PLANNED)

    embedding, drawn = draw(data, size, settings)
    data.notices.note(f"Solving on a sample of {count(len(drawn.rows), 'row')}.")
    qr = StreamingQR(terms.width)
    for block in drawn.blocks(terms):
        qr.update(block)
    reduced = Reduced(Factor(qr.value()), terms)
    stop = Stop.PLANNED if embedding.confirmed else Stop.MAX_PASSES
    if reduced.rank < embedding.reduced.rank:
        stop = Stop.TOO_SMALL
    return Solution("sample", reduced, reduced.solve(), stop=stop)
