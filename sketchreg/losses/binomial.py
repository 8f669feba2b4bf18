"""The binomial family. The target is a share of successes, most often 0 or 1."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sketchreg.losses.base import MOST_EXPONENT, Derivatives, Family


@dataclass(frozen=True)
class Binomial(Family):
    """A link gives the loss of a success and of a failure, and a share mixes the two."""

    link: ClassVar[str]

    def outcome_value(self, eta: np.ndarray, is_success: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def outcome_derivatives(self, eta: np.ndarray, is_success: np.ndarray) -> Derivatives:
        raise NotImplementedError

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        found = self.outcome_value(eta, y > 0)
        if len(at := _shares(y)):
            failure = self.outcome_value(eta[at], np.zeros(len(at), bool))
            found[at] = y[at] * found[at] + (1 - y[at]) * failure - _entropy(y[at])
        return found

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        found = self.outcome_derivatives(eta, y > 0)
        if len(at := _shares(y)):
            failure = self.outcome_derivatives(eta[at], np.zeros(len(at), bool))
            for ours, theirs in zip(found, failure):
                ours[at] = y[at] * ours[at] + (1 - y[at]) * theirs
        return found

    def information(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        up, down = (self.outcome_derivatives(eta, np.full(len(eta), s))[0] for s in (True, False))
        return -up * down

    def edges(self, y: np.ndarray) -> np.ndarray:
        return 1.0 * (y == 1) - (y == 0)

    def saturated(self, y: np.ndarray, w: np.ndarray, has_frequencies: bool) -> float:
        if not len(at := _shares(y)):
            return 0.0
        from scipy.special import gammaln

        y, w = y[at], w[at]
        trials = np.ones(len(w)) if has_frequencies else w
        ways = gammaln(trials + 1) - gammaln(trials * y + 1) - gammaln(trials * (1 - y) + 1)
        return float(w @ (ways / trials - _entropy(y)))

    def cancellation(self, y: np.ndarray, w: np.ndarray, slopes: np.ndarray) -> float:
        at = _shares(y)
        return float(w[at] @ _entropy(y[at]))

    def describe(self) -> dict[str, Any]:
        return {"link": self.link}


def _shares(y: np.ndarray) -> np.ndarray:
    """The rows that are neither 0 nor 1."""
    return np.flatnonzero((y > 0) & (y < 1))


def _entropy(y: np.ndarray) -> np.ndarray:
    return -y * np.log(y) - (1 - y) * np.log1p(-y)


class Logit(Binomial):
    link, is_canonical = "logit", True

    def outcome_value(self, eta: np.ndarray, is_success: np.ndarray) -> np.ndarray:
        return np.log1p(np.exp(-np.abs(eta))) + np.maximum(eta * (1.0 - 2.0 * is_success), 0)

    def outcome_derivatives(self, eta: np.ndarray, is_success: np.ndarray) -> Derivatives:
        signs = 1.0 - 2.0 * is_success
        odds = np.exp(np.minimum(eta * signs, MOST_EXPONENT))  # Of the other outcome.
        own = 1 / (1 + odds)
        other = odds * own
        return other * signs, other * own

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, 0)) / (1 + np.exp(-np.abs(eta)))

    def linked(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean) - np.log1p(-mean)


class Probit(Binomial):
    link = "probit"
    bend = 41.0  # It is about |eta|, and beyond 39 the curvature is zero in double precision.

    def outcome_value(self, eta: np.ndarray, is_success: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr

        return -log_ndtr(np.where(is_success, eta, -eta))

    def outcome_derivatives(self, eta: np.ndarray, is_success: np.ndarray) -> Derivatives:
        from scipy.special import erfcx

        signs = 2.0 * is_success - 1.0
        z = eta * signs
        hazard = math.sqrt(2 / math.pi) / erfcx(z / -math.sqrt(2))
        curvature = hazard * (hazard + z)
        far = np.flatnonzero(z < -300)  # There the sum cancels.
        curvature[far] = 1 - z[far] ** -2.0 + 6 * z[far] ** -4.0
        return -hazard * signs, curvature

    def mean(self, eta: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(eta)

    def linked(self, mean: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(mean)


class Cloglog(Binomial):
    link = "cloglog"
    bend = 750.0  # It is about exp(eta), and beyond 746 the curvature is zero in double precision.

    def outcome_value(self, eta: np.ndarray, is_success: np.ndarray) -> np.ndarray:
        rate = _rate(eta)
        rare = -np.log(-np.expm1(-rate)) + np.maximum(-MOST_EXPONENT - eta, 0)
        success = np.where(rate > 1, -np.log1p(-np.exp(-np.maximum(rate, 1))), rare)
        return np.where(is_success, success, rate)

    def outcome_derivatives(self, eta: np.ndarray, is_success: np.ndarray) -> Derivatives:
        rate = _rate(eta)
        ratio = rate / -np.expm1(-rate)
        pull = ratio * np.exp(-rate)
        excess = np.where(rate < 1e-4, rate / 2 * (1 + np.minimum(rate, 1) / 6), ratio - 1)
        return np.where(is_success, -pull, rate), np.where(is_success, pull * excess, rate)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(np.minimum(eta, MOST_EXPONENT)))

    def linked(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-mean))


def _rate(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(eta, -MOST_EXPONENT, MOST_EXPONENT))


def binomial(link: str = "logit") -> Binomial:
    return {each.link: each for each in (Logit, Probit, Cloglog)}[link]()
