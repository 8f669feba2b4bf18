"""Finds Huber's delta or the negative binomial's theta, in turn with the coefficients."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sketchreg.kernels.turns import Ask
from sketchreg.losses.counts import NegativeBinomial
from sketchreg.losses.robust import Huber
from sketchreg.solvers.matrix_free.bound import Charges
from sketchreg.solvers.matrix_free.descent import Descender
from sketchreg.solvers.matrix_free.fitting import Fitting
from sketchreg.solvers.matrix_free.rows import Chunk
from sketchreg.solvers.matrix_free.state import FitState
from sketchreg.solvers.matrix_free.sums import AddedSums
from sketchreg.solvers.smooth.delta import DELTA_IN_MEDIANS, DeltaBracket, median_size, no_spread
from sketchreg.solvers.smooth.theta import (
    most_theta,
    next_theta,
    theta_derivatives,
    warn_no_overdispersion,
)

_ROUGH_GAP = 1e-4
_MOST_DELTA_STEPS, _MOST_THETA_STEPS = 60, 240
_RESIDUAL_ROWS = 100_000  # Their median is within about 1%.


class _ThetaSums(AddedSums):
    ADDED = ("sums",)

    def __init__(self, fitting: Fitting) -> None:
        self.fitting, self.sums = fitting, np.zeros(2)

    def add(self, chunk: Chunk) -> None:
        training, loss = self.fitting.training, self.fitting.loss
        at = np.flatnonzero(w := training.weights(chunk))
        mean = loss.mean(self.fitting.eta(chunk)[at])
        self.sums += theta_derivatives(loss.theta, training.y(chunk)[at], w[at], mean)


class _ResidualSizes(AddedSums):
    """Of about a `share` of the rows, with their weights."""

    ADDED = ("parts",)

    def __init__(self, fitting: Fitting, share: float) -> None:
        self.fitting, self.share, self.parts = fitting, share, list[np.ndarray]()

    def add(self, chunk: Chunk) -> None:
        training, draws = self.fitting.training, np.random.default_rng(chunk.number)
        sizes, w = np.abs(self.fitting.eta(chunk) - training.y(chunk)), training.weights(chunk)
        is_drawn = (draws.random(len(w)) < self.share) & (w > 0)
        self.parts.append(np.column_stack([sizes, w])[is_drawn])

    def median(self) -> float:
        return median_size(*np.vstack(self.parts).T)


@dataclass(frozen=True, eq=False)
class ShapeSearch:
    """Each search gives its last loss, and whether that had settled. It leaves `spare` passes."""

    state: FitState
    ask: Ask
    charges: Charges
    spare: int

    def _has_passes(self) -> bool:
        return self.state.settings.allows_pass(self.state.data, 4 + self.spare)

    def _fitted(self, loss: Any, goal: float, later: int) -> Fitting:
        descender = Descender(self.state, self.ask, loss, self.charges, goal, self.spare + later)
        return descender.run().sums.fitting

    def delta(self, loss: Huber) -> tuple[Huber, bool]:
        share, bracket = _RESIDUAL_ROWS / self.state.columns.n_rows, DeltaBracket()
        for _ in range(_MOST_DELTA_STEPS):
            if not self._has_passes():
                break
            fitting = self._fitted(loss, _ROUGH_GAP**2, 2)
            wanted = DELTA_IN_MEDIANS * self.ask(partial(_ResidualSizes, fitting, share)).median()
            if abs(wanted - loss.delta) <= 1e-3 * loss.delta:
                return loss, True
            if not wanted > 1e-10 * loss.scale:
                raise no_spread(self.state.terms.targets[0], "Give --delta.")
            loss = replace(loss, delta=bracket.next(loss.delta, wanted))
        return loss, False

    def theta(self, loss: NegativeBinomial) -> tuple[NegativeBinomial, bool]:
        """By maximum likelihood."""
        state, training, change = self.state, self.state.training, 1.0
        most = most_theta(state.columns.target_sum / state.columns.weight)
        for _ in range(_MOST_THETA_STEPS):
            if not self._has_passes():
                break
            fitting = self._fitted(loss, min(max(change**2 * _ROUGH_GAP, 1e-12), _ROUGH_GAP), 3)
            (first, second), theta = self.ask(partial(_ThetaSums, fitting)).sums, loss.theta
            slope = theta * first
            loss = NegativeBinomial(next_theta(theta, slope, theta**2 * second + slope, most))
            if (change := abs(math.log(loss.theta / theta))) < 1e-7:
                if loss.theta == most and training.held_out is None:
                    warn_no_overdispersion(state.data, training.target, most)
                return loss, True
        return loss, False
