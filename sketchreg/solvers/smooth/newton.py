"""Newton's method, with a pass for each step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from sketchreg.accumulators.newton import FittedRows, LossSums, NewtonPass, Parts
from sketchreg.accumulators.steps import LineSlopes
from sketchreg.core.passes import Passes
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.certificates import DualBound, LocalBound, Outcome, Point, at_floor
from sketchreg.solvers.smooth.model import NewtonModel

# Each is twice the last, so that a point between two of them cannot be worse than the start.
_LENGTHS = tuple(2.0**k for k in range(-12, 4))
_MOST_OVERSHOOT = 0.5  # The slope at the end of a step that is kept, over that at its start.
_MOST_STEPS, _MOST_IDLE_STEPS = 200, 12
# From the first pass's sums, a better place to start, if there is one.
Restart = Callable[[NewtonPass], np.ndarray | None]


class Rider(Protocol):
    """Sums something of its own on each pass."""

    def parts(self, loss: Any, origin: Point | None) -> Parts: ...

    def note(self, origin: Point | None, sums: NewtonPass) -> bool:
        """True ends the descent."""


@dataclass(frozen=True, eq=False)
class Descent:
    x: np.ndarray
    stop: Stop | None  # None if a rider ended it.
    objective: float | None = None
    gap: float = math.inf
    point: Point | None = None  # The pass that x is known from.
    steps: int = 0

    @property
    def bread(self) -> np.ndarray | None:
        return self.point.direction.bread if self.point else None


def _searched(slopes: np.ndarray) -> float:
    """The length at which the slope is about zero, from those at 0 and at `_LENGTHS`."""
    lengths = np.array([0.0, *_LENGTHS])
    if not len(rising := np.flatnonzero(~(slopes <= 0))):
        return lengths[-1]
    high = max(int(rising[0]), 1)
    share = slopes[high - 1] / (slopes[high - 1] - slopes[high])
    return lengths[high - 1] + (lengths[high] - lengths[high - 1]) * np.nan_to_num(share)


class Newton:
    def __init__(
        self,
        rows: Passes,
        target: int,
        model: NewtonModel,
        bound: LocalBound | DualBound,
        settings: Settings,
        riders: Sequence[Rider] = (),
    ) -> None:
        self.rows, self.target, self.model, self.bound = rows, target, model, bound
        self.settings, self.riders = settings, riders

    def _fold(self, x: np.ndarray, parts: Parts, label: str) -> NewtonPass:
        fitted = FittedRows(self.bound.loss, self.model.predictor, x, self.target)
        with self.rows.memory.temporary_folder():
            return self.rows.fold(partial(NewtonPass, fitted, parts), label)

    def _read(self, x: np.ndarray, origin: Point | None, lengths: Sequence[float]) -> NewtonPass:
        parts: dict[str, Any] = {"loss": LossSums, "model": self.model.sums()}
        if origin:
            parts["line"] = partial(
                LineSlopes, origin.loss, origin.x, origin.direction.step, lengths
            )
            parts |= self.bound.parts(origin)
        for rider in self.riders:
            parts |= rider.parts(self.bound.loss, origin)
        return self._fold(x, parts, "Newton step")

    def _slopes(
        self, origin: Point, sums: NewtonPass, lengths: Sequence[float], scale: float = 1.0
    ) -> np.ndarray:
        """Of the objective along `scale` times the step, relative to that at its start."""
        penalty, step = self.model.penalty, origin.direction.step * scale
        slopes = sums["line"].slopes + [penalty.slope(origin.x, step, each) for each in lengths]
        with np.errstate(all="ignore"):
            return slopes / max(abs(origin.direction.slope) * scale, 1e-300)

    def _search(self, origin: Point, slopes: np.ndarray | None) -> float:
        """The best length of a step. It takes a pass unless the `slopes` at `_LENGTHS` are known,
        and another each time that all of those are too long."""
        scale = 1.0
        while slopes is None or not slopes[0] <= 0:
            scale *= 1.0 if slopes is None else _LENGTHS[0] / _LENGTHS[-1]
            if not self.settings.allows_pass(self.rows) or scale < 1e-60:
                return 0.0
            line = partial(
                LineSlopes, origin.loss, origin.x, origin.direction.step * scale, _LENGTHS
            )
            x = origin.x + origin.direction.step * scale
            slopes = self._slopes(
                origin, self._fold(x, {"line": line}, "line search"), _LENGTHS, scale
            )
        return scale * _searched(np.append(-1.0, slopes))

    def descend(self, x: np.ndarray, restart: Restart | None = None) -> Descent:
        """A pass checks the step that led to it. If that was far too long or too short, the pass
        is spent on finding a better length."""
        origin: Point | None = None
        best: tuple[Outcome, Point] | None = None
        stop, is_wary, idle, steps = Stop.STALLED, False, 0, 0
        while steps < _MOST_STEPS and idle < _MOST_IDLE_STEPS:
            if not self.settings.allows_pass(self.rows):
                stop = Stop.MAX_PASSES
                break
            lengths, loss = _LENGTHS if is_wary else (1.0,), self.bound.loss
            sums, steps = self._read(x, origin, lengths), steps + 1
            objective = sums["loss"].value + self.model.penalty.value(x)
            if any([rider.note(origin, sums) for rider in self.riders]):  # noqa: C419
                return Descent(x, None, steps=steps)
            if steps == 1 and restart and (safer := restart(sums)) is not None:
                x = safer
                continue
            if origin:
                slopes = self._slopes(origin, sums, lengths)
                overshoot, found = float(slopes[lengths.index(1.0)]), origin.direction
                if abs(found.slope) ** 0.5 <= found.noise:  # Its sign means nothing.
                    overshoot = 0.0 if objective <= origin.objective * (1 + 1e-9) else math.inf
                self.bound.learn(origin, x, sums, overshoot)
                has_risen = overshoot > 0.1 and objective > origin.objective * (1 + 1e-3)
                is_long = has_risen or not (overshoot <= _MOST_OVERSHOOT and objective < math.inf)
                if is_long or (is_wary and overshoot < -0.25 and slopes[-2] < 0):
                    length = self._search(origin, slopes if is_wary else None)
                    x, origin = self.model.moved(origin.x, length * found.step), None
                    is_wary, idle = True, idle + (not length) * _MOST_IDLE_STEPS // 3
                    continue
                is_wary = overshoot < -0.25
            if not math.isfinite(objective + sums["loss"].curvature + sums["loss"].slope_squares):
                break
            with np.errstate(all="ignore"):
                direction = self.model.direction(sums["model"], sums["loss"], x)
                origin = Point(x, loss, sums, objective, direction)
                outcome = self.bound.judge(origin)
                is_noise = direction.decrement <= np.square(direction.noise)
            if not (self.rows.is_held or self.bound.goal.is_rough):
                self.rows.notices.gap(
                    self.rows.passes, outcome.gap * (outcome.stop is not Stop.EXACT_FIT or 0)
                )
            is_better = best is None or outcome.gap < 0.9 * best[0].gap
            is_better = is_better or best is None or objective < best[1].objective * (1 - 1e-13)
            idle = 0 if is_better or best is None or loss != best[1].loss else idle + 1
            if (
                best is None
                or outcome.stop
                or (outcome.gap, objective) <= (best[0].gap, best[1].objective)
            ):
                best = outcome, origin
            is_stuck = outcome.gap == math.inf and is_noise
            if (
                outcome.stop is Stop.STALLED or (is_stuck and not outcome.stop)
            ) and self.model.refine():
                origin = None
            elif outcome.stop:
                return Descent(
                    outcome.x, outcome.stop, outcome.objective, outcome.gap, origin, steps
                )
            elif not np.isfinite(direction.step).all():
                break
            else:
                x = self.model.moved(x, direction.step)
        if best is None:
            return Descent(x, stop, steps=steps)
        outcome, point = best
        stop = stop if stop is Stop.MAX_PASSES else at_floor(outcome.gap)
        return Descent(outcome.x, stop, outcome.objective, outcome.gap, point, steps)
