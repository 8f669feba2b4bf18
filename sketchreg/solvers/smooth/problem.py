"""One fit to be made, how closely, and what comes of it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sketchreg.core.passes import Passes
from sketchreg.core.view import Step
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.certificates import DEFAULT_GAP, DualBound, Goal, LocalBound
from sketchreg.solvers.smooth.model import LinearModel
from sketchreg.solvers.smooth.newton import Descent, Newton
from sketchreg.solvers.smooth.penalty import Penalty
from sketchreg.solvers.smooth.row_model import RowModel
from sketchreg.solvers.smooth.survey import Columns
from sketchreg.solvers.smooth.wide import SketchedModel

SAMPLE_GOAL = Goal(1e-6, is_rough=True)  # Well below the sample's own error.
# How far the last step may move eta: where passes are free, by default, and with --eps.
_HELD_REACH, _DEFAULT_REACH, _LOOSE_REACH = 1e-8, 1e-5, 1e-2
_MOST_SKETCHED_PASSES = 30


@dataclass(frozen=True, eq=False)
class Problem:
    rows: Passes
    sample: Passes
    columns: Columns
    target: int
    penalty: Penalty
    settings: Settings
    is_wide: bool = False
    steps: tuple[Step, ...] = ()  # From the data to these rows.

    def model(self, penalty: Penalty | None = None) -> LinearModel:
        n_classes = class_count(self.rows, self.settings)
        penalty = self.penalty if penalty is None else penalty
        return LinearModel(self.rows.terms, self.target, self.columns, penalty, n_classes)

    def goal(self, power: float = 1.0) -> Goal:
        """For a loss that is the objective to some `power`."""
        eps, reach = self.settings.eps, _LOOSE_REACH if self.settings.se != "none" else math.inf
        if eps is None or self.rows.is_held:
            eps = DEFAULT_GAP if eps is None else min(eps, DEFAULT_GAP)
            reach = _HELD_REACH if self.rows.is_held else _DEFAULT_REACH
            if self.settings.minimised.family and not self.settings.minimised.uses_z:
                reach /= 10  # Pearson's dispersion changes several times as fast as eta.
        return Goal(math.expm1(min(power * math.log1p(eps), 1.0)), reach if eps else 0.0)

    def approach(
        self, start: Descent, model: LinearModel, bound: LocalBound | DualBound
    ) -> np.ndarray:
        """From the sample's fit. On wide data it comes near the optimum by gradients alone."""
        settings, bread = self.settings, start.bread
        if not self.is_wide or bread is None or model.penalty.lasso.any():
            return start.x
        most = min(self.rows.passes + _MOST_SKETCHED_PASSES, (settings.max_passes or 10**9) - 1)
        goal, bound.goal = bound.goal, Goal(max(bound.goal.gap * 1e-4, 1e-15), is_rough=True)
        sketched, settings = SketchedModel(model, bread), replace(settings, max_passes=most)
        x, bound.goal = (
            Newton(self.rows, self.target, sketched, bound, settings).descend(start.x).x,
            goal,
        )
        return x


def class_count(data: Passes, settings: Settings) -> int:
    """Zero unless each class has its own coefficients."""
    targets = settings.minimised.targets
    return len(data.terms.classes) if targets and targets.is_labelled else 0


@dataclass(frozen=True, eq=False)
class Solved:
    problem: Problem  # Less any rows that were separated.
    loss: Any
    model: LinearModel
    descent: Descent
    row_model: RowModel
    facts: dict[str, Any] = field(default_factory=dict)  # As in an `Estimate`.
    directions: list[np.ndarray] = field(default_factory=list)  # Of each `Separation`.
    n_shapes: int = 0  # Parameters that were estimated beside the coefficients.
