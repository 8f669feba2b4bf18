"""Constrained and penalised least squares, from the triangular factor and at no extra pass.

Since ||A x - b||^2 = ||R x - c||^2 + rho^2, the small problem has the same solution.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from sketchreg.accumulators.precise import PreciseResiduals
from sketchreg.accumulators.together import Together
from sketchreg.core.passes import Passes
from sketchreg.dense import regions
from sketchreg.dense.bounded import Bounded
from sketchreg.dense.factor import UNIT, Factor, column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.dense.regions import Lasso, Region
from sketchreg.dense.ridge import best_ridges
from sketchreg.kernels import routines
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.restrictions import AUTO, Restriction
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares import optimality
from sketchreg.solvers.squares.direct import USABLE, bound_rounding
from sketchreg.solvers.squares.refinement import move_to, stretch
from sketchreg.solvers.squares.solution import GRAM_DIGITS, Solution

_DEFAULT_GAP = 1e-10


def with_ridge(reduced: Reduced, ridge: float | None, scales: np.ndarray | float = 1.0) -> Reduced:
    """The factor of A stacked on sqrt(ridge) I, which spares the intercept."""
    if not ridge:
        return reduced
    terms, R = reduced.terms, reduced.factor.R.copy("F")
    extra, slopes = np.zeros(R.shape, order="F"), np.arange(terms.intercept, terms.d)
    extra[slopes, slopes] = math.sqrt(ridge) * scales
    routines.fold_rows(R, extra, triangular=True)
    # However the columns were rounded, the ridge decides among them.
    terms = dataclasses.replace(terms, roundoff=0.0, probe_rows=[])
    return Reduced(dataclasses.replace(reduced.factor, R=R), terms)


def _solve_small(reduced: Reduced, region: Region) -> np.ndarray:
    if type(region) is Region and reduced.rank == reduced.terms.d:
        return reduced.solve()
    M = reduced.wide()
    intercept = reduced.terms.intercept
    return np.column_stack([regions.minimise(region, M, c, intercept) for c in reduced.C.T])


def small_solution(plain: Reduced, restriction: Restriction) -> np.ndarray:
    return _solve_small(
        with_ridge(plain, restriction.ridge, restriction.scales), restriction.region
    )


def restrict(free: Solution, restriction: Restriction) -> Solution:
    """The restricted solution of an approximate method, from its factor and its free solution."""
    reduced, d = free.reduced, len(free.X)
    R = reduced.factor.R.copy("F")
    R[:d, d:] = R[:d, :d] @ free.X  # The free solution may be more accurate than its factor.
    aimed = Reduced(dataclasses.replace(reduced.factor, R=R), reduced.terms)
    return dataclasses.replace(free, X=small_solution(aimed, restriction))


def with_scales(weight: float, plain: Reduced, restriction: Restriction) -> Restriction:
    """With the scales of a standardised penalty."""
    if not restriction.standardize:
        return restriction
    scales, region = plain.spreads(weight), restriction.region
    if isinstance(region, Lasso | Bounded):
        region = dataclasses.replace(region, scales=scales)
    return dataclasses.replace(restriction, region=region, scales=scales)


def _solve_one(
    data: Passes, plain: Reduced, restriction: Restriction, settings: Settings
) -> Solution:
    """Works out any ridge weight that is left to us."""
    first, scales = int(plain.terms.intercept), restriction.scales
    if restriction.ridge != AUTO:
        return _certified(plain, restriction)
    M, spare = plain.wide()[first:, first:] / scales, settings.residual_freedom(data, first)
    ridges = best_ridges(M, plain.C[first:], plain.rho, spare)
    distinct = (dataclasses.replace(restriction, ridge=ridge) for ridge in np.unique(ridges))
    joined, *others = (_certified(plain, each) for each in distinct)
    for other, ridge in zip(others, np.unique(ridges)[1:]):
        for name in ("X", "residual", "error", "squares_error", "penalty"):
            if isinstance(values := getattr(joined, name), np.ndarray):
                values[..., ridges == ridge] = getattr(other, name)[..., ridges == ridge]
    joined.ridges = ridges
    return joined


def _certified(plain: Reduced, restriction: Restriction) -> Solution:
    reduced, region = with_ridge(plain, restriction.ridge, restriction.scales), restriction.region
    X = _solve_small(reduced, region)
    solution = Solution(plain, X, gap_kind="certified")
    if plain.distortion > USABLE:
        return solution
    M = reduced.wide()
    misfit = M @ X - reduced.C
    lengths = np.hypot(column_norms(misfit), reduced.rho)
    rounding, solution.squares_error = bound_rounding(reduced, X, lengths)
    distances = [optimality.distance(reduced, region, x, g) for x, g in zip(X.T, misfit.T @ M)]
    unexplained, slacks = np.transpose(distances)
    distance = stretch(reduced) * (unexplained + 1e-300) + rounding
    solution.error = np.sqrt(distance**2 + 2 * slacks)
    solution.residual = column_norms(plain.factor.R @ np.vstack([-X, np.eye(X.shape[1])]))
    _add_penalty(solution, restriction)
    return solution


def _ridges(solution: Solution, restriction: Restriction) -> np.ndarray:
    """For each target."""
    given = np.full(solution.X.shape[1], restriction.ridge or 0.0)
    return given if solution.ridges is None else solution.ridges


def _add_penalty(solution: Solution, restriction: Restriction) -> None:
    if restriction.is_penalised:
        slopes = solution.X[int(solution.reduced.terms.intercept) :].T
        squares = ((slopes * restriction.scales) ** 2).sum(axis=1)
        others = np.array([restriction.region.penalty(x) for x in slopes])
        solution.penalty = _ridges(solution, restriction) * squares / 2 + others


def _refine(solution: Solution, restriction: Restriction, sums: PreciseResiduals) -> None:
    """From a measured gradient: a Newton step on each fit's face, and a certificate there."""
    plain, region, ridges = solution.reduced, restriction.region, _ridges(solution, restriction)
    terms, first = plain.terms, int(plain.terms.intercept)
    factors = {ridge: with_ridge(plain, ridge, restriction.scales) for ridge in set(ridges)}
    curvature = np.append(np.zeros(first), np.ones(terms.d - first) * restriction.scales**2)

    def pieces(pull: np.ndarray) -> Iterator[tuple[Reduced, np.ndarray, np.ndarray]]:
        for ridge, x, each in zip(ridges, solution.X.T, pull.T):
            yield factors[ridge], x, ridge * curvature * x - each

    point = sums.X.copy()
    for i, (reduced, x, g) in enumerate(pieces(sums.shifted_gradient(terms.shift[: terms.d]))):
        step = optimality.newton_step(reduced, region, x, g)
        if region.keeps_face(x[first:], (x + step)[first:]):
            point[:, i] += terms.directions_to_user(step)
    pull, slips = move_to(solution, sums, point, [factors[ridge] for ridge in ridges])
    errors = []
    for slip, (reduced, x, g) in zip(slips, pieces(pull)):
        ridge_part = np.abs(ridges.max() * curvature * x)[reduced.kept]
        slip += 4 * UNIT * np.linalg.norm(ridge_part @ np.abs(reduced.inverse)) + 1e-300
        steps = None, optimality.newton_step(reduced, region, x, g)
        found = (optimality.distance(reduced, region, x, g, step) for step in steps)
        errors.append(min((stretch(reduced) * (a + slip)) ** 2 + 2 * slack for a, slack in found))
    solution.error = np.sqrt(errors)
    solution.iterations += 1
    _add_penalty(solution, restriction)


