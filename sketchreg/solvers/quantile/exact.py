"""The exact quantile regression, with a certificate, in bounded memory."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from sketchreg.accumulators.quantile import Band, Bands, BandSpec, Losses, Winsoriser
from sketchreg.accumulators.reservoir import HeldRows
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.band import BandStep, Thinning, backtrack, band_step
from sketchreg.dense.factor import UNIT
from sketchreg.dense.l1 import DITHER, FAR, nearest_vertex, solve_l1
from sketchreg.solvers.quantile import start as first
from sketchreg.solvers.quantile.basis import Aim, Answer, Frame, announce, relative_gap
from sketchreg.solvers.quantile.start import Scouts, Start
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.solution import Stop

TOLERANCE = 1e-11
ROWS_PER_TERM = 2000  # With 500, outliers of extreme leverage kept some fits from certifying.
_MOST_ROUNDS = 40
_IDLE_ROUNDS = 4  # That gain nothing on either bound, before it gives up.
_PRECISE_ROUNDS = 3


def plan_rows(data: Passes, n_aims: int) -> tuple[int, int, int]:
    """Rows in the first sample, rows in each band, and how many fits can share a pass."""
    n, d = data.n_stored, data.terms.d
    # A sample of m rows leaves a band of about n d / sqrt(m); this balances the two.
    balanced = max(20_000, math.ceil((n * d) ** (2 / 3)))
    least = min(n, ROWS_PER_TERM * d)
    wanted = min(n, max(4 * balanced, least))
    room = data.room() - first.fixed_bytes(data, n_aims)
    # Room for three copies lets two threads collect while a third holds their union.
    per_row = max(first.solving_bytes(data), 3 * first.holding_bytes(data, 1000) // 1000)
    total = max(min(room // per_row, wanted * n_aims), least)
    first.reserve_rows(data, total, n_aims, f"An exact fit of {count(d, 'column')}")
    together = max(1, min(n_aims, total // least))
    band = min(wanted, total // together)
    # Holding everything takes one pass, and is quicker while there is not much of it.
    sample = n if n <= min(band, 2 * balanced) else min(balanced, total)
    return sample, band, together


class _Search:
    """One fit's way to the optimum. Each round solves the band about its centre.

    The dual y of that solution has A'y = 0 and lies in [tau - 1, tau], so y'r is at most the
    optimal loss, whatever the rows outside the band do. We stop when a known loss meets it.
    """

    def __init__(self, frame: Frame, scouts: Scouts, start: Start, eps: float | None) -> None:
        self.frame, self.scouts, self.eps = frame, scouts, eps
        self.answer, self.aim = start.answer, start.answer.aim
        self.centre, self.scale = start.centre, start.scale
        self.candidate = start.answer.x  # The point whose loss the next pass measures.
        self.dither = self._usable_dither(DITHER * start.scale)
        self.step = np.zeros(frame.rank)  # From the best centre to this one.
        self.precise_rounds = 0
        self.fallback: Answer | None = None
        self._begin(start.cap)

    def _begin(self, cap: float) -> None:
        """Winsorise about the present centre. No earlier loss can be compared with the new ones."""
        self.origin, self.cap, self.answer.loss = self.centre, cap, None
        self.lower, self.doubt = 0.0, 0.0  # A bound on the best loss, and its rounding.
        self.best: tuple[float, np.ndarray, np.ndarray] | None = None  # Loss, centre, gradient.
        self.least_shortfall, self.idle_rounds = math.inf, 0.0

    def _noise(self, x: np.ndarray) -> float:
        return self.frame.precise_noise(x) if self.answer.is_precise else self.frame.noise(x)

    def _usable_dither(self, wanted: float) -> float:
        row_noise = self._noise(self.centre) / self.frame.n
        return max(wanted, 10 * row_noise / self.scouts.mean_length, 1e-140)

    def spec(self, capacity: int) -> BandSpec:
        frame, scouts = self.frame, self.scouts
        is_roomy = capacity >= 0.1 * (frame.n * frame.rank) ** (2 / 3)
        self.thinning = Thinning(
            capacity, frame.n, scouts.mean_length, max(frame.rank, 1), 2 if is_roomy else 1
        )
        threshold = math.inf if capacity >= frame.n else self._likely_threshold()
        is_precise, keys = self.answer.is_precise, self.thinning.keys
        to_map = frame.printed_map if is_precise else frame.residual_map
        origin, *maps = (
            to_map(x, self.aim.target) for x in (self.origin, self.centre, self.candidate)
        )
        return BandSpec(
            np.column_stack(maps),
            is_precise,
            Winsoriser(origin, self.cap),
            self.aim.tau,
            self.dither,
            keys,
            capacity,
            threshold,
        )

    def _likely_threshold(self) -> float:
        """A key that a little over the capacity fall below. It spares copying all the others."""
        scouts, thinning = self.scouts, self.thinning
        jitter = np.random.default_rng(0).random(len(scouts.lengths)) - 0.5
        r = scouts.residuals(self.centre, self.aim.target) + self.dither * scouts.lengths * jitter
        distances = np.sort(thinning.distances(r, scouts.lengths))
        low, high = 0, len(distances) - 1
        while high - low > 1 + low // 50:
            middle = (low + high) // 2
            expected = scouts.counts @ thinning.chances(r, scouts.lengths, distances[middle])
            low, high = (middle, high) if expected < 1.1 * thinning.capacity else (low, middle)
        is_sure = 200 + 3 * self.frame.rank < high < len(distances) - 1
        return float(distances[high]) if is_sure else math.inf

    def advance(self, band: Band, longest: float) -> None:
        answer = self.answer
        answer.iterations += 1
        answer.far_loss = band.far_loss
        self.precise_rounds += answer.is_precise
        self._offer(self.candidate, band.candidate_loss)
        answer.stop = self._verdict()
        if answer.stop is None:
            self._move(band, longest)
            answer.stop = self._verdict() or self._stall()
        if answer.stop is None and (distance := self._distance_gone()) > self.cap / 2:
            self._begin(FAR * distance)
        elif answer.stop is Stop.FLOOR and self.eps and not answer.is_precise:
            self._turn_precise()

    def _distance_gone(self) -> float:
        moves = np.column_stack([self.centre, self.candidate]) - self.origin[:, None]
        lengths = np.linalg.norm(self.frame.reduced.wide() @ moves, axis=0)
        return float(lengths.max()) / math.sqrt(self.frame.n)

    def _turn_precise(self) -> None:
        """The bound on rounding is all that misses eps, so measure what the rounding really is."""
        answer, gap = self.answer, relative_gap(self.frame, self.answer)
        if gap is None or gap > (self.eps or 0) >= 1e-14:
            self.fallback = dataclasses.replace(answer)
            answer.is_precise, answer.stop, self.candidate = True, None, answer.x
            self.dither = self._usable_dither(DITHER * self.scale)
            self._begin(self.cap)

    def _stall(self) -> Stop | None:
        shortfall = (self.answer.loss or 0.0) - self.lower
        has_gained = shortfall < self.least_shortfall * (1 - 1e-9) - self._tolerance()
        # A round that only shortens the step cannot gain, and a few in a row are usual.
        is_backtracking = self.candidate is self.centre
        self.idle_rounds = 0 if has_gained else self.idle_rounds + (0.25 if is_backtracking else 1)
        self.least_shortfall = min(shortfall, self.least_shortfall)
        if self.precise_rounds >= _PRECISE_ROUNDS:
            return Stop.FLOOR
        is_stuck = self.idle_rounds >= _IDLE_ROUNDS or self.answer.iterations >= _MOST_ROUNDS
        return Stop.STALLED if is_stuck else None

    def result(self) -> Answer:
        """If --max-passes stops it just after a fresh beginning, the answer from before that."""
        answer = self.answer if self.answer.loss is not None else self.fallback or self.answer
        answer.stop = answer.stop or Stop.MAX_PASSES
        return answer

    def _move(self, band: Band, longest: float) -> None:
        if self.best and band.dithered_loss > self.best[0] * (1 + 1e-13):
            loss, centre, gradient = self.best
            slopes = -float(gradient @ self.step), -float(band.gradient @ self.step)
            self.step = self.step * backtrack(band.dithered_loss - loss, *slopes)
            self.centre = self.candidate = self.frame.moved(centre, self.step)
        else:
            self.best = band.dithered_loss, self.centre, band.gradient
            self._solve(band, longest)

    def _solve(self, band: Band, longest: float) -> None:
        frame, tau, records = self.frame, self.aim.tau, band.rows.value()
        U, (r, dithered, lengths) = records[:, : frame.rank], records[:, frame.rank :].T.copy()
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
        self.candidate = frame.moved(self.centre, step)
        # A row that is not held has |r| >= threshold ||u||, so a shorter step cannot flip it.
        is_seen = is_within and np.linalg.norm(step) + self.dither / 2 < threshold
        if is_seen and not self.answer.is_precise:
            self._offer(self.candidate, max(float(loss), 0.0))
        self.step, self.centre = solved.x, frame.moved(self.centre, solved.x)
        if solved.is_solved and misfit > self._tolerance() / 2:  # The dither hid real residuals.
            self.dither, self.best = self._usable_dither(self.dither / 300), None

    def _raise_lower(
        self,
        band: Band,
        U: np.ndarray,
        r: np.ndarray,
        change: np.ndarray,
        solved: BandStep,
        vertex: np.ndarray,
        longest: float,
    ) -> None:
        """y'r bounds the loss at any point, up to ||U'y|| times that point's distance.

        `change` is y less psi on the held rows.
        """
        frame, tau = self.frame, self.aim.tau
        imbalance = float(np.linalg.norm(band.gradient + change @ U))
        rounding = UNIT * frame.n * (4 * frame.reduced.condition + 8)  # Of U, and of those sums.
        # ||U z||_1 is at least n ||z|| / (the longest row), and at most 2 f / tau.
        reach = 2 * band.dithered_loss * longest / (frame.n * min(tau, 1 - tau))
        margins = np.minimum(tau - solved.y, solved.y - tau + 1)
        inner = np.flatnonzero(margins > 1e-6)
        V = U[inner] * margins[inner, None]
        room = math.sqrt(max(np.linalg.eigvalsh(V.T @ V).min(initial=np.inf), 0.0))
        if room > 2 * (imbalance + rounding) + 1e-7 * np.linalg.norm(V):
            # Those rows' y can take up the imbalance and stay in bounds, at this cost.
            misfit = margins[inner] * (r[inner] - U[inner] @ vertex)
            reach = min(reach, float(np.linalg.norm(vertex) + np.linalg.norm(misfit) / room))
        elif solved.is_solved and imbalance <= 1e-8 * frame.n:
            # The optimum is flat, and our own solution is on it.
            reach = min(reach, float(np.linalg.norm(vertex)) + self.scale * math.sqrt(frame.rank))
        lower, doubt = band.linear + change @ r - imbalance * reach, rounding * reach
        if lower - doubt > self.lower - self.doubt:
            self.lower, self.doubt = float(lower), doubt

    def _offer(self, x: np.ndarray, loss: float) -> None:
        if self.answer.loss is None or loss <= self.answer.loss * (1 + 1e-14):
            self.answer.x, self.answer.loss = x, loss

    def _tolerance(self) -> float:
        """Outliers must not loosen it by swelling the loss, nor rounding put it out of reach."""
        frame, loss = self.frame, self.answer.loss or 0.0
        ordinary = 100 * frame.n * self.scale * self.scouts.mean_length
        rounding = self._noise(self.answer.x) + 1e-14 * loss
        return min(TOLERANCE, (self.eps or 1) / 4) * min(loss, ordinary) + rounding

    def _verdict(self) -> Stop | None:
        answer, frame = self.answer, self.frame
        assert answer.loss is not None
        shortfall = max(answer.loss - self.lower, 0.0)
        answer.excess = shortfall + self.doubt + 1e-14 * answer.loss
        gap = relative_gap(frame, answer, with_far_rows=False) or math.inf
        if frame.is_exact_fit(answer):
            return Stop.EXACT_FIT
        if self.eps and gap <= self.eps:
            return Stop.REACHED
        if shortfall > self._tolerance():
            return None
        if self.eps:
            return Stop.FLOOR
        return Stop.NO_DIGITS if gap > 1e-6 and frame.is_blurred(answer) else Stop.REACHED


def solve_exact(
    data: Passes, aims: Sequence[Aim], settings: Settings
) -> tuple[Frame, list[Answer], Scouts]:
    """Start from a sample's fit, and refine it holding only the rows near the fit.

    Cost: two passes when about 4 (n d)^(2/3) rows fit in memory, and a few more when not.
    """
    sample_rows, band_rows, together = plan_rows(data, len(aims))
    frame, held = first.survey(data, sample_rows, settings)
    scouts = Scouts(frame, held)
    starts = first.starting_fits(frame, held, aims)
    searches = [_Search(frame, scouts, start, settings.eps) for start in starts]
    everything = held if held.is_complete else None
    del held
    if everything is None:
        data.notices.note(f"Holding up to {count(band_rows, 'row')} near each fit.")
    round_ = 0
    while active := [each for each in searches if each.answer.stop is None][:together]:
        if not frame.is_sound or not (everything or settings.allows_pass(data)):
            break
        round_ += 1
        random = RowRandom(settings.seed, "band")
        _run_round(data, frame, active, band_rows, everything, random, round_)
        announce(data, frame, [search.answer for search in searches])
    return frame, [search.result() for search in searches], scouts


def _run_round(
    data: Passes,
    frame: Frame,
    searches: list[_Search],
    capacity: int,
    everything: HeldRows | None,
    random: RowRandom,
    round_: int,
) -> None:
    points = [Answer(each.aim, each.scouts.null_fit(each.aim)) for each in searches]
    losses = partial(Losses, frame.residual_maps(points), [point.aim.tau for point in points])
    specs = [search.spec(capacity) for search in searches]
    make = partial(Bands, frame.whitener, specs, losses, random, round_)
    if everything is None:
        sums = data.fold(make, "closing in")
    else:
        sums = make()
        for block in everything.blocks(frame.terms):
            sums.update(block)
    for i, search in enumerate(searches):
        search.answer.null_loss = float(sums.losses.losses[i])
        search.advance(sums.bands.pop(0), sums.longest)
