"""Quantile problems, and HiGHS as their oracle."""

import functools

import numpy as np
import scipy.linalg
from scipy.optimize import linprog

from tests.helpers import with_ones

FAMILIES = (
    "student",
    "cauchy-predictors",
    "rare-dummies",
    "unequal-variance",
    "sorted",
    "timestamps",
    "ill-conditioned",
    "mostly-zeros",
    "outliers",
)


@functools.cache
def quantile_problem(family, n=12_000, d=6, seed=0):
    """Features without the intercept, and the target."""
    rng = np.random.default_rng(seed)
    A, noise = rng.standard_normal((n, d)), rng.standard_t(3, n)
    coef = rng.standard_normal(d)
    if family == "cauchy-predictors":
        A = rng.standard_cauchy((n, d))
    elif family == "rare-dummies":
        for j, size in enumerate([1, 2, 5, 20]):
            A[:, j], coef[j] = np.isin(np.arange(n), rng.choice(n, size)), n / 10 / size
    elif family == "unequal-variance":
        noise *= np.exp(A[:, 0])
    elif family == "ill-conditioned":
        A = A * np.geomspace(1, 1e-8, d) @ np.linalg.qr(rng.standard_normal((d, d)))[0]
    elif family == "outliers":
        noise += 1e9 * (rng.random(n) < 0.01)
    elif family == "mostly-zeros":
        A = (A > 0.5) * 1.0
        return A, (rng.random(n) < 0.1 + 0.3 * A[:, 0]) * rng.integers(1, 6, n) * 1.0
    b = A @ coef + noise
    if family == "timestamps":
        A[:, 0] = 1.7e9 + np.round(600 * A[:, 0])
    order = np.argsort(b) if family == "sorted" else np.arange(n)
    return A[order], b[order]


def loss(A, b, x, tau):
    """In extended precision. A includes the intercept's column."""
    r = b - A.astype(np.longdouble) @ np.nan_to_num(x)
    return float(np.sum(r * (tau - (r < 0))))


def highs(A, b, tau):
    """The loss at the vertex that HiGHS finds on the dual, given whitened columns."""
    wide = A.astype(np.longdouble)
    if (A[:, 0] == 1).all():
        wide[:, 1:] -= np.median(A[:, 1:], axis=0)
    R = np.linalg.qr(wide.astype(float), "r")
    U = wide @ scipy.linalg.solve_triangular(R, np.sqrt(len(A)) * np.eye(len(R)))
    zero = np.zeros(len(R))
    found = linprog(-b, A_eq=U.T.astype(float), b_eq=zero, bounds=(tau - 1, tau), method="highs")
    assert found.success
    return loss(U, b, -found.eqlin.marginals, tau)


@functools.cache
def best_loss(family, tau, n=12_000, d=6, seed=0):
    A, b = quantile_problem(family, n, d, seed)
    return highs(with_ones(A), b, tau)
