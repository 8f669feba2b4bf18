"""The first pass of the certified methods: whitening, and a starting fit from a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sketchreg.accumulators.pilot import Survey
from sketchreg.accumulators.reservoir import HeldRows, PrioritySample
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.core.terms import Terms
from sketchreg.dense.factor import Factor, cholesky, column_norms
from sketchreg.dense.l1 import FAR, fit_rows, typical_size
from sketchreg.kernels.routines import weighted_medians
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.quantile.basis import Aim, Answer, Frame
from sketchreg.solvers.settings import Settings

SCOUT_ROWS = 20_000  # Enough to place a band's edge, or a quartile, within a percent or so.


def solving_bytes(data: Passes) -> int:
    """What each held row costs while the rows are being solved."""
    return 32 * data.terms.width + 400


def holding_bytes(data: Passes, n_rows: int) -> int:
    """What a pass needs in order to collect `n_rows`, if one thread does it."""
    return PrioritySample.bytes_for(n_rows, data.terms.width)


def fixed_bytes(data: Passes, n_aims: int) -> int:
    """The factors, the scouts, and a few vectors for each fit."""
    scouts = min(SCOUT_ROWS, data.n_stored) * 8 * (data.terms.width + 12)
    return (12 + 2 * n_aims) * factoring.square_bytes(data) + scouts


def reserve_rows(data: Passes, n_rows: int, n_aims: int, what: str) -> None:
    held = fixed_bytes(data, n_aims)
    state = holding_bytes(data, n_rows) + 9 * factoring.square_bytes(data)
    data.reserve(what, held=held, state=state, peak=held + n_rows * solving_bytes(data))


@dataclass(eq=False)
class Start:
    answer: Answer
    centre: np.ndarray  # The optimum of the dithered sample, in working coordinates.
    scale: float  # The typical |r| / ||u||.
    cap: float  # Beyond this |r| / ||u||, a row is an outlier.


class Scouts:
    """A few thousand rows, kept to estimate what a pass will meet."""

    def __init__(self, frame: Frame, held: HeldRows) -> None:
        self.frame = frame
        self.held = held.thinned(math.ceil(len(held.rows) / SCOUT_ROWS))
        self.counts = 1 / self.held.chances  # How many rows each stands for.
        self.lengths = column_norms(frame.project(self.held, frame.whitener).T) / self.counts
        self.mean_length = max(float(np.average(self.lengths, weights=self.counts)), 1e-300)

    def residuals(self, x: np.ndarray, target: int) -> np.ndarray:
        return self.frame.project(self.held, self.frame.residual_map(x, target)) / self.counts

    def null_fit(self, aim: Aim) -> np.ndarray:
        """The fit with no features: the target's quantile, or zero if there is no intercept."""
        terms = self.frame.terms
        x = np.zeros(terms.d)
        if terms.intercept:
            b = self.held.values[:, terms.d - 1 + aim.target] - terms.shift[terms.d + aim.target]
            x[0] = np.quantile(b, aim.tau, weights=self.held.weights, method="inverted_cdf")
        return x


def _small_size(values: np.ndarray) -> float:
    """The lowest decile of the magnitudes that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, 0.1, method="lower")) if len(sizes) else np.inf


def better_shift(terms: Terms, held: HeldRows) -> np.ndarray | None:
    """The sample's medians, if the first rows gave a shift that costs the others their digits."""
    if not terms.intercept:
        return None
    step = math.ceil(len(held.rows) / 500)
    values = held.values[::step][:, terms.is_shifted[1:]]
    medians, shift = weighted_medians(values, held.weights[::step]), terms.shift.copy()
    spreads = np.array([_small_size(column) for column in (values - medians).T])
    if (np.abs(shift[terms.is_shifted] - medians) <= 1e6 * spreads).all():
        return None
    shift[terms.is_shifted] = medians
    return shift


def _first_pass(data: Passes, size: int, seed: int) -> tuple[Factor, HeldRows]:
    terms, random = data.terms, RowRandom(seed, "survey")
    make = partial(Survey, terms.width, size, terms.width - terms.intercept, random)
    seen = data.fold(make, "sampling")
    return cholesky(seen.gram.value()), seen.sample.value()


def survey(data: Passes, size: int, settings: Settings) -> tuple[Frame, HeldRows]:
    terms, (factor, held) = data.terms, _first_pass(data, size, settings.seed)
    if settings.allows_pass(data) and (shift := better_shift(terms, held)) is not None:
        data.recentre(shift)
        del factor, held
        factor, held = _first_pass(data, size, settings.seed)
    frame = Frame.from_gram(data, factor, settings)
    step = math.ceil(len(held.rows) / SCOUT_ROWS)
    targets = held.values[::step, -len(terms.targets) :].T
    frame.small_targets = np.array([_small_size(column) for column in targets])
    return frame, held


def starting_fits(frame: Frame, held: HeldRows, aims: Sequence[Aim]) -> list[Start]:
    U, least_squares = frame.project(held, frame.whitener), frame.reduced.solve()
    few = held.thinned(math.ceil(len(held.rows) / 2000))
    lengths = column_norms(frame.project(few, frame.whitener).T)
    starts = []
    for aim in aims:
        x = frame.sane_start(least_squares[:, aim.target], aim.target, partial(frame.project, few))
        # A start that is far off gives residuals that have lost their digits.
        for _ in range(3):
            r = frame.project(held, frame.residual_map(x, aim.target))
            vertex, centre, scale = fit_rows(U, r, aim.tau)
            x, centre = frame.moved(x, vertex), frame.moved(x, centre)
            if np.linalg.norm(vertex) <= 1e4 * scale:
                break
        b = frame.project(few, frame.residual_map(np.zeros(len(x)), aim.target))
        cap = FAR * max(scale, typical_size(b / np.where(lengths > 0, lengths, np.inf)), 1e-130)
        starts.append(Start(Answer(aim, x), centre, scale, cap))
    return starts
