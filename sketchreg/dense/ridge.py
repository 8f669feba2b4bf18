"""Choosing a ridge weight by generalised cross-validation (Golub, Heath and Wahba, 1979)."""

import numpy as np

from sketchreg.kernels.blas import linalg


def best_ridges(M: np.ndarray, C: np.ndarray, rho: np.ndarray, spare_rows: float) -> np.ndarray:
    """For each column of C, the weight that minimises residual^2 / (rows - fitted freedom)^2.

    The squared residual is ||M x - c||^2 + rho^2, and `spare_rows` are the rows less the terms
    that are not penalised. The weights come from a grid of eight a decade, so targets share them.
    """
    if not M.any():
        return np.ones(C.shape[1])
    U, values, _ = linalg().svd(M, full_matrices=False)
    squares, signal = values**2, (U.T @ C) ** 2
    low, high = np.log10([max(squares[-1] / 1e4, squares[0] / 1e24), squares[0] * 1e4])
    grid = 10 ** (np.arange(np.floor(8 * low), np.ceil(8 * high)) / 8)
    shrunk = grid[:, None] / (squares + grid[:, None])
    freedom = spare_rows - len(values) + shrunk.sum(axis=1)
    scores = (shrunk**2 @ signal + rho**2) / np.maximum(freedom, 1e-100)[:, None] ** 2
    return grid[scores.argmin(axis=0)]
