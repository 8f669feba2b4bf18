"""Huber's loss, and the powers of the residual."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.losses.base import Derivatives, ResidualLoss

_LEAST_SOFTNESS = 1e-15


@dataclass(frozen=True)
class Huber(ResidualLoss):
    """Half the square up to `delta`, and straight beyond."""

    delta: float = 1.0

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        size = np.abs(eta - y)
        inner = np.minimum(size, self.delta)
        return inner * (size - inner / 2)

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        """The slope is (|e + delta| - |e - delta|) / 2, with hyperbolas for the absolute values."""
        error, width = eta - y, max(self.softness * self.scale, _LEAST_SOFTNESS * self.delta)
        size = np.abs(error)
        far, near = size + self.delta, size - self.delta
        far_root, near_root = np.sqrt(far * far + width**2), np.sqrt(near * near + width**2)
        slope = 2 * self.delta * error / (far_root + near_root)
        far_sine, near_sine = far / far_root, near / near_root
        # Outside, the two sines are nearly equal, but their squares subtract exactly.
        squares = (width / near_root) ** 2 * (size / far_root) * (4 * self.delta / far_root)
        outside = squares / (far_sine + np.abs(near_sine))
        return slope, np.where(near > 0, outside, far_sine - near_sine) / 2

    def information(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.delta / np.maximum(np.abs(eta - y), self.delta)

    @property
    def dual_power(self) -> float:
        return 2.0

    @property
    def steepest(self) -> float:
        return self.delta

    def most_absolute(self, loss: float, weight: float) -> float:
        return loss / self.delta + math.sqrt(2 * loss * weight)

    def most_norm(self, loss: float, weight: float, least_weight: float) -> float:
        return math.sqrt(2 * loss) + loss / self.delta / math.sqrt(least_weight)

    def most_rise(self, loss: float, weight: float, spread: float, reach: float) -> float:
        return weight * spread**2 / 2

    def describe(self) -> dict[str, Any]:
        return {"delta": self.delta}


@dataclass(frozen=True)
class Power(ResidualLoss):
    """|e|^p / p, for the residual e in units of `scale`, so that a high power stays in range."""

    power: float = 2.0

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (np.abs(eta - y) / self.scale) ** self.power / self.power

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        error, p, width = (eta - y) / self.scale, self.power, max(self.softness, _LEAST_SOFTNESS)
        if p >= 2:  # Its trouble is no corner, but a flat stretch, so only the curvature changes.
            secant = np.abs(error) ** (p - 2)
            return error * secant / self.scale, ((p - 1) * secant + width**2 / p) / self.scale**2
        squares = error * error + width**2
        secant = squares ** (p / 2 - 1) / self.scale
        return error * secant, secant / self.scale * (p - 1 + (2 - p) * width**2 / squares)

    def softened_value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        width = max(self.softness, _LEAST_SOFTNESS) * self.has_corners
        return np.hypot((eta - y) / self.scale, width) ** self.power / self.power

    @property
    def has_corners(self) -> bool:
        return self.power < 2

    @property
    def unit(self) -> float:
        return math.exp(min(max(self.power * math.log(self.scale), -700), 700))

    @property
    def residual_unit(self) -> float:
        return self.scale

    @property
    def dual_power(self) -> float:
        return self.power / (self.power - 1) if self.power > 1 else math.inf

    @property
    def steepest(self) -> float:
        return math.inf if self.power > 1 else 1 / self.scale

    def norm(self, loss: float) -> float:
        return self.scale * (self.power * loss) ** (1 / self.power)

    def unpenalised(self, loss: float) -> float:
        return self.norm(loss)

    @property
    def objective_power(self) -> float:
        return self.power

    def most_absolute(self, loss: float, weight: float) -> float:
        return self.norm(loss) * weight ** (1 - 1 / self.power)

    def most_norm(self, loss: float, weight: float, least_weight: float) -> float:
        worst = weight if self.power > 2 else least_weight
        return self.norm(loss) * worst ** (0.5 - 1 / self.power)

    def most_rise(self, loss: float, weight: float, spread: float, reach: float) -> float:
        p = self.power
        if p <= 2:
            return 2 ** (2 - p) / p * weight * (spread / self.scale) ** p
        step = (weight * spread**2) ** (1 / p) * reach ** (1 - 2 / p) / self.scale  # Its lp norm.
        return (p - 1) / 2 * np.float64((p * loss) ** (1 / p) + step) ** (p - 2) * step**2

    def describe(self) -> dict[str, Any]:
        return {"power": self.power}
