"""Constrained and penalised least squares, from the triangular factor and at no extra pass.

Since ||A x - b||^2 = ||R x - c||^2 + rho^2, the small problem has the same solution.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sketchreg import kernels
from sketchreg.blas import linalg
from sketchreg.dense import regions
from sketchreg.dense.factor import UNIT, column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.dense.regions import Lasso, Region
from sketchreg.dense.ridge import best_ridges
from sketchreg.passes import Passes
from sketchreg.solvers import factoring
from sketchreg.solvers.direct import USABLE, bound_rounding
from sketchreg.solvers.inference import residual_freedom
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.solution import DIGITS, Solution, Stop
from sketchreg.text import MIB

_DEFAULT_GAP = 1e-10
AUTO = math.inf  # As a ridge weight, it asks for the best one.


@dataclass(frozen=True, eq=False)
class Restriction:
    """One fit's constraint and penalties. The region holds the l1 penalty, if there is one."""

    region: Region
    ridge: float | None = None
    lasso: float | None = None
    standardize: bool = False

    @property
    def is_penalised(self) -> bool:
        return self.ridge is not None or self.lasso is not None


def set_solver_aside(data: Passes) -> None:
    """Memory for scipy.optimize, and for its copies of a matrix of twice the columns."""
    linalg()
    data.set_aside(25 * MIB + 8 * factoring.square_bytes(data))


def _with_ridge(reduced: Reduced, ridge: float | None, scales: np.ndarray | float = 1.0) -> Reduced:
    """The factor of A stacked on sqrt(ridge) I, which spares the intercept."""
    if not ridge:
        return reduced
    terms, R = reduced.terms, reduced.factor.R.copy("F")
    extra, slopes = np.zeros(R.shape, order="F"), np.arange(terms.intercept, terms.d)
    extra[slopes, slopes] = math.sqrt(ridge) * scales
    kernels.fold_rows(R, extra, triangular=True)
    return Reduced(dataclasses.replace(reduced.factor, R=R), terms)


def _solve_small(reduced: Reduced, region: Region) -> np.ndarray:
    if type(region) is Region and reduced.rank == reduced.terms.d:
        return reduced.solve()
    M = reduced.wide()
    return np.column_stack(
        [regions.minimise(region, M, c, reduced.terms.intercept) for c in reduced.C.T]
    )


def restrict(free: Solution, restriction: Restriction) -> Solution:
    """The restricted solution of an approximate method, from its factor and its free solution."""
    reduced, d = free.reduced, len(free.X)
    R = reduced.factor.R.copy("F")
    R[:d, d:] = R[:d, :d] @ free.X  # The free solution may be more accurate than its factor.
    aimed = Reduced(dataclasses.replace(reduced.factor, R=R), reduced.terms)
    X = _solve_small(_with_ridge(aimed, restriction.ridge), restriction.region)
    return dataclasses.replace(free, X=X, is_restricted=True)


def _solve_one(
    data: Passes, method: str, plain: Reduced, restriction: Restriction, settings: Settings
) -> Solution:
    """Works out the penalty's scales, and any ridge weight that is left to us."""
    terms, first, scales = plain.terms, int(plain.terms.intercept), np.ones(1)
    if restriction.standardize:
        deviations = column_norms(plain.factor.R[first:, first : terms.d]) / math.sqrt(
            data.census.weight
        )
        scales = np.where(
            np.isin(np.arange(first, terms.d), plain.kept)
            | (deviations > 1e-13 * plain.rank_scales[first:]),
            deviations,
            1.0,
        )
    if isinstance(restriction.region, Lasso):
        region = dataclasses.replace(restriction.region, scales=scales)
        restriction = dataclasses.replace(restriction, region=region)
    if restriction.ridge != AUTO:
        return _certified(method, plain, restriction, scales)
    M, spare = plain.wide()[first:, first:] / scales, residual_freedom(data, first, settings)
    ridges = best_ridges(M, plain.C[first:], plain.rho, spare)
    joined, *others = (
        _certified(method, plain, dataclasses.replace(restriction, ridge=ridge), scales)
        for ridge in np.unique(ridges)
    )
    for other, ridge in zip(others, np.unique(ridges)[1:]):
        for name in ("X", "residual", "error", "residual_doubt", "penalty"):
            if isinstance(values := getattr(joined, name), np.ndarray):
                values[..., ridges == ridge] = getattr(other, name)[..., ridges == ridge]
    joined.ridges = ridges
    return joined


