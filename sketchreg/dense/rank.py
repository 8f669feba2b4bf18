"""Finding the columns that depend on earlier ones."""

import math

import numpy as np

# A combination of columns counts as zero if its length is below this share of its parts' lengths.
# Exact dependence measures under 1e-15, and NIST's Filip problem, of full rank, 2e-10.
NULL_TOLERANCE = 1e-13


def dependent_columns(R: np.ndarray) -> list[int]:
    """The columns of an upper triangle that depend on those kept before them. R is overwritten.

    A small pivot alone would not tell, since rounding is in proportion to the combination that
    comes nearest to the column. That combination over the pivot is a column of the inverse.
    """
    d, rank, found = R.shape[1], 0, []
    inverse = np.zeros((d, d))  # Of the kept columns, transposed.
    for j in range(d):
        below = R[rank : j + 1, j].copy()
        pivot = math.copysign(float(np.linalg.norm(below)), -below[0])
        nearest = R[:rank, j] @ inverse[:rank, :rank]
        if abs(pivot) <= NULL_TOLERANCE * math.sqrt(1 + nearest @ nearest):
            found.append(j)
            continue
        if len(below) == 1:
            pivot = below[0]
        else:  # Reflect it onto the diagonal, which the dropped columns have left.
            below[0] -= pivot
            below /= np.linalg.norm(below)
            rest = R[rank : j + 1, j + 1 :]
            rest -= np.outer(2 * below, below @ rest)
        inverse[rank, :rank], inverse[rank, rank] = -nearest / pivot, 1 / pivot
        rank += 1
    return found
