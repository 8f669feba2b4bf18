"""pwSGD for l1 and quantile loss."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sketchreg.accumulators.l1_sketches import L1_SKETCHES
from sketchreg.accumulators.reservoir import RowSample
from sketchreg.core.block import Block
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.descent import Batches, descend_l1, lewis_factor
from sketchreg.dense.factor import column_norms, inverse
from sketchreg.dense.interior import check_loss
from sketchreg.dense.l1 import FAR, fit_rows
from sketchreg.dense.regions import Region
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.parts import sampling
from sketchreg.solvers.parts import sgd as setup
from sketchreg.solvers.parts.embedding import embed
from sketchreg.solvers.parts.sgd import Coordinates, DrawBudget
from sketchreg.solvers.quantile import sketched
from sketchreg.solvers.quantile.basis import Iterate, Quantile, WhitenedBasis, measure_losses
from sketchreg.solvers.quantile.start import better_shift
from sketchreg.solvers.settings import Settings

_DRAWS = 2.0  # Times (d + 10) / eps at the median. The worst error seen is half of eps.
_SWEEPS = 4
_EXTREME = 0.00999  # At quantiles beyond this, the steps have been seen to miss eps.


def solve_sgd(
    data: Passes, quantiles: Sequence[Quantile], settings: Settings, may_recentre: bool = True
) -> tuple[WhitenedBasis, list[Iterate], None]:
    """Sketch; draw rows by leverage; take preconditioned subgradient steps; measure the loss.

    Cost: three passes if the sample fits in memory. If not, several samples' fits are averaged.
    """
    eps, spread = settings.tolerance, min(4 * a.tau * (1 - a.tau) for a in quantiles)
    region = settings.restrictions.region(data.terms)
    wanted = _DRAWS * (data.terms.d + 10) / (eps * spread)
    budget = setup.plan_budget(data, settings, wanted, _SWEEPS)
    basis, X, score, l1_basis = _precondition(data, settings, budget)
    setup.announce_budget(data, budget)
    starts = [
        setup.first_point(basis.reduced, X[:, q.target], q.target, settings) for q in quantiles
    ]
    fits: list[list[tuple[np.ndarray, float]]] = []
    while len(fits) < budget.rounds and (not fits or settings.allows_pass(data)):
        random = RowRandom(settings.seed, f"sgd {data.passes}")
        held = sampling.draw_by(data, score, budget.rows, random)
        may_recentre = may_recentre and not fits and settings.allows_pass(data, 2)
        if may_recentre and (shift := better_shift(data.terms, held)) is not None:
            data.terms.recentre(shift)
            del held, basis, score
            return solve_sgd(data, quantiles, settings, may_recentre=False)
        if not fits and settings.start != "zero":
            times = partial(basis.project, held)
            starts = [basis.robust_start(x, q.target, times) for q, x in zip(quantiles, starts)]
            del times
        sample = _DrawnRows(basis, held, l1_basis, settings, region)
        del held
        fits.append([sample.fit(q, x, budget, random) for q, x in zip(quantiles, starts)])
        del sample

    iterates = []
    for quantile, results in zip(quantiles, zip(*fits)):
        points, shortfalls = zip(*results)
        iterate = Iterate(quantile, np.mean(points, axis=0), iterations=len(fits) * budget.steps)
        # What the steps left undone on the sample, and what a sample typically costs.
        is_all = budget.rows >= data.n_stored
        chance = 0.0 if is_all else 0.6 * basis.rank / (spread * budget.rows * len(fits))
        estimate = float(np.mean(shortfalls)) / len(fits) ** 0.5 + chance
        # Under constraints that is only an upper estimate, and the calibration has to vouch.
        is_calibrated = settings.is_standard_sgd and min(quantile.tau, 1 - quantile.tau) >= _EXTREME
        is_feared = estimate > eps and not (region is not None and is_calibrated)
        iterate.likely_gap = estimate if region is None else None
        is_asked = settings.eps is not None or not settings.steps
        iterate.stop = Stop.UNFINISHED if is_feared and is_asked else Stop.PLANNED
        if len(fits) < budget.rounds or not basis.is_sound:
            iterate.stop = Stop.MAX_PASSES
        iterates.append(iterate)
    if settings.allows_pass(data):
        measure_losses(data, basis, iterates)
    return basis, iterates, None


def _precondition(
    data: Passes, settings: Settings, budget: DrawBudget
) -> tuple[WhitenedBasis, np.ndarray, Callable[[Block], np.ndarray], np.ndarray | None]:
    """Also a starting fit, the rows' scores, and the l1 basis if an l1 sketch was asked for."""
    if settings.sketch in L1_SKETCHES:
        found = sketched.condition(data, settings, budget.rows, spare=1)
        lengths = sketched.RowLengths.of(data, found.l1_basis, found.l1_basis[:, :0], settings.seed)
        return found.basis, found.X, lengths, found.l1_basis
    plan = setup.plan_preconditioner(data, settings, budget, 1.0)
    embedding = embed(data, plan, settings.leaving_passes(1))
    basis = WhitenedBasis(data, embedding.reduced, embedding.confirmed)
    score = sampling.importance(data, embedding.reduced, None, settings.seed)
    # Leverage alone would starve the many ordinary rows that carry the loss.
    return basis, embedding.X, dataclasses.replace(score, floor=1 / basis.n, power=1.0), None


