"""Least squares, for a method that works row by row."""

import numpy as np

from sketchreg.losses.base import Derivatives, RowLoss


class Squares(RowLoss):
    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (eta - y) ** 2 / 2

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        return eta - y, np.ones(len(eta))

    def unpenalised(self, loss: float) -> float:
        return (2 * loss) ** 0.5

    @property
    def objective_power(self) -> float:
        return 2.0
