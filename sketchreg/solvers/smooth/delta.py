"""Huber's delta, such that it is 1.345 robust standard deviations of its own fit's residuals."""

import math

import numpy as np

from sketchreg.errors import NoFit
from sketchreg.kernels.routines import weighted_medians

# Those 1.345 standard deviations lose 5% on normal errors. This is that, in medians of the absolute
# residual.
DELTA_IN_MEDIANS = 1.345 / 0.6744897501960817


def median_size(sizes: np.ndarray, weights: np.ndarray) -> float:
    """Where the weight is split evenly, it is halfway."""
    return float(np.abs(weighted_medians(np.column_stack([sizes, -sizes]), weights)).mean())


class DeltaBracket:
    """Keeps the search from going round in circles."""

    def __init__(self) -> None:
        self.low, self.high = 0.0, math.inf

    def next(self, delta: float, wanted: float) -> float:
        """The one to try, once the fit with `delta` has left residuals that call for `wanted`."""
        self.low, self.high = (delta, self.high) if wanted > delta else (self.low, delta)
        return wanted if self.low < wanted < self.high else math.sqrt(self.low * self.high)


def no_spread(target: str, fix: str) -> NoFit:
    return NoFit(
        f"Most values of {target!r} are fitted exactly, so their robust standard deviation is "
        f"zero. {fix}"
    )