class _DrawnRows:
    """Drawn rows, in the coordinates that the steps are taken in."""

    def __init__(
        self,
        basis: WhitenedBasis,
        held: RowSample,
        l1_basis: np.ndarray | None,
        settings: Settings,
        region: Region | None,
    ) -> None:
        self.basis, self.held, self.settings = basis, held, settings
        reduced, d = basis.reduced, basis.terms.d
        to = self.coordinates = Coordinates.choose(reduced, settings.preconditioner, region)
        U = self._rows(reduced.expand(reduced.inverse))
        R = lewis_factor(U) if l1_basis is None else inverse(np.triu(reduced.wide() @ l1_basis[:d]))
        self.lewis = reduced.expand(reduced.inverse) @ inverse(R)
        del U
        self.V = self._rows(self.lewis)
        self.masses = column_norms(self.V.T)
        if settings.preconditioner in (None, "full"):
            to.W, to.T = R @ to.W, self.lewis
        else:
            self.V = self._rows(to.T)
        scale = max(float(column_norms(self.V.T).sum()), 1e-300) / max(self.V.shape[1], 1)
        self.V /= scale
        to.W, to.T = to.W * scale, to.T / scale

    def _rows(self, T: np.ndarray) -> np.ndarray:
        padding = np.zeros((len(self.basis.terms.targets), T.shape[1]))
        return self.basis.project(self.held, np.vstack([T, padding]))

    def fit(
        self, quantile: Quantile, start: np.ndarray, budget: DrawBudget, random: RowRandom
    ) -> tuple[np.ndarray, float]:
        """The fit, and how far its loss on the sample is above the sample's free optimum."""
        to, basis, tau = self.coordinates, self.basis, quantile.tau
        z = to.start_at(start)
        r = basis.project(self.held, basis.residual_map(to.origin, quantile.target))
        is_full = self.settings.preconditioner in (None, "full")
        U, l1_basis = (self.V, to.T) if is_full else (self._rows(self.lewis), self.lewis)
        free, _, scale = fit_rows(U, r, tau)
        # An outlier would set the step's size, so it is pulled in towards the sample's own fit.
        fitted, most = U @ free, FAR * (scale + np.linalg.norm(free)) * self.masses
        r = np.where(np.abs(r - fitted) > most, fitted + np.copysign(most, r - fitted), r)
        n_slots = math.ceil(budget.steps * budget.batch / _SWEEPS)
        batches = Batches(self.masses, n_slots, budget.batch, random.generator())
        is_constant = self.settings.schedule == "constant"
        z = descend_l1(self.V, r, tau, z, batches, budget.steps, is_constant, to.project)
        x = to.point(z)
        loss, best = check_loss(r - self.V @ z, tau), check_loss(r - fitted, tau)
        if to.region is not None:  # Where the constraints barely bind, this beats the steps.
            rival = to.point(to.W @ (l1_basis @ free))
            rival_loss = check_loss(r - self.V @ (to.W @ (rival - to.origin)), tau)
            x, loss = (rival, rival_loss) if rival_loss < loss else (x, loss)
        noise = 100 * basis.noise(x) + 1e-300
        return x, max(loss - best - noise, 0.0) / (best + noise)
