"""Covariances and standard errors, from a bread and row scores. They serve any loss."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from sketchreg.accumulators.sandwich import CodedRowMeat, ResidualScores, Scores
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import GRAM_ROUNDING, column_norms
from sketchreg.errors import OptionError
from sketchreg.inference.riding import ridden_meats
from sketchreg.kernels.coded import RowNorms
from sketchreg.solvers.estimate import Estimate, Sandwich
from sketchreg.solvers.parts.factoring import square_bytes
from sketchreg.solvers.parts.meats import LEVERAGE_POWERS, Meats, is_coded, plan_meats, summed_meats
from sketchreg.solvers.settings import Settings

ROBUST = (*LEVERAGE_POWERS, "cluster")
FEW_CLUSTERS = 30  # Fewer get a warning.
_VARIANCE_DIGITS = 1e-7  # What sums by code must provably leave each variance.
NULL_MEAT = 1e-11  # A smaller eigenvalue, relative to the largest, is rounding.


class Covariance(NamedTuple):
    """`bread` M `bread`', where M is `meat` or else `sigma` squared times the identity."""

    bread: np.ndarray
    meat: np.ndarray | None
    sigma: float
    df: float  # Of Student's t. Infinite for z.
    n_clusters: int | None = None

    def matrix(self) -> np.ndarray:
        left = self.bread * self.sigma**2 if self.meat is None else self.bread @ self.meat
        return left @ self.bread.T

    def std_err(self) -> np.ndarray:
        if self.meat is None:
            return column_norms(self.bread.T) * self.sigma
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", self.bread @ self.meat, self.bread), 0))


def warn_leverage_one(data: Passes, n_rows: int, consequence: str) -> None:
    if n_rows:
        text = f"{count(n_rows, 'row')} of leverage 1, fitted exactly: {consequence}."
        data.notices.warn("leverage-one", text)


def pass_title(settings: Settings) -> str:
    return "cluster sums" if settings.se == "cluster" else "standard errors"


def _coded_row_meats(
    data: Passes, scores: ResidualScores, bread: np.ndarray, settings: Settings
) -> Meats | None:
    """None if a variance is a small difference of large sums."""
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
    return Meats(meats, found.n_leverage_one)


def _sum_meats(data: Passes, scores: Scores, bread: np.ndarray, settings: Settings) -> Meats:
    d, t = getattr(scores, "d", data.terms.d), getattr(scores, "t", len(data.terms.targets))
    # `settings` has already set one pass aside for the errors, and this may take a second.
    may_try = settings.allows_pass(data) and data.memory.room() > (8 + 3 * t) * square_bytes(data)
    if may_try and settings.se in LEVERAGE_POWERS and is_coded(data, scores):
        assert isinstance(scores, ResidualScores)
        if found := _coded_row_meats(data, scores, bread, settings):
            return found
        data.notices.note("Some variances are too small for sums by code; summing whitened rows.")
    with data.memory.temporary_folder() as folder:
        make = plan_meats(data, scores, d, t, settings, folder)
        return summed_meats(data, data.fold(make, pass_title(settings)))


def _lifted(bread: np.ndarray, meat: np.ndarray) -> np.ndarray | None:
    """The meat once the covariance's negative eigenvalues are made zero. None if it has none."""
    B = bread[~np.isnan(bread).any(axis=1)]
    scales = column_norms(B.T)
    # Largest first, so that rounding spares the small eigenvalues.
    order = np.argsort(-scales)[: np.count_nonzero(scales)]
    B, scales = B[order], scales[order, None]
    # They are counted in the meat, which is well scaled, but only where the bread reaches it.
    used = B.any(axis=0)
    reached = np.linalg.qr((B / scales)[:, used].T)[0]
    values = np.linalg.eigvalsh(reached.T @ meat[np.ix_(used, used)] @ reached)
    n_negative = np.count_nonzero(values < -NULL_MEAT * np.abs(values).max(initial=0))
    if not n_negative:
        return None
    values, vectors = np.linalg.eigh(B @ meat @ B.T)
    roots = vectors[:, :n_negative] * np.sqrt(np.abs(values[:n_negative]))
    added = np.linalg.lstsq(B / scales, roots / scales)[0]
    return meat + added @ added.T


class Covariances:
    """Those of one solver's estimates. Robust ones take a pass, which equal scores share."""

    def __init__(self, data: Passes, settings: Settings) -> None:
        self.data, self.settings = data, settings
        self._latest: tuple[Scores, Meats] | None = None

    def _meats(self, sandwich: Sandwich, estimate: Estimate) -> Meats:
        data, settings, scores = self.data, self.settings, sandwich.scores
        assert scores is not None, "a method that lists robust errors must give scores"
        if self._latest is None or self._latest[0] is not scores:
            meats = ridden_meats(data, scores, estimate) if settings.errors_ride else None
            if meats is None and settings.errors_ride and not settings.allows_pass(data):
                raise OptionError("These errors take a pass of their own. Raise --max-passes.")
            self._latest = scores, meats or _sum_meats(data, scores, sandwich.bread, settings)
        return self._latest[1]

    def of(self, estimate: Estimate, sandwich: Sandwich, df: int) -> Covariance:
        """`sandwich` is the estimate's own, or that of one of its first stages."""
        found = self._student(estimate, sandwich, df)
        return found._replace(df=math.inf) if sandwich.is_normal else found

    def _student(self, estimate: Estimate, sandwich: Sandwich, df: int) -> Covariance:
        data, settings, bread = self.data, self.settings, sandwich.bread
        if settings.se not in ROBUST:
            return Covariance(bread, sandwich.meat, sandwich.sigma, df)
        meats, n = sandwich.summed or self._meats(sandwich, estimate), settings.n_observations(data)
        meat = meats.whole(sandwich.column)
        if (groups := meats.n_clusters) is None:
            effect = "so errors of the terms they fix are too small"
            warn_leverage_one(
                data, meats.n_leverage_one, f"they add nothing to {settings.se}, {effect}"
            )
            return Covariance(bread, meat * (n / df if settings.se == "hc1" else 1.0), 1.0, df)
        if groups < FEW_CLUSTERS:
            state = "unreliable" if groups > 1 else "undefined"
            text = f"with {count(groups, 'cluster')}, errors are {state}."
            data.notices.warn("few-clusters", text)
        if (
            len(settings.clusters) > 1
            and groups > 1
            and (lifted := _lifted(bread, meat)) is not None
        ):
            meat, whose = lifted, "the" if sandwich is estimate.sandwich else "a first stage's"
            text = f"{whose} multi-way covariance had negative eigenvalues, which are set to zero."
            data.notices.warn("indefinite-covariance", text)
        df += meats.n_nested  # The clusters already allow for levels that lie within them.
        correction = groups / (groups - 1) * (n - 1) / df if groups > 1 else math.nan
        return Covariance(bread, meat * correction, 1.0, max(groups - 1, 1), groups)
