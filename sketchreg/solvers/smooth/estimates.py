"""From the end of a descent to estimates, with the sandwiches for their errors."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchreg.accumulators.derivatives import by_class, dense_tiles
from sketchreg.accumulators.newton import FittedRows
from sketchreg.core.block import Block
from sketchreg.core.option_values import LEAST_POWER_FOR_ERRORS
from sketchreg.core.passes import Passes
from sketchreg.core.view import View
from sketchreg.dense.factor import column_norms
from sketchreg.losses.base import Family
from sketchreg.losses.robust import Huber, Power
from sketchreg.results import Uncertainty
from sketchreg.solvers.estimate import Estimate, Sandwich, Stop
from sketchreg.solvers.parts.collinear import review_dependent
from sketchreg.solvers.smooth.certificates import DEFAULT_GAP
from sketchreg.solvers.smooth.model import LinearModel
from sketchreg.solvers.smooth.newton import Descent
from sketchreg.solvers.smooth.problem import Problem, Solved
from sketchreg.solvers.smooth.separation import DropSeparated


@dataclass(frozen=True, eq=False)
class SmoothScores:
    """Implements `Scores`. A row's curvature goes with u, whose length then gives its leverage."""

    fitted: FittedRows
    bread: np.ndarray
    t = 1

    @property
    def d(self) -> int:
        return self.bread.shape[1]

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):  # Only a row of weight zero can overflow.
            rows = self.fitted(block)
        slopes, curvatures = (np.nan_to_num(each) for each in (rows.slopes, rows.curvatures))
        slopes[rows.w == 0] = curvatures[rows.w == 0] = 0.0
        if rows.eta.ndim == 2:
            U = np.empty((len(block), self.d))
            for part, A in dense_tiles(rows, len(self.bread)):
                U[part] = by_class(A, slopes[part]) @ self.bread
            return U, np.ones((len(block), 1))
        roots = np.sqrt(np.maximum(curvatures, 1e-200))[:, None]
        return rows.change(self.bread) * roots, slopes[:, None] / roots


def _in_user_terms(problem: Problem, model: LinearModel, V: np.ndarray) -> np.ndarray:
    """Coefficients, or their changes, with the rule for dependent columns. V is terms by classes
    by anything."""
    reduced, rule, columns = problem.columns.reduced, problem.settings.collinear, problem.columns
    if problem.penalty or not model.d:
        return V
    is_cut = any(isinstance(step, DropSeparated) for step in problem.steps)
    null = review_dependent(problem.rows, reduced, "drop" if is_cut else rule)
    if null is None:
        V[reduced.dropped] = np.nan
    else:
        V -= (null.user @ null.amounts(V.reshape(model.d, -1))).reshape(V.shape)
    V[np.unravel_index(np.array(columns.lost, int), V.shape[:2])] = np.nan
    return V


def _user_breads(model: LinearModel, bread: np.ndarray) -> np.ndarray:
    """Terms by classes by the bread's columns. Any fixed effects are left out."""
    shape = model.d, model.width, bread.shape[1]
    own = bread[: len(model.norms)].reshape(model.d, model.width * bread.shape[1])
    return model.terms.directions_to_user(own).reshape(shape)


def estimate_of(
    problem: Problem, model: LinearModel, descent: Descent, column: int = 0
) -> Estimate:
    """What every loss gives. `column` is a class."""
    coefs = model.to_user(descent.x[: len(model.norms)])
    if model.width > 1 and model.terms.intercept:
        # Under a penalty, the base's was zero only if shifted.
        coefs[0] -= coefs[0, 0]
    coef = _in_user_terms(problem, model, coefs)[:, column]
    assert descent.stop
    reduced, settings = problem.columns.reduced, problem.settings
    estimate = Estimate(problem.target, coef, descent.stop, descent.objective, factor=reduced)
    estimate.iterations = descent.steps
    if not settings.restrictions:
        estimate.df_resid = settings.residual_freedom(problem.rows, len(model.kept))
    if descent.stop is Stop.EXACT_FIT:
        return estimate
    if descent.gap < math.inf:
        estimate.gap, estimate.gap_kind = float(descent.gap), "certified"
    if descent.gap > DEFAULT_GAP:
        estimate.uncertainty = _uncertainty(problem, model, descent, column)
    return estimate


def _uncertainty(
    problem: Problem, model: LinearModel, descent: Descent, column: int
) -> Uncertainty:
    """From the curvature at the last pass, or else that of least squares."""
    gap, objective = min(descent.gap, 1.0), descent.objective or 1.0
    if descent.bread is None:
        spread = problem.columns.reduced.coefficient_spread() * math.sqrt(
            problem.rows.census.weight
        )
        return Uncertainty(spread * objective * gap, gap)
    spread = column_norms(_user_breads(model, descent.bread)[:, column].T)
    spread = np.nan_to_num(spread * math.sqrt(2 * gap * objective), nan=1e300, posinf=1e300)
    return Uncertainty(spread, gap)


