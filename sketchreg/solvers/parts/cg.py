"""Conjugate gradients for M x = b, with a right-hand side in each column.

Source: Hestenes and Stiefel, J. Res. Nat. Bur. Standards 49 (1952).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]


class Move(NamedTuple):
    """x gains `alpha` p, which leaves the residual r."""

    p: np.ndarray
    Mp: np.ndarray
    alpha: np.ndarray
    r: np.ndarray


def dots(U: np.ndarray, V: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", U, V)


def line_search(
    p: np.ndarray, Mp: np.ndarray, r: np.ndarray, alpha_range: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The best step along p, and the curvature p'Mp.

    Where rounding keeps p from descending they are 1 and infinity, which restarts the iteration.
    """
    curvature, slope = dots(p, Mp), dots(p, r)
    descends = (curvature > 0) & (slope > 0)
    curvature = np.where(descends, curvature, np.inf)
    return np.where(descends, np.clip(slope / curvature, *alpha_range), 1.0), curvature


def conjugate_gradients(
    multiply: Operator,
    r: np.ndarray,
    precondition: Operator = np.asarray,
    alpha_range: tuple[float, float] = (0.0, np.inf),
    most_beta: float = np.inf,
) -> Iterator[Move]:
    """The moves from a point whose residual is r, without end: the caller decides when to stop."""
    p = precondition(r)
    while True:
        Mp = multiply(p)
        alpha, curvature = line_search(p, Mp, r, alpha_range)
        r = r - alpha * Mp
        yield Move(p, Mp, alpha, r)
        z = precondition(r)
        beta = np.clip(-dots(z, Mp) / curvature, 0, most_beta)
        p = z + beta * p
