"""What the ways of fitting to folds have in common."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from sketchreg.core.folds import FoldRule
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.errors import NoFit
from sketchreg.solvers.estimate import Estimate, Stop
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings

_NEAR_ENOUGH = 1e-5  # A fold's fit that stalls within this gap still gives a fair score.


class FoldFits(Protocol):
    """A way of fitting to all the folds but one. A model is a target, or a quantile of one."""

    weights: np.ndarray  # Of the folds.
    per_decade: int  # How many penalties a path can afford.

    def spreads(self) -> np.ndarray:
        """The penalised columns' sums of squares: about their means, if there is an intercept."""

    def losses(self, restrictions: Sequence[Restriction]) -> np.ndarray:
        """Held out, and as `predict --metrics` has them: restrictions by folds by models."""

    def refit(self, chosen: Sequence[Restriction]) -> list[list[Estimate]]:
        """For each model under its own restriction, an estimate or one for each class."""


def check_folds(data: Passes, settings: Settings, rule: FoldRule, n_folds: int) -> None:
    """`n_folds` have rows."""
    what = "groups in --cv-by" if rule.by_group else "rows"
    if n_folds < 2:
        raise NoFit(f"There are too few {what} to hold any out. Cross-validation needs two.")
    if n_folds < (settings.cv or 0):
        data.notices.warn("few-folds", f"there are only {what} enough for {n_folds} folds.")
    data.notices.note(f"Cross-validating on {count(n_folds, 'fold')}.")


def with_penalties(
    settings: Settings, chosen: Sequence[Restriction], share: float = 1.0
) -> Settings:
    """With every pair of their ridges and lassos, each times `share`."""
    ridges = {each.ridge * share: 0 for each in chosen if each.ridge is not None}
    lassos = {each.lasso * share: 0 for each in chosen if each.lasso is not None}
    limits = replace(settings.restrictions, ridge=tuple(ridges), lasso=tuple(lassos))
    return replace(settings, restrictions=limits)


@contextlib.contextmanager
def without_a_fold() -> Iterator[None]:
    """All the rows may have a fit though some of them have none, so the error says which."""
    try:
        yield
    except NoFit as error:
        raise NoFit(f"Without one of its folds: {error}") from error


def warn_of_fold(data: Passes, stop: Stop, gap: float | None) -> None:
    if not (stop.is_finished or (gap is not None and gap <= _NEAR_ENOUGH)):
        text = "a fit to the other folds did not converge, so some held-out losses are not sure."
        data.notices.warn("inexact-folds", text)
