"""Replaces many rows by the few that lie near the fit, plus the gradient of the rest.

A row whose residual r is far from zero, for its length s, keeps its sign under a small step, so
its loss is linear there. We hold every row with |r| / s under a threshold, a thinning sample of
those beyond it for their curvature, and a small sample of all rows in case the centre is poor.
Source: Portnoy and Koenker, Statist. Sci. 12 (1997), whose band has no thinning.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.kernels.mixed_rows import Whitened

_Solution = tuple[np.ndarray, np.ndarray]  # The coefficients, and a dual value for each row.
Solver = Callable[[Any, np.ndarray, float, np.ndarray, float], _Solution | None]


@dataclass(frozen=True)
class Thinning:
    """Chooses about `capacity` of `n_rows` rows: those with the smallest keys."""

    capacity: int
    n_rows: int
    mean_length: float
    mean_square_length: float
    power: int = 2  # A row is held with chance (threshold / distance) ** power.

    def _floor(self, lengths: np.ndarray) -> np.ndarray:
        """A tenth of the capacity goes by length alone; its square favours rare directions."""
        share = 0.05 * self.capacity / self.n_rows
        return lengths * (share / self.mean_length + share / self.mean_square_length * lengths)

    def _root(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(values) if self.power == 2 else values

    def distances(self, r: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """At most |r| / s. Long rows bend the loss most, so they count as nearer."""
        with np.errstate(divide="ignore", invalid="ignore"):
            far = np.abs(r) / (lengths * self._root(np.maximum(lengths / self.mean_length, 1)))
        return np.where(lengths > 0, far, np.inf)

    def keys(self, r: np.ndarray, lengths: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        keys = self.distances(r, lengths) * self._root(uniforms)
        keys[uniforms < self._floor(lengths)] = 0.0
        return keys

    def chances(self, r: np.ndarray, lengths: np.ndarray, threshold: float) -> np.ndarray:
        """Each row's probability of getting a key below `threshold`."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            near = np.fmin(threshold / self.distances(r, lengths), 1.0) ** self.power
        return np.clip(self._floor(lengths), near, 1.0)


@dataclass(frozen=True, eq=False)
class BandStep:
    x: np.ndarray
    y: np.ndarray  # For each held row, a dual value. Thinned rows have their sign's.
    is_solved: bool  # Whether y balances the whole gradient, and so bounds the optimum.


def band_step(
    solver: Solver,
    U: Whitened,
    r: np.ndarray,
    chances: np.ndarray,
    tau: float,
    gradient: np.ndarray,
    most_gain: float,
) -> BandStep:
    """Minimise the held rows' weighted loss, tilted to have the true `gradient` at zero.

    `gradient` is the sum over all rows of psi u, with psi = tau - [r < 0].
    """
    psi = tau - (r < 0)
    U /= chances[:, None]  # In place, and undone below: U may be most of the memory allowed.
    held = psi @ U
    # Where the held rows cannot balance the gradient, a fraction of it gives a direction.
    for share in 0.5 ** np.arange(40):
        if found := solver(U, r / chances, tau, share * gradient - held, most_gain):
            break
    U *= chances[:, None]
    if found is None:
        return BandStep(np.zeros(U.shape[1]), psi, False)
    x, y = found
    is_thinned = chances < 1
    flipped = is_thinned & ((r - U @ x < 0) != (r < 0))
    return BandStep(x, np.where(is_thinned, psi, y), share == 1 and not flipped.any())


def backtrack(rise: float, start_slope: float, end_slope: float) -> float:
    """After a step that raised a convex loss, the share of it where the two tangents meet."""
    if not start_slope < 0 < end_slope:
        return 0.5
    return float(np.clip((end_slope - rise) / (end_slope - start_slope), 0.01, 0.9))
