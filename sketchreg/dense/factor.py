"""Triangular factors of [A B], and what is known about their rounding errors."""

from dataclasses import dataclass

import numpy as np

from sketchreg.errors import DataError
from sketchreg.kernels import routines
from sketchreg.kernels.blas import linalg

UNIT = 2.0**-53
# A sum of m numbers can be off by m u: when one is large and the rest are equal, every addition
# rounds the same way. BLAS adds at most a few hundred products in one chain, so an entry of a
# compensated Gram matrix is off by at most this, times its two columns' norms. Seen: 249 u.
GRAM_ROUNDING = 512 * UNIT
# The backward error of a column in a step that has no long sum, such as shifting, weighting and
# solving with a triangle. Seen: up to 8.2 u.
STEP_ROUNDING = 32 * UNIT
# The same in streaming QR, whose reflections sum a tile of 2,048 rows in one chain. Seen: 920 u.
QR_ROUNDING = 1280 * UNIT


def qr_rounding(n_rows: int) -> float:
    return min(QR_ROUNDING, STEP_ROUNDING + n_rows * UNIT)


@dataclass(frozen=True, eq=False)
class Factor:
    """An upper triangular R with R'R = Z'Z + L'EL, where no entry of E exceeds `gamma`.

    `gram_map` is L, or its diagonal: the map from Z's coordinates to the unit columns whose cross
    products were summed. Apart from E, R is exact for a Z within `rounding` of the real one.
    """

    R: np.ndarray
    gamma: float = 0.0
    gram_map: np.ndarray | None = None
    rounding: float = STEP_ROUNDING

    @property
    def is_first_gram(self) -> bool:
        """Whether the columns were summed as they are, unwhitened."""
        return self.gram_map is not None and self.gram_map.ndim == 1


def column_norms(M: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", M, M))


def column_spreads(
    sums: np.ndarray, squares: np.ndarray, weight: float, is_centred: bool
) -> np.ndarray:
    """Sums of squares, about the means if `is_centred`. What rounding leaves of none is zero."""
    spreads = squares - is_centred * sums**2 / weight
    return spreads * (spreads > 1e-12 * squares)


def check_finite(M: np.ndarray) -> None:
    if not np.isfinite(column_norms(M) if M.ndim == 2 else M).all():
        raise DataError("The values are too large to square and sum. Rescale the largest columns.")


def inverse(R: np.ndarray) -> np.ndarray:
    """The column-major inverse of an upper triangle; infinite if it has a zero on its diagonal."""
    if not R.size:
        return np.zeros(R.shape, order="F")
    if not R.diagonal().all():
        return np.full(R.shape, np.inf)
    if len(R) > routines.NARROW:
        return linalg().lapack.dtrtri(R)[0]
    return solve_triangle(R, np.eye(len(R)), transposed=True).T


def solve_triangle(R: np.ndarray, B: np.ndarray, transposed: bool = False) -> np.ndarray:
    """R^-1 B or R^-T B, for an upper triangle. Elimination finds nothing to do on one."""
    if len(R) > routines.NARROW:
        return routines.substitute(R, B, transposed)
    if transposed:  # Read backwards, a lower triangle is an upper one.
        return np.ascontiguousarray(solve_triangle(R.T[::-1, ::-1], B[::-1])[::-1])
    try:
        return np.linalg.solve(R, B)
    except np.linalg.LinAlgError:  # It overflowed.
        return np.full(B.shape, np.inf)


def root_of(G: np.ndarray, overwrite: bool = False) -> np.ndarray | None:
    """The column-major Cholesky factor of the upper triangle G, if it is positive definite."""
    if len(G) > routines.NARROW:
        R, failed = linalg().get_lapack_funcs("potrf", [G])(G, overwrite_a=overwrite)
        return None if failed else R
    try:
        return np.asfortranarray(np.linalg.cholesky(G, upper=True))
    except np.linalg.LinAlgError:
        return None


def cholesky(G: np.ndarray, regularise: bool = False) -> Factor:
    """Factor the upper triangle G, which is overwritten. Zero columns stay zero.

    Where rounding has left G indefinite, or on request, the least workable multiple of its
    diagonal is added, and counted in `gamma`.
    """
    m = len(G)
    norms = np.sqrt(G.diagonal())
    check_finite(norms)
    divisors = np.where(norms > 0, norms, 1.0)
    G /= divisors
    G /= divisors[:, None]
    least = 8 * m * UNIT
    shift = least if regularise else 0.0
    while True:
        np.fill_diagonal(G, 1.0 + shift)
        if (R := root_of(G)) is not None:
            break
        shift = max(10 * shift, least)
    R *= norms
    return Factor(R, GRAM_ROUNDING + shift, norms)


def cholesky_with_gaps(G: np.ndarray, least_pivots: np.ndarray) -> np.ndarray:
    """The factor of G, with a row of zeros for each column that the earlier ones explain."""
    R = np.triu(G)
    for j, least in enumerate(least_pivots):
        R[j, j:] -= R[:j, j] @ R[:j, j:]
        R[j, j:] *= R[j, j] ** -0.5 if R[j, j] > least else 0.0
    return R


def whitening(first: Factor) -> np.ndarray:
    """An invertible triangle, near `first`, whose inverse makes the columns nearly orthonormal.

    A little of the diagonal is added, so that directions which `first` cannot resolve are not
    magnified past what a second Gram matrix can.
    """
    G = np.zeros(first.R.shape, order="F")
    routines.add_gram(G, first.R)
    R = cholesky(G, regularise=True).R
    zero = np.flatnonzero(R.diagonal() == 0)
    R[zero, zero] = 1.0
    return R


def refined(R1: np.ndarray, G2: np.ndarray) -> Factor:
    """The factor of Z, from the Gram matrix G2 of Z R1^-1 (shifted CholeskyQR2)."""
    second = cholesky(G2)
    assert second.gram_map is not None
    R = routines.multiply_triangle(second.R, R1)
    R1 *= second.gram_map[:, None]
    return Factor(R, second.gamma, R1)
