"""The multinomial family. eta has a column for each class, and y is the position of a row's own."""

from typing import Any

import numpy as np

from sketchreg.losses.base import Derivatives, Family


class Multinomial(Family):
    """In place of curvatures it gives the probabilities p. A row's Hessian is diag(p) - p p'."""

    is_canonical = True
    bend = 2.0  # What matters is the difference between two classes.

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        rows, top = np.arange(len(y)), eta.argmax(axis=1)
        below = eta - eta[rows, top, None]
        others = np.exp(below)
        others[rows, top] = 0.0
        return np.log1p(others.sum(axis=1)) - below[rows, y.astype(np.intp)]

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        chances, own = self.mean(eta), (np.arange(len(y)), y.astype(np.intp))
        slopes = chances.copy("K")
        slopes[own] = 0.0
        slopes[own] = -slopes.sum(axis=1)  # p - 1 would cancel.
        return slopes, chances

    def mean(self, eta: np.ndarray) -> np.ndarray:
        odds = np.exp(eta - eta.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def saturated(self, y: np.ndarray, w: np.ndarray, has_frequencies: bool) -> float:
        return 0.0

    def describe(self) -> dict[str, Any]:
        return {"link": "logit"}
