"""From the end of a matrix-free fit to its estimates."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sketchreg.accumulators.newton import FittedRows, LinearPredictor
from sketchreg.losses.base import Family
from sketchreg.losses.squares import Squares
from sketchreg.results import Uncertainty
from sketchreg.solvers.estimate import Estimate, Stop
from sketchreg.solvers.matrix_free.paths import Path, PathFit
from sketchreg.solvers.smooth.row_model import RowModel
from sketchreg.solvers.smooth.statistics import deviance_facts
from sketchreg.solvers.squares.estimates import r_squared

_MOST_INFLATION = 1e6  # Of a dense column's variance by the others, as the printed digits assume.


def path_estimates(path: Path, fit: PathFit) -> list[Estimate]:
    """One, or one for each class."""
    data, reached, charges, target = path.data, fit.reached, fit.charges, path.training.target
    X, loss, sums = reached.sums.fitting.X, reached.sums.fitting.loss, reached.sums
    coefs, classes = path.state.terms.to_user(X), data.terms.classes
    if sums.fitting.has_classes:  # What is not charged is counted from the base class.
        free = slice(charges.first if charges or charges.nonneg else None)
        coefs[free] -= coefs[free, :1]
    common = Estimate(target, coefs, fit.stop, iterations=reached.steps, is_rank_known=False)
    is_penalised = path.settings.restrictions.is_penalised
    common.objective, gap = loss.reported(reached.objective, reached.gap, is_penalised)
    common.facts = loss.describe() | {"classes": list(classes) or None}
    if isinstance(loss, Family):
        common.facts |= _family_facts(path, fit)
        common.r_squared = 1 - sums.loss / fit.null_loss if fit.null_loss else None
    if isinstance(loss, Squares):
        common.residual_norm = math.sqrt(2 * sums.loss)
        common.r_squared = r_squared(data, target, common.residual_norm)
    if gap < math.inf and fit.stop is not Stop.EXACT_FIT:
        common.gap, common.gap_kind = gap, "certified" if charges else "estimate"
    if not charges:
        _warn_unpenalised(path)
    if isinstance(loss, Family) and not sums.fitting.has_classes:
        common.row_model = RowModel((), FittedRows(loss, LinearPredictor(), X[:, 0], target))
    found = []
    for k, uncertainty in enumerate(_uncertainties(path, fit)):
        found.append(own := replace(common, coef=coefs[:, k].copy(), uncertainty=uncertainty))
        if sums.fitting.has_classes:
            own.variant, own.facts = classes[k], common.facts | {"outcome": classes[k]}
    return found


def _family_facts(path: Path, fit: PathFit) -> dict[str, Any]:
    sums, dispersion = fit.reached.sums, 1.0 if path.settings.minimised.uses_z else None
    found = deviance_facts(path.data, sums.fitting.loss, sums.loss, fit.null_loss, sums.saturated)
    return found | {"dispersion": dispersion, "n_separated": 0}


def _warn_unpenalised(path: Path) -> None:
    columns = path.state.columns
    text = "If some columns depend on others, these coefficients are one of many best fits."
    if columns.outnumber_rows:
        text = "There are more columns than rows, so these coefficients are one of many best fits."
        if isinstance(path.loss, Squares) and not path.settings.restrictions.nonneg:
            text = "There are more columns than rows, so the slopes are those of minimum norm."
    path.data.notices.warn(
        "estimated-gap",
        f"with no penalty, matrix-free can only estimate the gap, and does not find the rank. "
        f"{text} --ridge gives one answer, and a certified gap.",
    )


def _uncertainties(path: Path, fit: PathFit) -> Iterator[Uncertainty | None]:
    """From each coefficient's own curvature, or under ridge from the least that there can be."""
    reached, charges, terms = fit.reached, fit.charges, path.state.terms
    gap, sums = min(reached.gap, 1.0), reached.sums
    for k, diagonal in enumerate(sums.diagonal.T):
        if fit.stop is Stop.EXACT_FIT:
            yield None
            continue
        curvature = charges.ridge * charges.scales[:, 0] ** 2 if charges.ridge else diagonal
        if charges.ridge:  # A dense column, such as a timestamp, is taken to be nearly independent.
            dense = slice(terms.d - terms.n_sparse)
            curvature[dense] = np.maximum(curvature[dense], diagonal[dense] / _MOST_INFLATION)
        spread = np.sqrt(2 * gap * reached.objective / np.where(curvature > 0, curvature, math.inf))
        if charges.has_corners and gap <= 1e-8:  # By then the zeros are where they belong.
            spread[sums.fitting.X[:, k] == 0] = 0.0
        spread[diagonal == 0] = 0.0
        if charges.first:
            means = sums.first_row[:, k] / max(diagonal[0], 1e-300) + terms.shift[: terms.d]
            own = math.sqrt(2 * gap * reached.objective / max(diagonal[0], 1e-300))
            spread[0] = own + np.linalg.norm((means * spread)[1:])
        yield Uncertainty(spread, gap)
