"""The duality gap of a penalised fit, from its gradient.

The loss lies above its tangent, and so above any share s of that tangent, since it is never
negative. The least value of that plane plus the penalty is known for each coefficient alone. Under
ridge, s is 1 and the gap is |gradient|^2 / (2 ridge). The lasso needs s small enough that no slope
of the plane exceeds the penalty's.
"""

import math
from dataclasses import dataclass

import numpy as np

from sketchreg.dense.factor import UNIT
from sketchreg.kernels.error_free import EXTENDED_UNIT
from sketchreg.losses.base import Family, ResidualLoss
from sketchreg.solvers.matrix_free.sums import ColumnSums, Evaluation


@dataclass(frozen=True, eq=False)
class Charges:
    """The sum of `ridge` z^2 / 2 + `lasso` |z|, for z the coefficients times `scales`.

    `scales` is a column, with zero for an intercept.
    """

    ridge: float
    lasso: float
    nonneg: bool
    scales: np.ndarray
    first: int  # The first term that is charged.

    def __bool__(self) -> bool:
        return bool(self.ridge or self.lasso)

    @property
    def has_corners(self) -> bool:
        return bool(self.lasso or self.nonneg)

    def value(self, X: np.ndarray) -> float:
        Z = X * self.scales
        return float(self.ridge * np.vdot(Z, Z) / 2 + self.lasso * np.abs(Z).sum())

    def steepest(self, G: np.ndarray, errors: np.ndarray | float) -> float:
        """The least lasso that could balance the gradient G."""
        pull = (-G if self.nonneg else np.abs(G)) + errors
        return float((pull[self.first :] / self.scales[self.first :]).max(initial=0.0))

    def excess(self, X: np.ndarray, G: np.ndarray, errors: np.ndarray | float, s: float) -> float:
        """How far X is above the least of s G'X plus the penalty, for any G within `errors`."""
        scales = self.scales[self.first :]
        Z, worst = X[self.first :] * scales, 0.0
        for sign in (1.0, -1.0) if np.ndim(errors) else (0.0,):
            pull = (G + sign * errors)[self.first :] * (-s / scales)
            balanced = np.clip(pull, -math.inf if self.nonneg else -self.lasso, self.lasso)
            each = self.lasso * np.abs(Z) - balanced * Z
            if self.ridge:
                each += (self.ridge * Z - (pull - balanced)) ** 2 / (2 * self.ridge)
            worst = np.maximum(worst, each)
        return float(np.sum(worst))


def rows_excess(sums: Evaluation, s: float) -> float:
    """How far the loss is above the best plane whose slopes are s times its own."""
    loss = sums.fitting.loss
    if isinstance(loss, ResidualLoss):
        parts = sums.loss, -s * sums.work, s**loss.dual_power * sums.conjugate
        return max(sum(parts), 0.0) + 64 * UNIT * sum(map(abs, parts))
    return (1 - s) ** (1 if isinstance(loss, Family) else 2) * sums.loss


def least_excess(
    sums: Evaluation, charges: Charges, X: np.ndarray, G: np.ndarray, errors: np.ndarray | float
) -> float:
    """At least the objective less its optimum, if the intercept is at its best."""
    shares = [1.0] if charges.ridge else []
    if charges.lasso:
        shares.append(min(charges.lasso / (charges.steepest(G, errors) or 1e-300), 1.0))
    found = (rows_excess(sums, s) + charges.excess(X, G, errors, s) for s in set(shares))
    return min(found, default=math.inf)


def gradient_errors(sums: Evaluation, columns: ColumnSums) -> np.ndarray:
    """A sum of m terms is off by at most m roundings of their total size, in any order."""
    unit = UNIT if sums.gradient.dtype == float else EXTENDED_UNIT
    return (unit * columns.counts + 8 * UNIT) * np.sqrt(columns.squares * sums.slope_squares)


