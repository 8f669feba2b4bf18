"""Regression in exact arithmetic, on the doubles as they are given. For a few columns."""

import itertools
import math
from fractions import Fraction

import numpy as np


def whole(values):
    """Doubles as Python integers, and the power of two that they are over."""
    ratios = [value.as_integer_ratio() for value in np.asarray(values, float).tolist()]
    unit = max(below for _, below in ratios)
    return np.array([above * (unit // below) for above, below in ratios], object), unit


def fractions(values):
    return np.array([Fraction(value) for value in values], object)


def solved(M, V):
    """M^-1 V, or None if M is singular."""
    n, work = len(M), np.column_stack([M, V]) + Fraction(0)
    for j in range(n):
        if (pivot := next((i for i in range(j, n) if work[i, j]), None)) is None:
            return None
        work[[j, pivot]] = work[[pivot, j]]
        work[j] /= work[j, j]
        for i in range(n):
            if i != j and work[i, j]:
                work[i] -= work[i, j] * work[j]
    return work[:, n] if np.ndim(V) == 1 else work[:, n:]


def cross_products(Z, w, levels=None):
    """Of the weighted columns, less their means within any levels."""
    columns, (weights, unit) = [whole(column) for column in Z.T], whole(w)
    G = np.empty((len(columns),) * 2, object)
    for i, (u, s) in enumerate(columns):
        weighted = u * weights
        for j, (v, t) in enumerate(columns[: i + 1]):
            G[i, j] = G[j, i] = Fraction(weighted @ v, s * t * unit)
    for at in [] if levels is None else (levels == level for level in set(levels[w > 0])):
        sums = np.array([Fraction(u[at] @ weights[at], s * unit) for u, s in columns])
        G -= np.outer(sums, sums) / Fraction(weights[at].sum(), unit)
    return G


def squares(G, x):
    z = np.append(x, Fraction(-1))
    return z @ G @ z


def penalised(G, x, first, ridge=0, lasso=0, **constraints):
    """Twice the objective. The entries of x before `first` are free."""
    slopes = x[first:]
    penalty = Fraction(ridge) * (slopes @ slopes) + 2 * Fraction(lasso) * abs(slopes).sum()
    return squares(G, x) + penalty


def _on_face(H, c, fixed, normal=None, total=0):
    """Minimise x'Hx - 2c'x with some entries `fixed`, and with normal'x = total."""
    x = np.array([Fraction(fixed.get(j, 0)) for j in range(len(c))], object)
    free = [j for j in range(len(c)) if j not in fixed]
    M, v = H[np.ix_(free, free)], (c - H @ x)[free]
    if normal is not None:
        M = np.block([[M, normal[free, None]], [normal[None, free], np.zeros((1, 1), object)]])
        v = np.append(v, Fraction(total))
    if (found := solved(M, v)) is None:
        return None
    x[free] = found[: len(free)]
    return x


def least_penalised(G, first, ridge=0, lasso=0, **limits):
    """The least of `penalised` under the constraints, by trying every face. None if singular."""
    d = len(G) - 1
    slopes, c = np.array([0] * first + [1] * (d - first), object), G[:d, d]
    H = G[:d, :d] + Fraction(ridge) * np.diag(slopes)
    if (free := solved(H, c)) is None:
        return None
    if (radius := limits.get("l2_ball")) is not None:
        return _least_in_ball(H, c, slopes, Fraction(radius)) + G[d, d]
    is_positive = limits.get("nonneg") or limits.get("simplex")
    total, box = 1 if limits.get("simplex") else limits.get("l1_ball"), limits.get("box")
    if not (is_positive or total or box or lasso):
        return penalised(G, free, first, ridge)
    values = []
    for signs in itertools.product((0, 1) if is_positive else (-1, 0, 1), repeat=d - first):
        s = np.array([0] * first + list(signs), object)
        if box:
            x = _on_face(H, c, {j: box * s[j] for j in range(first, d) if s[j]})
            points = [x] if (abs(x[first:]) <= box).all() else []
        else:
            zeros = {j: 0 for j in range(first, d) if not s[j]}
            points = [_on_face(H, c, zeros, s, total)] if total else []
            if not limits.get("simplex"):
                points.append(_on_face(H, c - Fraction(lasso) * s, zeros))
            points = [x for x in points if x is not None and (x * s >= 0).all()]
            points = [x for x in points if not total or x @ s <= total]
        values += [penalised(G, x, first, ridge, lasso) for x in points]
    return min(values)


def _least_in_ball(H, c, slopes, radius):
    """From below, by the dual, whose error is the square of its multiplier's."""

    def at(weight):
        x = solved(H + Fraction(weight) * np.diag(slopes), c)
        return (x * slopes) @ x > radius**2, -(c @ x) - Fraction(weight) * radius**2

    low, high = 1e-150, 1e150
    if not at(0)[0]:
        return at(0)[1]
    for _ in range(64):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if at(middle)[0] else (low, middle)
    return max(at(low)[1], at(high)[1])


class Quantile:
    """The sum of weighted check losses, and its minimum by the simplex method."""

    def __init__(self, A, b, w, tau):
        A, b, w = A[w > 0], b[w > 0], w[w > 0]
        columns, (weights, self.unit) = [whole(column) for column in (*A.T, b)], whole(w)
        self.Z = np.column_stack([column * weights for column, _ in columns])
        self.units, self.tau = [unit for _, unit in columns], Fraction(tau)

    def _residuals(self, z, b):
        """b - A z for the integer columns, as integers over a common denominator."""
        common = math.lcm(*(value.denominator for value in z))
        return b * common - self.Z[:, :-1] @ np.array([int(v * common) for v in z], object), common

    def _loss(self, z):
        r, common = self._residuals(z, self.Z[:, -1])
        return (self.tau * r.sum() - r[r < 0].sum()) / (common * self.unit * self.units[-1])

    def _scaled(self, x):
        return [Fraction(v) * self.units[-1] / unit for v, unit in zip(x, self.units)]

    def loss(self, x):
        return self._loss(self._scaled(x))

    def least(self, near):
        """None if the columns are dependent. A trace of noise in b breaks every tie."""
        A, tau, (n, d) = self.Z[:, :-1], self.tau, self.Z[:, :-1].shape
        b = (self.Z[:, -1] << 900) + np.random.default_rng(0).integers(0, 2**60, n).astype(object)
        r, basis = self._residuals(self._scaled(near), self.Z[:, -1])[0], []
        for i in np.argsort(abs(r), kind="stable"):
            rows = A[[*basis, i]]
            if len(basis) < d and solved(rows @ rows.T, rows[:, 0]) is not None:
                basis.append(i)
        while len(basis) == d:
            inverse = solved(A[basis], np.eye(d, dtype=int).astype(object))
            r = self._residuals(inverse @ b[basis], b)[0]
            y = -(tau * A[r != 0].sum(axis=0) - A[r < 0].sum(axis=0)) @ inverse
            excess = np.maximum(y - tau, tau - 1 - y)
            if excess[k := int(np.argmax(excess))] <= 0:
                return self._loss(inverse @ self.Z[basis, -1])
            change, common = self._residuals(inverse[:, k] * (1 if y[k] > 0 else -1), 0 * b)
            crossing = np.flatnonzero(r * change > 0)
            slope = -excess[k] * common
            for i in sorted(crossing, key=lambda i: (r[i] << 1200) // change[i]):
                if (slope := slope + abs(change[i])) >= 0:
                    basis[k] = i
                    break
        return None
