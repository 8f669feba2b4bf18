"""A least-squares fit for each group, from one shared pass."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from sketchreg.accumulators.groups import LABEL_COPIES, Group, GroupFactors, GroupResiduals
from sketchreg.core.messages import count, listing
from sketchreg.core.names import sorted_labels
from sketchreg.core.notices import Notices
from sketchreg.core.passes import Census, Passes
from sketchreg.core.terms import Terms
from sketchreg.dense.factor import Factor, qr_rounding
from sketchreg.dense.reduced import Reduced
from sketchreg.errors import DataError
from sketchreg.inference.covariance import fit_bytes, set_fits_aside
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.direct import from_factor
from sketchreg.solvers.squares.estimates import report
from sketchreg.solvers.squares.refinement import Refinement
from sketchreg.solvers.squares.solution import Stop


@dataclass
class _Group:
    """As much of `Passes` as a report needs."""

    terms: Terms
    census: Census
    notices: Notices


def fit_groups(data: Passes, column: str, settings: Settings) -> list[dict[str, Any]]:
    """By QR, so that a second pass is taken only for a group whose answer is in doubt."""
    terms, square = data.terms, factoring.square_bytes(data)
    set_fits_aside(data, 0, settings)
    factoring.reserve_factor(data)
    working = factoring.PEAK_COPIES * square
    # A group's triangles in three accumulators, and its fits.
    each = 3 * (1500 + 4 * square) + len(terms.targets) * fit_bytes(data, settings)
    if counted := data.groups:
        needed = counted[0] * (each + LABEL_COPIES * counted[1])
        data.reserve("The groups", held=working, state=needed, peak=0)
    make = partial(GroupFactors, column, terms.is_shifted, data.room() - working, each)
    groups = data.fold(make, "QR by group").groups
    labels, small = sorted_labels(groups), []
    fits: dict[str, list[dict[str, Any]]] = {}
    unsettled: dict[str, Refinement] = {}
    for label in labels:
        refinement = _solve(groups.pop(label), terms, data.census.least_targets, settings)
        if refinement is None:
            small.append(label)
        elif refinement.is_done:
            fits[label] = _report(refinement, column, label, settings)
        else:
            unsettled[label] = refinement
    _refine(data, unsettled, settings)
    for label, refinement in unsettled.items():
        fits[label] = _report(refinement, column, label, settings)
    if not fits:
        raise DataError(
            f"Every group of {column!r} has fewer rows than the {count(terms.d, 'term')}."
        )
    if small:
        data.notices.warn(
            "small-group",
            f"no fit for {count(len(small), 'group')} with too few rows: {listing(small)}.",
        )
    return [fit for label in labels for fit in fits.get(label, ())]


def _solve(
    group: Group, terms: Terms, least_targets: np.ndarray, settings: Settings
) -> Refinement | None:
    """None if the group has too few rows."""
    terms, R = replace(terms, shift=group.qr.shift), group.qr.value()
    reduced = Reduced(Factor(R, rounding=qr_rounding(group.n_rows)), terms)
    if group.n_rows < np.count_nonzero(reduced.user_norms[: terms.d]):
        return None
    solution = from_factor("qr", reduced)
    solution.stop = Stop.FLOOR
    census = Census.of_factor(R, terms, group.qr.weight, group.n_rows)
    census.least_targets = least_targets
    return Refinement(solution, settings.eps, census)


def _refine(data: Passes, groups: dict[str, Refinement], settings: Settings) -> None:
    while data.can_repeat and settings.allows_pass(data):
        points = {k: each.position() for k, each in groups.items() if not each.is_done}
        if not points:
            break
        found = data.fold(partial(GroupResiduals, points), "refining")
        for label, sums in zip(points, found.parts):
            groups[label].advance(sums)
    for each in groups.values():
        each.finish(data.can_repeat and not each.is_done)


def _report(
    refinement: Refinement, column: str, label: str, settings: Settings
) -> list[dict[str, Any]]:
    solution, census = refinement.solution, refinement.census
    view = _Group(solution.reduced.terms, census, Notices(prefix=f"{column}={label}: "))
    fits = report(cast(Passes, view), solution, settings, f"{column}={label}")
    own = {"group": label, "n_rows": census.n_rows, "warnings": view.notices.warnings}
    return [fit | own for fit in fits]
