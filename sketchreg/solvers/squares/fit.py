"""The least-squares methods by name, and the choice that `auto` makes among them."""

from collections.abc import Callable, Sequence
from typing import Any

from sketchreg.core.passes import Passes
from sketchreg.inference.covariance import ROBUST, set_fits_aside
from sketchreg.solvers.parts import costs
from sketchreg.solvers.parts.embedding import largest_sketch
from sketchreg.solvers.parts.sampling import solve_sample
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.constrained import (
    AUTO,
    Restriction,
    restrict,
    set_solver_aside,
    solve_restricted,
)
from sketchreg.solvers.squares.direct import solve_gram, solve_qr
from sketchreg.solvers.squares.estimates import report
from sketchreg.solvers.squares.precondition import solve_precondition
from sketchreg.solvers.squares.sgd import solve_sgd
from sketchreg.solvers.squares.sketched import solve_sketch
from sketchreg.solvers.squares.solution import Solution

METHODS: dict[str, Callable[[Passes, Settings], Solution]] = {
    "precondition": solve_precondition,
    "gram": solve_gram,
    "qr": solve_qr,
    "sketch": solve_sketch,
    "sample": solve_sample,
    "sgd": solve_sgd,
}


def choose_method(data: Passes, settings: Settings, is_restricted: bool = False) -> tuple[str, str]:
    """The cheapest exact method that delivers what was asked, and the reason."""
    d = data.terms.d
    if settings.sketch or settings.sketch_rows or settings.iteration:
        return "precondition", "one of its options was given"
    if data.is_once or not settings.allows_pass(data, 2):
        return "qr", "it alone is sure to finish in one pass"
    if data.n_stored <= d:
        return "qr", "there are no more rows than columns"
    if is_restricted:
        return "gram", "its factor gives constrained and penalised fits exactly"
    if settings.eps == 0:
        return "gram", "the last digits need an exact factor"
    size = costs.preconditioner_rows(data, settings)
    sketch_is_quicker = (
        size <= min(largest_sketch(data), data.n_stored // 4)
        and costs.planned_passes(d, size, settings.eps) + 2 <= (settings.max_passes or 1000)
        # Gram gives standard errors and a certain bound, so a near tie goes to it.
        and costs.precondition_seconds(data, size, settings) < 0.85 * costs.gram_seconds(data)
    )
    if not sketch_is_quicker:
        return "gram", "cross products are quickest for this width and storage"
    if settings.se != "none" and (settings.se or not settings.eps):
        return "gram", "a sketch would be quicker, but gives no standard errors (see --se none)"
    return "precondition", f"at {d:,} columns a sketch is quickest; it gives no standard errors"


def fit_least_squares(
    data: Passes, method: str, restrictions: Sequence[Restriction], settings: Settings
) -> list[dict[str, Any]]:
    """The fields of a fit for each restriction, if there are any, and each target."""
    set_fits_aside(data, len(data.terms.targets) * max(len(restrictions), 1), settings)
    asked, settings = settings, settings.leaving_passes(settings.se in ROBUST)
    if method == "auto":
        method, reason = choose_method(data, settings, bool(restrictions))
        data.notices.note(f"Method {method}: {reason}.")
    if not restrictions:
        return report(data, METHODS[method](data, settings), asked)
    set_solver_aside(data)
    if method == "sgd":
        solutions = [solve_sgd(data, settings, restrictions[0].region)]
    elif method in ("sketch", "sample"):
        free = METHODS[method](data, settings)
        solutions = [restrict(free, restriction) for restriction in restrictions]
    else:
        solutions = solve_restricted(data, method, restrictions, settings)
    fits = []
    for solution, restriction in zip(solutions, restrictions):
        penalties = {"ridge": restriction.ridge, "lasso": restriction.lasso}
        words = {
            k: "auto" if v == AUTO else f"{v:.15g}" for k, v in penalties.items() if v is not None
        }
        label = ",".join(f"{name}={word}" for name, word in words.items())
        for i, fit in enumerate(report(data, solution, settings, label)):
            chosen = {} if solution.ridges is None else {"ridge": float(solution.ridges[i])}
            fits.append(fit | penalties | chosen)
    return fits
