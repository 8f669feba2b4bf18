"""What every solver returns, whatever its loss."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sketchreg.accumulators.sandwich import Scores
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import Factor
from sketchreg.dense.reduced import Reduced
from sketchreg.results import Uncertainty
from sketchreg.solvers.parts.meats import Meats
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.smooth.row_model import RowModel


class Stop(enum.Enum):
    """Why a solver stopped. The values are the JSON's `stop_reason`."""

    REACHED = "tolerance-reached"
    EXACT_FIT = "exact-fit"
    FLOOR = "rounding-floor"
    PLANNED = "planned-course"
    MAX_PASSES = "max-passes"
    STALLED = "stalled"
    UNFINISHED = "too-few-steps"
    UNCHECKED = "unchecked-rank"
    TOO_SMALL = "too-few-rows-held"
    NO_DIGITS = "too-few-digits"
    UNSOLVED_EFFECTS = "unsolved-effects"

    @property
    def is_finished(self) -> bool:
        """Whether the solver went as far as it meant to, or as far as rounding lets it."""
        return self in (Stop.REACHED, Stop.EXACT_FIT, Stop.FLOOR, Stop.PLANNED)


class Joint(NamedTuple):
    """Some coefficients are all zero just if these coordinates of a sandwich's meat are."""

    places: np.ndarray
    values: np.ndarray  # What the fit has there.


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The coefficients' covariance is `bread` M `bread`'. Robust errors sum M from `scores`.

    The model's own errors take `meat` for M, or `sigma` squared times the identity.
    """

    bread: np.ndarray  # From the coordinates of M to the user's coefficients.
    sigma: float = 1.0
    meat: np.ndarray | None = None
    scores: Scores | None = None  # One for all the targets, so that they share a pass.
    column: int = 0  # Which of their slopes is this fit's.
    summed: Meats | None = None  # What a pass has already made of them.
    slopes: Joint | None = None  # For the overall F.
    is_normal: bool = False  # Whether tests are z and chi-squared, and not t and F.


class FirstStage(NamedTuple):
    """The fit of an endogenous term. The sandwich's `slopes` are those of the instruments."""

    name: str
    sandwich: Sandwich
    df_resid: int


@dataclass(eq=False)
class Estimate:
    """One fit. What a solver leaves as None is null in the JSON."""

    target: int  # Its position in `terms.targets`.
    coef: np.ndarray  # In the user's coordinates: see `Terms.to_user`.
    stop: Stop
    objective: float | None = None
    gap: float | None = None
    gap_kind: str | None = None  # "certified", "probable" or "estimate".
    iterations: int = 0
    factor: Reduced | None = None  # Gives the rank, the condition number and dependent columns.
    is_rank_known: bool = True  # With no `factor`, it is then full.
    df_resid: int | None = None
    sandwich: Sandwich | None = None  # Without it, and `df_resid`, there are no standard errors.
    r_squared: float | None = None
    residual_norm: float | None = None
    uncertainty: Uncertainty | None = None
    variant: str = ""  # Tells apart the fits of one target, as in "q=0.9" or "ridge=2".
    quantile: float | None = None
    ridge: float | None = None
    lasso: float | None = None
    first_stages: Sequence[FirstStage] = ()
    weakest_f: float | None = None  # Of any combination of several endogenous terms.
    whole_factor: Factor | None = None  # Of [A B], if `factor` is of only some of its columns.
    rows: Passes | None = None  # Those that it is a fit to, if some were dropped as separated.
    facts: dict[str, Any] = field(default_factory=dict)  # More of a `Fit`, such as the deviance.
    row_model: RowModel | None = None  # For a smooth loss.

    @property
    def triangle(self) -> np.ndarray:
        """It has the cross products of [A B]."""
        assert self.factor is not None
        return (self.whole_factor or self.factor.factor).R


def labelled(estimates: list[Estimate], restriction: Restriction) -> list[Estimate]:
    """The same ones, marked with the penalties that they were fitted under."""
    for each in estimates:
        each.ridge, each.lasso = restriction.ridge, restriction.lasso
        each.variant = ",".join(filter(None, [each.variant, restriction.label]))
    return estimates
