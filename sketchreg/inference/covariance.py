"""Standard errors, tests and intervals."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.sandwich import ClusterScores, RowScores
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.inference.student import t_critical, two_sided_p
from sketchreg.kernels.keyed_sums import KeyedSums
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.parts.collinear import NullSpace
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.solution import Solution

_LEVERAGE_POWERS = {"hc0": 0, "hc1": 0, "hc2": 1, "hc3": 2}
ROBUST = (*_LEVERAGE_POWERS, "cluster")


def n_observations(data: Passes, settings: Settings) -> int:
    return round(data.census.weight) if settings.has_frequencies else data.census.n_rows


def residual_freedom(data: Passes, rank: int, settings: Settings) -> int:
    return n_observations(data, settings) - rank - data.terms.n_absorbed


def fit_bytes(data: Passes, settings: Settings) -> int:
    """What one fit holds until the run ends: its objects, its vectors, and any covariance."""
    return 6000 + 120 * data.terms.d + 8 * data.terms.d**2 * settings.vcov


def set_fits_aside(data: Passes, n_fits: int, settings: Settings) -> None:
    """Memory for the fits, for the sums of robust errors, and for one fit on its way out."""
    square = 8 * data.terms.d**2
    sums = 2 * len(data.terms.targets) * square * (settings.se in ROBUST)
    outgoing = 1500 * data.terms.d + 14 * square * settings.vcov
    data.set_aside(n_fits * fit_bytes(data, settings) + sums + outgoing)


def residual_triangle(solution: Solution) -> np.ndarray:
    """Maps a row of [A B] to its row of A R^-1, with zeros where dropped, and its residuals."""
    d, t = solution.X.shape
    triangle = np.eye(d + t, order="F")
    triangle[:d, :d], triangle[:d, d:] = solution.reduced.whitener(), -solution.X
    return triangle


def warn_leverage_one(data: Passes, n_rows: int, consequence: str) -> None:
    if n_rows:
        data.notices.warn(
            "leverage-one", f"{count(n_rows, 'row')} of leverage 1, fitted exactly: {consequence}."
        )


@dataclass(frozen=True)
class _Middles:
    """For each target, the upper triangle of the covariance where A is orthonormal."""

    sums: list[np.ndarray]
    factor: float
    df: int
    n_clusters: int | None = None


def _robust(data: Passes, solution: Solution, settings: Settings, n: int) -> _Middles:
    triangle, (d, t) = residual_triangle(solution), solution.X.shape
    df = residual_freedom(data, solution.reduced.rank, settings)
    if settings.se != "cluster":
        power = _LEVERAGE_POWERS[settings.se or ""]
        make = partial(RowScores, triangle, d, power, settings.has_frequencies)
        scores = data.fold(make, "standard errors")
        consequence = (
            f"they add nothing to {settings.se}, so errors of the terms they fix are too small"
        )
        warn_leverage_one(data, scores.n_leverage_one, consequence)
        return _Middles(scores.sums, n / df if settings.se == "hc1" else 1.0, df)
    room = data.room() - 5 * factoring.square_bytes(data)
    capacity = min(room // 4 // KeyedSums.row_bytes(d * t), 2 * data.n_stored, 1 << 20)
    with data.temporary_folder() as folder:
        make_clusters = partial(ClusterScores, triangle, d, capacity, folder)
        sums, groups = data.fold(make_clusters, "cluster sums").value()
    if groups < 30:
        state = "unreliable" if groups > 1 else "undefined"
        data.notices.warn("few-clusters", f"with {count(groups, 'cluster')}, errors are {state}.")
    if data.terms.is_nested:  # The clusters already allow for levels that lie within them.
        df += data.terms.n_absorbed - 1
    factor = groups / (groups - 1) * (n - 1) / df if groups > 1 else math.nan
    return _Middles(sums, factor, max(groups - 1, 1), groups)


def _root(reduced: Reduced, null: NullSpace | None) -> np.ndarray:
    """From coordinates where A is orthonormal to the user's coefficients."""
    root = reduced.terms.directions_to_user(reduced.whitener())
    if null is None:
        root[reduced.dropped] = np.nan
        return root
    return root - null.user @ null.amounts(root)


def errors(
    data: Passes, solution: Solution, null: NullSpace | None, settings: Settings
) -> list[dict[str, Any]]:
    """For each target, a fit's fields on its errors; none where there are no errors to give."""
    reduced, n = solution.reduced, n_observations(data, settings)
    df = residual_freedom(data, reduced.rank, settings)
    if solution.residual is None or not solution.has_covariance or settings.se == "none" or df < 1:
        return [{} for _ in data.terms.targets]
    coefs, root = solution.coefficients(), _root(reduced, null)
    middles = _robust(data, solution, settings, n) if settings.se in ROBUST else None
    found, unit_errors = [], column_norms(root.T)
    for i, residual in enumerate(solution.residual):
        if middles is None:
            left = root * (residual**2 / df) if settings.vcov else root
            std_err = unit_errors * (residual / math.sqrt(df))
        else:
            left = root @ (
                (np.triu(middles.sums[i]) + np.triu(middles.sums[i], 1).T) * middles.factor
            )
            std_err = np.sqrt(np.maximum(np.einsum("ij,ij->i", left, root), 0))
        fields: dict[str, Any] = coefficient_table(
            coefs[:, i], std_err, middles.df if middles else df
        )
        fields |= {
            "se_kind": settings.se or "classic",
            "n_clusters": middles and middles.n_clusters,
        }
        found.append(fields | {"vcov": left @ root.T if settings.vcov else None})
    return found


def coefficient_table(coef: np.ndarray, std_err: np.ndarray, df: float) -> dict[str, Any]:
    """Two-sided p-values and 95% intervals, from Student's t."""
    t = coef / np.where(std_err > 0, std_err, np.nan)
    half_width = t_critical(df) * std_err
    return {
        "std_err": std_err,
        "p_value": two_sided_p(t, df),
        "conf_low": coef - half_width,
        "conf_high": coef + half_width,
    }
