"""In-place BLAS, LAPACK and sparse kernels that let other threads run.

Narrow matrices go through numpy, which is as quick there and spares importing scipy. scipy's
Python wrappers hold the interpreter lock, so for wide ones we call the same routines through the
addresses that `scipy.linalg.cython_blas` publishes. Each such route is checked when it is first
loaded, and falls back on scipy's public interface.
"""

import ctypes
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sketchreg.kernels.blas import has_small_kernels, linalg

NARROW = 160  # Columns.
SPARSE_CODE_BYTES = 16 << 20  # What importing scipy's sparse matrices takes.
_TILE_ROWS = 1024
_SMALL_ROWS, _PANEL = 256, 24  # With `NARROW` columns, these still make a small product.


def prepare(width: int) -> None:
    """Load what matrices of this width need, before any thread does."""
    if width > NARROW:
        linalg()


@functools.cache
def _routine(name: str) -> Callable[..., None] | None:
    try:
        table = linalg().cython_lapack.__pyx_capi__ | linalg().cython_blas.__pyx_capi__
        api, capsule = ctypes.pythonapi, table[name]
        get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
        prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
        get_address = prototype(("PyCapsule_GetPointer", api))
        signature = get_name(capsule)
    except (AttributeError, KeyError, ValueError):
        return None
    if b"int *" not in signature or b"64" in signature:  # We pass 32-bit integers.
        return None
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))
    return prototype(get_address(capsule, signature))


def _call(name: str, *arguments: Any) -> bool:
    """Call a Fortran routine, every argument by reference. False if it cannot be reached."""
    routine = _routine(name)
    if routine is None:
        return False
    references: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            references.append(value.ctypes.data)
        elif isinstance(value, bytes):
            references.append(value)
        else:
            scalar = ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int(value)
            references.append(ctypes.byref(scalar))
    routine(*references)
    return True


def _layout(Z: np.ndarray) -> tuple[bool, int]:
    """Whether Z is column-major, and its leading dimension. Z is rows of a contiguous matrix."""
    assert Z.dtype == np.float64
    if Z.flags.c_contiguous:
        return False, Z.shape[1]
    assert Z.strides[0] == 8
    return True, Z.strides[1] // 8


