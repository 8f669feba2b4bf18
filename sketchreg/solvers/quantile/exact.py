"""The exact quantile regression, with a certificate, in bounded memory."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from sketchreg.accumulators.quantile import Band, Bands, BandSpec, Losses
from sketchreg.accumulators.reservoir import HeldRows
from sketchreg.dense.band import Thinning, backtrack, band_step
from sketchreg.dense.factor import UNIT
from sketchreg.dense.l1 import DITHER, nearest_vertex, solve_l1
from sketchreg.passes import Passes
from sketchreg.randomness import RowRandom
from sketchreg.solvers.quantile import start as first
from sketchreg.solvers.quantile.frame import Aim, Answer, Frame, announce, relative_gap
from sketchreg.solvers.quantile.start import Scouts, Start
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.solution import Stop
from sketchreg.text import count

TOLERANCE = 1e-11
ROWS_PER_TERM = 2000  # With 500, outliers of extreme leverage kept some fits from certifying.
_MOST_ROUNDS = 40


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
        self.lower, self.doubt = 0.0, 0.0  # A bound on the best loss, and its rounding.
        self.best: tuple[float, np.ndarray, np.ndarray] | None = None  # Loss, centre, gradient.
        self.step = np.zeros(frame.rank)  # From the best centre to this one.

    def _usable_dither(self, wanted: float) -> float:
        row_noise = self.frame.noise(self.centre, self.aim.target) / self.frame.n
        return max(wanted, 10 * row_noise / self.scouts.mean_length, 1e-140)

    def spec(self, capacity: int) -> BandSpec:
        frame, scouts = self.frame, self.scouts
        is_roomy = capacity >= 0.1 * (frame.n * frame.rank) ** (2 / 3)
        self.thinning = Thinning(
            capacity, frame.n, scouts.mean_length, max(frame.rank, 1), 2 if is_roomy else 1
        )
        threshold = math.inf if capacity >= frame.n else self._likely_threshold()
        residual_map = frame.residual_map(self.centre, self.aim.target)
        keys = self.thinning.keys
        return BandSpec(residual_map, self.aim.tau, self.dither, keys, capacity, threshold)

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

    def advance(self, band: Band, longest: float, candidate_loss: float) -> None:
        self.answer.iterations += 1
        self._offer(self.candidate, candidate_loss)
        if self._is_done():
            return
        if self.best and band.dithered_loss > self.best[0] * (1 + 1e-13):
            loss, centre, gradient = self.best
            slopes = -float(gradient @ self.step), -float(band.gradient @ self.step)
            self.step = self.step * backtrack(band.dithered_loss - loss, *slopes)
            self.centre = self.candidate = self.frame.moved(centre, self.step)
        else:
            self.best = band.dithered_loss, self.centre, band.gradient
            self._solve(band, longest)
        if not self._is_done() and self.answer.iterations >= _MOST_ROUNDS:
            self.answer.stop = Stop.STALLED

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
        imbalance = float(np.linalg.norm(band.gradient + (y - psi) @ U))
        # y'r bounds the loss at any point up to the imbalance times that point's distance. When
        # the imbalance is mere rounding, the optimum is by our own solution. Otherwise we know
        # only that ||U z||_1 is at least n ||z|| / (the longest row), and at most 2 f / tau.
        reach = 2 * band.dithered_loss * longest / (frame.n * min(tau, 1 - tau))
        if solved.is_solved and imbalance <= 1e-8 * frame.n:
            reach = min(reach, float(np.linalg.norm(vertex)) + self.scale * math.sqrt(frame.rank))
        doubt = 4 * UNIT * frame.reduced.condition * math.sqrt(frame.n) * reach
        lower = band.linear + (y - psi) @ r - imbalance * reach
        if lower - doubt > self.lower - self.doubt:
            self.lower, self.doubt = lower, doubt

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
        if np.linalg.norm(step) + self.dither / 2 < threshold:
            self._offer(self.candidate, max(float(loss), 0.0))
        self.step, self.centre = solved.x, frame.moved(self.centre, solved.x)
        if solved.is_solved and misfit > self._tolerance() / 2:  # The dither hid real residuals.
            self.dither, self.best = self._usable_dither(self.dither / 300), None

    def _offer(self, x: np.ndarray, loss: float) -> None:
        if self.answer.loss is None or loss <= self.answer.loss * (1 + 1e-14):
            self.answer.x, self.answer.loss = x, loss

    def _tolerance(self) -> float:
        """Outliers must not loosen it by swelling the loss, nor rounding put it out of reach."""
        frame, loss = self.frame, self.answer.loss or 0.0
        ordinary = 100 * frame.n * self.scale * self.scouts.mean_length
        rounding = frame.noise(self.answer.x, self.aim.target) + 1e-14 * loss
        return min(TOLERANCE, (self.eps or 1) / 4) * min(loss, ordinary) + rounding

    def _is_done(self) -> bool:
        answer = self.answer
        assert answer.loss is not None
        shortfall = max(answer.loss - self.lower, 0.0)
        answer.excess = shortfall + self.doubt + 1e-14 * answer.loss
        gap = relative_gap(self.frame, answer)
        if self.frame.is_exact_fit(answer):
            answer.stop = Stop.EXACT_FIT
        elif self.eps and gap is not None and gap <= self.eps:
            answer.stop = Stop.REACHED
        elif shortfall <= self._tolerance():
            answer.stop = Stop.FLOOR if self.eps else Stop.REACHED
        return answer.stop is not None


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
    for search in searches:
        search.answer.stop = search.answer.stop or Stop.MAX_PASSES
    return frame, [search.answer for search in searches], scouts


def _run_round(
    data: Passes,
    frame: Frame,
    searches: list[_Search],
    capacity: int,
    everything: HeldRows | None,
    random: RowRandom,
    round_: int,
) -> None:
    points = [Answer(each.aim, each.candidate) for each in searches]
    points += [Answer(each.aim, each.scouts.null_fit(each.aim)) for each in searches]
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
        search.answer.null_loss = float(sums.losses.losses[len(searches) + i])
        search.advance(sums.bands.pop(0), sums.longest, float(sums.losses.losses[i]))