def solve_restricted(
    data: Passes, settings: Settings, restrictions: Sequence[Restriction], first: Factor
) -> list[Solution]:
    """From the `first` factor, refined as for a plain fit until every gap is small enough."""
    tolerance = USABLE if settings.eps else GRAM_DIGITS

    def attempt(reduced: Reduced) -> list[Solution] | None:
        is_final = factoring.is_as_good_as_qr(reduced)
        is_last = is_final or not settings.allows_pass(data)
        if not is_last and (settings.eps == 0 or not reduced.distortion <= tolerance):
            return None
        scaled = [with_scales(data.census.weight, reduced, each) for each in restrictions]
        solutions = [_solve_one(data, reduced, each, settings) for each in scaled]
        for solution in solutions:
            solution.stop = _stop(solution, settings.eps, data.census.n_rows, is_final)
        if not is_last and any(solution.stop is not Stop.REACHED for solution in solutions):
            return None
        _refine_all(data, list(zip(solutions, scaled)), settings)
        return solutions

    return factoring.improve_until(data, first, attempt)


def _refine_all(data: Passes, fits: list[tuple[Solution, Restriction]], settings: Settings) -> None:
    """A pass or two for the fits that rounding leaves short."""
    for _ in range(2):
        fits = [fit for fit in fits if fit[0].stop is not Stop.REACHED and fit[0].error is not None]
        if not (fits and data.can_repeat and settings.allows_pass(data)):
            return
        makers = [partial(PreciseResiduals, solution.coefficients()) for solution, _ in fits]
        found = data.fold(partial(Together, *makers), "refining")
        for (solution, restriction), sums in zip(fits, found.parts):
            _refine(solution, restriction, sums)
            solution.stop = _stop(solution, settings.eps, data.census.n_rows, True)


def _stop(solution: Solution, eps: float | None, n_rows: int, is_final: bool) -> Stop:
    if solution.residual is None or solution.error is None:
        return Stop.MAX_PASSES
    size = solution.squares()
    is_known = solution.squares_error <= (1e-5 if eps else GRAM_DIGITS) * size
    is_near = solution.gap() <= (eps or _DEFAULT_GAP)
    is_exact = solution.is_exact(n_rows)
    if eps != 0 and (is_exact | (is_near & is_known)).all():
        return Stop.REACHED
    if not is_final:
        return Stop.MAX_PASSES
    # A gap far above rounding's share means that the small solver fell short, which is no floor.
    floor = bound_rounding(solution.reduced, solution.X, np.sqrt(size))[0]
    scale = solution.reduced.working_noise(solution.X) / UNIT
    is_tight = solution.error**2 <= (100 * floor) ** 2 + 1e4 * UNIT * scale * np.sqrt(size)
    is_at_floor = is_near | (is_tight & (solution.gap() < 1e-3)) | is_exact
    return Stop.FLOOR if is_at_floor.all() else Stop.STALLED
