"""A model of a convex function from its tangent planes, and where to evaluate it next."""

import numpy as np

from sketchreg.kernels.blas import linalg

QUERIES = 100  # Points evaluated in each pass.


class CuttingPlanes:
    """Cuts c + g'z, all at or below the function, within a box that moves and grows as needed.

    `steepness` bounds the distance between the best point and the optimum, per unit of loss.
    Source: Meng and Mahoney, ICML 2013, with analytic centres and a bound that needs no box.
    """

    def __init__(self, d: int, radius: float, steepness: float, random: "np.random.Generator"):
        self.radius, self.steepness, self.random = radius, steepness, random
        self.middle, self.best = np.zeros(d), np.zeros(d)
        self.value, self.lower = np.inf, 0.0
        self.constants, self.slopes = np.empty(0), np.empty((0, d))
        directions = random.standard_normal((QUERIES // 2, d))
        directions *= radius / np.abs(directions).max(axis=1, keepdims=True, initial=1e-9)
        directions *= 16.0 ** -random.random((len(directions), 1))
        self.queries = np.vstack([self.best, directions, -directions[1:]])

    def add(self, constants: np.ndarray, slopes: np.ndarray) -> None:
        """Take the cuts at `queries`, and raise the lower bound."""
        values = constants + np.einsum("ij,ij->i", slopes, self.queries)
        if values.min() < self.value:
            self.value, self.best = float(values.min()), self.queries[values.argmin()]
        self.constants = np.concatenate([self.constants, constants])
        self.slopes = np.vstack([self.slopes, slopes])
        if self.value > 0 and len(self.best):
            self._bound()
        else:
            self.lower = self.value

    def _bound(self) -> None:
        if np.abs(self.best - self.middle).max() > 0.9 * self.radius:
            self.middle = self.best
        boxed_gap, binds = self._minimise_model()
        is_outward = np.abs(self.best - self.middle).max() > self.radius / 2
        box_limits_gap = boxed_gap < 0.01 * (self.value - self.lower) < self.value / 400
        if binds and (is_outward or box_limits_gap or boxed_gap < 1e-7 * self.value):
            self.middle, self.radius = self.best, 4 * self.radius
            self._minimise_model()

    def _minimise_model(self) -> tuple[float, bool]:
        """Find the lowest point of the cuts in the box. Gives its depth, and if a face binds."""
        from scipy.optimize import linprog

        d, slack = len(self.best), self.value - self.constants - self.slopes @ self.best
        # Scaled by the cuts that are nearly tight, so that the solver's tolerances are relative.
        tight = np.argsort(slack)[: 2 * d + 2]
        height = max(float(slack[tight].max()), 1e-13 * self.value)
        length = height / max(float(np.linalg.norm(self.slopes[tight], axis=1).mean()), 1e-300)
        length = min(length, self.radius)
        low, high = ((self.middle + side * self.radius - self.best) / length for side in (-1, 1))
        found = linprog(
            np.append(np.zeros(d), 1.0),
            np.column_stack([self.slopes * (length / height), -np.ones(len(slack))]),
            slack / height,
            bounds=[*zip(low, high), (None, None)],
            method="highs-ds",
        )
        if not found.success:
            self.lowest, self.depth = self.best, height
            return height, False
        self.lowest = self.best + length * np.clip(found.x[:d], low, high)
        self.depth = max(-found.x[d] * height, 1e-15 * self.value)
        # A mixture of cuts is below the function everywhere, not only in the box.
        mixture = np.maximum(-found.ineqlin.marginals, 0)
        mixture /= mixture.sum()
        tilt = np.linalg.norm(mixture @ self.slopes) * self.steepness * self.value
        self.lower = max(self.lower, self.value - mixture @ slack - tilt)
        return self.depth, bool(np.abs(self.lowest - self.middle).max() > 0.999 * self.radius)

    def choose_queries(self) -> None:
        """The centre of where the optimum may be, points towards the best, and rays all round."""
        d = len(self.best)
        centre, root, rows, slacks = self._analytic_centre()
        keep = np.argsort(slacks[: len(self.constants)])[: max(500, 50 * d)]
        self.constants, self.slopes = self.constants[keep], self.slopes[keep]
        rays = linalg().solve_triangular(root, self.random.standard_normal((d + 1, 46)))
        rays = np.hstack([rays, -rays[:, :-1]])
        to_edge = 1 / np.maximum((rows @ rays / slacks[:, None]).max(axis=0), 1e-300)
        far = centre + (2 * to_edge * rays[:d]).T
        far = self.best + (far - self.best) * 16.0 ** -self.random.random((len(far), 1))
        between = self.best + (centre - self.best) * 0.6 ** np.arange(9)[:, None]
        self.queries = np.vstack([between, far])

    def _analytic_centre(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Of the (z, t) with every cut <= t <= the best value, in the box, by Newton's method.

        Gives z, the factor of the barrier's Hessian, and the constraints' rows and slacks.
        """
        d, m = len(self.best), len(self.constants)
        box = np.hstack([np.eye(d), np.zeros((d, 1))])
        rows = np.vstack([np.column_stack([self.slopes, -np.ones(m)]), box, -box, np.eye(d + 1)[d]])
        z = self.best + 0.5 * (self.lowest - self.best)
        below = self.value - self.constants - self.slopes @ z
        margin = max(float(below.min()), 1e-15 * self.value) / 2
        offset = z - self.middle
        slacks = np.concatenate([below - margin, self.radius - offset, self.radius + offset, [0]])
        slacks[:m] = np.maximum(slacks[:m], margin)
        slacks[-1] = margin
        weights = np.append(np.ones(m + 2 * d), m)  # Or the many cuts would push t to its top.
        for _ in range(80):
            scaled = rows * (np.sqrt(weights) / slacks)[:, None]
            Q, root = np.linalg.qr(scaled)
            pull = np.sqrt(weights) @ Q
            if pull @ pull < 1e-3:
                break
            step = -linalg().solve_triangular(root, pull)
            change = rows @ step / slacks
            size = min(1.0, 0.9 / max(float(change.max()), 1e-300))
            while size > 1e-6 and weights @ np.log1p(-size * change) < 0.1 * size * (pull @ pull):
                size /= 2
            z, slacks = z + size * step[:d], slacks * (1 - size * change)
        return z, root, rows, slacks
