"""Sketch and precondition: least squares to any accuracy in log(1/eps) cheap passes."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from sketchreg.accumulators.residuals import Residuals
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import UNIT, column_norms
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.parts import costs
from sketchreg.solvers.parts.cg import Move, conjugate_gradients, dots, line_search
from sketchreg.solvers.parts.embedding import (
    Embedding,
    SketchPlan,
    embed,
    plan_runs,
    plan_sketch,
    reserve_sketch,
)
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.constrained import restrict, solve_restricted, with_ridge
from sketchreg.solvers.squares.direct import from_factor
from sketchreg.solvers.squares.refinement import Refinement, is_settled, refine
from sketchreg.solvers.squares.solution import GRADIENT_ROUNDING, Solution

_MOST_STEPS = 500
_USUAL_ROUNDING = 16 * UNIT  # Of the gradient. It steers the iteration, and is no bound.
_ROUNDING = 0.1  # What single precision may add to the sketch's distortion.


def solve_precondition(
    data: Passes, settings: Settings, ridge: Restriction | None = None
) -> Solution:
    """Factor a sketch S A = Q R, so that A R^-1 is well conditioned, and iterate on that.

    The start is the sketched solution, and every pass takes a true residual, which together
    make the iteration as accurate as QR. A `ridge` stands for more rows, which are not sketched.
    Cost: about 1 + ln(2/eps) / ln(k/d) passes of O(n d) work; O(k d) memory.
    Source: Rokhlin and Tygert, PNAS 105 (2008); the start follows Epperly, SIMAX 45 (2024).
    """
    plan = _plan(data, settings)
    reserve_sketch(data, plan)
    steps = 0
    while True:
        embedding = embed(data, plan, settings)
        if embedding.plan.size is None and ridge:
            return solve_restricted(data, settings, [ridge], embedding.reduced.factor)[0]
        if embedding.plan.size is None:
            solution = from_factor(embedding.reduced)
            solution.announce(data)
            solution.stop, solution.iterations = Stop.FLOOR, steps
            return refine(data, solution, settings)
        solution = Solution(embedding.reduced, embedding.X, stop=Stop.MAX_PASSES)
        solution = restrict(solution, ridge) if ridge else solution
        if not settings.allows_pass(data):
            return solution
        if ridge:
            solution = _with_penalty(
                data, dataclasses.replace(embedding, X=solution.X), settings, ridge
            )
        else:
            solution = _Iteration(data, embedding, settings).run()
        steps = solution.iterations = steps + solution.iterations
        is_finished = solution.stop in (Stop.REACHED, Stop.FLOOR)
        if is_finished and ridge:
            if solution.stop is Stop.REACHED:
                return solution
            if not settings.allows_pass(data, 2):
                return dataclasses.replace(solution, stop=Stop.MAX_PASSES)
            plan = dataclasses.replace(plan, size=None)
            del embedding, solution
            continue
        if is_finished and not is_settled(solution, settings.eps, data.census):
            if not settings.allows_pass(data, 2):
                Refinement(solution, settings.eps, data.census).finish(was_cut_short=True)
                return solution
            data.notices.note("Rounding leaves the answer in doubt; factoring the data exactly.")
            plan = dataclasses.replace(plan, size=None)
            del embedding, solution
            continue
        if solution.stop is not Stop.STALLED or not settings.allows_pass(data, 2):
            return solution
        data.notices.note("The sketch distorts too much; taking another.")
        plan = embedding.plan.repaired()
        del embedding, solution


def _plan(data: Passes, settings: Settings) -> SketchPlan:
    size = costs.preconditioner_rows(data, settings)
    if shrink := costs.run_shrink(data, settings, size):
        return plan_runs(data, shrink, _ROUNDING)
    rough = _ROUNDING if costs.suits_single(data, settings) else 0.0
    return plan_sketch(data, settings, size).with_slabs(rough)


def _with_penalty(
    data: Passes, embedding: Embedding, settings: Settings, restriction: Restriction
) -> Solution:
    """The iteration's residual has the ridge's rows too, and the objective is half its square."""
    weight, first = restriction.ridge or 0.0, int(data.terms.intercept)
    taller = dataclasses.replace(embedding, reduced=with_ridge(embedding.reduced, weight))
    eps = settings.eps and math.expm1(math.log1p(settings.eps) / 2)
    solution = _Iteration(data, taller, dataclasses.replace(settings, eps=eps), weight).run()
    assert solution.residual is not None
    solution.penalty = weight * column_norms(solution.X[first:]) ** 2 / 2
    solution.residual = np.sqrt(np.maximum(solution.residual**2 - 2 * solution.penalty, 0))
    solution.reduced = embedding.reduced
    return solution


class _Iteration:
    """Works on h = R^-T A'(b - A x), whose length times the sketch's stretch bounds the error.

    A pass evaluates h at a trial point x + R^-1 p. Since h is linear in x, that gives the
    curvature along p, and h at the best point on that line, with no pass to check it.
    """

    def __init__(
        self, data: Passes, embedding: Embedding, settings: Settings, ridge: float = 0.0
    ) -> None:
        self.ridges = ridge * (np.arange(data.terms.d) >= data.terms.intercept)[:, None]
        self.data, self.settings, self.reduced = data, settings, embedding.reduced
        self.stretch, self.aspect = embedding.stretch, embedding.aspect
        self.most_curvature = 10 / (1 - math.sqrt(self.aspect)) ** 2
        self.alpha_range = 1 / self.most_curvature, 2.0  # Any other step would come from noise.
        self.X = embedding.X
        self.h, self.squares = self._measure(self.X)

    def _measure(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = self.data.fold(partial(Residuals, X), "iterating")
        pull = self.ridges * X
        return self.reduced.whiten(sums.gradient - pull), sums.squares + dots(pull, X)

    def _floor(self, solution: Solution, rounding: float) -> np.ndarray:
        """The length of h that rounding alone can account for."""
        assert solution.residual is not None
        sums = rounding * self.reduced.condition * solution.residual
        return sums + self.reduced.working_noise(solution.X) / self.stretch

    def run(self) -> Solution:
        length, squares = column_norms(self.h), self.squares
        best = Solution(self.reduced, self.X, np.sqrt(self.squares))
        best.gap_kind = "probable"
        idle, is_sound = np.zeros(len(length), int), True
        moves = self._gradient_moves()
        if self.settings.iteration != "gradient":
            moves = conjugate_gradients(self._multiply, self.h, np.asarray, self.alpha_range, 1.0)
        while True:
            floor = self.floor = self._floor(best, _USUAL_ROUNDING)
            best.error = self.stretch * (length + self._floor(best, GRADIENT_ROUNDING))
            best.announce(self.data)
            met = best.meets(self.settings.eps, self.data.census.n_rows)
            at_floor = (length <= floor) & ((idle >= 2) | (length == 0))
            if (met | at_floor).all():
                return dataclasses.replace(best, stop=Stop.REACHED if met.all() else Stop.FLOOR)
            if not self.settings.allows_pass(self.data):
                return dataclasses.replace(best, stop=Stop.MAX_PASSES)
            stalled = (idle >= 6) & ~met & ~at_floor
            if not is_sound or stalled.any() or best.iterations >= _MOST_STEPS:
                return dataclasses.replace(best, stop=Stop.STALLED)
            is_sound = self._take(next(moves))
            # Past the rounding floor the iterates can blow up, so the best are kept.
            latest = column_norms(self.h)
            better = latest < length
            idle = np.where(latest < np.where(length > floor, 1.0, 0.7) * length, 0, idle + 1)
            length = np.where(better, latest, length)
            best.X = np.where(better, self.X, best.X)
            squares = np.where(better, self.squares, squares)
            best.residual = np.sqrt(squares)
            best.iterations += 1

    def _multiply(self, p: np.ndarray) -> np.ndarray:
        """One pass for R^-T A'A R^-1 p, as the fall in h from here to the trial point."""
        self.step = self.reduced.lift(p)
        self.trial_h, self.trial_squares = self._measure(self.X + self.step)
        return self.h - self.trial_h

    def _gradient_moves(self) -> Iterator[Move]:
        # The best fixed step when the sketch distorts as a Gaussian one does; 1 for a large one.
        damping = (1 - self.aspect) ** 2 / (1 + self.aspect)
        while True:
            p = damping * self.h
            Mp = self._multiply(p)
            best = line_search(p, Mp, self.h, self.alpha_range)[0]
            overshoots = self._is_clear(p) & (best < 0.55)  # Near a half, it stops gaining.
            alpha = np.where(overshoots, best, 1.0)
            if overshoots.any():
                damping *= 0.6
            yield Move(p, Mp, alpha, self.h - alpha * Mp)

    def _is_clear(self, p: np.ndarray) -> np.ndarray:
        """Whether p is long enough for the curvature along it to be more than noise."""
        return column_norms(p) > 100 * self.floor

    def _take(self, move: Move) -> bool:
        """False if the move shows that the sketch nearly lost a direction."""
        p, is_clear, back = move.p, self._is_clear(move.p), 1 - move.alpha
        curvature = dots(p, move.Mp)
        self.X, self.h = self.X + move.alpha * self.step, move.r
        squares = self.trial_squares + 2 * back * dots(p, self.trial_h) + back**2 * curvature
        self.squares = np.maximum(squares, 0)
        quotient = curvature[is_clear] / dots(p, p)[is_clear]
        if quotient.size and quotient.min() > 0:
            self.stretch = max(self.stretch, 1.25 / math.sqrt(quotient.min()))
        return bool(((quotient > 0) & (quotient <= self.most_curvature)).all())
