"""Approximate l1 and quantile regression: on a sketch, or on the sample that a sketch guides."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.l1_sketches import L1_SKETCHES
from sketchreg.accumulators.reservoir import RowSample
from sketchreg.accumulators.together import Together
from sketchreg.core.block import Block
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.core.sizes import MIB
from sketchreg.dense import regions
from sketchreg.dense.constrained_l1 import constrained_fit
from sketchreg.dense.factor import cholesky, inverse
from sketchreg.dense.l1 import fit_rows
from sketchreg.dense.regions import Region
from sketchreg.errors import OptionError
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.parts.embedding import SketchPlan, factor_sketch, is_truly_deficient
from sketchreg.solvers.parts.sampling import draw_by
from sketchreg.solvers.quantile.basis import Iterate, Quantile, WhitenedBasis, measure_losses
from sketchreg.solvers.quantile.start import better_shift, fixed_bytes, holding_bytes, solving_bytes
from sketchreg.solvers.settings import Settings

_N_CAUCHY = 47  # Their median is within about a quarter of the norm, which is plenty for sampling.


@dataclass(frozen=True, eq=False)
class Conditioning:
    basis: WhitenedBasis
    l1_basis: np.ndarray  # Maps a row of [A B] to its row of a well-conditioned l1 basis A R^-1.
    X: np.ndarray  # The l1 fit of the sketch, for each target.
    residual_sizes: np.ndarray  # Of those fits, in the same norm as the basis's unit columns.

    @property
    def stop(self) -> Stop:
        return Stop.PLANNED if self.basis.is_sound else Stop.MAX_PASSES


def usual_sketch_rows(kind: str, d: int) -> int:
    return max(math.ceil((2 if kind == "cauchy" else 4) * (d + 1) * math.log(d + 1)), 4 * d + 20)


def _l2_plan(data: Passes, settings: Settings, beside: int) -> SketchPlan | None:
    """For sparse rows, a sketch to stand in for the Gram matrix, which costs the square of a row's
    non-zeros. It must fit `beside` so many bytes, and needs passes to check any rank it lacks."""
    terms, size = data.terms, max(8 * data.terms.d, 1000)
    is_sparse = terms.n_sparse and not terms.coded and data.row_values < terms.d / 2
    if not (is_sparse and data.has_rows and settings.allows_pass(data, 3)):
        return None
    fits = 8 * size * terms.width + beside <= data.memory.room()
    return SketchPlan("sparse-sign", size, power=1.0) if fits and 4 * size < data.n_stored else None


def _basis(data: Passes, l2: Any, plan: SketchPlan | None, settings: Settings) -> WhitenedBasis:
    """From the accumulator of the Gram matrix, or of the sketch that `plan` describes."""
    if plan:
        found = factor_sketch(data, plan, l2.value())
        if not len(found.reduced.dropped) or is_truly_deficient(data, found):
            return WhitenedBasis(data, found.reduced, True)
        del found
        l2 = data.fold(partial(Gram, data.terms.width, None, 1.0), "cross products")
    return WhitenedBasis.from_gram(data, cholesky(l2.value()), settings)


def condition(
    data: Passes, settings: Settings, later_rows: int = 0, spare: int = 0
) -> Conditioning:
    """One pass for an l1 sketch and the l2 factor, which goes below it as extra rows.

    The l2 norm never exceeds the l1 norm, so those rows stretch nothing. They keep the rank that
    hashing loses when two rare dummies share a bucket.
    """
    width, d, kind = data.terms.width, data.terms.d, settings.sketch or "exponential"
    size = settings.sketch_rows or usual_sketch_rows(kind, d)
    if size <= d:
        raise OptionError(f"--sketch-rows {size} is too few. Give at least {d + 1:,}.")
    sketch = partial(L1_SKETCHES[kind], size, width, RowRandom(settings.seed, "l1 sketch"))
    make = partial(Together, partial(Gram, width, None, 1.0), sketch)
    rows, held = max(later_rows, size + width), fixed_bytes(data, 1)
    state = max(make().nbytes, holding_bytes(data, later_rows))
    what = f"A {'sample' if later_rows else 'sketch'} of {count(later_rows or size, 'row')}"
    data.memory.reserve(what, held=held, state=state, peak=held + rows * solving_bytes(data))
    settings = settings.leaving_passes(spare)
    if plan := _l2_plan(data, settings, held + state):
        make = partial(Together, plan.maker(width, settings.seed), sketch)
    data.notices.note(f"Sketching with {kind} to {count(size, 'row')}.")
    l2, sketched = data.fold(make, "sketch").parts
    shift, S = data.terms.shift.copy(), sketched.value()
    basis = _basis(data, l2, plan, settings)
    del l2
    M = np.vstack([S + np.outer(S[:, 0], shift - data.terms.shift), basis.reduced.factor.R])
    l1_basis = basis.whitener @ inverse(np.linalg.qr(M @ basis.whitener).R)
    U, X, sizes = M @ l1_basis, basis.reduced.solve(), []
    for target, x in enumerate(X.T):
        x[:] = basis.robust_start(x, target, M.dot)
        x += l1_basis[:d] @ fit_rows(U, M @ basis.residual_map(x, target), 0.5)[0]
        size_left = np.linalg.norm(M @ basis.residual_map(x, target))
        sizes.append(max(size_left, 1e3 * basis.noise(x), 1e-140))
    return Conditioning(basis, l1_basis, X, np.array(sizes))


def solve_sketch(
    data: Passes, quantiles: Sequence[Quantile], settings: Settings
) -> tuple[WhitenedBasis, list[Iterate], None]:
    """The l1 fit of the sketch: one pass, and a loss within a factor polynomial in d."""
    conditioning = condition(data, settings)
    text = "an l1 sketch can miss the best loss by a factor that grows with the number of columns."
    if any(each.tau != 0.5 for each in quantiles):
        text += " A sketch has random signs, so it sees only the median, whatever the quantile."
    data.notices.warn("rough-answer", f"{text} Use --method sample or exact for more.")
    iterates = [Iterate(q, conditioning.X[:, q.target], stop=conditioning.stop) for q in quantiles]
    return conditioning.basis, iterates, None


@dataclass(frozen=True, eq=False)
class RowLengths:
    """Scores a row by the l1 norm of its image under `maps`.

    The first `n_cauchy` columns are Cauchy combinations of many others. The median of their sizes
    estimates the l1 norm that those would have given (Indyk, J. ACM 53, 2006).
    """

    maps: np.ndarray
    n_cauchy: int = 0

    @classmethod
    def of(cls, data: Passes, basis: np.ndarray, others: np.ndarray, seed: int) -> "RowLengths":
        """For the columns of `basis` and `others`. Sparse rows then cost only their non-zeros."""
        if data.row_values > data.terms.d / 2 or basis.shape[1] <= 2 * _N_CAUCHY:
            return cls(np.hstack([basis, others]))
        random = RowRandom(seed, "projection").generator()
        projected = basis @ random.standard_cauchy((basis.shape[1], _N_CAUCHY))
        return cls(np.hstack([projected, others]), _N_CAUCHY)

    @property
    def width(self) -> int:
        return self.maps.shape[1]

    def __call__(self, block: Block) -> np.ndarray:
        image, k = block.times(self.maps, 1.0), self.n_cauchy
        scores = np.dot(np.abs(image, out=image)[:, k:], np.ones(self.width - k))
        if k:
            scores += np.partition(image[:, :k], k // 2)[:, k // 2]
        return scores + (1e-200 if block.weights is None else 1e-200 * (block.weights > 0))


def draw(data: Passes, size: int, settings: Settings) -> tuple[Conditioning, RowSample]:
    """Two passes: rows drawn by the l1 norm of [U, b - A x0], its last column normalised."""
    size = min(size, data.n_stored)
    conditioning = condition(data, settings, size, spare=1)
    basis, X = conditioning.basis, conditioning.X
    residuals = np.column_stack([basis.residual_map(x, target) for target, x in enumerate(X.T)])
    residuals /= conditioning.residual_sizes
    score = RowLengths.of(data, conditioning.l1_basis, residuals, settings.seed)
    return conditioning, draw_by(data, score, size, RowRandom(settings.seed, "sample"))


def sample_rows_for_eps(d: int, eps: float, taus: Sequence[float]) -> int:
    """Empirical: the gap is near chi-squared(d) / (6 tau (1 - tau) rows), and this is its tail."""
    spread = min(tau * (1 - tau) for tau in taus)
    return math.ceil(max(100 * d, (d + 2 * math.sqrt(d) + 6) / (2 * eps * spread)))


def solve_sample(
    data: Passes, quantiles: Sequence[Quantile], settings: Settings
) -> tuple[WhitenedBasis, list[Iterate], None]:
    """Solve on a weighted sample of O(d / eps) rows, and measure the loss on all of them.

    Cost: three passes.
    Source: Clarkson et al., SODA 2013; Yang, Meng and Mahoney, ICML 2013.
    """
    eps, region = settings.tolerance, settings.restrictions.region(data.terms)
    size = sample_rows_for_eps(data.terms.d, eps, [quantile.tau for quantile in quantiles])
    if region is not None:  # HiGHS holds the sample several times over, with its indices.
        data.memory.set_aside(20 * MIB + min(size, data.n_stored) * (300 * data.terms.d + 1500))
    conditioning, held = draw(data, size, settings)
    if settings.allows_pass(data, 2) and (shift := better_shift(data.terms, held)) is not None:
        data.terms.recentre(shift)
        del conditioning, held
        conditioning, held = draw(data, size, settings)
    basis = conditioning.basis
    data.notices.note(f"Solving on a sample of {count(len(held.rows), 'row')}.")
    U, iterates = basis.project(held, basis.whitener), []
    for quantile in quantiles:
        target = quantile.target
        x = basis.robust_start(conditioning.X[:, target], target, partial(basis.project, held))
        step = fit_rows(U, basis.project(held, basis.residual_map(x, target)), quantile.tau)[0]
        iterates.append(Iterate(quantile, basis.moved(x, step), stop=conditioning.stop))
    del U
    if region is not None:
        for iterate in iterates:
            _constrain(basis, held, iterate, region)
    del held
    if settings.allows_pass(data):
        measure_losses(data, basis, iterates)
    return basis, iterates, None


def _constrain(basis: WhitenedBasis, held: RowSample, iterate: Iterate, region: Region) -> None:
    """Move the sample's free fit to its best fit in a region bounded by planes."""
    reduced, terms = basis.reduced, basis.terms
    M, d, first = reduced.wide(), terms.d, int(terms.intercept)
    x = regions.minimise(region, M, M @ iterate.x, terms.intercept)
    # Whitening the rows skews the constraints by as much. Stopping halfway keeps both within the
    # solver's tolerances, and gives dependent columns a direction to trade along.
    norms = np.where(reduced.norms[:d] > 0, reduced.norms[:d], 1.0)
    T = np.zeros((terms.width, d))
    T[:d] = inverse(np.linalg.qr(np.vstack([M, 1e-4 * np.diag(norms)])).R) * math.sqrt(basis.n)
    r = basis.project(held, basis.residual_map(x, iterate.quantile.target))
    rules, tau = region.inequalities(d - first), iterate.quantile.tau
    assert rules is not None
    step = constrained_fit(basis.project(held, T), r, tau, T[first:d], x[first:], rules)
    if step is None:
        iterate.stop = Stop.STALLED
    else:  # The solver's answer is feasible only to its tolerance.
        x = regions.minimise(region, M, M @ (x + T[:d] @ step), terms.intercept)
    iterate.x = x
