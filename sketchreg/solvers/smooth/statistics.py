"""What a family's fit reports beside its coefficients: the null deviance and the likelihood."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.newton import FitSums, FittedRows, NewtonPass, Parts, RowFits
from sketchreg.core.passes import Passes
from sketchreg.losses.base import Family, RowLoss
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.certificates import Point


class NullSums(FitSums):
    """The loss of a constant predictor, with its derivatives. With classes, their weights."""

    STATE = ("sums", "n_classes")
    LARGEST = ("n_classes",)

    def __init__(self, constant: float, n_classes: int) -> None:
        self.constant, self.n_classes, self.sums = constant, n_classes, np.zeros(n_classes or 3)

    def add(self, rows: RowFits) -> None:
        if rows.eta.ndim == 2:
            self.sums += np.bincount(rows.y.astype(np.intp), rows.w, len(self.sums))
            return
        offsets = rows.block.offsets
        eta = np.full(len(rows.y), self.constant) + (0.0 if offsets is None else offsets)
        columns = rows.loss.value(eta, rows.y), *rows.loss.derivatives(eta, rows.y)
        self.sums += [(rows.w * column).sum() for column in columns]


class Saturated(FitSums):
    STATE = ("value",)

    def __init__(self, has_frequencies: bool) -> None:
        self.has_frequencies, self.value = has_frequencies, 0.0

    def add(self, rows: RowFits) -> None:
        self.value += rows.loss.saturated(rows.y, rows.w, self.has_frequencies)


class Pearson(FitSums):
    STATE = ("value",)

    def __init__(self) -> None:
        self.value = 0.0

    def add(self, rows: RowFits) -> None:
        information = rows.loss.information(rows.eta, rows.y)
        self.value += float(rows.w @ (rows.slopes**2 / (information + 1e-300)))


class NullModel:
    """The best constant predictor, or zero if the model has no constant. With an offset, it takes
    its own Newton steps, one on each pass of the model's."""

    def __init__(self, rows: Passes, loss: Family, target: int, n_classes: int = 0) -> None:
        terms, census = rows.terms, rows.census
        self.is_free, self.n_classes = terms.intercept or bool(terms.effects), n_classes
        mean = census.target_means[target]
        with np.errstate(all="ignore"):
            constant = float(loss.linked(mean)) if self.is_free and not n_classes else 0.0
        self.constant = constant if math.isfinite(constant) else 0.0
        self.restart()

    def restart(self) -> None:
        """For other rows, or another loss, from the same constant."""
        self.value: float | None = None
        self._low, self._high, self._radius = -math.inf, math.inf, 2.0

    def parts(self) -> Parts:
        if self.value is not None:
            return {}
        return {"null": partial(NullSums, self.constant, self.n_classes)}

    def note(self, sums: NullSums | None) -> None:
        if sums is None:
            return
        if self.n_classes:
            weights = sums.sums[sums.sums > 0]
            shares = weights / weights.sum() if self.is_free else 1 / self.n_classes
            self.value = -float(np.sum(weights * np.log(shares)))
            return
        value, slope, curvature = sums.sums
        step = -slope / max(curvature, 1e-300) if self.is_free else 0.0
        if not abs(step) > 1e-4 or self._high - self._low < 1e-9:
            self.value, self.constant = value + slope * step / 2, self.constant + step
            return
        if slope > 0:
            self._high = self.constant
        else:
            self._low = self.constant
        if abs(step) > 0.5:  # Far from the optimum, Newton's step can be much too long or short.
            step, self._radius = math.copysign(self._radius, step), 2 * self._radius
        self.constant += step
        if not self._low < self.constant < self._high:
            self.constant = (self._low + self._high) / 2

    def settle(self, rows: Passes, fitted: FittedRows, settings: Settings) -> None:
        """By passes of its own."""
        while self.value is None and settings.allows_pass(rows):
            self.note(rows.fold(partial(NewtonPass, fitted, self.parts()), "null model")["null"])


class FamilyStatistics:
    """A rider. `expected` makes the sums of the expected information, if the errors need it."""

    def __init__(
        self,
        null: NullModel,
        settings: Settings,
        expected: Callable[[], Callable[[], Any]] | None = None,
    ) -> None:
        self.null, self.settings, self.expected = null, settings, expected
        self.saturated: float | None = None
        self._loss: RowLoss | None = None

    def parts(self, loss: RowLoss, origin: Point | None) -> Parts:
        if loss != self._loss:
            self._loss, self.saturated = loss, None
            self.null.restart()
        parts: dict[str, Any] = {**self.null.parts()}
        if self.saturated is None:
            parts["saturated"] = partial(Saturated, self.settings.has_frequencies)
        if not self.settings.minimised.uses_z:
            parts["pearson"] = Pearson
        if self.expected:
            parts["expected"] = self.expected()
        return parts

    def note(self, origin: Point | None, sums: NewtonPass) -> bool:
        self.null.note(sums["null"])
        if sums["saturated"]:
            self.saturated = sums["saturated"].value
        return False


def deviance_facts(
    rows: Passes, loss: Family, value: float, null_value: float | None, saturated: float
) -> dict[str, Any]:
    """For the JSON, from the sums of the loss at the fit and at the null model."""
    likelihood = loss.log_likelihood(saturated, 2 * value, rows.census.weight)
    return {
        "deviance": 2 * value,
        "null_deviance": None if null_value is None else 2 * float(null_value),
        "log_likelihood": float(likelihood) if math.isfinite(likelihood) else None,
    }


def null_if_better(null_point: np.ndarray, sums: NewtonPass) -> np.ndarray | None:
    """A `Restart`, for a first guess that is far worse than a constant."""
    if not (null := sums["null"]):
        return None
    most = (
        4 * null.sums[0] if not null.n_classes else 4 * math.log(null.n_classes) * null.sums.sum()
    )
    return None if sums["loss"].value <= most else null_point
