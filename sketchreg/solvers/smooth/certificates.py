"""Bounds on the gap, and when Newton's method may stop. docs/internals.md has the proofs."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sketchreg.accumulators.newton import LossSums, NewtonPass, Parts
from sketchreg.accumulators.steps import DualSums
from sketchreg.dense.factor import UNIT
from sketchreg.losses.base import Family, ResidualLoss
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.smooth.model import Direction, LinearModel

DEFAULT_GAP = 1e-10
_WORST_FLOOR = 1e-6  # Without --eps, a fit that rounding leaves above this has not converged.
_MOST_BEND = 0.5  # The bound holds up to 1, which is where separated data are.
FINAL_SOFTNESS = 1e-6  # It adds about its square to the gap.


@dataclass(frozen=True, eq=False)
class Point:
    """Where a pass has been."""

    x: np.ndarray
    loss: Any
    sums: NewtonPass
    objective: float
    direction: Direction

    @property
    def totals(self) -> LossSums:
        return self.sums["loss"]


class Goal(NamedTuple):
    gap: float
    # How far the last step may move eta. The standard errors are taken before that step.
    reach: float = math.inf
    is_rough: bool = False  # Whether Newton's own estimate of the gap will do.


class Outcome(NamedTuple):
    x: np.ndarray
    objective: float
    gap: float  # Infinite if there is no bound.
    stop: Stop | None  # None to go on.


def at_floor(gap: float) -> Stop:
    return Stop.FLOOR if gap <= _WORST_FLOOR else Stop.STALLED


class LocalBound:
    """For a family. Its curvature changes slowly, so a short Newton step proves that the optimum
    exists, and is near. Source: Bach, Electron. J. Stat. 4 (2010)."""

    def __init__(self, loss: Family, model: Any, goal: Goal) -> None:
        self.loss, self.model, self.goal = loss, model, goal

    def parts(self, origin: Point) -> Parts:
        return {}

    def learn(self, origin: Point, x: np.ndarray, sums: NewtonPass, overshoot: float) -> None: ...

    def judge(self, point: Point) -> Outcome:
        found, goal = point.direction, self.goal
        bend, gain = self.loss.bend * found.reach, -(found.slope + found.decrement / 2)
        if goal.is_rough and abs(found.slope) <= goal.gap * point.objective:
            return Outcome(point.x, point.objective, math.inf, Stop.REACHED)
        is_noise = found.decrement <= found.noise**2 and found.slack <= 1e-13 * point.objective
        if not bend <= _MOST_BEND:
            return Outcome(point.x, point.objective, math.inf, None)
        excess = (math.sqrt(found.decrement) + found.noise) ** 2 * (0.5 + bend / 6 + bend**2 / 6)
        excess += found.slack
        rounding = 16 * UNIT * point.totals.cancellation + 2 * found.noise**2
        x, objective = self.model.moved(point.x, found.step), max(point.objective - gain, 0.0)
        if objective <= 4 * rounding and found.reach <= 1e-7:
            return Outcome(x, objective, math.inf, Stop.EXACT_FIT)
        least = point.objective - excess - rounding - 2 * found.noise * math.sqrt(point.objective)
        gap = excess / least if least > 0 else math.inf
        if gap <= goal.gap and (found.reach <= goal.reach or is_noise):
            return Outcome(x, objective, gap, Stop.REACHED)
        return Outcome(x, objective, gap, at_floor(gap) if is_noise else None)


class DualBound:
    """For a loss of the residual. The pass after a Newton step gives a lower bound on the optimum.

    It also sharpens the loss's corners, as fast as the steps keep up.
    """

    def __init__(self, loss: ResidualLoss, model: LinearModel, goal: Goal, patience: int) -> None:
        """It waits `patience` steps for the coefficients to settle, once the gap is small."""
        self.loss, self.model, self.goal, self.patience = loss, model, goal, patience
        self.lower, self.unbalanced = 0.0, math.inf  # How much of the gap is due to rounding.

    def parts(self, origin: Point) -> Parts:
        if self.goal.is_rough:
            return {}
        return {"dual": partial(DualSums, origin.loss, origin.x, origin.direction.step)}

    def learn(self, origin: Point, x: np.ndarray, sums: NewtonPass, overshoot: float) -> None:
        """`overshoot` is the slope at the end of the step, over that at its start."""
        if sums["dual"] is not None:
            with np.errstate(all="ignore"):
                lower, unbalanced = self._lower_bound(origin, x, sums)
            if lower > self.lower:
                self.lower, self.unbalanced = lower, unbalanced
        is_softened = -origin.direction.slope < 0.1 * (origin.objective - self.lower)
        is_short = self.lower and origin.objective > self.lower * (1 + self.goal.gap / 2)
        if abs(overshoot) <= 0.25 and self.loss.softness > FINAL_SOFTNESS:
            sharper = self.loss.softness * (0.01 if abs(overshoot) <= 0.02 else 0.1)
            self.loss = self.loss.softened(max(sharper, FINAL_SOFTNESS))
        elif abs(overshoot) <= 0.25 and is_softened and is_short and self.loss.has_corners:
            self.loss = self.loss.softened(self.loss.softness / 10)

    def _lower_bound(self, origin: Point, x: np.ndarray, sums: NewtonPass) -> tuple[float, float]:
        """Also what rounding took off. A penalty takes up all of A'u, or only as much as its own
        gradient is, which does better when it is so weak that rounding swamps it."""
        penalty, reduced = self.model.penalty, self.model.columns.reduced
        pulls = np.where((penalty.ridge > 0) | (penalty.lasso > 0), -sums["dual"].imbalance, 0.0)
        tried = [pulls]
        if penalty and reduced.rank == self.model.d:
            pulled = penalty.ridge * x
            tried.append(pulled + np.clip(pulls - pulled, -penalty.lasso, penalty.lasso))
        found = (self._bound_with(each, origin, x, sums) for each in tried)
        return max((each for each in found if each[0] > 0), default=(0.0, math.inf))

    def _bound_with(
        self, pulls: np.ndarray, origin: Point, x: np.ndarray, sums: NewtonPass
    ) -> tuple[float, float]:
        """From the best multiple that is allowed of the slopes u, and of the penalty's `pulls`."""
        loss, penalty, weight = self.loss, self.model.penalty, origin.totals.weight
        dual, worst = sums["dual"], max(origin.objective, sums["loss"].value)
        linear, most = dual.product + pulls @ x, loss.steepest / np.float64(dual.steepest)
        if not penalty.ridge.any() and penalty.lasso.any():
            most = min(most, np.nanmin(penalty.lasso / np.abs(pulls), initial=math.inf))
        q, multiple = np.float64(loss.dual_power), most
        if penalty.ridge.any():
            multiple = np.minimum(most, 1.0)
        elif q < math.inf:
            multiple = min(most, (linear / (q * dual.conjugate)) ** (1 / (q - 1)))
        if not multiple > 0:
            return 0.0, math.inf
        lower = multiple * linear - (multiple**q * dual.conjugate if q < math.inf else 0.0)
        if (has_ridge := penalty.ridge > 0).any():
            beyond = np.maximum(np.abs(multiple * pulls) - penalty.lasso, 0)[has_ridge]
            lower -= np.sum(beyond**2 / penalty.ridge[has_ridge]) / 2
        imbalance = dual.imbalance + pulls
        unbalanced = 4 * multiple * self._worth(imbalance, worst, weight)
        return float(lower - unbalanced), float(unbalanced)

    def _worth(self, imbalance: np.ndarray, objective: float, weight: float) -> float:
        """The most that some residuals with this loss can gain from A'u not being zero."""
        columns, terms, loss = self.model.columns, self.model.terms, self.loss
        if self.model.penalty and not imbalance[terms.intercept :].any():
            return abs(imbalance[0]) / weight * loss.most_absolute(objective, weight)
        apart = columns.reduced.terms.shift[: terms.d] - terms.shift[: terms.d]
        whitened = columns.reduced.whiten(imbalance - apart * imbalance[:1])
        largest = columns.extents.reach(columns.shifted(terms, columns.reduced.lift(whitened)))
        norm = loss.most_norm(objective, weight, columns.extents.least_weight)
        return min(
            largest * loss.most_absolute(objective, weight), float(np.linalg.norm(whitened)) * norm
        )

    def judge(self, point: Point) -> Outcome:
        found, totals, loss, goal = point.direction, point.totals, point.loss, self.goal
        sizes = float(np.abs(point.x) @ self.model.norms)
        shift = np.abs(self.model.terms.shift)
        stored = float(np.abs(point.x) @ shift[:-1] + shift[-1])
        if point.objective <= self._loss_of_noise(point, sizes, stored):
            return Outcome(point.x, point.objective, math.inf, Stop.EXACT_FIT)
        typical = totals.weight * float(loss.value(np.array([loss.scale]), np.zeros(1))[0])
        promised = abs(found.slope) / min(typical, point.objective)  # Outliers swell the latter.
        if goal.is_rough:
            is_done = promised <= goal.gap and loss.softness <= max(goal.gap**0.5, FINAL_SOFTNESS)
            return Outcome(point.x, point.objective, math.inf, Stop.REACHED if is_done else None)
        rounding = 8 * UNIT * (totals.cancellation + math.sqrt(totals.slope_squares) * sizes)
        # A residual that rounds to zero has no slope to show its rounding.
        rounding += 64 * UNIT * point.objective + self._loss_of_noise(point, sizes, 0.0) / 4
        gap = self._gap(point.objective, rounding)
        is_settled = promised <= goal.reach**2 and loss.softness <= FINAL_SOFTNESS
        is_floor = point.objective - self.lower <= 2 * (rounding + self.unbalanced) < math.inf
        if not (gap <= goal.gap or is_floor):
            return Outcome(point.x, point.objective, gap, None)
        self.patience -= 1
        if not (is_settled or self.patience < 0 or goal.reach == math.inf):
            return Outcome(point.x, point.objective, gap, None)
        stop = Stop.REACHED if gap <= goal.gap else at_floor(gap)
        return self._stepped(point, rounding, Outcome(point.x, point.objective, gap, stop))

    def _loss_of_noise(self, point: Point, sizes: float, stored: float) -> float:
        """If every residual were only rounding: of our sums, and of values of size `stored`."""
        weight = point.totals.weight
        noise = 16 * UNIT * (sizes / math.sqrt(weight) + stored)
        with np.errstate(over="ignore"):
            return weight * float(point.loss.value(np.array([noise]), np.zeros(1))[0])

    def _gap(self, objective: float, rounding: float) -> float:
        if not self.lower > rounding:
            return math.inf
        return (max(objective - self.lower, 0.0) + 2 * rounding) / (self.lower - rounding)

    def _stepped(self, point: Point, rounding: float, outcome: Outcome) -> Outcome:
        """After one more step, if the gap is then still known to be as small as was asked."""
        found, loss, weight, model = point.direction, point.loss, point.totals.weight, self.model
        x = model.moved(point.x, found.step)
        step, width = x - point.x, loss.softness * loss.scale
        spread = float(np.linalg.norm(model.columns.R @ step)) / math.sqrt(weight) * 2
        reach = model.columns.extents.reach(step)
        assert found.gradient is not None
        with np.errstate(all="ignore"):
            rise = loss.most_rise(point.totals.value, weight, spread + width, reach + width)
        rise += found.gradient @ step + model.penalty.value(x) - model.penalty.value(point.x)
        gap = self._gap(point.objective + rise, rounding)
        if not gap <= self.goal.gap:
            return outcome
        objective = point.objective + min(found.slope + found.decrement / 2, 0.0)
        return outcome._replace(x=x, objective=objective, gap=gap)


def softly(loss: ResidualLoss, softness: float) -> ResidualLoss:
    return replace(loss, softness=softness if loss.has_corners else FINAL_SOFTNESS)
