"""Powell's sandwich standard errors, with the Hall-Sheather bandwidth, as in R's quantreg."""

from collections.abc import Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from sketchreg.accumulators.quantile import CodedDensities, Densities
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import UNIT
from sketchreg.solvers.estimate import Sandwich
from sketchreg.solvers.parts.collinear import NullSpace, user_directions
from sketchreg.solvers.quantile.basis import Iterate, WhitenedBasis
from sketchreg.solvers.quantile.start import PilotSample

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


def kernel_sandwiches(
    data: Passes,
    basis: WhitenedBasis,
    pilot: PilotSample,
    iterates: Sequence[Iterate],
    null: NullSpace | None,
) -> dict[Iterate, Sandwich]:
    """One pass for tau (1 - tau) J^-1 A'A J^-1, where J weights rows by their density at zero."""
    widths, usable = [], []
    for iterate in iterates if basis.n > basis.rank else ():
        r = pilot.residuals(iterate.x, iterate.quantile.target)
        small = np.nan_to_num(basis.small_targets[iterate.quantile.target], posinf=0.0)
        zero = 100 * (basis.noise(iterate.x) + UNIT * small * basis.weight) / basis.n
        width = _bandwidth(iterate.quantile.tau, basis.n, r, pilot.counts)
        tied = np.abs(r) <= zero
        if width <= zero or (tied.sum() > 2 * basis.rank and pilot.counts @ tied > 0.01 * basis.n):
            data.notices.warn(
                "tied-residuals",
                f"at quantile {iterate.quantile.tau:g} many residuals are exactly zero, so they "
                f"have no density and standard errors are "
                f"{'unreliable' if width > zero else 'left out'}.",
            )
        if width > zero:
            widths.append(width)
            usable.append(iterate)
    if not usable:
        return {}
    kind: Any = CodedDensities if basis.norms else Densities
    make = partial(kind, basis.whitener, basis.residual_maps(usable), np.array(widths))
    G, *densities = data.fold(make, "standard errors").value()
    T, found = user_directions(basis.reduced, basis.whitener[: basis.terms.d], null), {}
    for iterate, J in zip(usable, densities):
        bread, tau = T @ np.linalg.pinv(J, 1e-15, hermitian=True), iterate.quantile.tau
        found[iterate] = Sandwich(bread, meat=tau * (1 - tau) * G)
    return found
