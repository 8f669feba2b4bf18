"""From a least-squares solution to an estimate for each target."""

import math

import numpy as np

from sketchreg.accumulators.sandwich import ResidualScores
from sketchreg.core.passes import Passes
from sketchreg.results import Uncertainty
from sketchreg.solvers.estimate import Estimate, Joint, Sandwich, Stop
from sketchreg.solvers.parts.collinear import review_dependent, user_directions
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.refinement import LEAST_DIGITS, SURE_DIGITS
from sketchreg.solvers.squares.solution import Solution


def estimates(
    data: Passes, solution: Solution, settings: Settings, restriction: Restriction | None = None
) -> list[Estimate]:
    reduced, n_rows, eps = solution.reduced, data.census.n_rows, settings.promised_eps
    is_exact, null = solution.is_exact(n_rows), review_dependent(data, reduced, settings.collinear)
    if null is not None:
        solution.X, moved = null.shorten(solution.X)
        if solution.measured is not None:
            solution.measured, moved = None, moved + reduced.working_noise(solution.X)
        solution.error = None if solution.error is None else solution.error + moved
    coefs, gaps = solution.coefficients(), solution.gap()
    df = None if restriction else settings.residual_freedom(data, reduced.rank)
    has_errors = solution.has_covariance and settings.se != "none" and (df or 0) >= 1
    if has_errors:
        bread = user_directions(reduced, reduced.whitener(), null)
        scores = residual_scores(solution) if settings.has_robust_errors else None
        whitened, first = reduced.wide() @ solution.X, int(data.terms.intercept)
    is_sure = is_exact.copy()  # Of every digit that the table prints.
    if solution.error is not None and not eps and solution.stop in (Stop.REACHED, Stop.FLOOR):
        is_sure |= solution.has_digits(SURE_DIGITS, n_rows, of_effects=True)
    gap_kind, is_unsolved = solution.gap_kind, np.zeros(len(gaps), bool)
    if data.terms.leftover is not None:
        gap_kind = "probable" if gap_kind == "certified" else gap_kind
        is_unsolved |= not np.isfinite(data.terms.leftover).all()
        if solution.error is not None and not eps and solution.stop in (Stop.REACHED, Stop.FLOOR):
            is_unsolved |= ~solution.has_digits(LEAST_DIGITS, n_rows, of_effects=True)

    found = []
    for i, coef in enumerate(coefs.T):
        stop = Stop.UNSOLVED_EFFECTS if is_unsolved[i] else solution.stop
        stop = Stop.EXACT_FIT if is_exact[i] else stop
        estimate = Estimate(i, coef.copy(), stop, iterations=solution.iterations, factor=reduced)
        estimate.df_resid = df
        if np.isfinite(gaps[i]) and not is_exact[i]:
            estimate.gap, estimate.gap_kind = float(gaps[i]), gap_kind
        if solution.residual is not None:
            estimate.residual_norm = estimate.objective = residual = float(solution.residual[i])
            estimate.r_squared = r_squared(data, i, residual)
            if solution.penalty is not None:
                estimate.objective = float(solution.squares()[i] / 2)
            if has_errors and df:
                slopes = Joint(reduced.kept[first:], whitened[first:, i])
                sigma = residual / math.sqrt(df)
                estimate.sandwich = Sandwich(bread, sigma, scores=scores, column=i, slopes=slopes)
        if not is_sure[i]:
            estimate.uncertainty = _uncertainty(solution, i, eps)
        if restriction:
            ridge = restriction.ridge if solution.ridges is None else float(solution.ridges[i])
            estimate.ridge, estimate.lasso = ridge, restriction.lasso
            estimate.variant = restriction.label
        found.append(estimate)
    return found


def residual_scores(solution: Solution) -> ResidualScores:
    """Rows of A R^-1, with zeros for dropped columns, and their residuals."""
    d, t = solution.X.shape
    triangle = np.eye(d + t, order="F")
    triangle[:d, :d], triangle[:d, d:] = solution.reduced.whitener(), -solution.X
    return ResidualScores(triangle, d, may_whiten_late=solution.reduced.may_whiten_late)


def _uncertainty(solution: Solution, target: int, eps: float | None) -> Uncertainty:
    """Coefficient j is within ||row j of R^-1|| ||A (x - x*)|| of the best."""
    reduced, distance = solution.reduced, float(solution.distance()[target])
    if solution.error is None:  # The method measures no gap, so it is taken at its word.
        size = float(np.linalg.norm(reduced.factor.R @ _residual_map(solution, target)))
        gap = eps if eps and solution.stop is Stop.PLANNED else 1.0
        distance = size * math.sqrt(gap * (2 + gap))
    spread = reduced.coefficient_spread()
    widening = 1.0 if solution.gap_kind == "certified" else 2.0  # R is a sketch's.
    loss = 0.0
    if solution.residual is not None and (squares := float(solution.squares()[target])):
        rounding = np.broadcast_to(solution.squares_error, solution.residual.shape)[target]
        loss = min(float(rounding + distance**2) / squares, 1.0)
    return Uncertainty(widening * spread * min(distance, 1e300 / spread.max(initial=1.0)), loss)


def _residual_map(solution: Solution, target: int) -> np.ndarray:
    return np.append(-solution.X[:, target], np.arange(solution.X.shape[1]) == target)


def r_squared(data: Passes, target: int, residual: float) -> float | None:
    """About the mean with an intercept and about zero without, as in R."""
    census = data.census
    total = census.target_squares[target]
    if not data.terms.intercept:
        total += census.weight * census.target_means[target] ** 2
    if total > 0 and not data.terms.d:
        return 0.0
    return float(1 - residual**2 / total) if total > 0 else None
