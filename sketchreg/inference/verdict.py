"""Whether a fit delivered what was asked, for every loss."""

from typing import Any

from sketchreg.core.passes import Passes
from sketchreg.solvers.squares.solution import Stop

_WHY_MISSED = {
    Stop.FLOOR: "rounding in double precision allows no smaller bound on these data",
    Stop.MAX_PASSES: "--max-passes stopped it. Allow more passes",
    Stop.STALLED: "the iteration stalled. Rescale any extreme columns, or try another --method",
    Stop.UNFINISHED: "SGD may not have converged. Use another --method, or more --steps",
    Stop.UNCHECKED: "only the data can tell if those columns truly depend on others. Leave them "
    "out, or use an exact summary",
    Stop.NO_DIGITS: "rounding may have cost a coefficient all its digits. Leave out nearly "
    "dependent columns, or give a file and allow the passes that refine the fit",
    Stop.TOO_SMALL: "the sketch or sample is too small. Raise --sketch-rows, or leave it out",
}


def _judge(stop: Stop, exact: bool, gap: float | None, eps: float | None) -> tuple[Stop, bool]:
    if exact:
        return Stop.EXACT_FIT, True
    if stop is Stop.PLANNED:
        return stop, True
    if not eps:
        return stop, stop in (Stop.REACHED, Stop.FLOOR)
    if gap is not None and gap <= eps:
        return Stop.REACHED, True
    return stop if stop in _WHY_MISSED else Stop.FLOOR, False


def verdict(
    data: Passes, label: str, stop: Stop, exact: bool, gap: float | None, eps: float | None
) -> dict[str, Any]:
    """A fit's `gap`, `converged` and `stop_reason`. Warns if it fell short."""
    stop, converged = _judge(stop, exact, gap, eps)
    if not converged:
        goal = f"eps {eps:g}" if eps else "full accuracy"
        reached = "there is no bound on the gap" if gap is None else f"the gap is at most {gap:.2g}"
        data.notices.warn(
            "eps-not-reached",
            f"{label!r} is not certified to {goal} ({reached}): {_WHY_MISSED[stop]}.",
        )
    return {"gap": gap, "converged": converged, "stop_reason": stop.value}
