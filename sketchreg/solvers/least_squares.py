"""The least-squares methods by name, and the choice that `auto` makes among them."""

from collections.abc import Callable

from sketchreg.passes import Passes
from sketchreg.solvers import costs
from sketchreg.solvers.direct import solve_gram, solve_qr
from sketchreg.solvers.embedding import largest_sketch
from sketchreg.solvers.precondition import solve_precondition
from sketchreg.solvers.sampling import solve_sample
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.sketch_solve import solve_sketch
from sketchreg.solvers.solution import Solution

METHODS: dict[str, Callable[[Passes, Settings], Solution]] = {
    "precondition": solve_precondition,
    "gram": solve_gram,
    "qr": solve_qr,
    "sketch": solve_sketch,
    "sample": solve_sample,
}


def choose_method(data: Passes, settings: Settings) -> tuple[str, str]:
    """The cheapest exact method that delivers what was asked, and the reason."""
    d = data.terms.d
    if settings.sketch or settings.sketch_rows or settings.iteration:
        return "precondition", "one of its options was given"
    if settings.max_passes == 1:
        return "qr", "it alone is sure to finish in one pass"
    if data.n_stored <= d:
        return "qr", "there are no more rows than columns"
    size = costs.preconditioner_rows(data, settings)
    sketch_is_quicker = (
        size <= min(largest_sketch(data), data.n_stored // 4)
        and costs.planned_passes(d, size, settings.eps) + 2 <= (settings.max_passes or 1000)
        # Gram gives standard errors and a certain bound, so a near tie goes to it.
        and costs.precondition_seconds(data, size, settings.eps) < 0.8 * costs.gram_seconds(data)
    )
    if not sketch_is_quicker:
        return "gram", "cross products are quickest for this width and storage"
    if settings.se != "none" and (settings.se or not settings.eps):
        return "gram", "a sketch would be quicker, but gives no standard errors (see --se none)"
    return "precondition", f"at {d:,} columns a sketch is quickest; it gives no standard errors"


def solve_least_squares(data: Passes, method: str, settings: Settings) -> Solution:
    if method == "auto":
        method, reason = choose_method(data, settings)
        data.notices.note(f"Method {method}: {reason}.")
    return METHODS[method](data, settings)
