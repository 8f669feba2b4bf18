"""The first pass of the certified methods: whitening, and a starting fit from a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sketchreg.accumulators.pilot import PilotPass
from sketchreg.accumulators.reservoir import PrioritySample, RowSample
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.core.terms import Terms
from sketchreg.dense.factor import Factor, cholesky, column_norms
from sketchreg.dense.l1 import FAR, fit_rows, typical_size
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.quantile.basis import Iterate, Quantile, WhitenedBasis
from sketchreg.solvers.settings import Settings

PILOT_ROWS = 20_000  # Enough to place a band's edge, or a quartile, within a percent or so.


def solving_bytes(data: Passes) -> int:
    """What each held row costs while the rows are being solved."""
    return 32 * data.terms.width + 400


def holding_bytes(data: Passes, n_rows: int) -> int:
    """What a pass needs in order to collect `n_rows`, if one thread does it."""
    return PrioritySample.bytes_for(n_rows, data.terms.width)


def fixed_bytes(data: Passes, n_fits: int) -> int:
    """The factors, the pilot sample, and a few vectors for each fit."""
    pilot = min(PILOT_ROWS, data.n_stored) * 8 * (data.terms.width + 12)
    return (12 + 2 * n_fits) * factoring.square_bytes(data) + pilot


def reserve_rows(data: Passes, n_rows: int, n_fits: int, what: str) -> None:
    held = fixed_bytes(data, n_fits)
    state = holding_bytes(data, n_rows) + 9 * factoring.square_bytes(data)
    data.memory.reserve(what, held=held, state=state, peak=held + n_rows * solving_bytes(data))


@dataclass(eq=False)
class Start:
    iterate: Iterate
    centre: np.ndarray  # The optimum of the dithered sample, in working coordinates.
    scale: float  # The typical |r| / ||u||.
    cap: float  # Beyond this |r| / ||u||, a row is an outlier.


class PilotSample:
    """A few thousand rows, kept to estimate what a pass will meet."""

    def __init__(self, basis: WhitenedBasis, held: RowSample) -> None:
        self.basis = basis
        self.held = held.thinned(math.ceil(len(held.rows) / PILOT_ROWS))
        self.counts = 1 / self.held.chances  # How many rows each stands for.
        self.lengths = column_norms(basis.project(self.held, basis.whitener).T) / self.counts
        self.mean_length = max(float(np.average(self.lengths, weights=self.counts)), 1e-300)

    def residuals(self, x: np.ndarray, target: int) -> np.ndarray:
        return self.basis.project(self.held, self.basis.residual_map(x, target)) / self.counts

    def null_fit(self, quantile: Quantile) -> np.ndarray:
        """The fit with no features: the target's quantile, or zero if there is no intercept."""
        terms = self.basis.terms
        x = np.zeros(terms.d)
        if terms.intercept:
            column = quantile.target - len(terms.targets)
            b = self.held.values[:, column] - terms.shift[column]
            x[0] = np.quantile(b, quantile.tau, weights=self.held.weights, method="inverted_cdf")
        return x


def better_shift(terms: Terms, held: RowSample) -> np.ndarray | None:
    few = held.thinned(math.ceil(len(held.rows) / 500))
    return factoring.median_shift(terms, few.dense_values(terms), few.weights)


def _first_pass(data: Passes, size: int, seed: int) -> tuple[Factor, RowSample]:
    terms, random = data.terms, RowRandom(seed, "survey")
    make = partial(PilotPass, terms, size, random)
    seen = data.fold(make, "sampling")
    return cholesky(seen.running.gram.value()), seen.sample.value()


def pilot_pass(data: Passes, size: int, settings: Settings) -> tuple[WhitenedBasis, RowSample]:
    terms, (factor, held) = data.terms, _first_pass(data, size, settings.seed)
    if settings.allows_pass(data) and (shift := better_shift(terms, held)) is not None:
        data.terms.recentre(shift)
        del factor, held
        factor, held = _first_pass(data, size, settings.seed)
    basis = WhitenedBasis.from_gram(data, factor, settings)
    step = math.ceil(len(held.rows) / PILOT_ROWS)
    targets = held.values[::step, -len(terms.targets) :].T
    basis.small_targets = np.array([factoring.small_size(column) for column in targets])
    return basis, held


def starting_fits(
    basis: WhitenedBasis, held: RowSample, quantiles: Sequence[Quantile]
) -> list[Start]:
    U, least_squares = basis.whitened(held), basis.reduced.solve()
    few = held.thinned(math.ceil(len(held.rows) / 2000))
    lengths = column_norms(basis.project(few, basis.whitener).T)
    starts = []
    for quantile in quantiles:
        target = quantile.target
        x = basis.robust_start(least_squares[:, target], target, partial(basis.project, few))
        # A start that is far off gives residuals that have lost their digits.
        for _ in range(3):
            r = basis.project(held, basis.residual_map(x, quantile.target))
            vertex, centre, scale = fit_rows(U, r, quantile.tau, not held.is_complete)
            x, centre = basis.moved(x, vertex), basis.moved(x, centre)
            if np.linalg.norm(vertex) <= 1e4 * scale:
                break
        b = basis.project(few, basis.residual_map(np.zeros(len(x)), quantile.target))
        cap = FAR * max(scale, typical_size(b / np.where(lengths > 0, lengths, np.inf)), 1e-130)
        starts.append(Start(Iterate(quantile, x), centre, scale, cap))
    return starts
