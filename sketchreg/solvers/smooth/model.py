"""From the sums of a pass to Newton's step, with what is known of its rounding."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from sketchreg.accumulators import derivatives
from sketchreg.accumulators.newton import LinearPredictor, LossSums, Predictor
from sketchreg.core.terms import Terms
from sketchreg.dense import factor as dense
from sketchreg.dense.factor import GRAM_ROUNDING, STEP_ROUNDING, UNIT, column_norms, solve_triangle
from sketchreg.dense.rank import NULL_TOLERANCE
from sketchreg.solvers.smooth.penalty import Penalty, lasso_step
from sketchreg.solvers.smooth.survey import Columns

_DISTORTION = 1e-6  # Of the Hessian by its sums' rounding. Beyond this, rows are whitened first.
_MOST_STALENESS = 4  # How much the curvature may shrink the columns before they are whitened anew.
_DAMPING = 1e-7  # Lets the lasso choose among dependent columns.


@dataclass(frozen=True, eq=False)
class Direction:
    """Newton's step from a point. Norms are the Hessian's, H."""

    step: np.ndarray
    slope: float  # Of the objective, as the step sets out.
    decrement: float  # The step's squared norm, which is twice the gain that it promises.
    reach: float = math.inf  # At least the largest change that the exact step makes in any eta.
    noise: float = 0.0  # At least the norm of its difference from the exact step.
    slack: float = 0.0  # What the lasso adds to the gap.
    bread: np.ndarray | None = None  # Times its transpose, it is the inverse of H.
    gradient: np.ndarray | None = None  # Of the loss alone.
    divisor: np.ndarray | None = None  # That whitened the rows for its sums.


class NewtonModel(Protocol):
    penalty: Penalty

    @property
    def predictor(self) -> Predictor: ...

    def sums(self) -> Callable[[], Any]:
        """Makes what a pass must sum."""

    def direction(self, sums: Any, totals: LossSums, x: np.ndarray) -> Direction: ...

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray: ...

    def refine(self) -> bool:
        """Take more care from now on. False if there is no more to take."""


class LinearModel:
    """The predictor is A x, with a column of x for each class if there are classes."""

    def __init__(
        self, terms: Terms, target: int, columns: Columns, penalty: Penalty, n_classes: int = 0
    ) -> None:
        self.columns, self.penalty, self.predictor = columns, penalty, LinearPredictor(n_classes)
        self.d, self.width = terms.d, max(n_classes, 1)
        self.terms = terms.for_target(target, self.width)
        is_kept = np.zeros((self.d, self.width), bool)
        is_kept[columns.norms > 0 if penalty else columns.reduced.kept] = True
        if n_classes:  # The first is the base. A penalty treats all alike, but for the intercept.
            is_kept[: int(terms.intercept) if penalty else None, 0] = False
        is_kept.flat[columns.lost] = False
        self.kept, self.norms = np.flatnonzero(is_kept), np.repeat(columns.norms, self.width)
        is_singular = bool(n_classes) or columns.reduced.rank < self.d
        self.is_damped = is_singular and penalty.lasso.any() and not penalty.ridge.any()
        self.divisor: np.ndarray | None = None
        self._factor: dense.Factor | None = None  # Of the latest Hessian.

    def to_user(self, x: np.ndarray) -> np.ndarray:
        """Terms by classes."""
        return self.terms.to_user(x.reshape(self.d, self.width))

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """To a point that the user's coefficients can stand for exactly."""
        return self.terms.from_user(self.to_user(x + step)).ravel()

    def sums(self, expected: bool = False) -> Callable[[], Any]:
        if self.divisor is not None:
            has_classes = self.predictor.n_classes
            kind = (
                derivatives.WhitenedClassCurvature if has_classes else derivatives.WhitenedCurvature
            )
            return partial(kind, self.kept, self.divisor, expected)
        if self.predictor.n_classes:
            return partial(derivatives.ClassCurvature, self.d, self.width)
        if self.terms.is_coded and not expected:
            return partial(derivatives.CodedCurvature, self.d)
        return partial(derivatives.Curvature, self.d, expected)

    def refine(self) -> bool:
        if self.divisor is not None or self._factor is None:
            return False
        self._whiten()
        return True

    def whiten_by_columns(self) -> None:
        """Before any Hessian is known."""
        R = np.kron(self.columns.R, np.eye(self.width))[:, self.kept]
        floors = np.diag(NULL_TOLERANCE * self.norms[self.kept])  # A penalty keeps dependent ones.
        self.divisor = np.asfortranarray(np.linalg.qr(np.vstack([R, floors]), "r"))

    def _whiten(self) -> None:
        assert self._factor
        R = dense.whitening(self._factor)
        self.divisor = R if self.divisor is None else np.asfortranarray(R @ self.divisor)

    def _expanded(self, V: np.ndarray) -> np.ndarray:
        full = np.zeros((self.d * self.width, *V.shape[1:]))
        full[self.kept] = V
        return full

    def _reach(self, v: np.ndarray) -> float:
        return self.columns.extents.reach(self._expanded(v).reshape(self.d, self.width))

    def _factored(
        self, H: np.ndarray, divisor: np.ndarray | None, added: np.ndarray
    ) -> tuple[dense.Factor, np.ndarray | None]:
        """The factor of the Hessian with `added` on its diagonal, in the coordinates of the sums.
        Also the inverse of any divisor that gave those coordinates."""
        undivided = None if divisor is None else dense.inverse(divisor)
        if undivided is None:
            H = H[np.ix_(self.kept, self.kept)]
            H[np.diag_indices(len(H))] += added
        else:
            H = H + (undivided.T * added) @ undivided
        return dense.cholesky(np.asfortranarray(H)), undivided

    def expected_bread(self, sums: Any, beside: Direction) -> np.ndarray:
        """From sums of the expected information, on the pass that gave a direction."""
        factor, undivided = self._factored(sums.hessian(), beside.divisor, np.zeros(len(self.kept)))
        inverse = dense.inverse(factor.R)
        return self._expanded(inverse if undivided is None else undivided @ inverse)

    def direction(self, sums: Any, totals: LossSums, x: np.ndarray) -> Direction:
        kept, divisor = self.kept, self.divisor
        ridge, lasso, own = self.penalty.ridge[kept], self.penalty.lasso[kept], x[kept]
        damping = _DAMPING * self.is_damped * totals.curvature / totals.weight
        damping = damping * (lasso > 0) * self.norms[kept] ** 2
        factor, undivided = self._factored(sums.hessian(), divisor, ridge + damping)
        C, is_flat = factor.R, factor.R.diagonal() == 0  # Every row's curvature has underflowed.
        C[is_flat, is_flat] = 1.0
        inverse = dense.inverse(C)
        distortion = factor.gamma * np.sum((column_norms(C) * column_norms(inverse.T)) ** 2)
        gradient = sums.gradient[kept] if divisor is None else sums.gradient
        R, bread, slope_of = C, inverse, solve_triangle(C, gradient, transposed=True)
        if divisor is not None:
            R, bread, gradient = C @ divisor, undivided @ inverse, gradient @ divisor
        pull = slope_of + (ridge * own) @ bread

        step, slack = None, 0.0
        if lasso.any():
            step, subgradient = lasso_step(R, pull, own, lasso)
            pull += subgradient @ bread
            objective = totals.value + self.penalty.value(x)
            unbalanced = np.abs(damping * step)[lasso > 0] / lasso[lasso > 0]
            slack = (lasso * np.sign(own) - subgradient) @ own + 2 * objective * unbalanced.max()
        whitened = -solve_triangle(C, pull)
        newton = whitened if divisor is None else solve_triangle(divisor, whitened)
        step = newton if step is None else step

        decrement, spreads = float(pull @ pull), column_norms(bread.T)
        sizes, staleness = column_norms(R), 1.0
        if divisor is not None:  # It rounds in proportion to the columns as they were then.
            carried = column_norms(C) @ np.abs(divisor) / sizes
            staleness = float(carried.max(initial=0.0)) / math.sqrt(len(sizes) or 1)
        noise = self._noise(totals, x, sizes, spreads, staleness) + distortion * decrement**0.5
        noise += float(np.linalg.norm(R @ (step - newton)))
        reach = self._reach(newton) + self._reach(spreads) * noise
        if divisor is not None:
            lengths = np.linalg.norm(whitened) + np.linalg.norm(inverse) * noise
            reach = min(reach, math.sqrt(sums.longest) * float(lengths))
        self._factor = factor
        if distortion > _DISTORTION or staleness > _MOST_STALENESS:
            self._whiten()
        full = self._expanded(step)
        return Direction(
            step=full,
            slope=float(slope_of @ (R @ step)) + self.penalty.slope(x, full, 0.0),
            decrement=decrement,
            reach=reach if distortion < 0.1 and not is_flat.any() else math.inf,
            noise=noise,
            slack=max(slack, 0.0),
            bread=self._expanded(bread),
            gradient=self._expanded(gradient),
            divisor=divisor,
        )

    def _noise(
        self,
        totals: LossSums,
        x: np.ndarray,
        sizes: np.ndarray,
        spreads: np.ndarray,
        staleness: float,
    ) -> float:
        """From the gradient's sums, and from eta. `sizes` are the roots of the Hessian's diagonal,
        and `spreads` those of its inverse's."""
        with np.errstate(all="ignore"):  # Each bounds the sum of a column's |w s a|.
            bounds = (
                np.sqrt(totals.pearson) * sizes,
                totals.slope_squares**0.5 * self.norms[self.kept],
            )
        intercept = np.abs(self.to_user(x)[:1]).max(initial=0) * self.terms.intercept
        constant = 2 + self.columns.extents.offset + intercept / 2
        in_eta = np.abs(x[self.kept]) @ sizes + constant * math.sqrt(totals.curvature)
        in_sums = GRAM_ROUNDING * np.fmin(*bounds) @ spreads
        if self.divisor is not None:  # Then only the whitening's own rounding is magnified.
            whitened = GRAM_ROUNDING * math.sqrt(totals.pearson) * len(sizes)
            in_sums = min(in_sums, in_sums * STEP_ROUNDING / GRAM_ROUNDING + whitened) * max(
                staleness, 1.0
            )
        return float(in_sums + 6 * UNIT * in_eta)
