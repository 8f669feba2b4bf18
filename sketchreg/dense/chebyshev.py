"""Minimax regression on a matrix in memory, by an interior-point method."""

import numpy as np

from sketchreg.dense.interior import NewtonSystem, max_step

_MOST_STEPS = 100
_NULL_VALUE = 1e-13  # A direction that these rows hardly see is left as it is.


def chebyshev(U: np.ndarray, r: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """Minimise the largest |r - U x|. Gives x, and a lower bound for every x that is no longer
    than `radius` times the largest residuals.

    Of several optima it finds a central one, which does best on rows that it was not shown.
    Source: Mehrotra, SIAM J. Optim. 2 (1992).
    """
    if not (unit := float(np.abs(r).max(initial=0.0))):
        return np.zeros(U.shape[1]), 0.0
    n, r, whole = len(U), r / unit, U
    U, values, back = np.linalg.svd(whole, full_matrices=False)
    is_kept = values > _NULL_VALUE * values.max(initial=0.0)
    U, unseen, back = (
        U[:, is_kept],
        U[:, ~is_kept] * values[~is_kept],
        back[is_kept].T / values[is_kept],
    )
    # With the bound t after x in z, the slacks t - (r - U x) and t + (r - U x) are G z - h.
    G, h = np.column_stack([np.vstack([U, -U]), np.ones(2 * n)]), np.append(r, -r)
    z, y = np.append(np.zeros(U.shape[1]), 2.0), np.full(2 * n, 0.5 / n)
    slacks, cost = G @ z - h, z / 2
    best, upper, lower = z[:-1], 1.0, 0.0
    for _ in range(_MOST_STEPS):
        u = y[:n] - y[n:]
        if total := np.abs(u).sum():
            imbalance = 2 * np.sqrt(n) * np.linalg.norm(u @ U) + radius * np.linalg.norm(u @ unseen)
            lower = max(lower, (u @ r - imbalance) / total)
        if (largest := float(np.abs(r - U @ z[:-1]).max())) <= upper:
            best, upper = z[:-1], largest
        gap = float(slacks @ y)
        if upper - lower <= 1e-14 * upper or not gap > 1e-16 * max(upper, 1e-16):
            break
        system, infeasibility = NewtonSystem(G, y / slacks), y @ G - cost
        dz, dy = system.solve(-slacks, infeasibility)
        ds = G @ dz
        shrunk = (slacks + max_step((slacks, ds)) * ds) @ (y + max_step((y, dy)) * dy)
        mu = (shrunk / gap) ** 3 * gap / (2 * n)
        dz, dy = system.solve((mu - ds * dy) / y - slacks, infeasibility)
        ds = G @ dz
        primal, dual = max_step((slacks, ds)), max_step((y, dy))
        z, slacks, y = z + primal * dz, slacks + primal * ds, y + dual * dy
    return back @ best * unit, float(lower) * unit
