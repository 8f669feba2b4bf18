"""Runs a quantile method, and reports its answers as the fields of fits."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sketchreg.core.passes import Passes
from sketchreg.dense.regions import Region
from sketchreg.inference import covariance as inference
from sketchreg.inference.verdict import verdict
from sketchreg.results import Uncertainty
from sketchreg.solvers.parts.collinear import NullSpace, describe_rule, warn_rank_deficient
from sketchreg.solvers.quantile.basis import Iterate, Quantile, WhitenedBasis, relative_gap
from sketchreg.solvers.quantile.cutting_plane import solve_cutting_plane
from sketchreg.solvers.quantile.exact import solve_exact
from sketchreg.solvers.quantile.kernel_errors import add_kernel_errors
from sketchreg.solvers.quantile.sgd import solve_sgd
from sketchreg.solvers.quantile.sketched import solve_sample, solve_sketch
from sketchreg.solvers.quantile.start import PilotSample
from sketchreg.solvers.settings import APPROXIMATE_EPS, CUTTING_PLANE_EPS, Settings
from sketchreg.solvers.squares.constrained import set_solver_aside

Method = Callable[..., tuple[WhitenedBasis, list[Iterate], PilotSample | None]]
METHODS: dict[str, Method] = {
    "exact": solve_exact,
    "sample": solve_sample,
    "sketch": solve_sketch,
    "sgd": solve_sgd,
    "cutting-plane": solve_cutting_plane,
}
_DEFAULT_EPS = {
    "sample": APPROXIMATE_EPS,
    "sgd": APPROXIMATE_EPS,
    "cutting-plane": CUTTING_PLANE_EPS,
}


def fit_quantiles(
    data: Passes, method: str, quantiles: Sequence[float], region: Region | None, settings: Settings
) -> list[dict[str, Any]]:
    """A fit for each target and quantile. With no quantiles, the loss is the l1 norm."""
    terms = data.terms
    if method == "auto" and region is not None:
        method = "sample" if region.inequalities(terms.d - terms.intercept) else "sgd"
        data.notices.note(f"Method {method}: under constraints the answer is approximate.")
    method = "exact" if method == "auto" else method
    aims = [
        Quantile(target, tau) for target in range(len(terms.targets)) for tau in quantiles or [0.5]
    ]
    inference.set_fits_aside(data, len(aims), settings)
    solve, rule = METHODS[method], None if region else settings.collinear
    if region is not None:
        set_solver_aside(data)
        solve = partial(solve, region=region)
    frame, answers, pilot = solve(data, aims, settings.leaving_passes(settings.se == "kernel"))
    reduced = frame.reduced
    warn_rank_deficient(data, reduced, describe_rule(rule))
    null = NullSpace(reduced) if rule == "min-norm" and len(reduced.dropped) else None
    if settings.se == "kernel" and pilot is not None:
        add_kernel_errors(data, frame, pilot, answers, null)
    eps = _DEFAULT_EPS.get(method) if settings.eps is None and not settings.steps else settings.eps
    shared = {
        "loss": "quantile" if quantiles else "l1",
        "method": method,
        "rank": reduced.rank,
        "condition_number": reduced.condition_number() if reduced.rank else None,
        "df_resid": None if region else frame.n - reduced.rank,
        "eps": eps,
    }
    fits = []
    for answer in answers:
        target, tau = terms.targets[answer.quantile.target], answer.quantile.tau
        label = target
        if quantiles:
            label = f"q={tau!r}" if len(terms.targets) == 1 else f"{target},q={tau!r}"
        fit = {"fit": label, "target": target, "quantile": tau if quantiles else None}
        fit |= _describe(data, frame, answer, null, rule, label, eps)
        if answer.loss is not None:
            fit["objective"] = (answer.loss + answer.far_loss) * (1 if quantiles else 2)
        fits.append(shared | fit | {"vcov": answer.covariance if settings.vcov else None})
    return fits


def _uncertainty(frame: WhitenedBasis, answer: Iterate, gap: float) -> Uncertainty:
    """An estimate, from the curvature that the loss has when residuals are roughly normal."""
    reduced, tau = frame.reduced, answer.quantile.tau
    loss = answer.loss
    if loss is None:
        residual_map = frame.residual_map(answer.x, answer.quantile.target)
        loss = math.sqrt(frame.n) * float(np.linalg.norm(reduced.factor.R @ residual_map)) / 2
    distance = 2 * loss * math.sqrt(min(gap, 1.0) / frame.n) / (tau * (1 - tau))
    return Uncertainty(reduced.coefficient_spread() * distance, gap)


def _describe(
    data: Passes,
    frame: WhitenedBasis,
    answer: Iterate,
    null: NullSpace | None,
    rule: str | None,
    label: str,
    eps: float | None,
) -> dict[str, Any]:
    terms, exact, target = frame.terms, frame.is_exact_fit(answer), answer.quantile.target
    X = np.repeat(answer.x[:, None], len(terms.targets), axis=1)
    if null is not None:
        X, moved = null.shorten(X)
        answer.x, answer.is_precise = X[:, target], False
        answer.excess += np.sqrt(frame.n) * moved[target]
    coef = terms.to_user(X)[:, target]
    gap = None if exact else relative_gap(frame, answer)
    assert answer.stop is not None
    fit = verdict(data, label, answer.stop, exact, gap, eps)
    fit |= {"coef": coef, "gap_kind": gap and "certified", "iterations": answer.iterations}
    if answer.estimate is not None and not exact:
        fit |= {"gap": answer.estimate, "gap_kind": "estimate"}
    if answer.loss is not None and answer.null_loss:
        fit["r_squared"] = 1 - (answer.loss + answer.far_loss) / answer.null_loss
    if not exact and (fit["gap"] is None or fit["gap"] > 1e-10):
        fit["_uncertainty"] = _uncertainty(frame, answer, fit["gap"] or eps or 1.0)
    dropped = frame.reduced.dropped if rule == "drop" else np.empty(0, int)
    coef[dropped] = np.nan
    if answer.covariance is not None:
        answer.covariance[dropped] = answer.covariance[:, dropped] = np.nan
        std_err = np.sqrt(np.maximum(answer.covariance.diagonal(), 0))
        fit |= inference.coefficient_table(coef, std_err, frame.n - frame.rank)
        fit["se_kind"] = "kernel"
    return fit
