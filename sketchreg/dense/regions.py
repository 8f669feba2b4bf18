"""Small least-squares problems under a constraint or an l1 penalty: min ||M x - c||^2 / 2.

M may lack rank. It is never squared, and no answer is made feasible by clipping, which on
correlated columns lands far from the optimum.
"""

import math
from dataclasses import dataclass

import numpy as np

from sketchreg.dense.factor import UNIT, column_norms
from sketchreg.kernels.blas import linalg

Inequalities = tuple[np.ndarray, np.ndarray, int]


class Region:
    """No constraint, and the base of those that are."""

    def minimise(self, M: np.ndarray, c: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """`near` is the solution of a similar problem, which may speed the search."""
        return least_squares(M, c)

    def penalty(self, x: np.ndarray) -> float:
        return 0.0

    def multipliers(self, x: np.ndarray, g: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, float]:
        """The part y of the gradient g that the region explains, for columns of norms D.

        Also a slack such that y'(z - x) + penalty(z) - penalty(x) >= -slack for all feasible z.
        """
        return np.zeros(len(x)), 0.0

    def face(self, x: np.ndarray) -> np.ndarray:
        """Columns that span the directions in which x can move, both ways, on the same terms."""
        return np.eye(len(x))

    def keeps_face(self, x: np.ndarray, z: np.ndarray) -> bool:
        """Whether z, which differs from x along its face, has not left it."""
        return True

    def inequalities(self, p: int) -> Inequalities | None:
        """G, h and k such that the region is G [x; t] <= h for some t, the last k as equalities."""
        return None


def least_squares(M: np.ndarray, c: np.ndarray) -> np.ndarray:
    if not M.size:
        return np.zeros(M.shape[1])
    D = _divisors(M)
    return linalg().lstsq(M / D, c, 1e-13, lapack_driver="gelsy", check_finite=False)[0] / D


def _divisors(M: np.ndarray) -> np.ndarray:
    norms = column_norms(M)
    return np.where(norms > 0, norms, 1.0)


def _nnls(M: np.ndarray, c: np.ndarray) -> np.ndarray:
    from scipy.optimize import lsq_linear, nnls

    if not M.size or np.linalg.norm(c) == 0:
        return np.zeros(M.shape[1])
    D, size = _divisors(M), np.linalg.norm(c)
    M, c = M / D, c / size
    try:
        x = nnls(M, c, maxiter=100 * M.shape[1])[0]
    except RuntimeError:  # It cycled.
        x = lsq_linear(M, c, (0, np.inf), "bvls", tol=1e-15, max_iter=100 * M.shape[1]).x
    return x * size / D


def _nearest_in_hull(M: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The weights of the convex combination of M's columns that is nearest to c."""
    # From far enough away only c's direction matters, and its length would round M away.
    farthest, length = 1e5 * column_norms(M).max(), np.linalg.norm(c)
    P = M - c[:, None] * (farthest / length if 0 < farthest < length else 1.0)
    lengths = column_norms(P)
    if not lengths.all():
        return (np.arange(len(lengths)) == lengths.argmin()) * 1.0
    u = _nnls(np.vstack([P / lengths.min(), np.ones(P.shape[1])]), np.eye(len(P) + 1)[-1])
    return u / u.sum()


def _on_face(
    M: np.ndarray, c: np.ndarray, x: np.ndarray, weight: float = 0.0, total: float | None = None
) -> np.ndarray:
    """x, solved again on its own support and signs s, for the digits that a reduction loses.

    The objective has `weight` s'x added, or else s'x is held at `total`.
    """
    support = np.flatnonzero(x)
    if not 0 < len(support) <= len(M):
        return x
    signs, (Q, R) = np.sign(x[support]), np.linalg.qr(M[:, support])
    if (np.abs(R.diagonal()) <= 1e-12 * column_norms(R)).any():
        return x
    w, projected = linalg().solve_triangular(R, signs, "T"), c @ Q
    multiplier = weight if total is None else (w @ projected - total) / (w @ w)
    better = np.zeros(len(x))
    better[support] = linalg().solve_triangular(R, projected - multiplier * w)
    if (np.sign(better[support]) != signs).any():
        return x
    if total is not None:
        better *= total / np.abs(better).sum()
    # The change in the objective, taken without subtracting two large numbers.
    step = M @ (better - x)
    rise = step @ (M @ x - c + step / 2) + weight * signs @ (better - x)[support]
    return better if rise <= 1e-14 * (c @ c) else x


def common_level(values: np.ndarray, D: np.ndarray) -> float:
    """The common value of some gradient entries. Those of short columns are the least noisy."""
    if not len(values):
        return 0.0
    weights = (np.maximum(D.min(), 1e-140) / np.maximum(D, 1e-140)) ** 2
    return float(np.average(values, weights=weights))


def _explained(x: np.ndarray, g: np.ndarray, level: np.ndarray | float, nonneg: bool) -> np.ndarray:
    """The nearest vector to g that is `level` times minus a subgradient of ||x||_1."""
    return np.where(x != 0, -level * np.sign(x), np.clip(g, -level, np.inf if nonneg else level))


def orthogonal_to(normal: np.ndarray) -> np.ndarray:
    """Directions within the support of `normal` that are at right angles to it."""
    pivot = int(np.argmax(np.abs(normal)))
    T = np.eye(len(normal))
    T[pivot] -= normal / (normal[pivot] or 1.0)
    return T[:, (normal != 0) & (np.arange(len(normal)) != pivot)]


def _has_signs(x: np.ndarray, z: np.ndarray) -> bool:
    return bool((np.sign(x) == np.sign(z)).all())


@dataclass(frozen=True, eq=False)
class Box(Region):
    low: np.ndarray
    high: np.ndarray

    def minimise(self, M: np.ndarray, c: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        if not self.low.any() and np.isinf(self.high).all():
            return _nnls(M, c)
        if near is not None and (found := self._pivot(M, c, near)) is not None:
            return found
        x = self._bvls(M, c)
        return x if (found := self._pivot(M, c, x)) is None else found

    def _bvls(self, M: np.ndarray, c: np.ndarray) -> np.ndarray:
        from scipy.optimize import lsq_linear

        x = np.clip(0.0, self.low, self.high)
        free = (self.low < self.high) & M.any(axis=0)
        rest = c - M @ x
        if free.any() and np.linalg.norm(rest) > 0:
            scales = _divisors(M[:, free]) / np.linalg.norm(rest)
            low, high = ((side - x)[free] * scales for side in (self.low, self.high))
            # A trace of ridge keeps dependent columns from cancelling at huge values.
            ridge = 1e-6 * np.eye(len(low) if M.shape[1] > len(M) else 0, len(low))
            unit = np.vstack([M[:, free] / _divisors(M[:, free]), ridge])
            wanted = np.append(rest / np.linalg.norm(rest), np.zeros(len(ridge)))
            found = lsq_linear(unit, wanted, (low, high), "bvls", 1e-15, max_iter=30 * len(low))
            inside, side = x[free] + found.x / scales, found.active_mask
            x[free] = np.select([side < 0, side > 0], [self.low[free], self.high[free]], inside)
        return np.clip(x, self.low, self.high)

    def _pivot(self, M: np.ndarray, c: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """The optimum, if it has nearly the same bounds active as x."""
        fixed, D = (x <= self.low) | (x >= self.high), column_norms(M)
        for _ in range(6):
            x = x.copy()
            x[~fixed] += least_squares(M[:, ~fixed], c - M @ x)
            g = (M @ x - c) @ M
            g[np.abs(g) <= 1e-14 * D * (D @ np.abs(x) + np.linalg.norm(c))] = 0.0
            outside = (x < self.low) | (x > self.high)
            held_back = fixed & np.where(g > 0, x > self.low, (x < self.high) & (g < 0))
            if not (outside | held_back).any():
                return x
            x, fixed = np.clip(x, self.low, self.high), (fixed | outside) & ~held_back
        return None

    def multipliers(self, x: np.ndarray, g: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, float]:
        return np.where(np.where(g > 0, x <= self.low, x >= self.high), g, 0.0), 0.0

    def face(self, x: np.ndarray) -> np.ndarray:
        return np.eye(len(x))[:, (self.low < x) & (x < self.high)]

    def keeps_face(self, x: np.ndarray, z: np.ndarray) -> bool:
        return bool(((self.low <= z) & (z <= self.high)).all())

    def inequalities(self, p: int) -> Inequalities:
        G, h = np.vstack([-np.eye(p), np.eye(p)]), np.concatenate([-self.low, self.high])
        return G[np.isfinite(h)], h[np.isfinite(h)], 0


class Simplex(Region):
    def minimise(self, M: np.ndarray, c: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        x = _nearest_in_hull(M, c)
        return x if near is not None else _on_face(M, c, x, total=1.0)

    def multipliers(self, x: np.ndarray, g: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, float]:
        level = common_level(-g[x > 0], D[x > 0])
        return _explained(x, g, level, True), abs(level * math.fsum([*x, -1.0]))

    def face(self, x: np.ndarray) -> np.ndarray:
        return orthogonal_to(np.sign(x))

    def keeps_face(self, x: np.ndarray, z: np.ndarray) -> bool:
        return _has_signs(x, z)

    def inequalities(self, p: int) -> Inequalities:
        return np.vstack([-np.eye(p), np.ones(p)]), np.eye(p + 1)[p], 1


@dataclass(frozen=True)
class L1Ball(Region):
    radius: float
    nonneg: bool = False

    def minimise(self, M: np.ndarray, c: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        was_inside = near is None or np.abs(near).sum() < 0.999 * self.radius
        if was_inside:
            x = _nnls(M, c) if self.nonneg else least_squares(M, c)
            if np.abs(x).sum() <= self.radius:
                return x
        p, other = M.shape[1], np.zeros((len(M), 1)) if self.nonneg else -M
        u = _nearest_in_hull(self.radius * np.hstack([M, other]), c)
        x = self.radius * (u[:p] if self.nonneg else u[:p] - u[p:])
        is_tight = np.abs(x).sum() > (1 - 1e-9) * self.radius
        return _on_face(M, c, x, total=self.radius) if near is None and is_tight else x

    def multipliers(self, x: np.ndarray, g: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, float]:
        room = math.fsum([self.radius, *-np.abs(x)])
        level = max(common_level(-(g * np.sign(x))[x != 0], D[x != 0]), 0.0)
        if room > 1e-9 * self.radius:
            level = 0.0
        elif not x.any():
            level = float(np.abs(g).max(initial=0))
        return _explained(x, g, level, self.nonneg), abs(level * room)

    def _is_inside(self, x: np.ndarray) -> bool:
        return bool(np.abs(x).sum() < (1 - 1e-9) * self.radius)

    def face(self, x: np.ndarray) -> np.ndarray:
        return np.eye(len(x))[:, x != 0] if self._is_inside(x) else orthogonal_to(np.sign(x))

    def keeps_face(self, x: np.ndarray, z: np.ndarray) -> bool:
        return _has_signs(x, z) and self._is_inside(x) == self._is_inside(z)

    def inequalities(self, p: int) -> Inequalities:
        one, zero = np.eye(p), np.zeros((1, p))
        G = np.block([[one, -one], [-one, -one * (not self.nonneg)], [zero, zero + 1]])
        return G, self.radius * np.eye(2 * p + 1)[-1], 0


@dataclass(frozen=True, eq=False)
class Lasso(Region):
    weight: float
    nonneg: bool = False
    scales: np.ndarray | float = 1.0  # The penalty is on the coefficients times these.

    def minimise(self, M: np.ndarray, c: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """The dual is a least-distance problem, which Lawson and Hanson reduce to NNLS."""
        M = M / self.scales
        p, size = M.shape[1], float(np.linalg.norm(c))
        if size == 0:
            return np.zeros(p)
        signed = M if self.nonneg else np.hstack([M, -M])
        h = (c @ signed - self.weight) / size
        u = _nnls(np.vstack([signed, h]), np.eye(len(M) + 1)[-1])
        u *= size / (1 - h @ u)
        return _on_face(M, c, u if self.nonneg else u[:p] - u[p:], self.weight) / self.scales

    def penalty(self, x: np.ndarray) -> float:
        return self.weight * float(np.abs(x * self.scales).sum())

    def multipliers(self, x: np.ndarray, g: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, float]:
        return _explained(x, g, self.weight * self.scales, self.nonneg), 0.0

    def face(self, x: np.ndarray) -> np.ndarray:
        return np.eye(len(x))[:, x != 0]

    def keeps_face(self, x: np.ndarray, z: np.ndarray) -> bool:
        return _has_signs(x, z)


@dataclass(frozen=True)
class L2Ball(Region):
    radius: float

    def minimise(self, M: np.ndarray, c: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """Ridge regression, with Newton's method on 1 / ||x|| for the weight that just fits."""
        if self.radius == 0 or not M.size:
            return np.zeros(M.shape[1])
        # With the columns by falling size, the SVD resolves the small ones too.
        order = np.argsort(-column_norms(M))
        U, values, Vt = linalg().svd(M[:, order], False, lapack_driver="gesvd")
        pull, ridge = values * (c @ U), 0.0
        squares = np.where(values > 0, values**2, 1.0)
        for _ in range(200):
            w = pull / (squares + ridge)
            length = float(np.linalg.norm(w))
            if length <= self.radius * (1 + 4e-16):
                break
            ridge += (length / self.radius - 1) / ((w / length) ** 2 @ (1 / (squares + ridge)))
        x = np.empty(len(order))
        x[order] = w @ Vt
        return x * min(1.0, self.radius / max(float(np.linalg.norm(x)), 1e-300))

    def multipliers(self, x: np.ndarray, g: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, float]:
        length = float(np.linalg.norm(x))
        if length < (1 - 1e-9) * self.radius or length == 0:
            return g * (self.radius == 0), 0.0
        weighted = x * (np.maximum(D.min(), 1e-140) / np.maximum(D, 1e-140)) ** 2 * (D > 0)
        weighted = weighted if weighted @ x > 0 else x
        ridge = max(-float(weighted @ g / (weighted @ x)), 0.0)
        room = abs(self.radius - length) + 2 * UNIT * length
        return -ridge * x, ridge * length * room

    def _is_inside(self, x: np.ndarray) -> bool:
        return bool(np.linalg.norm(x) < (1 - 1e-9) * self.radius)

    def face(self, x: np.ndarray) -> np.ndarray:
        return np.eye(len(x)) if self._is_inside(x) else orthogonal_to(x)

    def keeps_face(self, x: np.ndarray, z: np.ndarray) -> bool:
        return self._is_inside(x) and self._is_inside(z)


def minimise(
    region: Region, M: np.ndarray, c: np.ndarray, intercept: bool, near: np.ndarray | None = None
) -> np.ndarray:
    """As `Region.minimise`, with a free first variable that only M's first row involves."""
    if not intercept:
        return region.minimise(M, c, near)
    x = region.minimise(M[1:, 1:], c[1:], None if near is None else near[1:])
    return np.append((c[0] - M[0, 1:] @ x) / M[0, 0], x)
