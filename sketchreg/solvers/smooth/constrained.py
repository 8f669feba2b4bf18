"""A family under constraints. Each step goes to the best feasible point of Newton's quadratic.

The region's multipliers y at that point make it a plain Newton step for the loss less y'x, whose
gap is bounded as usual. The region's slack is added to that.
Source: Lee, Sun and Saunders, SIAM J. Optim. 24 (2014).
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sketchreg.accumulators.newton import LossSums
from sketchreg.core.terms import Terms
from sketchreg.dense import regions
from sketchreg.dense.bounded import Bounded
from sketchreg.dense.factor import UNIT, column_norms, inverse, solve_triangle
from sketchreg.solvers.smooth.model import Direction, LinearModel
from sketchreg.solvers.smooth.newton import Descent
from sketchreg.solvers.smooth.penalty import Penalty
from sketchreg.solvers.smooth.problem import Problem
from sketchreg.solvers.smooth.survey import Columns


class GivenSums(NamedTuple):
    """Stands for the sums of a pass, once something has been taken out of them."""

    H: np.ndarray
    gradient: np.ndarray
    longest: float

    def hessian(self) -> np.ndarray:
        return self.H


@dataclass(frozen=True, eq=False)
class Confined(Penalty):
    """It is infinite outside a region, which spares the `first` coefficients."""

    region: Bounded
    first: int

    def __bool__(self) -> bool:
        return True

    def slope(self, x: np.ndarray, step: np.ndarray, length: float) -> float:
        point = (x + length * step)[self.first : len(self.ridge)]
        is_outside = length > 1 and not self.region.contains(point)
        return math.inf if is_outside else super().slope(x, step, length)


class ConstrainedModel(LinearModel):
    def __init__(self, terms: Terms, target: int, columns: Columns, penalty: Confined) -> None:
        super().__init__(terms, target, columns, penalty)
        self.first, self.region, lasso = penalty.first, penalty.region, penalty.lasso
        self.with_lasso = replace(
            self.region, weight=float(lasso.any()), scales=lasso[self.first :]
        )
        self.is_damped, self.kept, self.null = False, np.arange(self.d), np.zeros((self.d, 0))
        if not penalty.ridge.any():  # Otherwise it tells dependent columns apart.
            self.kept = columns.reduced.kept
            self.null = columns.shifted(terms, columns.reduced.null_space())
        self.dropped = np.delete(np.arange(self.d), self.kept)

    def on_kept(self, V: np.ndarray) -> np.ndarray:
        """Changes of the kept coefficients alone, which do to the predictor what these do."""
        return V[: self.d] - self.null @ V[self.dropped]

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """From outside the region, to its nearest point."""
        first, box, point = self.first, self.region.box, x + step
        for side in (box.low, box.high):
            is_on = np.abs(point[first:] - side) <= 4 * UNIT * np.abs(x[first:])
            point[first:][is_on] = side[is_on]
        if not self.region.contains(point[first:]):
            R = self.columns.R
            point = regions.minimise(self.region, R, R @ point, bool(first))
        return super().moved(point, np.zeros(self.d))

    def _free_direction(self, sums: GivenSums, totals: LossSums, x: np.ndarray) -> Direction:
        """With the ridge alone."""
        whole, self.penalty = self.penalty, Penalty(self.penalty.ridge, np.zeros(self.d))
        found, self.penalty = super().direction(sums, totals, x), whole
        return found

    def direction(self, sums: Any, totals: LossSums, x: np.ndarray) -> Direction:
        kept, first, divisor = self.kept, self.first, self.divisor
        given = GivenSums(sums.hessian(), sums.gradient, getattr(sums, "longest", 0.0))
        free = self._free_direction(given, totals, x)
        assert free.bread is not None and free.gradient is not None
        if not (np.isfinite(free.step).all() and np.isfinite(free.bread).all()):
            return free
        M = inverse(free.bread[kept]) @ self.on_kept(np.eye(self.d))[kept]
        pull = (free.gradient + self.penalty.ridge * x) @ free.bread
        point = regions.minimise(self.with_lasso, M, M @ x - pull, bool(first), x)
        step, norms = point - x, column_norms(M)
        gradient, y = (M @ step + pull) @ M, np.zeros(self.d)
        y[first:], slack = self.with_lasso.multipliers(
            point[first:], gradient[first:], norms[first:]
        )
        slack += float(self.penalty.lasso @ (np.abs(x) - np.abs(point)) - y @ step)
        # As for least squares, allow a move the size of the solution in directions that A ignores.
        size = (norms @ np.abs(point) + math.sqrt(totals.curvature)) / np.where(
            norms, norms, np.inf
        )
        slack += float(np.abs(y @ self.null) @ (np.abs(point) + size)[self.dropped])

        taken = y if divisor is None else solve_triangle(divisor, y[kept], transposed=True)
        self.divisor = divisor
        found = self._free_direction(given._replace(gradient=given.gradient - taken), totals, x)
        missed = float(np.linalg.norm(M @ (step - found.step)))
        spreads = column_norms(free.bread[kept].T)
        return replace(
            found,
            step=step,
            slope=float(free.gradient @ self.on_kept(step)) + self.penalty.slope(x, step, 0.0),
            reach=found.reach + self._reach(spreads) * missed,
            noise=found.noise + missed + 4 * UNIT * float(np.abs(y[kept]) @ spreads),
            slack=max(slack, 0.0),
            gradient=free.gradient,
        )


class _ConstrainedProblem(Problem):
    penalty: Confined

    def model(self, penalty: Penalty | None = None) -> LinearModel:
        own = self.penalty if penalty is None else replace(self.penalty, ridge=penalty.ridge)
        return ConstrainedModel(self.rows.terms, self.target, self.columns, own)

    def approach(self, start: Descent, model: LinearModel, bound: Any) -> np.ndarray:
        return start.x


def confined(problem: Problem) -> Problem:
    """The same problem, under any constraints that its settings have."""
    limits, terms, penalty = problem.settings.restrictions, problem.rows.terms, problem.penalty
    if not limits.is_constrained:
        return problem
    own = Confined(penalty.ridge, penalty.lasso, limits.bounded(terms), int(terms.intercept))
    return replace(_ConstrainedProblem(**vars(problem)), penalty=own)
