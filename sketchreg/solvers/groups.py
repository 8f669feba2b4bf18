"""A least-squares fit for each group, from one shared pass."""

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from sketchreg.accumulators.groups import GroupFactors
from sketchreg.dense.factor import Factor, column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.passes import Census, Passes
from sketchreg.solvers import factoring
from sketchreg.solvers.direct import from_factor
from sketchreg.solvers.report import report
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.solution import Stop
from sketchreg.terms import Terms
from sketchreg.text import count, in_order, listing


@dataclass
class _Group:
    """As much of `Passes` as a report needs."""

    terms: Terms
    census: Census
    notices: Notices


def fit_groups(data: Passes, column: str, settings: Settings) -> list[dict[str, Any]]:
    """By QR, so that no group, however ill-conditioned, costs the others a second pass."""
    terms, square = data.terms, factoring.square_bytes(data)
    factoring.reserve_factor(data)
    budget = (data.room() - factoring.PEAK_COPIES * square) // 3
    # A group's triangles, and its fits on their way out.
    each = 4 * square + len(terms.targets) * (6000 + 400 * terms.d + 14 * square * settings.vcov)
    groups = data.fold(partial(GroupFactors, column, budget, each), "QR by group").groups
    fits, small = [], []
    for label in in_order(groups):
        group = groups.pop(label)
        R = group.qr.value()
        if group.n_rows < np.count_nonzero(column_norms(R)[: terms.d]):
            small.append(label)
            continue
        spread = column_norms(R[terms.intercept :, terms.d :]) ** 2
        spread[spread < (1e-13 * column_norms(R[:, terms.d :])) ** 2] = 0  # A constant target.
        census = Census(
            np.zeros(terms.width - terms.intercept), 0 * spread, spread, group.weight, group.n_rows
        )
        view = _Group(terms, census, Notices(prefix=f"{column}={label}: "))
        solution = from_factor("qr", Reduced(Factor(R), terms))
        solution.stop = Stop.FLOOR
        for fit in report(cast(Passes, view), solution, settings, f"{column}={label}"):
            fits.append(
                fit | {"group": label, "n_rows": group.n_rows, "warnings": view.notices.warnings}
            )
    if not fits:
        raise DataError(
            f"Every group of {column!r} has fewer rows than the {count(terms.d, 'term')}."
        )
    if small:
        data.notices.warn(
            "small-group",
            f"no fit for {count(len(small), 'group')} with too few rows: {listing(small)}.",
        )
    return fits
