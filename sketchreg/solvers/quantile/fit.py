"""The l1 and quantile rows of the table of methods."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sketchreg.core.passes import Passes
from sketchreg.errors import OptionError
from sketchreg.results import Uncertainty
from sketchreg.solvers.estimate import Estimate, Stop
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.parts.collinear import NullSpace, review_dependent
from sketchreg.solvers.quantile.basis import Iterate, Quantile, WhitenedBasis, relative_gap
from sketchreg.solvers.quantile.cutting_plane import solve_cutting_plane
from sketchreg.solvers.quantile.exact import solve_exact
from sketchreg.solvers.quantile.kernel_errors import kernel_sandwiches
from sketchreg.solvers.quantile.lasso import PenaltyRows
from sketchreg.solvers.quantile.sgd import solve_sgd
from sketchreg.solvers.quantile.sketched import solve_sample, solve_sketch
from sketchreg.solvers.quantile.start import PilotSample
from sketchreg.solvers.restrictions import set_solver_aside
from sketchreg.solvers.settings import Settings

_Solved = tuple[WhitenedBasis, list[Iterate], PilotSample | None]
_Solver = Callable[[Passes, list[Quantile], Settings], _Solved]


def _fit(solve: _Solver, data: Passes, settings: Settings) -> list[Estimate]:
    """One for each lasso, target and quantile. With no quantiles, the loss is the l1 norm."""
    limits, estimates = settings.restrictions, []
    if limits.is_constrained:
        set_solver_aside(data)
    if not limits.lasso:
        return _fit_quantiles(solve, data, settings)
    each, scales = limits.each(data.terms), np.ones(data.terms.d - data.terms.intercept)
    least = 2 if solve is solve_sample else 1
    if not settings.allows_pass(data, least * len(each) + limits.standardize):
        raise OptionError("Quantiles take passes for each --lasso. Raise --max-passes.")
    if limits.standardize:
        factoring.reserve_factor(data)
        scales = factoring.reduce(data, factoring.qr_factor(data)).spreads(data.census.weight)
    scales *= 1.0 if settings.quantile else 0.5  # The l1 norm is twice the check loss.
    for i, restriction in enumerate(each):
        rows = PenaltyRows(data, restriction.lasso * scales) if restriction.lasso else data
        with data.memory.lent():
            found = _fit_quantiles(
                solve, rows, settings.leaving_passes(least * (len(each) - i - 1))
            )
        for estimate in found:
            estimate.lasso = restriction.lasso
            estimate.variant = ",".join(filter(None, [estimate.variant, restriction.label]))
        estimates += found
    return estimates


def _fit_quantiles(solve: _Solver, data: Passes, settings: Settings) -> list[Estimate]:
    targets, taus = range(len(data.terms.targets)), settings.quantile or [0.5]
    quantiles = [Quantile(target, tau) for target in targets for tau in taus]
    basis, iterates, pilot = solve(data, quantiles, settings)
    if isinstance(data, PenaltyRows) and not settings.restrictions.is_constrained:
        for iterate in iterates:
            data.clear_zeros(basis, iterate)
    null, sandwiches = review_dependent(data, basis.reduced, settings.collinear), {}
    if settings.has_robust_errors and pilot is not None:
        sandwiches = kernel_sandwiches(data, basis, pilot, iterates, null, settings)
    estimates = [_estimate(basis, iterate, null, settings) for iterate in iterates]
    for estimate, iterate in zip(estimates, iterates):
        estimate.sandwich = sandwiches.get(iterate)
        if isinstance(data, PenaltyRows) and estimate.r_squared is not None and iterate.null_loss:
            estimate.r_squared += data.penalty(iterate) / iterate.null_loss
            if data.terms.intercept and not data.census.target_squares[estimate.target]:
                estimate.r_squared = None  # The null loss is only the penalty rows' rounding.
        if settings.has_robust_errors:  # They count a row as often as its frequency says.
            estimate.df_resid = settings.residual_freedom(data, basis.rank)
    return estimates


exact, cutting_plane = partial(_fit, solve_exact), partial(_fit, solve_cutting_plane)
sketch, sample = partial(_fit, solve_sketch), partial(_fit, solve_sample)
sgd = partial(_fit, solve_sgd)


def _estimate(
    basis: WhitenedBasis, iterate: Iterate, null: NullSpace | None, settings: Settings
) -> Estimate:
    is_exact, target = basis.is_exact_fit(iterate), iterate.quantile.target
    X = basis.for_each_target(iterate.x)
    if null is not None:
        X, moved = null.shorten(X)
        iterate.x, iterate.is_precise = X[:, target], False
        iterate.excess += np.sqrt(basis.n) * moved[target]
    stop = Stop.EXACT_FIT if is_exact else iterate.stop
    assert stop is not None
    estimate = Estimate(target, basis.terms.to_user(X)[:, target], stop, factor=basis.reduced)
    estimate.iterations = iterate.iterations
    estimate.df_resid = None if settings.restrictions else basis.n - basis.rank
    if settings.quantile:
        estimate.quantile, estimate.variant = iterate.quantile.tau, f"q={iterate.quantile.tau!r}"
    if iterate.loss is not None:
        loss = iterate.loss + iterate.far_loss
        estimate.objective = loss if settings.quantile else 2 * loss
        estimate.r_squared = 1 - loss / iterate.null_loss if iterate.null_loss else None
    if is_exact:
        return estimate
    if iterate.likely_gap is not None:
        estimate.gap, estimate.gap_kind = iterate.likely_gap, "estimate"
    elif gap := relative_gap(basis, iterate):
        estimate.gap, estimate.gap_kind = gap, "certified"
    if estimate.gap is None or estimate.gap > 1e-10:
        gap = estimate.gap or settings.promised_eps or 1.0
        estimate.uncertainty = _uncertainty(basis, iterate, gap)
    return estimate


def _uncertainty(basis: WhitenedBasis, iterate: Iterate, gap: float) -> Uncertainty:
    """An estimate, from the curvature that the loss has when residuals are roughly normal."""
    reduced, tau = basis.reduced, iterate.quantile.tau
    loss = iterate.loss
    if loss is None:
        residual_map = basis.residual_map(iterate.x, iterate.quantile.target)
        loss = math.sqrt(basis.n) * float(np.linalg.norm(reduced.factor.R @ residual_map)) / 2
    distance = 2 * loss * math.sqrt(min(gap, 1.0) / basis.n) / (tau * (1 - tau))
    return Uncertainty(reduced.coefficient_spread() * distance, gap)
