"""Newton's step under fixed effects.

With the curvatures as weights, the effects are taken out of each column and of the slopes, on the
graph of the levels. What is left is a step in the coefficients alone, and the effects follow it.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.effect_curvature import EffectCurvature, EffectPredictor
from sketchreg.accumulators.leftover import N_PROBES, PROBE_MARGIN
from sketchreg.accumulators.newton import FittedRows, LossSums, NewtonPass
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.factor import UNIT, column_norms
from sketchreg.losses.base import Derivatives, Family, RowLoss
from sketchreg.solvers.effects.graph import LevelGraph
from sketchreg.solvers.effects.iteration import EffectSolver
from sketchreg.solvers.effects.levels import AllLevels
from sketchreg.solvers.effects.planning import PROBE_LIMIT
from sketchreg.solvers.smooth.constrained import ConstrainedModel, GivenSums
from sketchreg.solvers.smooth.model import Direction, LinearModel

_LOOSEST, _TIGHTEST = 1e-3, 1e-12  # What the effects' errors may leave of a column or a gradient.
_ROUNDING = 2e-14  # Of the levels' sums, relative to a column's norm.
_MOST_CONDITION = 30  # Beyond it, loosely found effects could swamp what tells columns apart.
_LONGEST_STEP = 10.0  # Of one level's effect.
_SHORT_STEP = 0.01  # In eta. Only such a step is worth the probes that would certify it.


@dataclass(frozen=True)
class _Expected(RowLoss):
    family: Family

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.family.value(eta, y)

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> Derivatives:
        return self.family.derivatives(eta, y)[0], self.family.information(eta, y)


class EffectModel:
    """Implements `NewtonModel`. `wanted_reach` is that of a step which may be the last."""

    def __init__(
        self,
        rows: Passes,
        linear: LinearModel,
        levels: AllLevels,
        room: int,
        wanted_reach: float,
        seed: int,
    ) -> None:
        self.memory, self.linear, self.penalty, self.levels = (
            rows.memory,
            linear,
            linear.penalty,
            levels,
        )
        firsts = np.cumsum([linear.d, *levels.sizes]).tolist()
        self.predictor = EffectPredictor(tuple(e.role for e in rows.terms.effects), tuple(firsts))
        self.room, self.random = room, RowRandom(seed, "probes")
        self.wanted_reach, self.tolerance = min(wanted_reach or 1e-8, _SHORT_STEP), _LOOSEST
        self._cuts = np.cumsum(levels.sizes)[:-1]
        if linear.columns.reduced.condition > _MOST_CONDITION:
            linear.whiten_by_columns()
        self._divisor = linear.divisor  # That of the latest sums.

    def sums(self) -> Callable[[], Any]:
        linear = self.linear
        self._divisor = linear.divisor
        with self.memory.temporary_folder() as folder:
            return partial(
                EffectCurvature, self.predictor, linear.kept, linear.divisor, self.room // 6, folder
            )

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        d = self.linear.d
        return np.append(self.linear.moved(x[:d], step[:d]), x[d:] + step[d:])

    def refine(self) -> bool:
        return False

    def direction(self, sums: EffectCurvature, totals: LossSums, x: np.ndarray) -> Direction:
        table, sums.table = sums.table, np.empty((0, 0))
        levels = self.levels.reweighted(np.split(table, self._cuts), sums.cells)
        with self.memory.temporary_folder() as folder, contextlib.ExitStack() as stack:
            stack.callback(sums.cells.close)
            graph = LevelGraph(levels, self.room // 5, folder)
            stack.callback(graph.S.close)
            solver = EffectSolver(graph, self.room * 3 // 4 - graph.S.nbytes - levels.nbytes)
            stack.callback(solver.close)
            solve = partial(self._solve, solver, table, sums, totals, x)
            found, X = solve(self.tolerance)
            if found.reach > self.wanted_reach and found.decrement > found.noise**2:
                # The next step should be about the square of this one, unless rows are separated.
                share = found.decrement / max(totals.value, 1e-300)
                self.tolerance = min(max(share, _TIGHTEST), _LOOSEST)
                return self._reined(replace(found, reach=math.inf), sums.gradient, table, x)
            if self.tolerance > 1e-8:
                found, X = solve(1e-9)
            return self._certified(solver, levels, table, found, X)

    def _reined(
        self, found: Direction, gradient: np.ndarray, table: np.ndarray, x: np.ndarray
    ) -> Direction:
        """A level that is far from its fit has almost no curvature. Its step would be so long that
        no length along it could move the others, so it is cut short."""
        d = self.linear.d
        if not np.abs(found.step[d:]).max() > _LONGEST_STEP:
            return found
        step = np.append(found.step[:d], found.step[d:].clip(-_LONGEST_STEP, _LONGEST_STEP))
        slope = float(gradient @ self._summed(step) + table[:, -1] @ step[d:])
        slope += self.penalty.slope(x, step, 0.0)
        return replace(found, step=step, slope=slope) if slope < 0 else found

    def expected_bread(self, rows: Passes, loss: Family, x: np.ndarray) -> np.ndarray | None:
        """One pass, with the expected information for the curvature."""
        fitted, parts = (
            FittedRows(_Expected(loss), self.predictor, x, 0),
            {"loss": LossSums, "model": self.sums()},
        )
        with self.memory.temporary_folder():
            sums = rows.fold(partial(NewtonPass, fitted, parts), "expected information")
        self.tolerance, self.wanted_reach = 1e-9, -1.0  # It needs no certificate.
        with np.errstate(all="ignore"):
            return self.direction(sums["model"], sums["loss"], x).bread

    def _solve(
        self,
        solver: EffectSolver,
        table: np.ndarray,
        sums: EffectCurvature,
        totals: LossSums,
        x: np.ndarray,
        tolerance: float,
    ) -> tuple[Direction, np.ndarray]:
        """As if the effects were found exactly. Also those of the rest, column by column."""
        B, G, graph, d = table[:, 1:], sums.hessian(), solver.graph, table.shape[1] - 2
        pull = math.sqrt(B[:, d] @ (B[:, d] / table[:, 0]))
        rounding = _ROUNDING * math.sqrt(min(totals.pearson, 1e6 * totals.curvature))
        goals = np.append(
            max(tolerance, _ROUNDING) * np.sqrt(G.diagonal()), max(tolerance * pull, rounding)
        )
        X = solver.solve(graph.eliminate(np.split(B, self._cuts)), goals)[0]
        E = graph.effects_from(np.split(B, self._cuts), X)
        explained = B.T @ E
        H = G - (explained[:d, :d] + explained[:d, :d].T) / 2
        np.fill_diagonal(H, np.maximum(H.diagonal(), 16 * UNIT * G.diagonal()))
        self.linear.divisor = self._divisor
        partialled = GivenSums(H, sums.gradient - explained[:d, d], sums.longest)
        own = self.linear.direction(partialled, totals, x[: self.linear.d])
        assert own.bread is not None
        step, bread = (
            -E @ np.append(self._summed(own.step), 1.0),
            -E[:, :d] @ self._summed(own.bread),
        )
        gain = max(float(explained[d, d]), 0.0)
        in_eta = 4 * UNIT * (np.abs(x[self.linear.d :]).max() + 2) * math.sqrt(totals.curvature)
        found = Direction(
            step=np.append(own.step, step),
            slope=own.slope - gain,
            decrement=own.decrement + gain,
            reach=own.reach
            + self._largest(step)
            + own.noise * self._largest(column_norms(bread.T)),
            noise=own.noise + rounding + in_eta,
            slack=own.slack,
            bread=np.vstack([own.bread, bread]),
        )
        return found, X

    def _summed(self, V: np.ndarray) -> np.ndarray:
        """Changes of the coefficients, in the coordinates of the sums."""
        if isinstance(self.linear, ConstrainedModel):  # It moves dependent columns too.
            V = self.linear.on_kept(V)
        return V[: self.linear.d] if self._divisor is None else self._divisor @ V[self.linear.kept]

    def _largest(self, values: np.ndarray) -> float:
        """At least any row's sum of its levels' values."""
        return float(sum(np.abs(own).max() for own in np.split(values, self._cuts)))

    def _certified(
        self,
        solver: EffectSolver,
        levels: AllLevels,
        table: np.ndarray,
        found: Direction,
        X: np.ndarray,
    ) -> Direction:
        """With what probes say of the effects' errors: see `accumulators/leftover.py`."""
        graph, d = solver.graph, table.shape[1] - 2
        probes, limits = levels.probe_sums(self.random, N_PROBES), np.full(N_PROBES, PROBE_LIMIT)
        P, errors = solver.solve(graph.eliminate(probes), limits / 10, limits)
        residuals = graph.eliminate(np.split(table[:, 1:], self._cuts))
        residuals -= graph.S.multiply(X) if graph.size else 0.0
        left = PROBE_MARGIN * column_norms(P.T @ residuals)
        assert found.bread is not None
        distortion = float(left[:d] @ column_norms(self._summed(found.bread).T))
        unsolved = float(left @ np.abs(np.append(self._summed(found.step), 1.0)))
        unsolved += distortion * (float(left[d]) + distortion * math.sqrt(found.decrement))
        # Each level's probes are about as large as a unit of error can make its own.
        spread = 3 * self._largest(column_norms(graph.effects_from(probes, P).T))
        reach = found.reach + (unsolved + found.noise) * spread
        is_sound = (errors <= PROBE_LIMIT).all() and distortion < 0.1
        return replace(found, noise=found.noise + unsolved, reach=reach if is_sound else math.inf)
