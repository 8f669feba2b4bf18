"""Leverage-score sampling: a small weighted set of rows that stands in for the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sketchreg.accumulators.reservoir import PrioritySample, RowSample
from sketchreg.core.block import Block
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.factor import UNIT, column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.kernels import routines
from sketchreg.solvers.parts.embedding import Embedding, embed, plan_sketch, reserve_sketch
from sketchreg.solvers.settings import Settings

_PROJECTION = 32  # Scores within about 25% are plenty for sampling.


@dataclass(frozen=True, eq=False)
class Importance:
    """Scores a row by its squared length under `projection`, and gives every row some chance."""

    projection: np.ndarray
    floor: float
    power: float = 0.5

    @property
    def width(self) -> int:
        return self.projection.shape[1]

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
        scale = np.where(size > 0, size, 1) * math.sqrt(t)
        projection = np.hstack([projection, residual / scale])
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
