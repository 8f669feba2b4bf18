"""What all the quantile methods share: whitened coordinates, and the state of a fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sketchreg.accumulators.quantile import Losses
from sketchreg.accumulators.reservoir import RowSample
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import UNIT, Factor
from sketchreg.dense.reduced import Reduced
from sketchreg.kernels.coded import RowNorms
from sketchreg.kernels.mixed_rows import Whitened, WhitenedRows
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.settings import Settings


@dataclass(frozen=True)
class Quantile:
    """The quantile `tau` of one target: what one fit estimates."""

    target: int
    tau: float


@dataclass(eq=False)
class Iterate:
    """The best point so far for one quantile, and what is known about it."""

    quantile: Quantile
    x: np.ndarray  # In working coordinates.
    loss: float | None = None  # The sum of check losses at x, less `far_loss`.
    far_loss: float = 0.0  # The constant that winsorising the outliers took out.
    is_precise: bool = False  # Whether `loss` is that of the printed coefficients, free of noise.
    excess: float = math.inf  # At least the loss minus the best possible.
    likely_gap: float | None = None  # From a method that has no bound.
    null_loss: float | None = None  # Of the best fit that uses no feature.
    stop: Stop | None = None  # None while work goes on.
    iterations: int = 0


class WhitenedBasis:
    """Coordinates in which the n weighted rows u have U'U = n I.

    Taken from a factor whose rounding is bounded. Cutting off a Gram matrix's small eigenvalues
    instead would drop real columns, and certify the optimum of another problem.
    """

    def __init__(self, data: Passes, reduced: Reduced, is_sound: bool) -> None:
        self.reduced, self.is_sound = reduced, is_sound
        self.terms, self.n = data.terms, data.census.n_rows
        self.weight = data.census.weight
        self.rank = self.reduced.rank
        # For each target, the size of its small values, where a sample has shown it.
        self.small_targets = np.full(len(self.terms.targets), np.inf)
        self.whitener = np.zeros((self.terms.width, self.rank))
        self.whitener[self.reduced.kept] = self.reduced.inverse * math.sqrt(self.n)
        self.norms: RowNorms | None = None  # Set if rows are to be worked on by their codes.
        if self.terms.is_coded and reduced.may_whiten_late:
            self.norms = RowNorms(self.whitener[: self.terms.d])

    @classmethod
    def from_gram(cls, data: Passes, factor: Factor, settings: Settings) -> "WhitenedBasis":
        """Refines the factor in another pass if it must."""
        reduced = factoring.accurate_factor(data, factor, 0.01, settings, power=1.0)
        return cls(data, reduced, reduced.distortion <= 0.1)

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return x + self.whitener[: len(x)] @ step

    def residual_map(self, x: np.ndarray, target: int) -> np.ndarray:
        """v such that [A B] v = b - A x."""
        return np.concatenate([-x, np.arange(len(self.terms.targets)) == target])

    def residual_maps(self, iterates: Sequence[Iterate]) -> np.ndarray:
        return np.column_stack([self.residual_map(it.x, it.quantile.target) for it in iterates])

    def for_each_target(self, x: np.ndarray) -> np.ndarray:
        return np.repeat(x[:, None], len(self.terms.targets), axis=1)

    def printed_map(self, x: np.ndarray, target: int) -> np.ndarray:
        """As `residual_map`, for unshifted rows and the coefficients that x is printed as."""
        return self.residual_map(self.terms.to_user(self.for_each_target(x))[:, target], target)

    def noise(self, x: np.ndarray) -> float:
        """How far rounding can move the l1 norm of the residual, besides a few u of that norm.

        A target is its fitted value plus its residual, so an outlier adds nothing here.
        """
        return 4 * UNIT * math.sqrt(self.n) * float(self.reduced.norms[: len(x)] @ np.abs(x))

    def precise_noise(self, x: np.ndarray) -> float:
        """The same for precise products, which keep 78 bits of the unshifted values."""
        size = self.reduced.user_norms[: len(x)] @ np.abs(x)
        size += self.reduced.norms[0] * np.abs(self.terms.shift[len(x) :]).max()
        return 2.0**-70 * math.sqrt(self.n) * float(size)

    def printing_error(self, iterate: Iterate) -> float:
        """How far rounding the intercept can move the loss."""
        X, tau = self.for_each_target(iterate.x), iterate.quantile.tau
        moved = self.terms.intercept_rounding(X)[iterate.quantile.target] * self.reduced.norms[0]
        return math.sqrt(self.n) * float(moved) * max(tau, 1 - tau)

    def is_swamped(self, iterate: Iterate) -> bool:
        """Whether the rounding of some huge fitted values swamps the ordinary rows."""
        ordinary = self.small_targets[iterate.quantile.target]
        return self.noise(iterate.x) > 1e-4 * self.weight * ordinary

    def is_exact_fit(self, iterate: Iterate) -> bool:
        if iterate.loss is None or self.is_swamped(iterate):
            return False
        target, tau = iterate.quantile.target, iterate.quantile.tau
        size = math.sqrt(self.n) * self.reduced.norms[self.terms.d + target]
        most = (iterate.loss + iterate.far_loss) / min(tau, 1 - tau)
        is_small = most <= 1e-7 * size or self.rank >= self.n
        as_stored = math.sqrt(self.n) * self.reduced.noise(self.for_each_target(iterate.x))[target]
        return is_small and most <= max(8 * self.noise(iterate.x), as_stored)

    def robust_start(
        self, x: np.ndarray, target: int, times: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """x, or no fit at all if outliers have thrown x off. `times` applies a map to some rows."""
        starts = [x, np.zeros(len(x))]
        sizes = [np.median(np.abs(times(self.residual_map(each, target)))) for each in starts]
        return starts[int(sizes[0] > 100 * sizes[1])]

    def whitened(self, held: RowSample) -> Whitened:
        """`project(held, whitener)`, or a stand-in for that."""
        if self.norms is None or held.dummies is None:
            return self.project(held, self.whitener)
        dense = np.empty((len(held.rows), self.terms.d - self.terms.n_sparse), order="F")
        lengths = np.empty(len(dense))
        for block in held.blocks(self.terms):
            rows = slice(block.rows[0], block.rows[-1] + 1)
            dense[rows] = block.dense()
            lengths[rows] = np.sqrt(self.norms(dense[rows], block.sparse))
        return WhitenedRows(
            dense, held.dummies, held.weights, self.whitener, lengths * held.weights
        )

    def project(self, held: RowSample, maps: np.ndarray) -> np.ndarray:
        """The held rows of [A B], weighted to stand for all rows, times `maps`."""
        return held.times(self.terms, maps, 1.0)


def measure_losses(data: Passes, basis: WhitenedBasis, iterates: Sequence[Iterate]) -> None:
    """One pass that fills in each iterate's loss."""
    make = partial(Losses, basis.residual_maps(iterates), [each.quantile.tau for each in iterates])
    for iterate, loss in zip(iterates, data.fold(make, "measuring the loss").losses):
        iterate.loss = float(loss)


def relative_gap(
    basis: WhitenedBasis, iterate: Iterate, with_far_rows: bool = True
) -> float | None:
    """A bound on f(x) / f(x*) - 1 that allows for the rounding of x and of every residual.

    Solvers stop by the gap without the far rows, or one outlier would excuse any answer.
    """
    if iterate.loss is None or not basis.is_sound:
        return None
    rounding = 2 * basis.noise(iterate.x) + basis.printing_error(iterate)
    if iterate.is_precise:
        rounding = basis.precise_noise(iterate.x)
    excess = 1.01 * (iterate.excess + rounding)
    least = iterate.loss + iterate.far_loss * with_far_rows - excess
    return max(excess / least, UNIT) if least > 0 else None


def announce(data: Passes, basis: WhitenedBasis, iterates: Sequence[Iterate]) -> None:
    gaps = [0.0 if basis.is_exact_fit(each) else relative_gap(basis, each) for each in iterates]
    data.notices.gap(data.passes, max(math.inf if gap is None else gap for gap in gaps))
