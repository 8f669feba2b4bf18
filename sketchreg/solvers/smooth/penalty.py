"""Ridge and lasso penalties, with a weight for each coefficient."""

from dataclasses import dataclass

import numpy as np

from sketchreg.dense.factor import solve_triangle
from sketchreg.dense.regions import Lasso
from sketchreg.solvers.restrictions import Restriction


@dataclass(frozen=True, eq=False)
class Penalty:
    """The sum of `ridge` x^2 / 2 + `lasso` |x|. Both are zero for an intercept."""

    ridge: np.ndarray
    lasso: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Penalty":
        return cls(np.zeros(size), np.zeros(size))

    @classmethod
    def of(cls, restriction: Restriction, scales: np.ndarray) -> "Penalty":
        """On the coefficients times `scales`."""
        return cls((restriction.ridge or 0.0) * scales**2, (restriction.lasso or 0.0) * scales)

    def __bool__(self) -> bool:
        return bool(self.ridge.any() or self.lasso.any())

    def scaled(self, factor: float) -> "Penalty":
        return Penalty(self.ridge * factor, self.lasso * factor)

    def value(self, x: np.ndarray) -> float:
        x = x[: len(self.ridge)]  # Any fixed effects follow.
        return float((self.ridge * x) @ x / 2 + self.lasso @ np.abs(x))

    def slope(self, x: np.ndarray, step: np.ndarray, length: float) -> float:
        """Along a step: as it leaves x, or as it arrives at this multiple of its length."""
        x, step = x[: len(self.ridge)], step[: len(self.ridge)]
        point = x + length * step
        signs = np.where(point != 0, np.sign(point), np.sign(-step if length else step))
        return float((self.ridge * point + self.lasso * signs) @ step)


def lasso_step(
    R: np.ndarray, pull: np.ndarray, x: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step that minimises ||R step + pull||^2 / 2 plus the penalty at x + step, and the
    penalty's subgradient there. The coefficients whose weight is zero come first."""
    first, c, largest = np.count_nonzero(weights == 0), R @ x - pull, weights.max()
    slopes = Lasso(largest, False, weights[first:] / largest).minimise(R[first:, first:], c[first:])
    free = solve_triangle(R[:first, :first], c[:first] - R[:first, first:] @ slopes)
    point = np.append(free, slopes)
    gradient = (R @ (point - x) + pull) @ R
    subgradient = np.where(
        point != 0, weights * np.sign(point), np.clip(-gradient, -weights, weights)
    )
    return point - x, subgradient
