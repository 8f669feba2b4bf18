"""Standard errors, tests and intervals, from a bread and row scores. They serve any loss."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sketchreg.accumulators.sandwich import (
    ClusterMeat,
    CodedClusterMeat,
    CodedRowMeat,
    ResidualScores,
    RowMeat,
    Scores,
)
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import GRAM_ROUNDING, column_norms
from sketchreg.inference.student import t_critical, two_sided_p
from sketchreg.kernels.coded import RowNorms
from sketchreg.kernels.keyed_sums import LEAST_SUMS_BYTES, KeyedSums
from sketchreg.solvers.estimate import Estimate, Stop
from sketchreg.solvers.parts.factoring import square_bytes
from sketchreg.solvers.settings import Settings

LEVERAGE_POWERS = {"hc0": 0, "hc1": 0, "hc2": 1, "hc3": 2}
ROBUST = (*LEVERAGE_POWERS, "cluster")
FEW_CLUSTERS = 30  # Fewer get a warning.
_VARIANCE_DIGITS = 1e-7  # What sums by code must provably leave each variance.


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


def pass_title(settings: Settings) -> str:
    return "cluster sums" if settings.se == "cluster" else "standard errors"


def cluster_capacity(data: Passes, share: int = 4) -> int:
    """How many clusters' sums a thread holds before it spills them, in a share of the memory."""
    room = max((data.memory.room() - 5 * square_bytes(data)) // share, LEAST_SUMS_BYTES)
    width = data.terms.d * len(data.terms.targets)
    return min(room // KeyedSums.row_bytes(width), 2 * data.n_stored)


def _is_coded(data: Passes, scores: Scores) -> bool:
    """Whether to sum the scores of dummies by their codes."""
    return data.terms.is_coded and isinstance(scores, ResidualScores) and scores.may_whiten_late


def _coded_row_meats(
    data: Passes, scores: ResidualScores, bread: np.ndarray, settings: Settings
) -> tuple[list[np.ndarray], int] | None:
    """Also the rows of leverage 1. None if a variance is a small difference of large sums."""
    power, T = LEVERAGE_POWERS[settings.se or ""], scores.whitener
    norms = RowNorms(np.ascontiguousarray(T)) if power else None
    make = partial(CodedRowMeat, scores, norms, power, settings.has_frequencies)
    found, meats = data.fold(make, pass_title(settings)), []
    del make, norms, found.norms
    bread = np.nan_to_num(bread)
    while found.grams:
        M = np.triu(found.grams.pop(0).value()[: len(T), : len(T)])
        M += np.triu(M, 1).T
        meats.append(T.T @ M @ T)
        sizes = np.abs(bread @ T.T) @ np.sqrt(M.diagonal())
        variances = np.einsum("ij,ij->i", bread @ meats[-1], bread)
        if not (2 * GRAM_ROUNDING * sizes**2 <= _VARIANCE_DIGITS * variances).all():
            return None
    return meats, found.n_leverage_one


def _row_meats(
    data: Passes, scores: Scores, bread: np.ndarray, settings: Settings
) -> tuple[list[np.ndarray], int]:
    d, t = data.terms.d, len(data.terms.targets)
    # `settings` has already set one pass aside for the errors, and this may take a second.
    may_try = settings.allows_pass(data) and data.memory.room() > (8 + 3 * t) * square_bytes(data)
    if may_try and _is_coded(data, scores):
        assert isinstance(scores, ResidualScores)
        if found := _coded_row_meats(data, scores, bread, settings):
            return found
        data.notices.note("Some variances are too small for sums by code; summing whitened rows.")
    power = LEVERAGE_POWERS[settings.se or ""]
    make = partial(RowMeat, scores, d, t, power, settings.has_frequencies)
    rows = data.fold(make, pass_title(settings))
    return rows.meats, rows.n_leverage_one


def _robust_meats(
    data: Passes, scores: Scores, bread: np.ndarray, df: int, settings: Settings
) -> _Meats:
    n, d, t = settings.n_observations(data), data.terms.d, len(data.terms.targets)
    if settings.se in LEVERAGE_POWERS:
        meats, n_leverage_one = _row_meats(data, scores, bread, settings)
        effect = f"they add nothing to {settings.se}, so errors of the terms they fix are too small"
        warn_leverage_one(data, n_leverage_one, effect)
        return _Meats(meats, n / df if settings.se == "hc1" else 1.0, df)
    kind = CodedClusterMeat if t == 1 and _is_coded(data, scores) else ClusterMeat
    with data.memory.temporary_folder() as folder:
        make = partial(kind, scores, d, t, cluster_capacity(data), folder)
        clusters = data.fold(make, pass_title(settings))
        clusters.finish()
    if (groups := clusters.n_clusters) < FEW_CLUSTERS:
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
                robust = _robust_meats(data, sandwich.scores, bread, df, settings)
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