def add_gram(G: np.ndarray, Z: np.ndarray, overwrite: bool = False) -> None:
    """Add Z'Z to the upper triangle of the column-major G, or with `overwrite` put it there.

    What becomes of the lower triangle is not defined.
    """
    n, m = Z.shape
    if m <= NARROW:
        if overwrite:
            _narrow_gram(Z, G)
        else:
            G += _narrow_gram(Z, np.zeros((m, m), order="F"))
        return
    column_major, lead = _layout(Z)
    beta = 0.0 if overwrite else 1.0
    transpose, step = b"T" if column_major else b"N", max(m, G.strides[1] // 8)
    if not _call("dsyrk", b"U", transpose, m, n, 1.0, Z, lead, beta, G, step):
        G[:] = linalg().blas.dsyrk(1.0, Z.T, beta=beta, c=G)


def _narrow_gram(Z: np.ndarray, G: np.ndarray) -> np.ndarray:
    """Put Z'Z in the upper triangle of G."""
    n, m = Z.shape
    n_tiled = n - n % _SMALL_ROWS
    if m < 32 or n_tiled < 4 * _SMALL_ROWS or Z.strides[1] != 8 or not has_small_kernels():
        return np.matmul(Z.T, Z, out=G.T).T
    np.matmul(Z[n_tiled:].T, Z[n_tiled:], out=G.T)
    tiles = Z[:n_tiled].reshape(-1, _SMALL_ROWS, m)
    for j in range(0, m, _PANEL):
        panels = tiles[:, :, j : j + _PANEL].transpose(0, 2, 1)
        G[j : j + _PANEL, j:] += (panels @ tiles[:, :, j:]).sum(axis=0)
    return G


def multiply_triangle(Z: np.ndarray, U: np.ndarray) -> np.ndarray:
    """Overwrite Z with Z U, for a column-major upper triangular U."""
    assert U.flags.f_contiguous
    n, m = Z.shape
    if m <= NARROW:
        half = 8 * math.ceil(m / 16) if m > 64 else 0
        for tile in (Z[start : start + _TILE_ROWS] for start in range(0, n, _TILE_ROWS)):
            tile[:, half:] = tile @ U[:, half:]
            tile[:, :half] = tile[:, :half] @ U[:half, :half]
        return Z
    column_major, lead = _layout(Z)
    side, transpose, shape = (b"R", b"N", (n, m)) if column_major else (b"L", b"T", (m, n))
    if n and not _call("dtrmm", side, b"U", transpose, b"N", *shape, 1.0, U, m, Z, lead):
        Z[:] = linalg().blas.dtrmm(1.0, U, Z, side=1)
    return Z


def triangle_product(Z: np.ndarray, U: np.ndarray, out: np.ndarray) -> None:
    """Put Z U in `out`, for an upper triangular U. All three have one precision."""
    n, m = Z.shape
    rows, step = _SMALL_ROWS // 2, max(32, m // 4)
    n_tiled = n - n % rows if m <= NARROW and Z.flags.c_contiguous else 0
    cuts = [0, *range(step + m % step, m, step), m]  # The first panel takes the odd columns.
    tiles, products = (each[:n_tiled].reshape(-1, rows, m) for each in (Z, out))
    for low, high in itertools.pairwise(cuts):
        np.matmul(tiles[..., :high], U[:high, low:high], out=products[..., low:high])
        np.matmul(Z[n_tiled:, :high], U[:high, low:high], out=out[n_tiled:, low:high])


def divide_triangle(Z: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Overwrite Z with Z R^-1, for a column-major upper triangular R.

    Substitution gives the exact result for a Z that is off by rounding. Multiplying by the
    inverse would not: its errors are larger by the condition number.
    """
    assert R.flags.f_contiguous
    (n, m), (column_major, lead) = Z.shape, _layout(Z)
    side, transpose, shape = (b"R", b"N", (n, m)) if column_major else (b"L", b"T", (m, n))
    if n and not _call("dtrsm", side, b"U", transpose, b"N", *shape, 1.0, R, m, Z, lead):
        Z[:] = linalg().blas.dtrsm(1.0, R, Z, side=1)
    return Z


def substitute(R: np.ndarray, B: np.ndarray, transposed: bool) -> np.ndarray:
    """R^-1 B or R^-T B, for an upper triangle. A corner of a column-major matrix is not copied."""
    X, m, transpose = np.array(B, np.float64, order="F"), len(R), b"T" if transposed else b"N"
    is_direct = R.dtype == np.float64 and R.strides[0] == 8 <= R.strides[1] and R.diagonal().all()
    sizes = m, X.size // m, R, R.strides[1] // 8, X, m
    if is_direct and _call("dtrtrs", b"U", transpose, b"N", *sizes, 0):
        return X
    return linalg().solve_triangular(R, X, int(transposed), overwrite_b=True, check_finite=False)


def fold_rows(R: np.ndarray, Z: np.ndarray, triangular: bool = False) -> None:
    """Overwrite the column-major R with the triangular factor of R stacked on Z. Destroys Z."""
    n, m = Z.shape
    if not m:
        return
    if not (Z.flags.f_contiguous or Z.strides[0] == 8 < Z.strides[1]):
        Z = np.asfortranarray(Z)
    lead = n if Z.flags.f_contiguous else Z.strides[1] // 8
    # The panel widths that measured fastest at 20, 100, 500 and 2,000 columns.
    panel = min(m, 4 if m < 50 else 16 if m < 300 else 32 if m < 1000 else 64)
    tail = m if triangular else 0
    T, work = np.empty(panel * m), np.empty(panel * m)
    if not _call("dtpqrt", n, m, tail, panel, R, m, Z, lead, T, panel, work, 0):
        R[:] = linalg().lapack.dtpqrt(tail, panel, R, Z)[0]


@functools.cache
def _scatter_routine() -> Callable[..., None] | None:
    """scipy's private Y += S X, if it still does that. The public product allocates a whole Y."""
    try:
        from scipy.sparse._sparsetools import csc_matvec, csc_matvecs

        def scatter(n_rows: int, n_columns: int, width: int, *arrays: np.ndarray) -> None:
            if width == 1:  # Up to four times as quick.
                csc_matvec(n_rows, n_columns, *arrays)
            else:
                csc_matvecs(n_rows, n_columns, width, *arrays)

        starts, buckets = np.array([0, 1], np.int32), np.array([1], np.int32)
        for dtype in (np.float64, np.float32):
            Y, factors, Z = np.ones(4, dtype), np.array([2], dtype), np.array([3, 4], dtype)
            scatter(2, 1, 2, starts, buckets, factors, Z, Y)
            scatter(2, 1, 1, starts, buckets, factors, Z[:1], Y[:2])
            if Y.tolist() != [1, 7, 7, 9]:
                return None
    except (ImportError, TypeError, ValueError):
        return None
    return scatter


def scatter_rows(Y: np.ndarray, buckets: np.ndarray, factors: np.ndarray, Z: np.ndarray) -> None:
    """For every i and j, add factors[i, j] Z[i] to row buckets[i, j] of the row-major Y."""
    n, per_row = buckets.shape
    routine = _scatter_routine()
    if routine is None:
        for j in range(per_row):
            np.add.at(Y, buckets[:, j], factors[:, j, None] * Z)
        return
    starts = np.arange(0, (n + 1) * per_row, per_row, dtype=np.int32)
    indices = buckets.astype(np.int32, copy=False).ravel()
    routine(len(Y), n, Y.shape[1], starts, indices, factors.ravel(), Z.ravel(), Y.reshape(-1))


def add_transposed_product(Y: np.ndarray, C: Any, Z: np.ndarray) -> None:
    """Add C'Z to the row-major Y, for a sparse C that is stored by rows."""
    if routine := _scatter_routine():
        routine(len(Y), len(Z), Y.shape[1], C.indptr, C.indices, C.data, Z.ravel(), Y.reshape(-1))
    else:
        Y += C.T @ Z


def short_sums(B: np.ndarray, Z: np.ndarray, step: int) -> np.ndarray:
    """B'Z, summed `step` rows at a time. In one long sum, equal values' errors would pile up."""
    n_steps = len(Z) // step
    if len(Z) <= step:
        return np.dot(B.T, Z)
    n = n_steps * step
    heads = B[:n].reshape(n_steps, step, B.shape[1]).transpose(0, 2, 1)
    tiles = np.matmul(heads, Z[:n].reshape(n_steps, step, Z.shape[1]))
    if n_steps > 32:  # The tiles, too, are summed in short chains.
        tiles = np.add.reduceat(tiles, np.arange(0, n_steps, 16))
    return tiles.sum(axis=0) + np.dot(B[n:].T, Z[n:])


def symmetric(upper: np.ndarray) -> np.ndarray:
    """The whole matrix, from its upper triangle."""
    return np.triu(upper) + np.triu(upper, 1).T


def squared_row_norms(Z: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", Z, Z)


def weighted_medians(M: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each column. It is always one of the column's values."""
    order = np.argsort(M, axis=0)
    below = np.cumsum(weights[order], axis=0)
    columns = np.arange(M.shape[1])
    return M[order[np.argmax(below > below[-1] / 2, axis=0), columns], columns]
