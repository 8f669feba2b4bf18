"""What pwSGD needs for either loss: a budget of rows, and coordinates to step in."""

import math
from dataclasses import dataclass

import numpy as np

from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.dense import regions
from sketchreg.dense.reduced import Reduced
from sketchreg.dense.regions import Region
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.parts.embedding import SketchPlan, plan_sketch, reserve_sketch
from sketchreg.solvers.settings import Settings

STEPS_A_SWEEP = 200


@dataclass(frozen=True)
class DrawBudget:
    """`rounds` passes each draw `rows`, and each is followed by `steps` steps of `batch` rows."""

    rounds: int
    rows: int
    batch: int
    steps: int


def row_bytes(data: Passes) -> int:
    """What a drawn row costs: as drawn, in the new coordinates, its copies, and its slots."""
    return 8 * (4 * data.terms.width + 40)


def plan_budget(data: Passes, settings: Settings, wanted: float, sweeps: int) -> DrawBudget:
    """`wanted` draws deliver eps, unless the user sets the steps."""
    batch = settings.batch_size or math.ceil(wanted / STEPS_A_SWEEP)
    steps = settings.steps or math.ceil(sweeps * wanted / batch)
    draws = max(math.ceil(steps * batch / sweeps), 30 * data.terms.d)
    room = data.memory.room() - factoring.PEAK_COPIES * factoring.square_bytes(data)
    most = max(room // row_bytes(data), 100 * data.terms.d)
    if min(draws, data.n_stored) <= most:
        return DrawBudget(1, min(draws, data.n_stored), batch, steps)
    rounds = math.ceil(draws / most)
    if sweeps > 1 and not (settings.batch_size or settings.steps):  # Each round is a whole run.
        return DrawBudget(rounds, most, math.ceil(most / STEPS_A_SWEEP), sweeps * STEPS_A_SWEEP)
    return DrawBudget(rounds, most, min(batch, most), math.ceil(steps / rounds))


def plan_preconditioner(
    data: Passes, settings: Settings, budget: DrawBudget, power: float
) -> SketchPlan:
    # Eight entries a column keep the stretch near a Gaussian sketch's, which the bound relies on.
    entries = 8 if settings.sketch in (None, "sparse-sign") else 0
    plan = plan_sketch(data, settings, max(20 * data.terms.d, 1000), entries, power)
    what = f"A sample of {count(budget.rows, 'row')}"
    reserve_sketch(data, plan, what, budget.rows * row_bytes(data))
    return plan


def announce_budget(data: Passes, budget: DrawBudget) -> None:
    data.notices.note(
        f"Drawing {count(budget.rows, 'row')} in each of {count(budget.rounds, 'pass')}, "
        f"for {count(budget.steps, 'step')} of {count(budget.batch, 'row')}."
    )


class Coordinates:
    """z = W (x - origin), where W'W is the preconditioner's inverse. Steps are plain in z."""

    def __init__(self, W: np.ndarray, T: np.ndarray, region: Region | None, intercept: bool):
        """T is a right inverse of W."""
        self.W, self.T, self.region, self.intercept = W, T, region, intercept
        self.origin = self.latest = np.zeros(len(T))

    @classmethod
    def choose(cls, reduced: Reduced, kind: str | None, region: Region | None) -> "Coordinates":
        """Scaled so that the largest singular value of A T is about 1."""
        terms = reduced.terms
        if kind in (None, "full"):
            return cls(reduced.wide(), reduced.expand(reduced.inverse), region, terms.intercept)
        norms = reduced.norms[: terms.d]
        scales = np.where((norms > 0) & (kind == "diagonal"), norms, 1.0)
        scales *= np.linalg.norm(reduced.wide() / scales, 2) if reduced.rank else 1.0
        return cls(np.diag(scales), np.diag(1 / scales), region, terms.intercept)

    def point(self, z: np.ndarray, quick: bool = False) -> np.ndarray:
        """The feasible x nearest to z."""
        if self.region is None:
            return self.origin + self.T @ z
        near = self.latest if quick else None
        goal = self.W @ self.origin + z
        self.latest = regions.minimise(self.region, self.W, goal, self.intercept, near)
        return self.latest

    def project(self, z: np.ndarray) -> np.ndarray:
        return z if self.region is None else self.W @ (self.point(z, quick=True) - self.origin)

    def start_at(self, x: np.ndarray) -> np.ndarray:
        """Put the origin at the feasible point nearest to x. Gives its z, which is zero."""
        self.origin, z = x, np.zeros(len(self.W))
        self.origin = self.point(z)
        return z


def first_point(reduced: Reduced, x: np.ndarray, target: int, settings: Settings) -> np.ndarray:
    """The sketch's solution x, or the user's zero in working coordinates."""
    if settings.start != "zero":
        return x
    zero = np.zeros(len(x))
    zero[0] = -reduced.terms.shift[len(x) + target]
    return zero
