"""Powell's sandwich standard errors, with the Hall-Sheather bandwidth, as in R's quantreg."""

from collections.abc import Sequence
from functools import partial
from statistics import NormalDist

import numpy as np

from sketchreg.accumulators.quantile import Densities
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import UNIT
from sketchreg.solvers.parts.collinear import NullSpace
from sketchreg.solvers.quantile.basis import Answer, Frame
from sketchreg.solvers.quantile.start import Scouts

_NORMAL = NormalDist()


def _bandwidth(tau: float, n: int, r: np.ndarray, counts: np.ndarray) -> float:
    """`r` is a sample of the residuals, each standing for `counts` rows."""
    q = _NORMAL.inv_cdf(tau)
    h = (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(q) ** 2 / (2 * q * q + 1) / n) ** (1 / 3)
    while not h < tau < 1 - h:
        h /= 2
    order = np.argsort(r)
    before = np.cumsum(counts[order]) - counts[order]
    low, high = np.interp([0.25 * before[-1], 0.75 * before[-1]], before, r[order])
    variance = np.average((r - np.average(r, weights=counts)) ** 2, weights=counts) * n / (n - 1)
    spread = min(np.sqrt(variance), (high - low) / 1.34)
    return float((_NORMAL.inv_cdf(tau + h) - _NORMAL.inv_cdf(tau - h)) * spread)


def add_kernel_errors(
    data: Passes, frame: Frame, scouts: Scouts, answers: Sequence[Answer], null: NullSpace | None
) -> None:
    """One pass for tau (1 - tau) J^-1 A'A J^-1, where J weights rows by their density at zero."""
    widths, usable = [], []
    for answer in answers if frame.n > frame.rank else ():
        r = scouts.residuals(answer.x, answer.aim.target)
        small = np.nan_to_num(frame.small_targets[answer.aim.target], posinf=0.0)
        zero = 100 * (frame.noise(answer.x) + UNIT * small * frame.weight) / frame.n
        width = _bandwidth(answer.aim.tau, frame.n, r, scouts.counts)
        tied = np.abs(r) <= zero
        if width <= zero or (tied.sum() > 2 * frame.rank and scouts.counts @ tied > 0.01 * frame.n):
            data.notices.warn(
                "tied-residuals",
                f"at quantile {answer.aim.tau:g} many residuals are exactly zero, so they have no "
                f"density and standard errors are {'unreliable' if width > zero else 'left out'}.",
            )
        if width > zero:
            widths.append(width)
            usable.append(answer)
    if not usable:
        return
    make = partial(Densities, frame.whitener, frame.residual_maps(usable), np.array(widths))
    G, *densities = data.fold(make, "standard errors").sums
    T = frame.terms.directions_to_user(frame.whitener[: frame.terms.d])
    if null is not None:
        T -= null.user @ null.amounts(T)
    for answer, J in zip(usable, densities):
        M, tau = T @ np.linalg.pinv(J, 1e-15, hermitian=True), answer.aim.tau
        answer.covariance = tau * (1 - tau) * (M @ G @ M.T)
