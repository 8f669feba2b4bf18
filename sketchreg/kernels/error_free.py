"""Sums and products together with their rounding errors, which doubles hold exactly.

Source: Dekker, Numer. Math. 18 (1971); Knuth, The Art of Computer Programming, vol. 2.
"""

import math

import numpy as np

EXTENDED_UNIT = float(np.finfo(np.longdouble).eps) / 2
HAS_EXTENDED = EXTENDED_UNIT < 1e-18  # Not on Apple silicon.

Pair = tuple[np.ndarray, np.ndarray]  # A rounded value, and what must be added to make it exact.


def two_sum(a: np.ndarray, b: np.ndarray) -> Pair:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _halves(a: np.ndarray) -> Pair:
    spread = a * (2.0**27 + 1)
    head = spread - (spread - a)
    return head, a - head


def two_product(a: np.ndarray, b: np.ndarray) -> Pair:
    product, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2


def exact_sums(M: np.ndarray) -> Pair:
    """The sum of M's rows, correctly rounded. It is quick where M is small."""
    sums, lost = np.full((2, M.shape[1]), np.nan)
    for j in np.flatnonzero(np.abs(M).max(axis=0) < 1e300):
        column = M[:, j].tolist()
        sums[j] = total = math.fsum(column)
        lost[j] = math.fsum([*column, -total])
    return sums, lost
