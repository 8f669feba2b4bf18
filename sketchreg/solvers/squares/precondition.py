"""Sketch and precondition: least squares to any accuracy in log(1/eps) cheap passes."""

import dataclasses
import math
from functools import partial

import numpy as np

from sketchreg.accumulators.residuals import Residuals
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import UNIT, column_norms
from sketchreg.solvers.parts import costs
from sketchreg.solvers.parts.embedding import Embedding, embed, plan_sketch, reserve_sketch
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.direct import from_factor
from sketchreg.solvers.squares.refinement import Refinement, is_settled, refine
from sketchreg.solvers.squares.solution import GRADIENT_ROUNDING, Solution, Stop

_MOST_STEPS = 500
_USUAL_ROUNDING = 16 * UNIT  # Of the gradient. It steers the iteration, and is no bound.
_ROUNDING = 0.1  # What single precision may add to the sketch's distortion.


def solve_precondition(data: Passes, settings: Settings) -> Solution:
    """Factor a sketch S A = Q R, so that A R^-1 is well conditioned, and iterate on that.

    The start is the sketched solution, and every pass takes a true residual, which together
    make the iteration as accurate as QR.
    Cost: about 1 + ln(2/eps) / ln(k/d) passes of O(n d) work; O(k d) memory.
    Source: Rokhlin and Tygert, PNAS 105 (2008); the start follows Epperly, SIMAX 45 (2024).
    """
    rough = _ROUNDING * costs.suits_single(data, settings)
    plan = plan_sketch(data, settings, costs.preconditioner_rows(data, settings)).with_slabs(rough)
    reserve_sketch(data, plan)
    steps = 0
    while True:
        embedding = embed(data, plan, settings)
        if embedding.plan.size is None:
            solution = from_factor("precondition", embedding.reduced)
            solution.announce(data)
            solution.stop, solution.iterations = Stop.FLOOR, steps
            return refine(data, solution, settings)
        if not settings.allows_pass(data):
            return Solution("precondition", embedding.reduced, embedding.X, stop=Stop.MAX_PASSES)
        solution = _Iteration(data, embedding, settings).run()
        steps = solution.iterations = steps + solution.iterations
        is_finished = solution.stop in (Stop.REACHED, Stop.FLOOR)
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
        data.notices.note(f"The {embedding.plan.kind} sketch distorts too much; taking another.")
        plan = embedding.plan.repaired()
        del embedding, solution


class _Iteration:
    """Works on h = R^-T A'(b - A x), whose length times the sketch's stretch bounds the error.

    A pass evaluates h at a trial point x + R^-1 p. Since h is linear in x, that gives the
    curvature along p, and h at the best point on that line, with no pass to check it.
    """

    def __init__(self, data: Passes, embedding: Embedding, settings: Settings) -> None:
        self.data, self.settings, self.reduced = data, settings, embedding.reduced
        self.stretch, aspect = embedding.stretch, embedding.aspect
        self.is_cg = settings.iteration != "gradient"
        # The best fixed step when the sketch distorts as a Gaussian one does; 1 for a large one.
        self.damping = 1.0 if self.is_cg else (1 - aspect) ** 2 / (1 + aspect)
        self.most_curvature = 10 / (1 - math.sqrt(aspect)) ** 2
        self.X = embedding.X
        self.h, self.squares = self._measure(self.X)
        self.p = self.damping * self.h

    def _measure(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = self.data.fold(partial(Residuals, X), "iterating")
        return self.reduced.whiten(sums.gradient), sums.squares

    def _floor(self, solution: Solution, rounding: float) -> np.ndarray:
        """The length of h that rounding alone can account for."""
        assert solution.residual is not None
        sums = rounding * self.reduced.condition * solution.residual
        return sums + self.reduced.working_noise(solution.X) / self.stretch

    def run(self) -> Solution:
        length, squares = column_norms(self.h), self.squares
        best = Solution("precondition", self.reduced, self.X, np.sqrt(self.squares))
        best.gap_kind = "probable"
        idle, is_sound = np.zeros(len(length), int), True
        while True:
            floor = self._floor(best, _USUAL_ROUNDING)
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
            is_sound = self._step(floor)
            # Past the rounding floor the iterates can blow up, so the best are kept.
            latest = column_norms(self.h)
            better = latest < length
            idle = np.where(latest < np.where(length > floor, 1.0, 0.7) * length, 0, idle + 1)
            length = np.where(better, latest, length)
            best.X = np.where(better, self.X, best.X)
            squares = np.where(better, self.squares, squares)
            best.residual = np.sqrt(squares)
            best.iterations += 1

    def _step(self, floor: np.ndarray) -> bool:
        """One pass. False if it shows that the sketch nearly lost a direction."""
        p, h = self.p, self.h
        move = self.reduced.lift(p)
        trial_h, trial_squares = self._measure(self.X + move)
        change = h - trial_h
        curvature, slope, span = _dots(p, change), _dots(p, h), _dots(p, p)
        is_clear = np.sqrt(span) > 100 * floor  # Otherwise the curvature may be only noise.
        quotient = curvature[is_clear] / span[is_clear]
        if quotient.size and quotient.min() > 0:
            self.stretch = max(self.stretch, 1.25 / math.sqrt(quotient.min()))

        descends = (curvature > 0) & (slope > 0)
        divisor = np.where(descends, curvature, 1.0)
        step = np.where(descends, np.clip(slope / divisor, 1 / self.most_curvature, 2.0), 1.0)
        if not self.is_cg:
            overshoots = is_clear & (step < 0.55)  # Near a half, the fixed step stops gaining.
            step = np.where(overshoots, step, 1.0)
            self.damping *= 0.6 if overshoots.any() else 1.0
        self.X = self.X + step * move
        self.h = h - step * change
        back = 1 - step
        self.squares = trial_squares + 2 * back * _dots(p, trial_h) + back**2 * curvature
        np.maximum(self.squares, 0, out=self.squares)
        conjugacy = np.clip(-_dots(self.h, change) / divisor, 0, 1) * (descends & self.is_cg)
        self.p = self.damping * self.h + conjugacy * p
        return bool(((quotient > 0) & (quotient <= self.most_curvature)).all())


def _dots(U: np.ndarray, V: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", U, V)
