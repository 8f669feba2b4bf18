"""What every solver returns, whatever its loss."""

import enum
from dataclasses import dataclass

import numpy as np

from sketchreg.accumulators.sandwich import Scores
from sketchreg.dense.reduced import Reduced
from sketchreg.results import Uncertainty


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


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The coefficients' covariance is `bread` M `bread`'. Robust errors sum M from `scores`.

    The model's own errors take `meat` for M, or `sigma` squared times the identity.
    """

    bread: np.ndarray  # From the coordinates of M to the user's coefficients.
    sigma: float = 1.0
    meat: np.ndarray | None = None
    scores: Scores | None = None  # One for all the targets, so that they share a pass.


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
    df_resid: int | None = None
    sandwich: Sandwich | None = None  # Without it, and `df_resid`, there are no standard errors.
    r_squared: float | None = None
    residual_norm: float | None = None
    uncertainty: Uncertainty | None = None
    variant: str = ""  # Tells apart the fits of one target, as in "q=0.9" or "ridge=2".
    quantile: float | None = None
    ridge: float | None = None
    lasso: float | None = None
