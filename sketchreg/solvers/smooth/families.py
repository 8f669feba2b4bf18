"""Fits a generalised linear model: on the sample, and then on all the rows but separated ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.newton import FittedRows
from sketchreg.core.passes import Passes
from sketchreg.errors import NoFit
from sketchreg.losses.base import Family, make_loss
from sketchreg.losses.counts import NegativeBinomial
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.smooth import separation
from sketchreg.solvers.smooth.certificates import Goal, LocalBound
from sketchreg.solvers.smooth.newton import Descent, Newton, Restart, Rider
from sketchreg.solvers.smooth.penalty import Penalty
from sketchreg.solvers.smooth.problem import SAMPLE_GOAL, Problem, Solved, class_count
from sketchreg.solvers.smooth.row_model import RowModel
from sketchreg.solvers.smooth.separation import Separation, SeparationWatch
from sketchreg.solvers.smooth.statistics import (
    FamilyStatistics,
    NullModel,
    deviance_facts,
    null_if_better,
)
from sketchreg.solvers.smooth.theta import ThetaSearch, warn_no_overdispersion

_WEAK_RIDGE = 0.05  # Keeps a separated sample's fit finite. It is worth about a fifth of a row.
_MOST_SHAPE_STEPS = 60


def check_varies(rows: Passes, loss: Family, target: int) -> None:
    census, terms = rows.census, rows.terms
    is_edge = len(terms.classes) > 2 or loss.edges(census.target_means)[target]
    if terms.intercept and is_edge and not census.target_squares[target] > 0:
        raise NoFit(
            f"Every row is separated, since {terms.targets[target]!r} has the same value in all "
            "of them. Check the target, and any --where."
        )


def fit_family(problem: Problem, sizes: np.ndarray) -> Solved:
    """`sizes` are typical ones of the columns' entries that are not zero."""
    settings, whole, causes = problem.settings, problem.rows, list[str]()
    loss: Family = make_loss(settings.minimised, **settings.loss_options)
    directions = []
    while True:
        check_varies(problem.rows, loss, problem.target)
        found = _fit_or_separate(problem, loss, sizes)
        if isinstance(found, Solved):
            break
        problem, causes = found.rest, causes + found.causes
        directions.append(found.direction)
    n_separated = whole.census.n_rows - problem.rows.census.n_rows
    if causes:
        separation.warn_separated(whole, whole.terms.targets[problem.target], n_separated, causes)
    found.facts["n_separated"] = n_separated
    found.directions.extend(directions)
    return found


def _fit_or_separate(problem: Problem, loss: Family, sizes: np.ndarray) -> Solved | Separation:
    rows, settings, target, model = problem.rows, problem.settings, problem.target, problem.model()
    null = NullModel(rows, loss, target, class_count(rows, settings))
    x = np.zeros(len(model.norms))
    null.settle(problem.sample, FittedRows(loss, model.predictor, x, target), settings)
    x[: rows.terms.intercept] = null.constant
    x = model.moved(x, np.zeros(len(x)))  # Into any constraints.
    shape, restart = None, None if rows.is_held else partial(null_if_better, x)
    if isinstance(loss, NegativeBinomial) and settings.theta is None:
        mean = rows.census.target_means[target]
        shape = ThetaSearch(loss.theta, model.d, mean)
    if not rows.is_held:
        weak = _WEAK_RIDGE * _one_row(problem, loss) * np.repeat(sizes**2, model.width)
        rough = problem.model(Penalty(problem.penalty.ridge + weak, problem.penalty.lasso))
        rough.kept = model.kept
        start, loss = descend(problem, problem.sample, rough, loss, x, SAMPLE_GOAL, shape)
        x = problem.approach(start, model, LocalBound(loss, model, problem.goal()))
        shape = shape and ThetaSearch(shape.theta, model.d, mean)

    is_expected = settings.se in (None, "classic") and not (loss.is_canonical or problem.penalty)
    statistics = FamilyStatistics(
        null, settings, partial(model.sums, True) if is_expected else None
    )
    watch = SeparationWatch(problem)
    riders: list[Rider] = [statistics] if problem.penalty else [statistics, watch]
    descent, loss = descend(problem, rows, model, loss, x, problem.goal(), shape, riders, restart)
    if watch.found:
        return watch.found
    null.settle(rows, fitted := FittedRows(loss, model.predictor, descent.x, target), settings)
    if shape and shape.theta == shape.most:
        warn_no_overdispersion(rows, target, shape.theta)
    solved = Solved(
        problem, loss, model, descent, RowModel(problem.steps, fitted), n_shapes=bool(shape)
    )
    solved.facts.update(family_facts(solved, statistics))
    return solved


def _one_row(problem: Problem, loss: Family) -> float:
    """About the curvature of a row whose target is not zero, but at most its weight."""
    census, j = problem.rows.census, problem.target
    mean = census.target_means[j]
    size = mean + census.target_squares[j] / census.weight / mean if mean > 0 else 1.0
    unit = loss.information(loss.linked(np.array([size])), np.array([size]))[0] if size < 0.5 else 1
    return float(unit * census.weight / problem.settings.n_observations(problem.rows))


def descend(
    problem: Problem,
    rows: Passes,
    model: Any,
    loss: Family,
    x: np.ndarray,
    goal: Goal,
    shape: ThetaSearch | None,
    riders: Sequence[Rider] = (),
    restart: Restart | None = None,
) -> tuple[Descent, Family]:
    """With `shape`, again for each theta, until that too has settled."""
    riders, steps, best = [*riders, *filter(None, [shape])], 0, None
    tolerance = (
        1e-3 if goal.is_rough else min(max(goal.reach / 10, 1e-11), goal.gap**0.5 / 10 or 1e-11)
    )
    for _ in range(_MOST_SHAPE_STEPS):
        newton = Newton(
            rows, problem.target, model, LocalBound(loss, model, goal), problem.settings, riders
        )
        descent = newton.descend(x, None if best else restart)
        descent = replace(descent, steps=(steps := steps + descent.steps))
        if best and descent.stop and not descent.point:
            return replace(best[0], stop=descent.stop, gap=math.inf), best[1]
        if not (shape and descent.point) or descent.stop in (Stop.MAX_PASSES, Stop.STALLED):
            return (replace(descent, gap=math.inf) if shape else descent), loss
        change, move = shape.update(descent.point, descent.x, not goal.is_rough)
        if abs(change) <= tolerance:
            return descent, loss
        if not problem.settings.allows_pass(rows):
            return replace(descent, stop=Stop.MAX_PASSES, gap=math.inf), loss
        best, loss, x = (descent, loss), NegativeBinomial(shape.theta), model.moved(descent.x, move)
    assert best
    return replace(best[0], stop=Stop.STALLED, gap=math.inf), best[1]


def family_facts(solved: Solved, statistics: FamilyStatistics) -> dict[str, Any]:
    """The deviance, and what follows from it."""
    descent, rows, loss = solved.descent, solved.problem.rows, solved.loss
    if descent.objective is None or statistics.saturated is None:
        return {}
    value = max(descent.objective - solved.model.penalty.value(descent.x), 0.0)
    return deviance_facts(rows, loss, value, statistics.null.value, statistics.saturated)
