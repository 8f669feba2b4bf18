"""What Newton's method needs of a loss. `eta` is the linear predictor, and `y` the target."""

import dataclasses
import inspect
import math
import pkgutil
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from sketchreg.core.loss import Loss
from sketchreg.errors import DataError

Derivatives = tuple[np.ndarray, np.ndarray]  # Each row's slope and curvature in eta.
MOST_EXPONENT = 600.0  # Far enough from overflow to leave room for weights.


@dataclasses.dataclass(frozen=True)
class RowLoss:
    """A convex function of eta. Its fields are named after the options that set them."""

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Zero for a row that is fitted exactly."""
        raise NotImplementedError

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        raise NotImplementedError

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def information(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A row's weight in the least-squares problem that stands in for the fit."""
        raise NotImplementedError

    def cancellation(self, y: np.ndarray, w: np.ndarray, slopes: np.ndarray) -> float:
        """The size of any terms that cancel in `value`, summed over these rows."""
        return 0.0

    @property
    def unit(self) -> float:
        """The loss that a penalty is added to, over `value`."""
        return 1.0

    def check_unit(self) -> None:
        if not 1e-200 < self.unit < 1e200:
            raise DataError(
                "The residuals to this --power are too large or small to add to a penalty. Rescale "
                "the target, so that they are near 1."
            )

    def unpenalised(self, loss: float) -> float:
        """The objective of a fit with no penalty, from the sum of `value`."""
        return loss

    @property
    def objective_power(self) -> float:
        """That sum goes as this power of that objective."""
        return 1.0

    def reported(self, objective: float, gap: float, is_penalised: bool) -> tuple[float, float]:
        """The user's objective and gap, from those of a solver."""
        if is_penalised:
            return float(objective * self.unit), gap
        if self.objective_power != 1:
            gap = math.expm1(math.log1p(gap) / self.objective_power)
        return float(self.unpenalised(objective)), gap

    def describe(self) -> dict[str, Any]:
        """Its part of the JSON."""
        return {}


@dataclasses.dataclass(frozen=True)
class Family(RowLoss):
    """Half the deviance of a generalised linear model."""

    # The logarithm of the curvature changes by at most this for each unit of eta.
    bend: ClassVar[float] = 1.0
    is_canonical: ClassVar[bool] = False  # Whether the curvature is the expected information.

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, MOST_EXPONENT))

    def linked(self, mean: np.ndarray) -> np.ndarray:
        """The eta that has this mean."""
        return np.log(mean)

    def information(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.derivatives(eta, self.mean(eta))[1]

    def edges(self, y: np.ndarray) -> np.ndarray:
        """-1 or 1 for a row whose loss falls for ever as eta goes that way, and otherwise 0."""
        return -1.0 * (y == 0)

    def saturated(self, y: np.ndarray, w: np.ndarray, has_frequencies: bool) -> float:
        """The part of these rows' log-likelihood that the fit cannot change."""
        return math.nan

    def log_likelihood(self, saturated: float, deviance: float, weight: float) -> float:
        return saturated - deviance / 2

    def unpenalised(self, loss: float) -> float:
        return 2 * loss

    def describe(self) -> dict[str, Any]:
        return {"link": "log"}


@dataclasses.dataclass(frozen=True)
class ResidualLoss(RowLoss):
    """A function of eta - y alone.

    Its derivatives are those of a loss whose corners are rounded off over `softness` times `scale`.
    Newton's method needs that far from the optimum. The bound on the gap is for the true loss.
    """

    scale: float = 1.0  # A typical residual.
    softness: float = 0.0

    def cancellation(self, y: np.ndarray, w: np.ndarray, slopes: np.ndarray) -> float:
        return float(w @ np.abs(slopes * y))

    def softened_value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The loss whose slopes `derivatives` gives. Huber's must have no softness."""
        return self.value(eta, y)

    @property
    def has_corners(self) -> bool:
        return True

    @property
    def residual_unit(self) -> float:
        return 1.0

    @property
    def dual_power(self) -> float:
        """q, where the convex conjugate is |u `residual_unit`|^q / q..."""
        raise NotImplementedError

    @property
    def steepest(self) -> float:
        """...for slopes u up to this size."""
        return math.inf

    def most_absolute(self, loss: float, weight: float) -> float:
        """The largest weighted sum of absolute residuals that has this loss."""
        raise NotImplementedError

    def most_norm(self, loss: float, weight: float, least_weight: float) -> float:
        """The same for their weighted l2 norm."""
        raise NotImplementedError

    def most_rise(self, loss: float, weight: float, spread: float, reach: float) -> float:
        """How far above its tangent a step can take the loss. `spread` and `reach` are the root
        mean square and the largest of the step's changes in eta."""
        raise NotImplementedError

    def softened(self, softness: float) -> Self:
        return dataclasses.replace(self, softness=softness)


def make_loss(loss: Loss, **options: Any) -> Any:
    """It takes those of the options that it knows, and that were given."""
    make = pkgutil.resolve_name(loss.definition)
    known = inspect.signature(make).parameters
    return make(**{k: value for k, value in options.items() if k in known and value is not None})


def summed_by_value(function: Callable[[np.ndarray], Any], y: np.ndarray, w: np.ndarray) -> Any:
    """`function(y) @ w`. Counts repeat, and so the function is worked out once for each."""
    if len(y) and y.max() < len(y) and ((counts := y.astype(np.intp)) == y).all():
        w = np.bincount(counts, w)
        y = np.arange(len(w), dtype=float)
    return function(y) @ w


def log_ratio(eta: np.ndarray, y: np.ndarray) -> np.ndarray:
    """log(mean / y) under the log link, or eta where y is zero."""
    return np.clip(eta - np.log(y + (y == 0)), -MOST_EXPONENT, MOST_EXPONENT)
