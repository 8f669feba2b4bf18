"""Factors a sketch that was summed in single precision, where that does no harm."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sketchreg.core.block import tile_rows
from sketchreg.core.slices import slices
from sketchreg.core.terms import Terms
from sketchreg.dense.factor import Factor, column_norms, root_of
from sketchreg.dense.reduced import Reduced
from sketchreg.kernels import routines
from sketchreg.kernels.blas import linalg

SINGLE_UNIT = 2.0**-24
_PROBES = 32
_MOST_INVERTED = 1500  # Columns. With more, the inverse costs a good part of a pass.
Pieces = Sequence[np.ndarray]  # A sketch's rows, row-major.


def solve_single(
    sketch: Pieces, terms: Terms, additions: float, tolerance: float
) -> tuple[Reduced, np.ndarray] | None:
    """The sketch's factor and solution, or None if rounding may have spoilt either.

    `additions` rows were summed into each of its rows. Rounding may change a squared length by
    the share `tolerance`. The factor's `rho` is too large, and is not to be used.
    """
    noise = 4 * SINGLE_UNIT * math.sqrt(1 + additions)  # Random signs make errors a random walk.
    with np.errstate(all="ignore"):
        for G in _cross_products(sketch):
            reduced = _reduce(G, terms)
            if reduced is None:
                continue
            if not noise * reduced.condition <= tolerance / 4:
                return None
            if _is_orthonormal(reduced, sketch, tolerance / 2):
                X, residual = _corrected(reduced, sketch)
                scale = column_norms(reduced.norms[:, None] * _with_targets(X))
                # A start whose error exceeds the residual would take many passes to refine.
                return (reduced, X) if (10 * noise * scale <= residual).all() else None
    return None


def _cross_products(sketch: Pieces) -> Iterator[np.ndarray]:
    """In single precision, which takes half the time, and then in double."""
    width = sketch[0].shape[1]
    G: np.ndarray = np.zeros((width, width), np.float32, order="F")
    for piece in sketch:
        if width <= routines.NARROW:
            G += piece.T @ piece
        else:
            G = linalg().blas.ssyrk(1.0, piece.T, beta=1.0, c=G, overwrite_c=True)
    yield G
    G, step = np.zeros((width, width), order="F"), 2 * tile_rows(width)
    for piece in sketch:
        for part in slices(len(piece), step):
            routines.add_gram(G, piece[part].astype(np.float64))
    yield G


def _reduce(G: np.ndarray, terms: Terms) -> Reduced | None:
    """None unless the columns are independent, or zero, and clear of overflow and underflow."""
    norms = np.sqrt(G.diagonal())
    if not (((norms > 1e-12) & (norms < 1e38)) | (norms == 0)).all() or not norms[terms.d :].all():
        return None
    divisors = np.where(norms > 0, norms, 1.0)
    G /= divisors
    G /= divisors[:, None]
    # A small residual must not make the matrix indefinite.
    np.fill_diagonal(G, np.where(np.arange(len(G)) < terms.d, 1.0, 1.001))
    if (R := root_of(G, overwrite=True)) is None:
        return None
    R *= norms
    reduced = Reduced(Factor(R.astype(np.float64, copy=False)), terms, len(R) > _MOST_INVERTED)
    return reduced if reduced.rank == np.count_nonzero(norms[: terms.d]) > 0 else None


def _gradient(reduced: Reduced, sketch: Pieces, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For r = sketch V: R^-T (S A)' r, and r."""
    single, gradient, residuals = V.astype(np.float32), np.zeros(V.shape), []
    for piece in sketch:
        residuals.append(r := piece @ single)
        gradient += (r.T @ piece).T
    return reduced.whiten(gradient[: reduced.terms.d]), np.vstack(residuals)


def _is_orthonormal(reduced: Reduced, sketch: Pieces, tolerance: float) -> bool:
    """Whether S A R^-1 is orthonormal to within `tolerance`, by power iteration on the defect.

    A worse direction survives every step, so it is missed only if the random start has under
    1e-6 of it.
    """
    v = np.random.default_rng(0).standard_normal((reduced.rank, 1))
    V, growth = np.zeros((reduced.terms.width, 1)), 1.0
    length = float(np.linalg.norm(v))
    for _ in range(12):
        v /= length
        V[: reduced.terms.d] = reduced.lift(v)
        v -= _gradient(reduced, sketch, V)[0]
        length = float(np.linalg.norm(v))
        growth *= length / tolerance
        if not 1e-6 / math.sqrt(reduced.rank) < growth < 1:
            break
    return growth <= 1e-6 / math.sqrt(reduced.rank)


def _with_targets(X: np.ndarray) -> np.ndarray:
    return np.vstack([-X, np.eye(X.shape[1])])


def _corrected(reduced: Reduced, sketch: Pieces) -> tuple[np.ndarray, np.ndarray]:
    """The solution, corrected until it is well within the residual, and that residual's length."""
    X = reduced.solve()
    for _ in range(6):
        h, r = _gradient(reduced, sketch, _with_targets(X))
        X += reduced.lift(h)
        residual = column_norms(r.astype(np.float64))
        if (column_norms(h) <= 0.1 * residual).all():
            break
    return X, residual


def rough_leverages(reduced: Reduced, sketch: Pieces) -> np.ndarray:
    """Of the sketch's own rows, each to about a quarter."""
    probes = np.random.default_rng(0).standard_normal((reduced.rank, _PROBES))
    V = np.zeros((reduced.terms.width, _PROBES), np.float32)
    V[: reduced.terms.d] = reduced.lift(probes) / math.sqrt(_PROBES)
    return np.concatenate([routines.squared_row_norms(piece @ V) for piece in sketch])
