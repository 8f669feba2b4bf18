"""The exact quantile regression, with a certificate, in bounded memory."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from sketchreg.accumulators.quantile import Band, Bands, BandSpec, Losses, Winsoriser
from sketchreg.accumulators.reservoir import RowSample
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes, feed
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.band import BandStep, Thinning, backtrack, band_step
from sketchreg.dense.factor import UNIT
from sketchreg.dense.l1 import DITHER, FAR, nearest_vertex, solve_l1
from sketchreg.kernels.coded import CHAIN, Layout
from sketchreg.kernels.mixed_rows import Whitened, WhitenedRows
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.quantile import start as first
from sketchreg.solvers.quantile.basis import (
    Iterate,
    Quantile,
    WhitenedBasis,
    announce,
    relative_gap,
)
from sketchreg.solvers.quantile.start import PilotSample, Start
from sketchreg.solvers.settings import Settings

TOLERANCE = 1e-11
ROWS_PER_TERM = 2000  # With 500, outliers of extreme leverage kept some fits from certifying.
_MOST_ROUNDS = 40
_IDLE_ROUNDS = 4  # That gain nothing on either bound, before it gives up.
_PRECISE_ROUNDS = 3


def plan_rows(data: Passes, n_fits: int) -> tuple[int, int, int]:
    """Rows in the first sample, rows in each band, and how many fits can share a pass."""
    n, d = data.n_stored, data.terms.d
    # A sample of m rows leaves a band of about n d / sqrt(m); this balances the two.
    balanced = max(20_000, math.ceil((n * d) ** (2 / 3)))
    least = min(n, ROWS_PER_TERM * d)
    wanted = min(n, max(4 * balanced, least))
    room = data.memory.room() - first.fixed_bytes(data, n_fits)
    # Room for three copies lets two threads collect while a third holds their union.
    per_row = max(first.solving_bytes(data), 3 * first.holding_bytes(data, 1000) // 1000)
    total = max(min(room // per_row, wanted * n_fits), least)
    first.reserve_rows(data, total, n_fits, f"An exact fit of {count(d, 'column')}")
    together = max(1, min(n_fits, total // least))
    band = min(wanted, total // together)
    # Holding everything takes one pass, and is quicker while there is not much of it.
    sample = n if n <= min(band, 2 * balanced) else min(balanced, total)
    return sample, band, together


class _BandSearch:
    """One fit's way to the optimum. Each round solves the band about its centre.

    The dual y of that solution has A'y = 0 and lies in [tau - 1, tau], so y'r is at most the
    optimal loss, whatever the rows outside the band do. We stop when a known loss meets it.
    """

    def __init__(
        self, basis: WhitenedBasis, pilot: PilotSample, start: Start, eps: float | None
    ) -> None:
        self.basis, self.pilot, self.eps = basis, pilot, eps
        self.iterate, self.quantile = start.iterate, start.iterate.quantile
        self.centre, self.scale = start.centre, start.scale
        self.candidate = start.iterate.x  # The point whose loss the next pass measures.
        self.dither = self._usable_dither(DITHER * start.scale)
        self.step = np.zeros(basis.rank)  # From the best centre to this one.
        self.precise_rounds = 0
        self.fallback: Iterate | None = None
        self._begin(start.cap)

    def _begin(self, cap: float) -> None:
        """Winsorise about the present centre. No earlier loss can be compared with the new ones."""
        self.origin, self.cap, self.iterate.loss = self.centre, cap, None
        self.lower, self.lower_rounding = 0.0, 0.0  # A bound on the best loss, and its rounding.
        self.best: tuple[float, np.ndarray, np.ndarray] | None = None  # Loss, centre, gradient.
        self.least_shortfall, self.idle_rounds = math.inf, 0.0

    def _noise(self, x: np.ndarray) -> float:
        return self.basis.precise_noise(x) if self.iterate.is_precise else self.basis.noise(x)

    def _usable_dither(self, wanted: float) -> float:
        row_noise = self._noise(self.centre) / self.basis.n
        return max(wanted, 10 * row_noise / self.pilot.mean_length, 1e-140)

    def spec(self, capacity: int) -> BandSpec:
        basis, pilot = self.basis, self.pilot
        is_roomy = capacity >= 0.1 * (basis.n * basis.rank) ** (2 / 3)
        power = 2 if is_roomy else 1
        self.thinning = Thinning(capacity, basis.n, pilot.mean_length, max(basis.rank, 1), power)
        threshold = math.inf if capacity >= basis.n else self._likely_threshold()
        is_precise, keys = self.iterate.is_precise, self.thinning.keys
        to_map = basis.printed_map if is_precise else basis.residual_map
        points, tau = (self.origin, self.centre, self.candidate), self.quantile.tau
        origin, *maps = (to_map(x, self.quantile.target) for x in points)
        both, winsoriser = np.column_stack(maps), Winsoriser(origin, self.cap)
        return BandSpec(both, is_precise, winsoriser, tau, self.dither, keys, capacity, threshold)

    def _likely_threshold(self) -> float:
        """A key that a little over the capacity fall below. It spares copying all the others."""
        pilot, thinning = self.pilot, self.thinning
        jitter = np.random.default_rng(0).random(len(pilot.lengths)) - 0.5
        r = pilot.residuals(self.centre, self.quantile.target)
        r += self.dither * pilot.lengths * jitter
        distances = np.sort(thinning.distances(r, pilot.lengths))
        low, high = 0, len(distances) - 1
        while high - low > 1 + low // 50:
            middle = (low + high) // 2
            expected = pilot.counts @ thinning.chances(r, pilot.lengths, distances[middle])
            low, high = (middle, high) if expected < 1.1 * thinning.capacity else (low, middle)
        is_sure = 200 + 3 * self.basis.rank < high < len(distances) - 1
        return float(distances[high]) if is_sure else math.inf

    def advance(self, band: Band, longest: float, layout: Layout) -> None:
        iterate = self.iterate
        iterate.iterations += 1
        iterate.far_loss = band.far_loss
        self.precise_rounds += iterate.is_precise
        self._offer(self.candidate, band.candidate_loss)
        iterate.stop = self._verdict()
        if iterate.stop is None:
            self._move(band, longest, layout)
            iterate.stop = self._verdict() or self._stall()
        if iterate.stop is None and (distance := self._distance_gone()) > self.cap / 2:
            self._begin(FAR * distance)
        elif iterate.stop is Stop.FLOOR and self.eps and not iterate.is_precise:
            self._turn_precise()

    def _distance_gone(self) -> float:
        moves = np.column_stack([self.centre, self.candidate]) - self.origin[:, None]
        lengths = np.linalg.norm(self.basis.reduced.wide() @ moves, axis=0)
        return float(lengths.max()) / math.sqrt(self.basis.n)

    def _turn_precise(self) -> None:
        """The bound on rounding is all that misses eps, so measure what the rounding really is."""
        iterate, gap = self.iterate, relative_gap(self.basis, self.iterate)
        if gap is None or gap > (self.eps or 0) >= 1e-14:
            self.fallback = dataclasses.replace(iterate)
            iterate.is_precise, iterate.stop, self.candidate = True, None, iterate.x
            self.dither = self._usable_dither(DITHER * self.scale)
            self._begin(self.cap)

    def _stall(self) -> Stop | None:
        shortfall = (self.iterate.loss or 0.0) - self.lower
        has_gained = shortfall < self.least_shortfall * (1 - 1e-9) - self._tolerance()
        # A round that only shortens the step cannot gain, and a few in a row are usual.
        is_backtracking = self.candidate is self.centre
        self.idle_rounds = 0 if has_gained else self.idle_rounds + (0.25 if is_backtracking else 1)
        self.least_shortfall = min(shortfall, self.least_shortfall)
        if self.precise_rounds >= _PRECISE_ROUNDS:
            return Stop.FLOOR
        is_stuck = self.idle_rounds >= _IDLE_ROUNDS or self.iterate.iterations >= _MOST_ROUNDS
        return Stop.STALLED if is_stuck else None

    def result(self) -> Iterate:
        """If --max-passes stops it just after a fresh beginning, the answer from before that."""
        iterate = self.iterate if self.iterate.loss is not None else self.fallback or self.iterate
        iterate.stop = iterate.stop or Stop.MAX_PASSES
        return iterate

    def _move(self, band: Band, longest: float, layout: Layout) -> None:
        if self.best and band.dithered_loss > self.best[0] * (1 + 1e-13):
            loss, centre, gradient = self.best
            slopes = -float(gradient @ self.step), -float(band.gradient @ self.step)
            self.step = self.step * backtrack(band.dithered_loss - loss, *slopes)
            self.centre = self.candidate = self.basis.moved(centre, self.step)
        else:
            self.best = band.dithered_loss, self.centre, band.gradient
            self._solve(band, longest, layout)

    def _solve(self, band: Band, longest: float, layout: Layout) -> None:
        basis, tau = self.basis, self.quantile.tau
        U, (r, dithered, lengths) = band.held(basis.whitener, layout)
        threshold = band.rows.threshold
        chances = self.thinning.chances(dithered, lengths, threshold)
        gain = 2 * band.dithered_loss
        solved = band_step(solve_l1, U, dithered, chances, tau, band.gradient, gain)
        moved = U @ solved.x
        vertex = solved.x + nearest_vertex(U, lengths, dithered - moved, r - moved)

        psi, y = tau - (dithered < 0), solved.y
        is_within = np.linalg.norm(vertex) + self._distance_gone() < self.cap
        if is_within:
            self._raise_lower(band, U, r, y - psi, solved, vertex, longest)
        # The vertex wins ties, and the dithered optimum stands in where it is spoilt.
        options = []
        for slack, step in ((1e-13 * band.linear, vertex), (0.0, solved.x)):
            after = r - U @ step
            sign = tau - (after < 0)
            loss = band.linear - band.gradient @ step + (sign - psi) @ after
            options.append((loss - slack, loss, step, float((sign - y) @ after)))
        _, loss, step, misfit = min(options, key=lambda option: option[0])
        self.candidate = basis.moved(self.centre, step)
        # A row that is not held has |r| >= threshold ||u||, so a shorter step cannot flip it.
        is_seen = is_within and np.linalg.norm(step) + self.dither / 2 < threshold
        if is_seen and not self.iterate.is_precise:
            self._offer(self.candidate, max(float(loss), 0.0))
        self.step, self.centre = solved.x, basis.moved(self.centre, solved.x)
        if solved.is_solved and misfit > self._tolerance() / 2:  # The dither hid real residuals.
            self.dither, self.best = self._usable_dither(self.dither / 300), None

    def _raise_lower(
        self,
        band: Band,
        U: Whitened,
        r: np.ndarray,
        change: np.ndarray,
        solved: BandStep,
        vertex: np.ndarray,
        longest: float,
    ) -> None:
        """y'r bounds the loss at any point, up to ||U'y|| times that point's distance.

        `change` is y less psi on the held rows.
        """
        basis, tau = self.basis, self.quantile.tau
        imbalance = float(np.linalg.norm(band.gradient + change @ U))
        rounding = UNIT * basis.n * (4 * basis.reduced.condition + 8)  # Of U, and of those sums.
        if isinstance(U, WhitenedRows):  # The sums came first, so their rounding is magnified too.
            rounding += UNIT * basis.n * CHAIN * basis.reduced.condition
        # ||U z||_1 is at least n ||z|| / (the longest row), and at most 2 f / tau.
        reach = 2 * band.dithered_loss * longest / (basis.n * min(tau, 1 - tau))
        margins = np.minimum(tau - solved.y, solved.y - tau + 1)
        inner = np.flatnonzero(margins > 1e-6)
        V = U[inner] * margins[inner, None]
        room = math.sqrt(max(np.linalg.eigvalsh(V.T @ V).min(initial=np.inf), 0.0))
        if room > 2 * (imbalance + rounding) + 1e-7 * np.linalg.norm(V):
            # Those rows' y can take up the imbalance and stay in bounds, at this cost.
            misfit = margins[inner] * (r[inner] - U[inner] @ vertex)
            reach = min(reach, float(np.linalg.norm(vertex) + np.linalg.norm(misfit) / room))
        elif solved.is_solved and imbalance <= 1e-8 * basis.n:
            # The optimum is flat, and our own solution is on it.
            reach = min(reach, float(np.linalg.norm(vertex)) + self.scale * math.sqrt(basis.rank))
        lower, lower_rounding = band.linear + change @ r - imbalance * reach, rounding * reach
        if lower - lower_rounding > self.lower - self.lower_rounding:
            self.lower, self.lower_rounding = float(lower), lower_rounding

    def _offer(self, x: np.ndarray, loss: float) -> None:
        if self.iterate.loss is None or loss <= self.iterate.loss * (1 + 1e-14):
            self.iterate.x, self.iterate.loss = x, loss

    def _tolerance(self) -> float:
        """Outliers must not loosen it by swelling the loss, nor rounding put it out of reach."""
        basis, loss = self.basis, self.iterate.loss or 0.0
        ordinary = 100 * basis.n * self.scale * self.pilot.mean_length
        rounding = self._noise(self.iterate.x) + 1e-14 * loss
        return min(TOLERANCE, (self.eps or 1) / 4) * min(loss, ordinary) + rounding

    def _verdict(self) -> Stop | None:
        iterate, basis = self.iterate, self.basis
        assert iterate.loss is not None
        shortfall = max(iterate.loss - self.lower, 0.0)
        iterate.excess = shortfall + self.lower_rounding + 1e-14 * iterate.loss
        gap = relative_gap(basis, iterate, with_far_rows=False) or math.inf
        if basis.is_exact_fit(iterate):
            return Stop.EXACT_FIT
        if self.eps and gap <= self.eps:
            return Stop.REACHED
        if shortfall > self._tolerance():
            return None
        if self.eps:
            return Stop.FLOOR
        return Stop.NO_DIGITS if gap > 1e-6 and basis.is_swamped(iterate) else Stop.REACHED


def solve_exact(
    data: Passes, quantiles: Sequence[Quantile], settings: Settings
) -> tuple[WhitenedBasis, list[Iterate], PilotSample]:
    """Start from a sample's fit, and refine it holding only the rows near the fit.

    Cost: two passes when about 4 (n d)^(2/3) rows fit in memory, and a few more when not.
    """
    sample_rows, band_rows, together = plan_rows(data, len(quantiles))
    basis, held = first.pilot_pass(data, sample_rows, settings)
    pilot = PilotSample(basis, held)
    starts = first.starting_fits(basis, held, quantiles)
    searches = [_BandSearch(basis, pilot, start, settings.eps) for start in starts]
    everything = held if held.is_complete else None
    del held
    if everything is None:
        data.notices.note(f"Holding up to {count(band_rows, 'row')} near each fit.")
    round_ = 0
    while active := [each for each in searches if each.iterate.stop is None][:together]:
        if not basis.is_sound or not (everything or settings.allows_pass(data)):
            break
        round_ += 1
        random = RowRandom(settings.seed, "band")
        _run_round(data, basis, active, band_rows, everything, random, round_)
        announce(data, basis, [search.iterate for search in searches])
    return basis, [search.result() for search in searches], pilot


def _run_round(
    data: Passes,
    basis: WhitenedBasis,
    searches: list[_BandSearch],
    capacity: int,
    everything: RowSample | None,
    random: RowRandom,
    round_: int,
) -> None:
    points = [Iterate(each.quantile, each.pilot.null_fit(each.quantile)) for each in searches]
    losses = partial(Losses, basis.residual_maps(points), [point.quantile.tau for point in points])
    specs = [search.spec(capacity) for search in searches]
    norms = None if any(spec.is_precise for spec in specs) else basis.norms
    layout = basis.terms.coded if norms else ()
    make = partial(Bands, basis.whitener, specs, losses, random, round_, norms, layout)
    if everything is None:
        sums = data.fold(make, "closing in")
    else:
        sums = make()
        for block in everything.blocks(basis.terms):
            feed(sums, block)
    for i, search in enumerate(searches):
        search.iterate.null_loss = float(sums.losses.losses[i])
        search.advance(sums.bands.pop(0), sums.longest, layout)
