"""Minimax regression, by exchange: each pass adds the rows that fit worst to those that are held.

The held rows' own optimum is a lower bound, and the pass's largest residual an upper one.
Source: Stiefel, Numer. Math. 1 (1959); Clarkson, J. ACM 42 (1995).
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sketchreg.accumulators.largest import LargestResiduals
from sketchreg.core.passes import Passes
from sketchreg.dense.chebyshev import chebyshev
from sketchreg.dense.factor import UNIT
from sketchreg.solvers.estimate import Estimate, Stop
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.certificates import at_floor
from sketchreg.solvers.smooth.estimates import estimate_of
from sketchreg.solvers.smooth.newton import Descent
from sketchreg.solvers.smooth.penalty import Penalty
from sketchreg.solvers.smooth.problem import Problem
from sketchreg.solvers.smooth.survey import survey

_ROWS_PER_TERM, _LEAST_ROWS_PER_TERM = 200, 4  # That a pass adds.
_COPIES = 24  # Of those rows: in the threads, held from earlier passes, and whitened.
_MOST_PASSES, _MOST_IDLE_PASSES = 200, 8


def exchange(problem: Problem, weight_power: float, eps: float) -> Descent:
    """Minimise the largest residual times its weight to `weight_power`, to within 1 + `eps`."""
    rows, settings, columns, model = (
        problem.rows,
        problem.settings,
        problem.columns,
        problem.model(),
    )
    d, whitener = rows.terms.d, columns.whitener(rows.terms)
    fitting = rows.memory.room() // (_COPIES * 8 * (d + 2))
    size = max(
        min(_ROWS_PER_TERM * (d + 10), fitting, rows.n_stored), _LEAST_ROWS_PER_TERM * (d + 1)
    )
    x = columns.least_squares(rows.terms, problem.target)
    make = partial(LargestResiduals, problem.target, weight_power, size)
    seen = problem.sample.fold(partial(make, x), "largest residuals")
    # At least the weighted sum of squares of residuals that all scale to 1.
    spread = rows.census.weight / columns.extents.least_weight ** (2 * weight_power)
    heaviest = seen.heaviest
    held, lower, upper, idle = seen.value(), 0.0, math.inf, 0
    best, stop = Descent(x, None), Stop.STALLED
    for step in range(1, _MOST_PASSES):
        A, r = held[:, :d], held[:, d] - held[:, :d] @ x
        # Two fits that miss no row by more than some amount lie within a multiple of it.
        change, bound = chebyshev(A @ whitener, r, 4 * math.sqrt(spread))
        change = whitener @ change
        rounding = (
            8 * UNIT * float((np.abs(A) @ (np.abs(x) + np.abs(change)) + np.abs(held[:, d])).max())
        )
        lower = max(lower, bound - rounding)
        if not upper + 2 * rounding <= lower * (1 + eps):
            if not settings.allows_pass(rows):
                stop = Stop.MAX_PASSES
                break
            x = model.moved(x, change)
            seen = rows.fold(partial(make, x), "largest residuals")
            idle = 0 if seen.largest < upper - rounding else idle + 1
            if seen.largest < upper:
                best, upper = Descent(x, None, seen.largest, steps=step), seen.largest
        stored = 8 * UNIT * (np.abs(x) @ np.abs(model.terms.shift[:d]) + abs(model.terms.shift[d]))
        if upper <= 2 * (rounding + stored * heaviest):
            return replace(best, stop=Stop.EXACT_FIT)
        gap = (max(upper - lower, 0.0) + 2 * rounding) / lower if lower > 0 else math.inf
        best = replace(best, gap=gap)
        if not rows.is_held:
            rows.notices.gap(rows.passes, gap)
        if gap <= eps:
            return replace(best, stop=Stop.REACHED)
        if upper - lower <= 4 * rounding + 1e-13 * upper or idle >= _MOST_IDLE_PASSES:
            break
        held = _worst(np.vstack([held, seen.value()]), x, 4 * size)
    return replace(best, stop=stop if stop is Stop.MAX_PASSES else at_floor(best.gap))


def _worst(held: np.ndarray, x: np.ndarray, most: int) -> np.ndarray:
    """Each row once."""
    held = held[np.unique(held[:, -1], return_index=True)[1]]
    sizes = np.abs(held[:, len(x)] - held[:, : len(x)] @ x)
    return held[np.argsort(-sizes, kind="stable")[:most]]


def fit(data: Passes, settings: Settings) -> list[Estimate]:
    """The table of methods' entry."""
    least = _COPIES * 8 * _LEAST_ROWS_PER_TERM * (data.terms.d + 2) ** 2
    data.memory.set_aside(least)
    found, estimates = survey(data, settings, rows_per_term=_ROWS_PER_TERM), []
    for target in range(len(data.terms.targets)):
        none = Penalty.none(data.terms.d)
        problem = Problem(found.rows, found.sample, found.columns, target, none, settings)
        descent = exchange(problem, float(not settings.has_frequencies), problem.goal().gap)
        estimates.append(estimate_of(problem, problem.model(), descent))
    return estimates
