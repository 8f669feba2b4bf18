"""Powell's sandwich standard errors, with the Hall-Sheather bandwidth, as in R's quantreg."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from sketchreg.accumulators.quantile import CodedDensities, Densities
from sketchreg.accumulators.together import Together
from sketchreg.core.block import Block
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import UNIT
from sketchreg.solvers.estimate import Sandwich
from sketchreg.solvers.parts.collinear import NullSpace, user_directions
from sketchreg.solvers.parts.meats import plan_meats, summed_meats
from sketchreg.solvers.quantile.basis import Iterate, WhitenedBasis
from sketchreg.solvers.quantile.start import PilotSample
from sketchreg.solvers.settings import Settings

_NORMAL = NormalDist()


@dataclass(frozen=True, eq=False)
class SignScores:
    """The check loss's slope is tau above the fit and tau - 1 below. On it, it is taken as 0."""

    maps: np.ndarray  # From a row of [A B] to u and the residuals.
    taus: np.ndarray
    zeros: np.ndarray  # A weighted residual this small is rounding.

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        U, r = np.hsplit(block.times(self.maps, 0), [-len(self.taus)])
        is_off = np.abs(r) * block.row_weights()[:, None] > self.zeros
        return U, (self.taus - (r < 0)) * is_off


class RepeatedDensities(Densities):
    """For frequency weights: a row counts that many times, and its residual is not scaled."""

    def update(self, block: Block) -> None:
        Z, w = block.stacked(power=0), block.row_weights()
        U = np.dot(Z, self.whitener)
        scaled = np.clip(np.dot(Z, self.maps) / self.widths, -50, 50)
        densities = np.exp(-0.5 * scaled**2) / (self.widths * math.sqrt(2 * math.pi))
        for total, weights in zip(self.sums, [w, *(densities.T * w)]):
            total += np.dot(U.T * weights, U)


def _bandwidth(tau: float, n: int, r: np.ndarray, counts: np.ndarray, repeats: np.ndarray) -> float:
    """`r` is a sample of the residuals, each standing for `counts` rows that are repeated."""
    q = _NORMAL.inv_cdf(tau)
    h = (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(q) ** 2 / (2 * q * q + 1) / n) ** (1 / 3)
    while not h < tau < 1 - h:
        h /= 2
    order, totals = np.argsort(r), counts * repeats
    ends = np.cumsum(totals[order])
    ranks = np.column_stack([ends - totals[order], ends - counts[order]]).ravel()  # First and last.
    low, high = np.interp([0.25 * ranks[-1], 0.75 * ranks[-1]], ranks, np.repeat(r[order], 2))
    variance = np.average((r - np.average(r, weights=totals)) ** 2, weights=totals) * n / (n - 1)
    spread = min(np.sqrt(variance), (high - low) / 1.34)
    return float((_NORMAL.inv_cdf(tau + h) - _NORMAL.inv_cdf(tau - h)) * spread)


def kernel_sandwiches(
    data: Passes,
    basis: WhitenedBasis,
    pilot: PilotSample,
    iterates: Sequence[Iterate],
    null: NullSpace | None,
    settings: Settings,
) -> dict[Iterate, Sandwich]:
    """One pass for tau (1 - tau) J^-1 A'A J^-1, where J weights rows by their density at zero.

    With clusters, the middle is summed from their scores instead.
    Source: Parente and Santos Silva, J. Econom. Methods 5 (2016).
    """
    widths, zeros, usable = [], [], []
    n, repeats = settings.n_observations(data), np.ones(len(pilot.counts))
    if settings.has_frequencies:
        repeats = pilot.held.weights * pilot.held.chances
    for iterate in iterates if n > basis.rank else ():
        r = pilot.residuals(iterate.x, iterate.quantile.target)
        small = np.nan_to_num(basis.small_targets[iterate.quantile.target], posinf=0.0)
        zero = 100 * (basis.noise(iterate.x) + UNIT * small * basis.weight) / basis.n
        width = _bandwidth(iterate.quantile.tau, n, r / repeats, pilot.counts, repeats)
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
            zeros.append(zero)
            usable.append(iterate)
    if not usable:
        return {}
    kind: Any = CodedDensities if basis.norms else Densities
    kind = RepeatedDensities if settings.has_frequencies else kind
    maps, taus = basis.residual_maps(usable), np.array([each.quantile.tau for each in usable])
    makers: list[Any] = [partial(kind, basis.whitener, maps, np.array(widths))]
    with data.memory.temporary_folder() as folder:
        if settings.clusters:
            scores = SignScores(np.hstack([basis.whitener, maps]), taus, np.array(zeros))
            makers.append(plan_meats(data, scores, basis.rank, len(taus), settings, folder))
        sums, *clusters = data.fold(partial(Together, *makers), "standard errors").parts
        meats = summed_meats(data, *clusters) if clusters else None
    G, *densities = sums.value()
    T, found = user_directions(basis.reduced, basis.whitener[: basis.terms.d], null), {}
    for i, (iterate, tau, J) in enumerate(zip(usable, taus, densities)):
        bread = T @ np.linalg.pinv(J, 1e-15, hermitian=True)
        found[iterate] = Sandwich(bread, meat=tau * (1 - tau) * G, column=i, summed=meats)
    return found
