"""The Poisson and negative binomial families, with the log link."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.losses.base import Derivatives, Family, log_ratio, summed_by_value


def _poisson_saturated(y: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln, xlogy

    large = np.maximum(y, 1)  # There the three terms cancel, and Stirling's series is exact.
    series = -np.log(2 * math.pi * large) / 2 - 1 / (12 * large)
    return np.where(y > 1e4, series, xlogy(y, y) - y - gammaln(y + 1))


class Poisson(Family):
    is_canonical = True

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        t = log_ratio(eta, y)
        return y * (np.expm1(t) - t) + self.mean(eta) * (y == 0)

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        mean = self.mean(eta)
        return mean - y, mean

    def saturated(self, y: np.ndarray, w: np.ndarray, has_frequencies: bool) -> float:
        return float(summed_by_value(_poisson_saturated, y, w))


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """The variance is mean + mean^2 / theta."""

    theta: float = 1.0

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        # It is symmetric in y and theta, and cancels least with the smaller one in front.
        t, smaller, total = log_ratio(eta, y), np.minimum(y, self.theta), y + self.theta
        t = np.where(y > self.theta, -t, t)
        positive = total * np.log1p(smaller * np.expm1(t) / total) - smaller * t
        return np.where(y > 0, positive, self.theta * np.log1p(self.mean(eta) / self.theta))

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        mean = self.mean(eta)
        total = mean + self.theta
        share = self.theta / total
        return share * (mean - y), share * (mean / total) * (y + self.theta)

    def saturated(self, y: np.ndarray, w: np.ndarray, has_frequencies: bool) -> float:
        def each(y: np.ndarray) -> np.ndarray:
            parts = [_poisson_saturated(np.asarray(v)) for v in (y, self.theta, y + self.theta)]
            return parts[0] + parts[1] - parts[2] - np.log1p(y / self.theta)

        return float(summed_by_value(each, y, w))

    def describe(self) -> dict[str, Any]:
        return {"link": "log", "theta": self.theta}
