"""A Frisch-Newton interior-point method for quantile regression on a tall matrix in memory."""

import numpy as np

from sketchreg.core.slices import slices
from sketchreg.dense.factor import root_of, solve_triangle

_MOST_STEPS = 300  # The median takes about 15, and an extreme quantile from a cold start 150.
_TILE_VALUES = 1 << 16  # So that a tile stays in the processor's cache.


def check_loss(r: np.ndarray, tau: float) -> float:
    """The sum of r (tau - [r < 0])."""
    return float(np.sum(r * (tau - (r < 0))))


class NewtonSystem:
    """The system U' diag(theta) U, which is all that grows with d."""

    def __init__(self, U: np.ndarray, theta: np.ndarray) -> None:
        self.U, self.theta = U, theta
        H = np.zeros((U.shape[1],) * 2)
        roots, step = np.sqrt(theta), max(_TILE_VALUES // U.shape[1], 1024)
        for tile in slices(len(U), step):
            V = np.einsum("ij,i->ij", U[tile], roots[tile])
            H += np.dot(V.T, V)
        diagonal = H.diagonal() + 1e-30 * H.trace() + 1e-300
        # A flat optimum makes H singular in the limit; the ridge then leaves that direction be.
        for ridge in (1e-15, 1e-13, 1e-10, 1e-6, 1.0):
            np.fill_diagonal(H, diagonal * (1 + ridge))
            if (R := root_of(H)) is not None:
                break
        self.R = np.diag(np.sqrt(diagonal)) if R is None else R

    def solve(self, q: np.ndarray, infeasibility: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps in the coefficients and in the dual."""
        rhs = (self.theta * q) @ self.U + infeasibility
        step = solve_triangle(self.R, solve_triangle(self.R, rhs, transposed=True))
        return step, self.theta * (q - self.U @ step)


def max_step(*pairs: tuple[np.ndarray, np.ndarray]) -> float:
    """The longest step, up to 1, that keeps each value + step * change positive."""
    worst = min(float((change / value).min()) for value, change in pairs)
    return 1.0 if worst > -0.9995 else -0.9995 / worst


def interior_point(
    U: np.ndarray, r: np.ndarray, tau: float, c: np.ndarray, most_gain: float = np.inf
) -> tuple[np.ndarray, np.ndarray] | None:
    """Minimise check_loss(r - U x) - c'x. Gives x and the dual y, with U'y = -c.

    Each y lies between tau - 1 and tau. Gives None if the objective falls by more than
    `most_gain`, which is how an unbounded problem shows. U should be roughly whitened.
    Cost: a few dozen steps of n d^2 operations, and about twenty vectors.
    Source: Portnoy and Koenker, Statist. Sci. 12 (1997), with Mehrotra's corrector,
    safeguarded as in Salahi, Peng and Terlaky, SIAM J. Optim. 18 (2007).
    """
    n, d = U.shape
    unit = float(np.abs(r).mean()) if n else 0.0
    if unit == 0 or d == 0:
        return np.zeros(d), tau - (r < 0) * 1.0
    r = r / unit
    # `up` and `down` are y's distances from its lower and upper ends, and the residual is
    # `above` - `below`. We start with up * below = down * above = 1, and U'y unconstrained.
    root = np.hypot(2, r)
    near = (2 + 4 / (root + np.abs(r))) / (4 + 2 * root)
    up, down = np.where(r > 0, 1 - near, near), np.where(r > 0, near, 1 - near)
    below, above = 1 / up, 1 / down
    x, lowest = np.zeros(d), check_loss(r, tau) - most_gain / unit
    allowed = 1e-10 * np.sqrt(np.einsum("ij,ij->", U, U) * n / d)
    floor = 1e-16 * n * max(float(np.median(np.abs(r))), 1e-16)
    feasible = None
    for _ in range(_MOST_STEPS):
        y = up + (tau - 1)
        infeasibility = y @ U + c
        gap = float(up @ below + down @ above)
        loss = tau * above.sum() + (1 - tau) * below.sum()
        if np.linalg.norm(infeasibility) <= allowed:
            feasible = x * unit, y
            # Outliers inflate the loss, so also compare the gap with the median residual.
            if gap <= 1e-13 * loss and gap <= 1e-11 * n * np.median(above + below):
                break
        if gap <= floor:
            break
        if not loss - c @ x >= lowest:
            return None

        newton = NewtonSystem(U, 1 / (above / down + below / up))
        _, dy = newton.solve(above - below, infeasibility)
        d_below, d_above = -below * (1 + dy / up), above * (dy / down - 1)
        dual = max_step((up, dy), (down, -dy))
        primal = max_step((below, d_below), (above, d_above))
        affine_gap = (up + dual * dy) @ (below + primal * d_below)
        affine_gap += (down - dual * dy) @ (above + primal * d_above)
        mu = (affine_gap / gap) ** 3 * gap / (2 * n)
        if (share := min(dual, primal)) < 0.1:
            dy *= share  # The second-order term of a step that cannot be taken would swamp it.
        to_below, to_above = (mu - dy * d_below) / up - below, (mu + dy * d_above) / down - above
        dx, dy = newton.solve(to_below - to_above, infeasibility)
        d_below, d_above = to_below - below * dy / up, to_above + above * dy / down
        dual = max_step((up, dy), (down, -dy))
        primal = max_step((below, d_below), (above, d_above))
        up, down = up + dual * dy, down - dual * dy
        x, below, above = x + primal * dx, below + primal * d_below, above + primal * d_above
    has_gained = check_loss(r - U @ x, tau) - c @ x <= check_loss(r, tau)
    return feasible or (x * unit if has_gained else np.zeros(d), up + (tau - 1))
