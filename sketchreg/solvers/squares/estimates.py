"""From a least-squares solution to the fields of its fits."""

import math
from typing import Any

import numpy as np

from sketchreg.core.passes import Passes
from sketchreg.inference import covariance as inference
from sketchreg.inference.verdict import verdict
from sketchreg.results import Uncertainty
from sketchreg.solvers.parts.collinear import NullSpace, describe_rule, warn_rank_deficient
from sketchreg.solvers.settings import APPROXIMATE_EPS, Settings
from sketchreg.solvers.squares.refinement import SURE_DIGITS
from sketchreg.solvers.squares.solution import Solution, Stop


def report(
    data: Passes, solution: Solution, settings: Settings, suffix: str = ""
) -> list[dict[str, Any]]:
    """For each target, the fields of its `Fit` that the solver decides. `suffix` labels them."""
    reduced, terms, census = solution.reduced, data.terms, data.census
    rule = None if solution.is_restricted else settings.collinear
    warn_rank_deficient(data, reduced, describe_rule(rule))
    exact = solution.is_exact(census.n_rows)
    null = None
    if rule == "min-norm" and len(reduced.dropped):
        null = NullSpace(reduced)
        solution.X, moved = null.shorten(solution.X)
        if solution.measured is not None:
            solution.measured, moved = None, moved + reduced.working_noise(solution.X)
        solution.error = None if solution.error is None else solution.error + moved
    coefs, gaps = solution.coefficients(), solution.gap()
    df = inference.residual_freedom(data, reduced.rank, settings)
    errors = inference.errors(data, solution, null, settings)
    eps = settings.eps
    is_sized = settings.steps if solution.method == "sgd" else settings.sketch_rows
    if eps is None and solution.method in ("sketch", "sample", "sgd") and not is_sized:
        eps = APPROXIMATE_EPS
    shared = {
        "loss": "l2",
        "method": solution.method,
        "rank": reduced.rank,
        "condition_number": reduced.condition_number() if reduced.rank else None,
        "df_resid": None if solution.is_restricted else df,
        "eps": eps,
        "iterations": solution.iterations,
    }

    has_digits = np.zeros(len(exact), bool)
    if solution.error is not None and not eps:
        has_digits = solution.has_digits(SURE_DIGITS, census.n_rows)
    fits = []
    for i, target in enumerate(terms.targets):
        coef = coefs[:, i].copy()
        gap = float(gaps[i]) if np.isfinite(gaps[i]) and not exact[i] else None
        label = ",".join(filter(None, [target * (len(terms.targets) > 1 or not suffix), suffix]))
        fit = shared | {"fit": label, "target": target, "coef": coef}
        fit |= verdict(data, label, solution.stop, bool(exact[i]), gap, eps)
        fit["gap_kind"] = None if gap is None else solution.gap_kind
        if solution.residual is not None:
            residual = float(solution.residual[i])
            fit |= {"residual_norm": residual, "objective": residual}
            if solution.penalty is not None:
                fit["objective"] = float(solution.squares()[i] / 2)
            fit["r_squared"] = r_squared(data, i, residual)
            if not (terms.intercept or terms.n_absorbed or exact[i] or solution.is_restricted):
                _check_residual_mean(data, i, coef, residual)
        if not exact[i] and (eps or not (fit["converged"] and has_digits[i])):
            fit["_uncertainty"] = _uncertainty(solution, i, eps)
        if rule == "drop":
            coef[reduced.dropped] = np.nan
        if exact[i] and errors[i]:  # Rounding over rounding is no test.
            errors[i]["p_value"] = np.full(terms.d, np.nan)
        fits.append(fit | errors[i])
    return fits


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
    return Uncertainty(widening * spread * min(distance, 1e300 / max(spread.max(), 1.0)), loss)


def _residual_map(solution: Solution, target: int) -> np.ndarray:
    return np.append(-solution.X[:, target], np.arange(solution.X.shape[1]) == target)


def r_squared(data: Passes, target: int, residual: float) -> float | None:
    """About the mean with an intercept and about zero without, as in R."""
    census = data.census
    total = census.target_squares[target]
    if not data.terms.intercept:
        total += census.weight * (census.target_origins + census.target_offsets)[target] ** 2
    return float(1 - residual**2 / total) if total > 0 else None


def _check_residual_mean(data: Passes, target: int, coef: np.ndarray, residual: float) -> None:
    census, d = data.census, data.terms.d
    total = census.sums[d + target] - census.sums[:d] @ coef
    rounding = 1e-10 * (np.abs(census.sums[:d]) @ np.abs(coef))
    explained = max(abs(total) - rounding, 0) ** 2 / census.weight
    # The mean must hold 1% of the squared residual, and lie four standard errors from zero.
    if explained > max(0.01, 16 / census.n_rows) * residual**2:
        data.notices.warn(
            "no-intercept",
            f"the residuals of {data.terms.targets[target]!r} have mean "
            f"{total / census.weight:.3g}, far from zero. You may want --intercept.",
        )
