"""Standard errors, tests and intervals, from a bread and row scores. They serve any loss."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sketchreg.accumulators.sandwich import ClusterMeat, RowMeat, Scores
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import column_norms
from sketchreg.inference.student import t_critical, two_sided_p
from sketchreg.kernels.keyed_sums import KeyedSums
from sketchreg.solvers.estimate import Estimate, Stop
from sketchreg.solvers.parts.factoring import square_bytes
from sketchreg.solvers.settings import Settings

_LEVERAGE_POWERS = {"hc0": 0, "hc1": 0, "hc2": 1, "hc3": 2}
ROBUST = (*_LEVERAGE_POWERS, "cluster")
_LEAST_SUMS_BYTES = 1 << 18  # With less, sums by cluster would spill a few rows at a time.


class Errors(NamedTuple):
    """The fields of a `Fit` that have these names. The intervals are 95% ones, by Student's t."""

    std_err: np.ndarray | None = None
    p_value: np.ndarray | None = None
    conf_low: np.ndarray | None = None
    conf_high: np.ndarray | None = None
    vcov: np.ndarray | None = None
    se_kind: str | None = None
    n_clusters: int | None = None


class _Meats(NamedTuple):
    upper: list[np.ndarray]  # A triangle for each target.
    correction: float  # For a small sample.
    df: int
    n_clusters: int | None = None


def warn_leverage_one(data: Passes, n_rows: int, consequence: str) -> None:
    if n_rows:
        text = f"{count(n_rows, 'row')} of leverage 1, fitted exactly: {consequence}."
        data.notices.warn("leverage-one", text)


def _robust_meats(data: Passes, scores: Scores, df: int, settings: Settings) -> _Meats:
    n, d, t = settings.n_observations(data), data.terms.d, len(data.terms.targets)
    if settings.se in _LEVERAGE_POWERS:
        power = _LEVERAGE_POWERS[settings.se]
        make = partial(RowMeat, scores, d, t, power, settings.has_frequencies)
        rows = data.fold(make, "standard errors")
        effect = f"they add nothing to {settings.se}, so errors of the terms they fix are too small"
        warn_leverage_one(data, rows.n_leverage_one, effect)
        return _Meats(rows.meats, n / df if settings.se == "hc1" else 1.0, df)
    room = max((data.memory.room() - 5 * square_bytes(data)) // 4, _LEAST_SUMS_BYTES)
    capacity = min(room // KeyedSums.row_bytes(d * t), 2 * data.n_stored, 1 << 20)
    with data.memory.temporary_folder() as folder:
        clusters = data.fold(partial(ClusterMeat, scores, d, t, capacity, folder), "cluster sums")
        clusters.finish()
    if (groups := clusters.n_clusters) < 30:
        state = "unreliable" if groups > 1 else "undefined"
        data.notices.warn("few-clusters", f"with {count(groups, 'cluster')}, errors are {state}.")
    if data.terms.is_nested:  # The clusters already allow for levels that lie within them.
        df += data.terms.n_absorbed - 1
    correction = groups / (groups - 1) * (n - 1) / df if groups > 1 else math.nan
    return _Meats(clusters.meats, correction, max(groups - 1, 1), groups)


def standard_errors(
    data: Passes, estimates: Sequence[Estimate], settings: Settings
) -> Iterator[Errors]:
    """Robust ones take a pass, which estimates with the same scores share."""
    robust, unit_errors, latest = None, np.empty(0), None
    for estimate in estimates:
        sandwich, df = estimate.sandwich, estimate.df_resid
        if sandwich is None or df is None or df < 1 or settings.se == "none":
            yield Errors()
            continue
        bread, meat = sandwich.bread, sandwich.meat
        if settings.se in ROBUST:
            assert sandwich.scores is not None, "a method that lists robust errors must give scores"
            if robust is None or latest is None or sandwich.scores is not latest.scores:
                robust = _robust_meats(data, sandwich.scores, df, settings)
            upper, df = robust.upper[estimate.target], robust.df
            meat = (np.triu(upper) + np.triu(upper, 1).T) * robust.correction
        if meat is None:
            if latest is None or bread is not latest.bread:
                unit_errors = column_norms(bread.T)
            std_err = unit_errors * sandwich.sigma
            left = bread * sandwich.sigma**2 if settings.vcov else bread
        else:
            left = bread @ meat
            std_err = np.sqrt(np.maximum(np.einsum("ij,ij->i", left, bread), 0))
        latest, coef, half_width = sandwich, estimate.coef, t_critical(df) * std_err
        p_value = two_sided_p(coef / np.where(std_err > 0, std_err, np.nan), df)
        if estimate.stop is Stop.EXACT_FIT:  # Rounding over rounding is no test.
            p_value = np.full(len(coef), np.nan)
        vcov, kind = left @ bread.T if settings.vcov else None, settings.se or "classic"
        n_clusters = robust.n_clusters if robust else None
        yield Errors(std_err, p_value, coef - half_width, coef + half_width, vcov, kind, n_clusters)