def estimates_of(data: Passes, solved: Solved) -> list[Estimate]:
    """One, or one for each class."""
    problem, model, loss, descent = solved.problem, solved.model, solved.loss, solved.descent
    found = [estimate_of(problem, model, descent, k) for k in range(model.width)]
    facts = loss.describe() | solved.facts | _criteria(solved, found[0].df_resid)
    classes, rows = problem.rows.terms.classes, _rows_for_errors(data, problem)
    for k, estimate in enumerate(found):
        estimate.rows, estimate.facts = rows, facts | {"classes": list(classes) or None}
        estimate.row_model = solved.row_model
        if solved.directions:
            estimate.facts["separating_directions"] = np.array(solved.directions)[:, :, k]
        _set_objective(estimate, solved)
        if model.predictor.n_classes:
            estimate.facts["outcome"] = estimate.variant = classes[k]
        if facts.get("null_deviance"):
            estimate.r_squared = 1 - facts["deviance"] / facts["null_deviance"]
    if (parts := _sandwich_parts(solved, found[0].df_resid, facts)) is not None:
        bread, sigma = parts
        scores = SmoothScores(replace(solved.row_model.fitted, prepare=None), bread)
        breads = _in_user_terms(problem, model, _user_breads(model, bread))
        is_normal = problem.settings.minimised.uses_z
        for k in range(bool(model.predictor.n_classes), model.width):  # The base class has none.
            found[k].sandwich = Sandwich(breads[:, k], sigma, scores=scores, is_normal=is_normal)
    return found


def _rows_for_errors(data: Passes, problem: Problem) -> Passes:
    """The data themselves, since rows that are held have no keys."""
    if not (problem.rows.is_held and problem.steps):
        return data if problem.rows.is_held else problem.rows
    return View(data, *problem.steps, terms=problem.rows.terms, census=problem.rows.census)


def _set_objective(estimate: Estimate, solved: Solved) -> None:
    """Without a penalty it is the deviance, or the norm."""
    if estimate.objective is not None:
        is_penalised, gap = solved.problem.settings.restrictions.is_penalised, estimate.gap or 0.0
        estimate.objective, gap = solved.loss.reported(estimate.objective, gap, is_penalised)
        estimate.gap = estimate.gap and gap


def _criteria(solved: Solved, df: int | None) -> dict[str, Any]:
    """A family's dispersion and AIC."""
    point, settings = solved.descent.point, solved.problem.settings
    if not isinstance(solved.loss, Family) or point is None:
        return {}
    found: dict[str, Any] = {"dispersion": 1.0} if settings.minimised.uses_z else {}
    if not found and df is not None and df >= 1:
        found["dispersion"] = point.sums["pearson"].value / df
    if df is not None and (likelihood := solved.facts.get("log_likelihood")) is not None:
        n_free = settings.n_observations(solved.problem.rows) - df + solved.n_shapes
        found["aic"] = 2 * (n_free + (not settings.minimised.uses_z) - likelihood)
    return found


def _sandwich_parts(
    solved: Solved, df: int | None, facts: dict[str, Any]
) -> tuple[np.ndarray, float] | None:
    """The bread in working coordinates, and sigma."""
    problem, loss, point = solved.problem, solved.loss, solved.descent.point
    settings, bread = problem.settings, solved.descent.bread
    if point is None or bread is None or df is None or settings.se == "none":
        return None
    if isinstance(loss, Power) and loss.power < LEAST_POWER_FOR_ERRORS:
        return None
    if solved.descent.gap == math.inf and solved.descent.stop is not Stop.EXACT_FIT:
        return None  # There may be no optimum.
    if settings.has_robust_errors:
        return bread, 1.0
    if isinstance(loss, Family):
        if expected := point.sums["expected"]:
            bread = solved.model.expected_bread(expected, point.direction)
        return bread, math.sqrt(facts.get("dispersion", math.nan))
    totals = point.totals
    curvature = totals.curvature / totals.weight
    if df < 1 or not curvature > 0:
        return None
    sigma = math.sqrt(totals.slope_squares / df) / curvature
    if isinstance(loss, Huber):  # Source: Huber, Robust Statistics (1981), equation 7.6.5.
        share = len(solved.model.kept) / settings.n_observations(problem.rows)
        sigma *= 1 + share * (1 - curvature) / curvature
    return problem.columns.whitener(problem.rows.terms), sigma