def certified_excess(
    sums: Evaluation, columns: ColumnSums, charges: Charges, errors: np.ndarray, misfit: np.ndarray
) -> float:
    """As `least_excess`, for any intercept, and for one that is off by `misfit` when it is stored.

    Moving the intercept to its best would gain a little, and change the gradient a little.
    """
    X, loss, G = sums.fitting.X, sums.fitting.loss, sums.gradient.astype(float)
    found = _dense_excess(sums, columns, charges, errors, misfit)
    if not charges.first:
        return min(found, least_excess(sums, charges, X, G, errors))
    if isinstance(loss, ResidualLoss):
        pull, weight = np.abs(G[0]) + errors[0], columns.weight
        errors = errors + pull * np.sqrt(columns.squares / weight)
        most_shift = 2 * loss.most_absolute(sums.loss + charges.value(X), weight) / weight
        off = float(misfit[0])
        gain = pull[0] * (most_shift + off) + loss.most_rise(sums.loss, weight, off, off)
        return float(gain) + least_excess(sums, charges, X, G, errors)
    own = slice(int(sums.fitting.has_classes), None)  # One class's intercept may stay as it is.
    length, moves = _best_move(
        sums.intercepts[own, own], G[0, own], np.full(X.shape[1], errors[0].max())[own]
    )
    return min(found, _after_move(sums, charges, G, errors, length, moves.max(), misfit))


def _best_move(H: np.ndarray, slopes: np.ndarray, errors: np.ndarray) -> tuple[float, np.ndarray]:
    """Bounds on Newton's step in a few coefficients: its norm in H, and twice each entry."""
    norms = np.sqrt(H.diagonal())
    if np.isfinite(H).all() and norms.all():
        values, vectors = np.linalg.eigh(H / np.outer(norms, norms))
        if values[0] > 1e-8:
            W = vectors / np.sqrt(values) / norms[:, None]
            length = float(np.linalg.norm(slopes @ W) + np.linalg.norm(errors @ np.abs(W)))
            return length, 2 * length * np.linalg.norm(W, axis=1)
    return math.inf, np.full(len(H), math.inf)


def _after_move(
    sums: Evaluation,
    charges: Charges,
    G: np.ndarray,
    errors: np.ndarray,
    length: float,
    reach: float,
    misfit: np.ndarray,
    balanced: np.ndarray | None = None,
) -> float:
    """Some coefficients move to their best, which changes no eta by more than `reach`. So long as
    the curvature hardly changes, the move is about as long as Newton's step."""
    loss, off = sums.fitting.loss, float(misfit.max()) * charges.first
    if length == math.inf or (isinstance(loss, Family) and not loss.bend * (reach + off) < 0.05):
        return math.inf
    errors = errors + 2 * length * np.sqrt(sums.diagonal)
    if balanced is not None:
        errors[balanced] = 0.0
    gain = (length + 2 * off * math.sqrt(np.trace(sums.intercepts))) ** 2
    return gain + least_excess(sums, charges, sums.fitting.X, G, errors)


def _dense_excess(
    sums: Evaluation, columns: ColumnSums, charges: Charges, errors: np.ndarray, misfit: np.ndarray
) -> float:
    """With the largest dense columns moved to their best too. A column of timestamps, say, is so
    large that the rounding of its gradient would outweigh the penalty."""
    X, G = sums.fitting.X[:, 0], sums.gradient.astype(float)
    is_moved = (X[sums.dense] != 0) | (sums.dense < charges.first) | (not charges.has_corners)
    if len(at := sums.dense[is_moved]) <= charges.first:
        return math.inf
    x, scales = X[at], charges.scales[at, 0]
    pull = charges.ridge * scales**2 * x + charges.lasso * scales * np.sign(x)
    H = sums.dense_products[np.ix_(is_moved, is_moved)] + np.diag(charges.ridge * scales**2)
    length, moves = _best_move(H, G[at, 0] + pull, errors[at, 0] + 4 * UNIT * np.abs(pull))
    if charges.has_corners and (moves > np.abs(x) / 100)[charges.first :].any():
        return math.inf
    G[at, 0], reach = -pull, float(moves @ columns.largest[at])
    # The margin is for the penalty being taken before the move, and not after.
    return 1.03 * _after_move(sums, charges, G, errors, length, reach, misfit, at)
