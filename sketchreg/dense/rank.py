"""Finding the columns that depend on earlier ones."""

import numpy as np

from sketchreg.blas import linalg

# A singular value of the unit-scaled columns counts as zero below this share of the largest.
# Exact dependence measures under 1e-15, and NIST's Filip problem, of full rank, 2e-10.
NULL_TOLERANCE = 1e-13


def dependent_columns(M: np.ndarray) -> list[int]:
    """Columns whose removal leaves M, which is overwritten, of full rank. Its norms are up to 1.

    The latest possible columns are chosen. A small pivot alone would not do: it does not reveal
    rank, and a null pivot spoils those after it.
    """
    _, values, Vt = linalg().svd(M, full_matrices=False, overwrite_a=True, check_finite=False)
    is_null = values <= NULL_TOLERANCE * values[0]
    if not is_null.any():
        return []
    V, d = Vt[is_null].T, M.shape[1]
    # Entries of the null vectors below this are noise. The cap ensures that enough rows pass.
    noise = 100 * values[is_null][0] / values[~is_null][-1]
    threshold = min(max(1e-8, noise), 0.1 / np.sqrt(d))
    found: list[int] = []
    basis = np.zeros((V.shape[1], V.shape[1]))
    for j in reversed(range(d)):
        row, Q = V[j], basis[: len(found)]
        for _ in range(2):
            row = row - (Q @ row) @ Q
        if (norm := np.linalg.norm(row)) > threshold:
            basis[len(found)] = row / norm
            found.append(j)
            if len(found) == len(basis):
                break
    return found
