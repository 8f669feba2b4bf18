"""Least squares from an exact factor: `gram` and `qr`."""

from functools import partial

import numpy as np

from sketchreg.accumulators.residuals import Residuals
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import UNIT, column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.refinement import refine, stretch
from sketchreg.solvers.squares.solution import GRADIENT_ROUNDING, GRAM_DIGITS, Solution

USABLE = 0.1  # Beyond this distortion, first-order error bounds no longer hold.
_SE_TOLERANCE = 1e-5  # When eps is given, standard errors still get the digits that are printed.


def solve_qr(data: Passes, settings: Settings) -> Solution:
    """One pass of Householder QR on [A B], merged up a tree.

    Cost: one pass, 2 n d^2 operations, memory for a few d-by-d triangles.
    Source: Demmel, Grigori, Hoemmen and Langou, SIAM J. Sci. Comput. 34 (2012).
    """
    factoring.reserve_factor(data)
    solution = from_factor(factoring.reduce(data, factoring.qr_factor(data)))
    solution.announce(data)
    solution.stop = Stop.FLOOR
    return refine(data, solution, settings)


def solve_gram(data: Passes, settings: Settings) -> Solution:
    """The normal equations with a bound on their rounding, refined only as the bound asks.

    If the first factor is good but the solution is not, a cheap pass corrects it from the true
    residual. If the factor is poor, a second Gram matrix of the whitened columns mends it.
    Cost: one pass of n d^2 operations, usually; memory for a few d-by-d matrices.
    Source: shifted CholeskyQR, Fukaya et al., SIAM J. Sci. Comput. 42 (2020).
    """
    tolerance, iterations = _SE_TOLERANCE if settings.eps else GRAM_DIGITS, 0
    if settings.se == "none":
        tolerance = USABLE

    def attempt(reduced: Reduced) -> Solution | None:
        nonlocal iterations
        solution = from_factor(reduced)
        solution.announce(data)
        solution.iterations = iterations
        if factoring.is_as_good_as_qr(reduced):
            solution.stop = Stop.FLOOR
            return refine(data, solution, settings)
        if reduced.distortion <= tolerance and settings.eps != 0:
            solution = _polish(data, solution, settings)
            if solution.stop is not Stop.STALLED:
                return refine(data, solution, settings)
        if not settings.allows_pass(data):
            solution.stop = Stop.MAX_PASSES
            solution.has_covariance = reduced.distortion <= _SE_TOLERANCE
            return solution
        iterations = solution.iterations + 1
        return None

    factoring.reserve_factor(data)
    return factoring.improve_until(data, factoring.gram_factor(data, settings.max_passes), attempt)


def from_factor(reduced: Reduced) -> Solution:
    """Solve the triangle, and bound the error by first-order perturbation theory."""
    X = reduced.solve()
    solution = Solution(reduced, X, reduced.rho, gap_kind="certified", has_covariance=True)
    if reduced.distortion > USABLE:
        solution.residual, solution.error = None, None
        return solution
    solution.error, solution.squares_error = bound_rounding(reduced, X, reduced.rho)
    return solution


def bound_rounding(
    reduced: Reduced, X: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far the factor's rounding can put R^-T A'(b - A x), and the squared residual, off."""
    scale = reduced.working_noise(X) / (2 * UNIT)
    error = reduced.factor.rounding * (reduced.condition * residual + scale)
    size = np.zeros(len(scale))
    gram_map, gamma = reduced.factor.gram_map, reduced.factor.gamma
    if gram_map is not None:
        Z = np.vstack([X, -np.eye(X.shape[1])])
        size = column_norms(gram_map[:, None] * Z if gram_map.ndim == 1 else gram_map @ Z)
    error += gamma * reduced.gram_condition * size
    return stretch(reduced) * (error + 1e-300), gamma * size**2


def _polish(data: Passes, solution: Solution, settings: Settings) -> Solution:
    """Step x += R^-1 R^-T A'(b - A x), which shrinks the error by R's distortion each pass."""
    reduced, n_rows = solution.reduced, data.census.n_rows
    shrink = 1.25 * reduced.whole_distortion
    for _ in range(5):
        assert solution.residual is not None
        sure = solution.squares_error <= _SE_TOLERANCE * solution.residual**2
        sure |= solution.is_exact(n_rows)
        if (solution.meets(settings.eps, n_rows, GRAM_DIGITS) & sure).all():
            return solution
        if not settings.allows_pass(data):
            break
        sums = data.fold(partial(Residuals, solution.X), "residuals")
        h = reduced.whiten(sums.gradient)
        step = column_norms(h)
        solution.X = solution.X + reduced.lift(h)
        solution.residual = np.sqrt(np.maximum(sums.squares - step**2, 0))
        solution.squares_error = (shrink + 8 * UNIT) * step**2
        floor = GRADIENT_ROUNDING * reduced.condition * np.sqrt(sums.squares)
        floor += reduced.working_noise(solution.X)
        solution.error = shrink * step + floor
        solution.iterations += 1
        solution.announce(data)
        if (np.sqrt(solution.squares_error) <= floor).all():
            solution.stop = Stop.FLOOR
            return solution
    solution.stop = Stop.STALLED
    return solution
