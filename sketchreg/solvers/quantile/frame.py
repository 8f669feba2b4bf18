"""What all the quantile methods share: whitened coordinates, and the form of an answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sketchreg.accumulators.quantile import Losses
from sketchreg.accumulators.reservoir import HeldRows
from sketchreg.dense.factor import Factor
from sketchreg.dense.reduced import Reduced
from sketchreg.passes import Passes
from sketchreg.solvers import factoring
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.solution import Stop


@dataclass(frozen=True)
class Aim:
    """One fit that is wanted."""

    target: int
    tau: float


@dataclass(eq=False)
class Answer:
    aim: Aim
    x: np.ndarray  # In working coordinates.
    loss: float | None = None  # The sum of check losses at x.
    excess: float = math.inf  # At least the loss minus the best possible.
    estimate: float | None = None  # Of the gap, from a method that has no bound.
    null_loss: float | None = None  # Of the best fit that uses no feature.
    stop: Stop | None = None  # None while work goes on.
    iterations: int = 0
    covariance: np.ndarray | None = None  # In the user's coordinates.


class Frame:
    """Coordinates in which the n weighted rows u have U'U = n I.

    Taken from a factor whose rounding is bounded. Cutting off a Gram matrix's small eigenvalues
    instead would drop real columns, and certify the optimum of another problem.
    """

    def __init__(self, data: Passes, reduced: Reduced, is_sound: bool) -> None:
        self.reduced, self.is_sound = reduced, is_sound
        self.terms, self.n = data.terms, data.census.n_rows
        self.rank = self.reduced.rank
        self.whitener = np.zeros((self.terms.width, self.rank))
        self.whitener[self.reduced.kept] = self.reduced.inverse * math.sqrt(self.n)

    @classmethod
    def from_gram(cls, data: Passes, factor: Factor, settings: Settings) -> "Frame":
        """Refines the factor in another pass if it must."""
        reduced = factoring.refine(data, factor, 0.01, 1.0, settings.max_passes)
        return cls(data, reduced, reduced.distortion <= 0.1)

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return x + self.whitener[: len(x)] @ step

    def residual_map(self, x: np.ndarray, target: int) -> np.ndarray:
        """v such that [A B] v = b - A x."""
        return np.concatenate([-x, np.arange(len(self.terms.targets)) == target])

    def residual_maps(self, answers: Sequence[Answer]) -> np.ndarray:
        return np.column_stack([self.residual_map(each.x, each.aim.target) for each in answers])

    def noise(self, x: np.ndarray, target: int, as_printed: bool = False) -> float:
        """How far rounding can move the l1 norm of the residual."""
        X = np.repeat(x[:, None], len(self.terms.targets), axis=1)
        noise = self.reduced.noise(X) if as_printed else self.reduced.working_noise(X)
        return math.sqrt(self.n) * float(noise[target])

    def is_exact_fit(self, answer: Answer) -> bool:
        if answer.loss is None:
            return False
        target, tau = answer.aim.target, answer.aim.tau
        size = math.sqrt(self.n) * self.reduced.norms[self.terms.d + target]
        most = answer.loss / max(tau, 1 - tau)
        is_small = most <= 1e-7 * size or self.rank >= self.n
        noise = max(8 * self.noise(answer.x, target), self.noise(answer.x, target, True) / 2)
        return is_small and most <= noise

    def project(self, held: HeldRows, maps: np.ndarray) -> np.ndarray:
        """The held rows of [A B], weighted to stand for all rows, times `maps`."""
        return held.times(self.terms, maps, 1.0)


def measure_losses(data: Passes, frame: Frame, answers: Sequence[Answer]) -> None:
    """One pass that fills in each answer's loss."""
    make = partial(Losses, frame.residual_maps(answers), [each.aim.tau for each in answers])
    for answer, loss in zip(answers, data.fold(make, "measuring the loss").losses):
        answer.loss = float(loss)


def relative_gap(frame: Frame, answer: Answer) -> float | None:
    """A bound on f(x) / f(x*) - 1 that allows for the rounding of x and of every residual."""
    if answer.loss is None or not frame.is_sound:
        return None
    excess = answer.excess + 2 * frame.noise(answer.x, answer.aim.target, as_printed=True)
    return excess / (answer.loss - excess) if excess < answer.loss else None


def announce(data: Passes, frame: Frame, answers: Sequence[Answer]) -> None:
    gaps = [0.0 if frame.is_exact_fit(each) else relative_gap(frame, each) for each in answers]
    data.notices.gap(data.passes, max(math.inf if gap is None else gap for gap in gaps))
