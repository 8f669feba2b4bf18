"""From a stored model's linear predictors to its means and classes, and to its own loss."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchreg.core.loss import BINOMIAL, L1, L2, LINF, LP, MULTINOMIAL, QUANTILE, Loss
from sketchreg.inference.metrics import ErrorSums, Ranking

# The direction moved the separated rows by over 0.01, and the others not at all.
_LEAST_MOVE = 1e-3


@dataclass(frozen=True, eq=False)
class Response:
    """One model's. A multinomial one has a predictor for each class, and any other has one."""

    label: str
    outputs: slice  # Its columns among all the predictors.
    loss: Loss
    row_loss: Any  # If the loss is smooth.
    shape: str | None  # The option, such as theta, whose value is in `shapes`...
    shapes: np.ndarray  # ...for each fit, since groups may differ.
    target: int | None  # Its position, if the data have it.

    @property
    def has_classes(self) -> bool:
        return self.loss in (BINOMIAL, MULTINOMIAL)

    @property
    def has_residual(self) -> bool:
        return self.loss != MULTINOMIAL

    def means(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.row_loss.mean(eta) if self.loss.family else eta

    def take_limit(self, eta: np.ndarray, moves: np.ndarray) -> None:
        """Go infinitely far in a direction that separated rows, and so `moves` their predictors.

        A row keeps what an earlier direction gave it. A mean that has no limit is NaN.
        """
        if self.loss == MULTINOMIAL:
            moves = np.where(eta > -math.inf, moves, -math.inf)
            eta[moves < moves.max(axis=1, keepdims=True) - _LEAST_MOVE] = -math.inf
        else:
            is_free = np.isfinite(eta)
            eta[is_free & (moves < -_LEAST_MOVE)] = -math.inf
            eta[is_free & (moves > _LEAST_MOVE)] = math.inf if self.has_classes else math.nan

    def scorable(self, y: np.ndarray) -> tuple[np.ndarray, int]:
        """With NaN for targets outside the range, or of an unknown class, and how many they are."""
        if self.loss.targets is None:
            return y, 0
        is_strange = self.loss.targets.excludes(y) | (y < 0)
        return np.where(is_strange, np.nan, y), int(is_strange.sum())

    def classes(self, means: np.ndarray) -> np.ndarray:
        """The position of each row's likeliest, or NaN."""
        found = means.argmax(axis=1) if self.loss == MULTINOMIAL else means[:, 0] > 0.5
        return np.where(np.isnan(means[:, 0]), np.nan, found)

    def errors(
        self, eta: np.ndarray, means: np.ndarray, y: np.ndarray, fits: int | np.ndarray
    ) -> ErrorSums:
        shapes = np.broadcast_to(self.shapes[fits], len(y))
        if (is_lacking := np.isnan(y + means[:, 0])).any():
            eta, means, y, shapes = (each[~is_lacking] for each in (eta, means, y, shapes))
        if self.loss == MULTINOMIAL:
            found = ErrorSums.of(y, y * math.nan, self.losses(eta, y))
            return replace(found, correct=float((self.classes(means) == y).sum()))
        r, power = y - means[:, 0], 1.0
        if self.loss in (LP, LINF):
            power = (
                math.inf if self.loss == LINF else float(self.shapes[np.ravel(fits)[:1]].sum() or 1)
            )
        with np.errstate(all="ignore"):
            found = ErrorSums.of(y, r, self.losses(eta, y, shapes), power)
        if self.loss == BINOMIAL:
            found.correct = float(np.where(self.classes(means), y, 1 - y).sum())
            found.ranking = Ranking()
            found.ranking.add(eta[:, 0], y)
        return found

    def losses(
        self, eta: np.ndarray, y: np.ndarray, shapes: np.ndarray | None = None
    ) -> np.ndarray:
        """Each row's. `shapes` are those of the rows' own fits, if there are several."""
        if self.loss == MULTINOMIAL:
            return 2 * self.row_loss.value(eta, y)
        eta, shapes = eta[:, 0], self.shapes if shapes is None else shapes
        r = y - eta
        if self.loss == L2:
            return r * r
        if self.loss in (L1, LP, LINF):
            return np.abs(r)
        if self.loss == QUANTILE:
            return r * (shapes - (r < 0))
        if self.row_loss is None:
            return r * math.nan
        own = replace(self.row_loss, **{self.shape: shapes}) if self.shape else self.row_loss
        return own.value(eta, y) * (2 if self.loss.family else 1)
