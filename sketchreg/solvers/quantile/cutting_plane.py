"""Quantile regression by cutting planes, which holds no rows after its start."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from sketchreg.accumulators.quantile import Cuts, Losses
from sketchreg.accumulators.together import Together
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.core.sizes import MIB
from sketchreg.dense.cutting import CuttingPlanes
from sketchreg.dense.l1 import FAR
from sketchreg.solvers.quantile import start as first
from sketchreg.solvers.quantile.basis import Aim, Answer, Frame, announce, relative_gap
from sketchreg.solvers.quantile.start import Scouts, Start
from sketchreg.solvers.settings import CUTTING_PLANE_EPS, Settings
from sketchreg.solvers.squares.solution import Stop

_SOLVER_BYTES = 40 * MIB  # scipy.optimize and HiGHS.
_IDLE_ROUNDS = 10  # That gain nothing on either bound, before it gives up.


class _Search:
    def __init__(self, frame: Frame, scouts: Scouts, start: Start, n_sampled: int, seed: int):
        self.frame, self.answer, self.origin = frame, start.answer, start.answer.x
        aim = self.answer.aim
        # A sample of m rows misses each coordinate by about the noise over sqrt(m).
        radius = max(16 * start.scale * scouts.mean_length / math.sqrt(n_sampled), 1e-140)
        # sqrt(n) ||z|| = ||U z||_2 <= ||U z||_1 <= 2 f / min(tau, 1 - tau) between good points.
        steepness = 2.1 / (math.sqrt(frame.n) * min(aim.tau, 1 - aim.tau))
        random = RowRandom(seed, "queries").generator()
        self.new_model = partial(CuttingPlanes, frame.rank, steepness=steepness, random=random)
        self.model, self.cap = self.new_model(radius=radius), max(start.cap, FAR * radius)
        self.least_excess, self.idle_rounds = math.inf, 0
        self.maps = np.column_stack([frame.whitener, frame.residual_map(self.origin, aim.target)])

    def advance(self, cuts: Cuts, eps: float) -> None:
        answer, model, frame = self.answer, self.model, self.frame
        model.add(cuts.sums[:, -1], -cuts.sums[:, :-1])
        answer.x, answer.loss = frame.moved(self.origin, model.best), max(model.value, 0.0)
        answer.excess = max(model.value - model.lower, 0.0) + 1e-13 * answer.loss
        answer.far_loss = cuts.far_loss
        answer.iterations += 1
        if (distance := float(np.linalg.norm(model.best))) > self.cap / 2:
            # The cuts are of a loss whose outliers were cut back too far.
            self.model, self.cap = self.new_model(radius=distance), FAR * distance
            answer.loss, self.least_excess = None, math.inf
            return
        has_gained = answer.excess < self.least_excess * (1 - 1e-9)
        self.idle_rounds = 0 if has_gained else self.idle_rounds + 1
        self.least_excess = min(answer.excess, self.least_excess)
        gap = relative_gap(frame, answer, with_far_rows=False)
        if frame.is_exact_fit(answer):
            answer.stop = Stop.EXACT_FIT
        elif gap is not None and gap <= eps:
            answer.stop = Stop.REACHED
        elif answer.excess <= min(
            1e-11, eps or 1
        ) * answer.loss + 2e-13 * answer.loss + frame.noise(answer.x):
            answer.stop = Stop.FLOOR
        elif self.idle_rounds >= _IDLE_ROUNDS or answer.iterations >= 100 + 10 * frame.rank:
            answer.stop = Stop.STALLED
        else:
            model.choose_queries()


def solve_cutting_plane(
    data: Passes, aims: Sequence[Aim], settings: Settings
) -> tuple[Frame, list[Answer], Scouts]:
    """Each pass takes the loss and a subgradient at a hundred points; the cuts bound the optimum.

    Cost: about d passes to a gap of 1e-6; memory for 50 d cuts.
    """
    d, eps = data.terms.d, CUTTING_PLANE_EPS if settings.eps is None else settings.eps
    data.set_aside(_SOLVER_BYTES + len(aims) * 100 * max(600, 60 * d) * (d + 1))
    fitting = (data.room() - first.fixed_bytes(data, len(aims))) // (3 * first.solving_bytes(data))
    size = min(data.n_stored, max(min(fitting, max(20_000, 1000 * d)), 30 * d))
    first.reserve_rows(data, size, len(aims), f"A start for {count(d, 'column')}")
    frame, held = first.survey(data, size, settings)
    scouts = Scouts(frame, held)
    starts = first.starting_fits(frame, held, aims)
    searches = [_Search(frame, scouts, start, len(held.rows), settings.seed) for start in starts]
    answers = [search.answer for search in searches]
    del held
    while active := [search for search in searches if search.answer.stop is None]:
        if not (frame.is_sound and settings.allows_pass(data)):
            break
        makers = [partial(Cuts, s.maps, s.answer.aim.tau, s.model.queries, s.cap) for s in active]
        nulls = [Answer(a.aim, scouts.null_fit(a.aim)) for a in answers]
        losses = partial(Losses, frame.residual_maps(nulls), [null.aim.tau for null in nulls])
        *cuts, measured = data.fold(partial(Together, *makers, losses), "cutting").parts
        for answer, loss in zip(answers, measured.losses):
            answer.null_loss = float(loss)
        for search, found in zip(active, cuts):
            search.advance(found, eps)
        announce(data, frame, answers)
    for answer in answers:
        answer.stop = answer.stop or Stop.MAX_PASSES
    return frame, answers, scouts