def _certified(
    method: str, plain: Reduced, restriction: Restriction, scales: np.ndarray
) -> Solution:
    """For any y, the objective at x is within ||R^-T (g - y)||^2 / 2 + y's slack of the best."""
    reduced, region = _with_ridge(plain, restriction.ridge, scales), restriction.region
    X, first = _solve_small(reduced, region), int(plain.terms.intercept)
    solution = Solution(method, plain, X, is_restricted=True, gap_kind="certified")
    if plain.distortion > USABLE:
        return solution
    M, d = reduced.wide(), len(X)
    misfit = M @ X - reduced.C
    gradients, slacks = M.T @ misfit, np.zeros(X.shape[1])
    for i, x in enumerate(X[first:].T):
        y, slack = region.multipliers(x, gradients[first:, i], reduced.norms[first:d])
        gradients[first:, i] -= y
        slacks[i] = slack + 4 * UNIT * np.abs(y) @ np.abs(x)
    # R says nothing of directions that A ignores. There, allow a move the size of the solution.
    if len(reduced.dropped):
        size, norms = reduced.working_noise(X) / (2 * UNIT), reduced.norms[reduced.dropped, None]
        reach = np.abs(X[reduced.dropped]) + size / np.where(norms > 0, norms, np.inf)
        slacks += (np.abs(reduced.null_space().T @ gradients) * reach).sum(axis=0)
    lengths = np.hypot(np.linalg.norm(misfit, axis=0), reduced.rho)
    rounding, solution.residual_doubt = bound_rounding(reduced, X, lengths)
    unexplained = np.linalg.norm(reduced.whiten(gradients), axis=0)
    solution.error = np.sqrt((1.06 * unexplained + rounding) ** 2 + 2 * slacks)
    solution.residual = np.hypot(np.linalg.norm(plain.wide() @ X - plain.C, axis=0), plain.rho)
    if restriction.is_penalised:
        ridge = (restriction.ridge or 0) * ((X[first:] * scales[:, None]) ** 2).sum(axis=0) / 2
        solution.penalty = ridge + np.array([region.penalty(x) for x in X[first:].T])
    return solution


def solve_restricted(
    data: Passes, method: str, restrictions: Sequence[Restriction], settings: Settings
) -> list[Solution]:
    """`gram` or `qr`, refined as for a plain fit until every gap is small enough."""
    factoring.reserve_factor(data)
    factor = factoring.qr_factor(data) if method == "qr" else factoring.gram_factor(data)
    n_rows = data.census.n_rows
    while True:
        reduced = factoring.reduce(data, factor)
        is_final = factoring.is_as_good_as_qr(reduced)
        is_last = is_final or not settings.allows_pass(data)
        tolerance = USABLE if settings.eps else DIGITS if settings.eps is None else -1.0
        if reduced.distortion <= tolerance or is_last:
            solutions = [_solve_one(data, method, reduced, each, settings) for each in restrictions]
            for solution in solutions:
                solution.stop = _stop(solution, settings.eps, n_rows, is_final)
            if is_last or all(solution.stop is Stop.REACHED for solution in solutions):
                return solutions
            del solutions, solution
        del reduced
        factor = factoring.better_factor(data, factor)


def _stop(solution: Solution, eps: float | None, n_rows: int, is_final: bool) -> Stop:
    if solution.residual is None or solution.error is None:
        return Stop.MAX_PASSES
    size = solution.squares()
    is_known = solution.residual_doubt <= (1e-5 if eps else DIGITS) * size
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
    return (
        Stop.FLOOR
        if (is_near | (is_tight & (solution.gap() < 1e-3)) | is_exact).all()
        else Stop.STALLED
    )
