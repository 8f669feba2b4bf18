"""Damped Newton steps on one fit, until its gap is certified or, with no penalty, estimated."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sketchreg.dense.factor import UNIT
from sketchreg.errors import NoFit
from sketchreg.kernels.turns import Ask
from sketchreg.losses.base import Family, ResidualLoss
from sketchreg.losses.squares import Squares
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.matrix_free import bound
from sketchreg.solvers.matrix_free.bound import Charges
from sketchreg.solvers.matrix_free.fitting import Fitting
from sketchreg.solvers.matrix_free.preconditioner import Preconditioner
from sketchreg.solvers.matrix_free.state import FitState
from sketchreg.solvers.matrix_free.step import Face, StepSearch, face_at
from sketchreg.solvers.matrix_free.sums import Evaluation, HessianProduct

# With no penalty, nothing bounds the condition number of the preconditioned Hessian. The estimate
# of the gap allows for this one.
ASSUMED_CONDITION = 1e10
_MOST_STEPS, _MOST_PASSES, _MOST_HALVINGS, _PATIENCE = 400, 20_000, 12, 4
# Steps that each gain less than this share of the first loss, and together move a predictor so far,
# are on their way to infinity. A link with thinner tails gets there in shorter steps.
_NEGLIGIBLE_GAIN, _ENDLESS_REACH = 1e-10, 4.0
_MOST_DAMPING = 1e4  # Up to this, a step that has failed is tried again with more.
_LOSS_ROUNDING = 256 * UNIT


@dataclass(frozen=True, eq=False)
class Reached:
    sums: Evaluation
    objective: float
    gap: float
    stop: Stop
    steps: int


class Descender:
    """One descent, which moves the point of `state` until its gap is within `goal`.

    It takes at least one pass, and otherwise leaves `spare` of those that are allowed.
    """

    def __init__(
        self, state: FitState, ask: Ask, loss: Any, charges: Charges, goal: float, spare: int
    ) -> None:
        self.state, self.ask, self.loss, self.charges = state, ask, loss, charges
        self.data, self.settings, self.columns = state.data, state.settings, state.columns
        self.goal, self.spare, self._aim = goal, spare, goal / 2
        self.is_precise, self.began, self._latest_gain = False, self.data.passes, math.inf
        self.damping = 1e-2 if charges.has_corners and not charges.ridge else 0.0
        self._anchor = state.X  # Where the last step that gained anything to speak of has ended.

    def run(self, announces: bool = False) -> Reached:
        state, charges = self.state, self.charges
        sums, steps, idle, least = self._evaluate(state.X), 0, 0, (math.inf, math.inf)
        last_damping = self.damping
        negligible = _NEGLIGIBLE_GAIN * sums.loss * min(1e5 / self.columns.n_rows, 1)
        while True:
            face = face_at(state.X, sums.gradient.astype(float), charges, self.columns.squares)
            objective, gap = sums.loss + charges.value(state.X), self._gap(sums, face)
            if announces and (steps or gap <= self.goal):
                self.data.notices.gap(self.data.passes, gap if charges else math.inf)
            if objective < least[1] - negligible:
                self._anchor, sums.reach = state.X, 0.0
            if sums.reach and sums.reach > _ENDLESS_REACH / math.sqrt(self.loss.bend):
                raise NoFit(
                    f"Some rows of {state.terms.targets[0]!r} seem to be "
                    "separated, so that the coefficients grow without limit. Add --ridge."
                )
            has_gained = gap < least[0] / 2 or objective < least[1] * (1 - 1e-13)
            is_retrying = gap > 1e-6 and last_damping < self.damping < _MOST_DAMPING
            idle, last_damping = 0 if has_gained else idle + (not is_retrying), self.damping
            least = min(gap, least[0]), min(objective, least[1])
            if stop := self._verdict(sums, objective, gap, idle, steps):
                return Reached(sums, objective, gap, stop, steps)
            if self._take_more_care(sums, objective, idle):
                sums, least = self._evaluate(state.X), (math.inf, math.inf)
            else:
                sums, steps = self._step(sums, face, objective), steps + 1

    def _may_pass(self, more: int = 1) -> bool:
        is_in_time = self.data.passes - self.began + more <= _MOST_PASSES
        return is_in_time and self.settings.allows_pass(self.data, more + self.spare)

    def _evaluate(self, X: np.ndarray) -> Evaluation:
        state, is_quadratic = self.state, isinstance(self.loss, Squares)
        fitting = Fitting(state.training, self.loss, X, state.n_cached, is_quadratic)
        step = X - self._anchor if isinstance(self.loss, Family) and not self.charges else None
        has_no_use = isinstance(self.loss, ResidualLoss) or fitting.has_classes
        dense = state.dense[: 0 if has_no_use or not self.charges else None]
        frequencies, columns = self.settings.has_frequencies, self.columns
        sums = self.ask(partial(Evaluation, fitting, self.is_precise, step, dense, frequencies))
        if fitting.is_quadratic:
            sums.first_row, sums.diagonal = columns.sums, columns.squares
            sums.intercepts = np.array([[columns.weight]])
        return sums

    def _gap(self, sums: Evaluation, face: Face) -> float:
        objective = sums.loss + self.charges.value(self.state.X)
        if self.charges:
            errors = bound.gradient_errors(sums, self.columns)
            misfit = self.state.terms.intercept_rounding(self.state.X)
            excess = bound.certified_excess(sums, self.columns, self.charges, errors, misfit)
        else:
            size = np.vdot(self._preconditioner(sums, 0.0, face.free)(face.slopes), face.slopes)
            excess = ASSUMED_CONDITION * float(size) / 2 + bound.rows_excess(sums, 1.0)
        return excess / (objective - excess) if excess < objective else math.inf

    def _is_exact(self, sums: Evaluation, objective: float) -> bool:
        """Whether all that is left is rounding. Huge coefficients do not excuse a real loss."""
        X = self.state.X
        if isinstance(self.loss, Family):
            mass, sizes = np.trace(sums.intercepts), np.vdot(np.sqrt(sums.diagonal), np.abs(X))
            return bool(objective <= (64 * UNIT) ** 2 * (mass + min(sizes**2, 1e6 * mass)))
        columns = self.columns
        target = math.sqrt(columns.target_squares)
        target += abs(self.state.training.shift) * columns.weight**0.5 / 16
        sizes = min(np.vdot(np.sqrt(columns.squares), np.abs(X)), 1e6 * target) + target
        noise = 16 * UNIT * sizes / columns.weight**0.5
        return bool(objective <= columns.weight * self.loss.value(np.array([noise]), 0.0)[0])

    def _verdict(
        self, sums: Evaluation, objective: float, gap: float, idle: int, steps: int
    ) -> Stop | None:
        if gap <= self.goal:
            return Stop.REACHED
        if self._is_exact(sums, objective):
            return Stop.EXACT_FIT
        if not self.settings.allows_pass(self.data, 2 + self.spare):
            return Stop.MAX_PASSES
        if idle >= (1 if self.settings.eps is None and gap < 1e-12 else _PATIENCE):
            return Stop.FLOOR
        return Stop.STALLED if steps >= _MOST_STEPS or not self._may_pass(2) else None

    def _take_more_care(self, sums: Evaluation, objective: float, idle: int) -> bool:
        """If the bound is held up by rounding or by rounded corners, and not by the point."""
        G, loss, allowed = sums.gradient.astype(float), self.loss, self.goal * objective
        smoothing = bound.rows_excess(sums, 1.0)
        is_soft = isinstance(loss, ResidualLoss) and loss.softness > 1e-14 and self.damping < 1e-3
        if is_soft and smoothing > max(allowed / 4, self._latest_gain):
            self.loss, self._latest_gain = loss.softened(loss.softness / 10), math.inf
            return True
        if self.is_precise or not self.charges:
            return False
        errors = np.zeros(G.shape)
        unrounded = bound.certified_excess(sums, self.columns, self.charges, errors, errors[0])
        self.is_precise = unrounded <= allowed / 2 or idle >= 2
        return self.is_precise

    def _preconditioner(
        self, sums: Evaluation, added: np.ndarray | float, free: np.ndarray, is_plain: bool = False
    ) -> Callable[[np.ndarray], np.ndarray]:
        state = self.state
        if state.lacks_products(sums.fitting) and self._may_pass(3) and free[state.heavy].any():
            state.sum_products(sums.fitting, self.ask)
        added = np.broadcast_to(added, state.X.shape)
        return Preconditioner(state.hessian(sums), added, free, is_plain, bool(self.charges))

    def _step(self, sums: Evaluation, face: Face, objective: float) -> Evaluation:
        X, charges, columns = self.state.X, self.charges, self.columns
        usual = np.trace(sums.intercepts) / X.shape[1] / columns.weight
        if isinstance(self.loss, ResidualLoss):  # Huber's may have no curvature at all.
            usual = max(usual, sums.slope_squares / (2 * sums.loss + 1e-300) * 1e-2)
        sizes = np.maximum(columns.spreads(self.state.terms.intercept), 1e-12 * columns.squares)
        sizes[: charges.first] = columns.weight * isinstance(self.loss, ResidualLoss)
        added = charges.ridge * charges.scales**2 + self.damping * usual * sizes
        is_quadratic = sums.fitting.is_quadratic
        is_plain = is_quadratic and not (charges or charges.nonneg)
        is_plain = is_plain and columns.outnumber_rows

        def multiply(V: np.ndarray) -> np.ndarray:
            product = self.ask(partial(HessianProduct, sums.fitting, V)).product
            product += added * V
            return product

        def is_enough(search: StepSearch) -> bool:
            allowed = self._aim * max(objective - search.gain, UNIT * objective)
            if not charges:
                return not is_plain and ASSUMED_CONDITION * search.size / 2 <= allowed
            if not charges.has_corners:
                Z = search.R[charges.first :] / charges.scales[charges.first :]
                return float(np.vdot(Z, Z)) / (2 * charges.ridge) <= allowed
            G = sums.gradient.astype(float) - face.slopes - search.R - added * search.S
            return bound.least_excess(sums, charges, X + search.S, G, 0.0) <= allowed

        tolerance = min(max(math.sqrt(self._latest_gain / objective), 1e-6), 0.02)
        if is_quadratic and not charges.has_corners:
            tolerance = 1e-24
        preconditioner = partial(self._preconditioner, sums, added, is_plain=is_plain)
        may_multiply = partial(self._may_pass, 2)
        search = StepSearch(X, face, multiply, preconditioner, is_enough, may_multiply, tolerance)
        S = search.run()
        if search.was_enough:  # If another step is needed, the model has promised too much.
            self._aim /= 30
        self._latest_gain = search.gain or self._latest_gain
        found, length = self._search_line(sums, face, S) if S.any() else (sums, 0.0)
        if length < 1:
            self.damping = max(self.damping, 1e-6) / max(length, 0.03)
        elif search.kept < 0.1:
            self.damping = max(self.damping, 1e-6) * 4
        elif search.kept > 0.4:
            self.damping /= 10 if search.kept > 0.9 else 3
        return found

    def _search_line(self, sums: Evaluation, face: Face, S: np.ndarray) -> tuple[Evaluation, float]:
        """Shortens the step until it gains. Also gives the share of it that is left."""
        origin = self.state.X
        start, slope = sums.softened + self.charges.value(origin), float(np.vdot(face.slopes, S))
        sizes = np.vdot(self.columns.squares * origin, origin) * sums.slope_squares
        length, rounding = 1.0, _LOSS_ROUNDING * start + 8 * UNIT * math.sqrt(sizes)
        for _ in range(_MOST_HALVINGS):
            if not self._may_pass():
                break
            X = origin + length * S
            if face.signs is not None:
                X[face.signs * X < 0] = 0.0
            found = self._evaluate(X)
            rise = found.softened + self.charges.value(X) - start
            if rise <= 1e-3 * length * slope + rounding:
                self.state.X = X
                return found, length
            best = -slope * length / (2 * (rise - slope * length)) if rise < math.inf else 0.0
            length *= min(max(best, 0.05), 0.5)
        return sums, 0.0
