"""For wide data: steps that cost only a gradient, to come near the optimum before any Hessian.

The first Hessian is the sample's, which is a sketch of the true one. Each step corrects it, by the
formula of Broyden, Fletcher, Goldfarb and Shanno.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.derivatives import Gradient
from sketchreg.accumulators.newton import LossSums
from sketchreg.solvers.smooth.model import Direction, LinearModel


class SketchedModel:
    """Implements `NewtonModel`, for a model with no lasso."""

    def __init__(self, exact: LinearModel, bread: np.ndarray) -> None:
        self.predictor, self.penalty, self.moved = exact.predictor, exact.penalty, exact.moved
        self.inverse = bread @ bread.T
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def sums(self) -> Callable[[], Any]:
        return partial(Gradient, len(self.inverse))

    def refine(self) -> bool:
        return False

    def direction(self, sums: Any, totals: LossSums, x: np.ndarray) -> Direction:
        gradient = sums.gradient + self.penalty.ridge * x
        if self._last:
            step, change = x - self._last[0], gradient - self._last[1]
            if (curvature := step @ change) > 0:
                mapped = self.inverse @ change / curvature
                mapped -= step * (1 + change @ mapped) / (2 * curvature)
                self.inverse -= np.outer(step, mapped) + np.outer(mapped, step)
        self._last, step = (x, gradient), -self.inverse @ gradient
        return Direction(step, float(gradient @ step), float(-gradient @ step))
