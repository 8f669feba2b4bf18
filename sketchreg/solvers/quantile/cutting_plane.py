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

_SOLVER_BYTES = 40 * MIB  # scipy.optimize and HiGHS.
_IDLE_ROUNDS = 10  # That gain nothing on either bound, before it gives up.


class _CuttingSearch:
    def __init__(
        self, basis: WhitenedBasis, pilot: PilotSample, start: Start, n_sampled: int, seed: int
    ):
        self.basis, self.iterate, self.origin = basis, start.iterate, start.iterate.x
        quantile = self.iterate.quantile
        # A sample of m rows misses each coordinate by about the noise over sqrt(m).
        radius = max(16 * start.scale * pilot.mean_length / math.sqrt(n_sampled), 1e-140)
        # sqrt(n) ||z|| = ||U z||_2 <= ||U z||_1 <= 2 f / min(tau, 1 - tau) between good points.
        steepness = 2.1 / (math.sqrt(basis.n) * min(quantile.tau, 1 - quantile.tau))
        random = RowRandom(seed, "queries").generator()
        self.new_model = partial(CuttingPlanes, basis.rank, steepness=steepness, random=random)
        self.model, self.cap = self.new_model(radius=radius), max(start.cap, FAR * radius)
        self.least_excess, self.idle_rounds = math.inf, 0
        residual_map = basis.residual_map(self.origin, quantile.target)
        self.maps = np.column_stack([basis.whitener, residual_map])

    def advance(self, cuts: Cuts, eps: float) -> None:
        iterate, model, basis = self.iterate, self.model, self.basis
        model.add(cuts.sums[:, -1], -cuts.sums[:, :-1])
        iterate.x, iterate.loss = basis.moved(self.origin, model.best), max(model.value, 0.0)
        iterate.excess = max(model.value - model.lower, 0.0) + 1e-13 * iterate.loss
        iterate.far_loss = cuts.far_loss
        iterate.iterations += 1
        if (distance := float(np.linalg.norm(model.best))) > self.cap / 2:
            # The cuts are of a loss whose outliers were cut back too far.
            self.model, self.cap = self.new_model(radius=distance), FAR * distance
            iterate.loss, self.least_excess = None, math.inf
            return
        has_gained = iterate.excess < self.least_excess * (1 - 1e-9)
        self.idle_rounds = 0 if has_gained else self.idle_rounds + 1
        self.least_excess = min(iterate.excess, self.least_excess)
        gap = relative_gap(basis, iterate, with_far_rows=False)
        floor = min(1e-11, eps or 1) * iterate.loss + 2e-13 * iterate.loss
        if basis.is_exact_fit(iterate):
            iterate.stop = Stop.EXACT_FIT
        elif gap is not None and gap <= eps:
            iterate.stop = Stop.REACHED
        elif iterate.excess <= floor + basis.noise(iterate.x):
            iterate.stop = Stop.FLOOR
        elif self.idle_rounds >= _IDLE_ROUNDS or iterate.iterations >= 100 + 10 * basis.rank:
            iterate.stop = Stop.STALLED
        else:
            model.choose_queries()


def solve_cutting_plane(
    data: Passes, quantiles: Sequence[Quantile], settings: Settings
) -> tuple[WhitenedBasis, list[Iterate], PilotSample]:
    """Each pass takes the loss and a subgradient at a hundred points; the cuts bound the optimum.

    Cost: about d passes to a gap of 1e-6; memory for 50 d cuts.
    """
    d, eps = data.terms.d, settings.tolerance
    data.memory.set_aside(_SOLVER_BYTES + len(quantiles) * 100 * max(600, 60 * d) * (d + 1))
    room = data.memory.room() - first.fixed_bytes(data, len(quantiles))
    fitting = room // (3 * first.solving_bytes(data))
    size = min(data.n_stored, max(min(fitting, max(20_000, 1000 * d)), 30 * d))
    first.reserve_rows(data, size, len(quantiles), f"A start for {count(d, 'column')}")
    basis, held = first.pilot_pass(data, size, settings)
    pilot = PilotSample(basis, held)
    starts = first.starting_fits(basis, held, quantiles)
    searches = [_CuttingSearch(basis, pilot, s, len(held.rows), settings.seed) for s in starts]
    iterates = [search.iterate for search in searches]
    del held
    while active := [search for search in searches if search.iterate.stop is None]:
        if not (basis.is_sound and settings.allows_pass(data)):
            break
        makers = [
            partial(Cuts, s.maps, s.iterate.quantile.tau, s.model.queries, s.cap) for s in active
        ]
        nulls = [Iterate(a.quantile, pilot.null_fit(a.quantile)) for a in iterates]
        losses = partial(Losses, basis.residual_maps(nulls), [null.quantile.tau for null in nulls])
        *cuts, measured = data.fold(partial(Together, *makers, losses), "cutting").parts
        for iterate, loss in zip(iterates, measured.losses):
            iterate.null_loss = float(loss)
        for search, found in zip(active, cuts):
            search.advance(found, eps)
        announce(data, basis, iterates)
    for iterate in iterates:
        iterate.stop = iterate.stop or Stop.MAX_PASSES
    return basis, iterates, pilot
