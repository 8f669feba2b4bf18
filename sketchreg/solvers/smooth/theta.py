"""The negative binomial's theta, by maximum likelihood together with the coefficients."""

import math
from functools import partial

import numpy as np

from sketchreg.accumulators.derivatives import transposed_product
from sketchreg.accumulators.newton import FitSums, NewtonPass, Parts, RowFits
from sketchreg.core.passes import Passes
from sketchreg.losses.base import Family, summed_by_value
from sketchreg.solvers.smooth.certificates import Point

_LEAST_THETA = 1e-8


def most_theta(mean: float) -> float:
    """Where the search stops, for this mean count."""
    return 1e6 * max(mean, 1.0)


def next_theta(theta: float, slope: float, curvature: float, most: float) -> float:
    """After a Newton step in log theta, from the derivatives in that. The step is at most 2."""
    step = -float(slope) / max(curvature, abs(slope) / 2, 1e-300)
    return min(max(theta * math.exp(step), _LEAST_THETA), most)


def warn_no_overdispersion(data: Passes, target: int, theta: float) -> None:
    data.notices.warn(
        "no-overdispersion",
        f"{data.terms.targets[target]!r} varies no more than a Poisson count does, so theta "
        f"has no finite estimate, and stops at {theta:.3g}. Use --family poisson.",
    )


def _digamma_excess(x: np.ndarray) -> np.ndarray:
    """digamma(x) - log(x) and its derivative. For a large x, only a series keeps their digits."""
    from scipy.special import digamma, polygamma

    z = 1 / np.maximum(x, 1.0)
    series = [
        -z * (1 / 2 + z * (1 / 12 - z**2 * (1 / 120 - z**2 / 252))),
        z**2 * (1 / 2 + z * (1 / 6 - z**2 * (1 / 30 - z**2 / 42))),
    ]
    return np.where(x > 100, series, [digamma(x) - np.log(x), polygamma(1, x) - 1 / x])


def theta_derivatives(theta: float, y: np.ndarray, w: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The first two, of minus these rows' log-likelihood."""
    own, miss = _digamma_excess(np.array([theta])), (y - mean) / (mean + theta)
    logs = np.where(miss > -0.5, np.log1p(miss), np.log((y + theta) / (mean + theta)))
    sums = summed_by_value(lambda y: own - _digamma_excess(y + theta), y, w)
    return sums + np.array([w @ (miss - logs), -w @ (miss**2 / (y + theta))])


class ThetaSums(FitSums):
    """The derivatives in theta of minus the log-likelihood, and that of its gradient in x."""

    STATE = ("sums", "cross")

    def __init__(self, d: int) -> None:
        self.sums, self.cross = np.zeros(2), np.zeros(d)

    def add(self, rows: RowFits) -> None:
        theta, y, w, mean = rows.loss.theta, rows.y, rows.w, rows.loss.mean(rows.eta)
        self.sums += theta_derivatives(theta, y, w, mean)
        miss = (y - mean) / (mean + theta)
        self.cross -= transposed_product(rows, w * miss * mean / (mean + theta))


class ThetaSearch:
    """A rider. After each descent, `update` takes a Newton step in log theta."""

    def __init__(self, theta: float, d: int, mean: float) -> None:
        self.theta, self.d, self.most = theta, d, most_theta(mean)
        self._low, self._high = 0.0, math.inf

    def parts(self, loss: Family, origin: Point | None) -> Parts:
        return {"shape": partial(ThetaSums, self.d)}

    def note(self, origin: Point | None, sums: NewtonPass) -> bool:
        return False

    def update(self, point: Point, x: np.ndarray, is_exact: bool) -> tuple[float, np.ndarray]:
        """Gives the change in log theta, and the change in x that goes with it.

        `is_exact` says that x is the optimum for this theta, so that the slope's sign is sure.
        """
        found, bread, theta = point.sums["shape"], point.direction.bread, self.theta
        assert bread is not None
        cross = theta * found.cross @ bread
        slope = theta * (found.sums[0] + found.cross @ (x - point.x))
        curvature = theta**2 * found.sums[1] + slope - cross @ cross
        if is_exact:
            self._low, self._high = (self._low, theta) if slope > 0 else (theta, self._high)
        wanted = next_theta(theta, slope, curvature, self.most)
        if not self._low <= wanted <= self._high:
            wanted = math.sqrt(self._low * self._high)
        self.theta, step = wanted, math.log(wanted / theta)
        return step, -step * bread @ cross * (abs(step) < 0.5)
