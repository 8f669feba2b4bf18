"""Least squares with a linear term, within bounds, by a primal active-set method.

Source: Nocedal and Wright, Numerical Optimization (2006), section 16.5.
"""

from dataclasses import dataclass

import numpy as np

from sketchreg.dense.factor import column_norms, solve_triangle
from sketchreg.dense.regions import common_level

_DEPENDENT = 1e-12  # A smaller pivot, for columns of unit length, is rounding.
_DAMPING = 1e-7  # Makes dependent columns move until one of them reaches a bound.


@dataclass(frozen=True, eq=False)
class Quadratic:
    """||M z - c||^2 / 2 + `slopes`'z, for z from `low` to `high`. M may lack rank."""

    M: np.ndarray
    c: np.ndarray
    slopes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    holds_sum: bool  # Whether the entries of z must keep their sum.

    def minimise(self, z: np.ndarray) -> np.ndarray:
        """From a feasible z. Rounding may leave it short, so the caller needs a certificate."""
        z, D = np.clip(z, self.low, self.high), column_norms(self.M)
        is_free, is_barred = (self.low < z) & (z < self.high), self.low == self.high
        if self.holds_sum and not is_free.any():
            is_free[np.argmin(is_barred)] = not is_barred.all()
        entered = None
        for _ in range(100 + 10 * len(z)):
            step = self._step(z, np.flatnonzero(is_free), D)
            ends = np.where(step > 0, self.high, self.low)
            with np.errstate(over="ignore"):
                lengths = np.divide(ends - z, step, np.full(len(z), np.inf), where=step != 0)
            if lengths[first := int(lengths.argmin())] < 1:
                z = np.clip(z + lengths[first] * step, self.low, self.high)
                z[first], is_free[first] = ends[first], False
                if lengths[first] > 0:
                    is_barred = self.low == self.high
                elif first == entered:  # Only rounding has called for it.
                    is_barred[first] = True
                continue
            z = np.clip(z + step, self.low, self.high)
            pulls = self._pulls(z, is_free, D) * ~(is_free | is_barred)
            if pulls.any():
                is_free[entered := int(pulls.argmax())] = True
            elif entered == -1:
                break
            else:  # One more step, for the digits that a long one loses.
                entered = -1
        return z

    def _pulls(self, z: np.ndarray, is_free: np.ndarray, D: np.ndarray) -> np.ndarray:
        """How strongly each entry is drawn away from its bound, if by more than rounding."""
        g = (self.M @ z - self.c) @ self.M + self.slopes
        noise = 1e-15 * (D * (D @ np.abs(z) + np.linalg.norm(self.c)) + np.abs(self.slopes))
        if self.holds_sum and is_free.any():
            g, noise = g - common_level(g[is_free], D[is_free]), noise + noise[is_free].min()
        pulls = np.where(z <= self.low, -g, g)
        return np.where(pulls > noise, pulls / np.where(D > 0, D, 1.0), 0.0)

    def _step(self, z: np.ndarray, free: np.ndarray, D: np.ndarray) -> np.ndarray:
        """To the best point that differs only in these entries."""
        step, N, slopes = np.zeros(len(z)), self.M[:, free], self.slopes[free]
        if len(free) <= self.holds_sum:
            return step
        if self.holds_sum:  # The shortest column makes up for the others.
            k = int(D[free].argmin())
            N, slopes = np.delete(N - N[:, k, None], k, 1), np.delete(slopes - slopes[k], k)
            free, last = np.delete(free, k), free[k]
        n, sizes = len(free), np.where(D[free] > 0, D[free], 1.0)
        R = np.asarray(np.linalg.qr(np.column_stack([N / sizes, self.c - self.M @ z]), "r"))
        if len(R) < n or np.abs(R.diagonal()[:n]).min() <= _DEPENDENT:
            R = np.linalg.qr(np.vstack([R, _DAMPING * np.eye(n, n + 1)])).R
        wanted = R[:n, n] - solve_triangle(R[:n, :n], slopes / sizes, transposed=True)
        step[free] = solve_triangle(R[:n, :n], wanted) / sizes
        if self.holds_sum:
            step[last] = -step.sum()
        return step
