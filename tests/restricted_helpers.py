"""Constraints by name, and Clarabel (through CVXPY) as their oracle."""

import cvxpy as cp
import numpy as np

CONSTRAINTS = {
    "nonneg": {"nonneg": True},
    "bound": {"bound": ["x0=-0.1:0.2", "x1=0.5:", "x2=:-0.3", "x3=0.25:0.25"]},
    "l1-ball": {"l1_ball": 1.5},
    "nonneg-l1-ball": {"l1_ball": 0.7, "nonneg": True},
    "l2-ball": {"l2_ball": 0.8},
    "simplex": {"simplex": True},
}


def rules(x, options):
    found = [x >= 0] if options.get("nonneg") or options.get("simplex") else []
    if "bound" in options:
        found += [x[0] >= -0.1, x[0] <= 0.2, x[1] >= 0.5, x[2] <= -0.3, x[3] == 0.25]
    if "simplex" in options:
        found.append(cp.sum(x) == 1)
    for order in (1, 2):
        if f"l{order}_ball" in options:
            found.append(cp.norm(x / options[f"l{order}_ball"], order) <= 1)
    return found


def is_feasible(slopes, options):
    x = cp.Variable(len(slopes), value=slopes)
    return all(np.max(rule.violation()) <= 1e-12 for rule in rules(x, options))


def _solve(objective, x, options):
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
    cp.Problem(cp.Minimize(objective), rules(x[1:], options)).solve("CLARABEL", **tight)
    return x.value


def squares_objective(A, b, x, options):
    """A and x start with the intercept."""
    norm = float(np.linalg.norm(b - A.astype(np.longdouble) @ x))
    if "ridge" not in options and "lasso" not in options:
        return norm
    ridge, lasso = options.get("ridge", 0), options.get("lasso", 0)
    return norm**2 / 2 + ridge * (x[1:] @ x[1:]) / 2 + lasso * abs(x[1:]).sum()


def best_squares(A, b, options):
    R = np.linalg.qr(np.column_stack([A, b]), "r")
    # Half whitening shares the condition number between the loss and the constraints.
    _, values, Vt = np.linalg.svd(R[:, :-1] / R[-1, -1])
    x = Vt.T / np.sqrt(np.where(values > 1e-12, values, 1)) @ cp.Variable(A.shape[1])
    objective = cp.sum_squares(R[:, :-1] @ x - R[:, -1]) / 2
    objective += options.get("ridge", 0) * cp.sum_squares(x[1:]) / 2
    if "lasso" in options:
        objective += options["lasso"] * cp.norm1(x[1:])
    return squares_objective(A, b, _solve(objective / R[-1, -1] ** 2, x, options), options)


def best_check_loss(A, b, tau, options):
    x = cp.Variable(A.shape[1])
    r = b - A @ x
    r = b - A @ _solve(cp.sum(cp.maximum(tau * r, (tau - 1) * r)) / len(b), x, options)
    return float(r @ (tau - (r < 0)))
