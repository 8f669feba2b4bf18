"""The gamma and Tweedie families, with the log link."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.losses.base import MOST_EXPONENT, Derivatives, Family, log_ratio


class Gamma(Family):
    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        t = np.maximum(eta - np.log(y), -MOST_EXPONENT)
        return np.expm1(-t) + t

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        ratio = y * self.mean(-eta)
        return 1 - ratio, ratio

    def information(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.ones(len(eta))

    def saturated(self, y: np.ndarray, w: np.ndarray, has_frequencies: bool) -> float:
        return -float(w @ np.log(y))

    def log_likelihood(self, saturated: float, deviance: float, weight: float) -> float:
        """As in R, with the mean deviance for the dispersion."""
        if not deviance > 0:
            return math.nan
        shape = weight / deviance
        return saturated + weight * (shape * math.log(shape) - shape - math.lgamma(shape) - 0.5)


@dataclass(frozen=True)
class Tweedie(Family):
    """The variance goes as the mean to a `power` between 1 and 2."""

    power: float = 1.5

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        t, up, down = log_ratio(eta, y), 2 - self.power, 1 - self.power
        positive = y**up * (np.expm1(up * t) / up - np.expm1(down * t) / down)
        return positive + self.mean(up * eta) / up * (y == 0)

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        up, down = 2 - self.power, 1 - self.power
        rising, falling = self.mean(up * eta), y * self.mean(down * eta)
        return rising - falling, up * rising - down * falling

    def information(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.mean((2 - self.power) * eta)

    def describe(self) -> dict[str, Any]:
        return {"link": "log", "power": self.power}
