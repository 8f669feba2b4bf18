"""Whether a fit delivered what was asked, for every loss."""

from typing import Any

import numpy as np

from sketchreg.core.passes import Passes
from sketchreg.solvers.estimate import Estimate, Stop

_WHY_MISSED = {
    Stop.FLOOR: "rounding in double precision allows no smaller bound on these data",
    Stop.MAX_PASSES: "--max-passes stopped it. Allow more passes",
    Stop.STALLED: "the iteration stalled. Rescale any extreme columns or weights (under a penalty, "
    "see --standardize), leave out nearly dependent ones, or try another --method if the loss has "
    "one",
    Stop.UNFINISHED: "SGD may not have converged. Use another --method, or more --steps",
    Stop.UNCHECKED: "only the data can tell if those columns truly depend on others. Leave them "
    "out, or use an exact summary",
    Stop.NO_DIGITS: "rounding may have cost a coefficient all its digits. Leave out nearly "
    "dependent columns, or give a file and allow the passes that refine the fit",
    Stop.UNSOLVED_EFFECTS: "the fixed effects were not found accurately enough. Raise --memory, "
    "or leave out extreme weights and columns that the effects nearly explain",
    Stop.TOO_SMALL: "the sketch or sample is too small. Raise --sketch-rows, or leave it out",
}


def _judge(estimate: Estimate, gap: float | None, eps: float | None) -> tuple[Stop, bool]:
    stop = estimate.stop
    if stop in (Stop.EXACT_FIT, Stop.PLANNED):
        return stop, True
    if not eps:
        return stop, stop.is_finished
    if gap is not None and gap <= eps:
        return Stop.REACHED, True
    return stop if stop in _WHY_MISSED else Stop.FLOOR, False


def verdict(data: Passes, label: str, estimate: Estimate, eps: float | None) -> tuple[Stop, bool]:
    """Why a fit stopped, and whether it converged. Warns if it fell short."""
    gap = None if estimate.gap_kind == "estimate" else estimate.gap
    if estimate.stop is Stop.REACHED:  # A method that has only an estimate has allowed for that.
        gap = estimate.gap
    stop, converged = _judge(estimate, gap, eps)
    if not converged:
        goal = f"eps {eps:g}" if eps else "full accuracy"
        reached = "there is no bound on the gap" if gap is None else f"the gap is at most {gap:.2g}"
        text = f"{label!r} is not certified to {goal} ({reached}): {_WHY_MISSED[stop]}."
        data.notices.warn("eps-not-reached", text)
    return stop, converged


def seems_to_lack_intercept(
    sums: np.ndarray, coef: np.ndarray, target: int, residual: Any, weight: Any, n_rows: Any
) -> Any:
    """For one fit or a stack of them. `sums` are the weighted ones of the columns of [A B]."""
    d = coef.shape[-1]
    parts = sums[..., :d] * coef
    total, rounding = sums[..., d + target] - parts.sum(axis=-1), 1e-10 * np.abs(parts).sum(axis=-1)
    explained = np.maximum(np.abs(total) - rounding, 0) ** 2 / weight
    # The mean must hold 1% of the squared residual, and lie four standard errors from zero.
    return explained > np.maximum(0.01, 16 / n_rows) * residual**2


def check_residual_mean(data: Passes, estimate: Estimate) -> None:
    """Warn if a free least-squares fit with no intercept seems to need one."""
    census, d, target, coef = data.census, data.terms.d, estimate.target, estimate.coef
    residual, is_centred = estimate.residual_norm, data.terms.intercept or data.terms.n_absorbed
    if residual is None or is_centred or estimate.stop is Stop.EXACT_FIT or data.terms.endogenous:
        return
    if seems_to_lack_intercept(census.sums, coef, target, residual, census.weight, census.n_rows):
        total = census.sums[d + target] - census.sums[:d] @ coef
        data.notices.warn(
            "no-intercept",
            f"the residuals of {data.terms.targets[target]!r} have mean "
            f"{total / census.weight:.3g}, far from zero. You may want --intercept.",
        )
