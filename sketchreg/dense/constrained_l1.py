"""Quantile regression under linear constraints, on rows in memory."""

import numpy as np

from sketchreg.dense.factor import column_norms
from sketchreg.dense.l1 import FAR, typical_size
from sketchreg.dense.regions import Inequalities


def constrained_fit(
    U: np.ndarray, r: np.ndarray, tau: float, slopes: np.ndarray, x: np.ndarray, rules: Inequalities
) -> np.ndarray | None:
    """The z that minimises check_loss(r - U z) while x + slopes z obeys the rules, or None.

    Outliers are cut back, since the solver's tolerances are shares of the mean residual.
    """
    lengths = column_norms(U.T)
    cap = FAR * typical_size(r / np.where(lengths > 0, lengths, np.inf))
    while True:
        near = np.clip(r, -cap * lengths, cap * lengths)
        z = _solve_dual(U, near, tau, slopes, x, rules)
        if z is None or (np.abs(U @ z) <= cap * lengths / 2)[near != r].all():
            return z
        cap *= FAR


def _solve_dual(
    U: np.ndarray, r: np.ndarray, tau: float, slopes: np.ndarray, x: np.ndarray, rules: Inequalities
) -> np.ndarray | None:
    """By HiGHS. The dual has a row for each coefficient instead of one for each observation."""
    from scipy.optimize import linprog

    G, h, n_equalities = rules
    p, unit = len(x), max(float(np.abs(r).mean()), 1e-300)
    size = max(float(np.abs(x).sum()), 1e-100)
    rows = np.hstack([G[:, :p] @ slopes * unit, G[:, p:] * size])
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    padded = np.vstack([U.T, np.zeros((G.shape[1] - p, len(U)))])
    bounds = np.tile([tau - 1, tau], (len(U) + len(h), 1))
    bounds[len(U) :] = 0, np.inf
    bounds[len(bounds) - n_equalities :, 0] = -np.inf
    found = linprog(
        # A constraint this far off cannot bind, and its true distance would upset the solver.
        np.concatenate([-r / unit, np.minimum(h - G[:, :p] @ x, 1e9 * lengths) / lengths]),
        A_eq=np.hstack([padded, -rows.T / lengths]),
        b_eq=np.zeros(len(padded)),
        bounds=bounds,
        method="highs-ipm",
        options={"presolve": False},
    )
    return -found.eqlin.marginals[: U.shape[1]] * unit if found.success else None
