"""Several restrictions at once: bounds, a lasso, and a ball or the simplex."""

import math
from dataclasses import dataclass

import numpy as np

from sketchreg.dense.active_set import Quadratic
from sketchreg.dense.factor import UNIT, column_norms
from sketchreg.dense.regions import (
    Box,
    Inequalities,
    L1Ball,
    L2Ball,
    Region,
    Simplex,
    common_level,
    orthogonal_to,
)


@dataclass(frozen=True, eq=False)
class Bounded(Region):
    """The points of `box` that are also in `cap`. There must be some."""

    box: Box
    cap: L1Ball | L2Ball | Simplex | None = None
    weight: float = 0.0  # Of the lasso...
    scales: np.ndarray | float = 1.0  # ...which is on the coefficients times these.

    @property
    def is_empty(self) -> bool:
        room = self._room(self._shortest())
        if isinstance(self.cap, Simplex):
            room = min(room, math.fsum([*self.box.high, -1.0]))
        return room < -8 * UNIT * self._limit

    @property
    def _limit(self) -> float:
        return getattr(self.cap, "radius", 1.0)

    def _shortest(self) -> np.ndarray:
        return np.clip(0.0, self.box.low, self.box.high)

    def _room(self, x: np.ndarray) -> float:
        """How far x is within the cap."""
        if isinstance(self.cap, L2Ball):
            return self._limit - float(np.linalg.norm(x))
        return math.fsum([self._limit, *-np.abs(x)]) if self.cap else math.inf

    def _is_tight(self, x: np.ndarray) -> bool:
        return self._room(x) <= 1e-9 * self._limit

    def contains(self, x: np.ndarray) -> bool:
        """Rounding may have put it just beyond the cap."""
        room = self._room(x)
        room = -abs(room) if isinstance(self.cap, Simplex) else room
        return self.box.keeps_face(x, x) and room >= -1e-14 * self._limit

    def penalty(self, x: np.ndarray) -> float:
        return self.weight * float(np.abs(x * self.scales).sum())

    def minimise(self, M: np.ndarray, c: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        start = self._shortest() if near is None else np.clip(near, self.box.low, self.box.high)
        if isinstance(self.cap, Simplex):
            return self._solve(M, c, self._filled(start), holds_sum=True)
        x = self._solve(M, c, start)
        if self._room(x) >= 0:
            return x
        if self._room(least := self._shortest()) <= 0:
            return least
        if isinstance(self.cap, L2Ball):
            return self._shrunk(M, c, x)
        return self._solve(M, c, self._filled(x), holds_sum=True)

    def _filled(self, x: np.ndarray) -> np.ndarray:
        """x, moved within the box until its l1 norm is at the limit."""
        if (room := self._room(x)) < 0:
            least = self._shortest()
            left = max(self._room(least), 0.0)
            return least + (x - least) * (left / (left - room))
        gaps = np.minimum(self.box.high - x, room)
        return x + np.clip(room - (np.cumsum(gaps) - gaps), 0, gaps)

    def _solve(
        self, M: np.ndarray, c: np.ndarray, x: np.ndarray, holds_sum: bool = False
    ) -> np.ndarray:
        """From x. It is split in two parts that are not negative, so that |x| is their sum."""
        low, high, p = self.box.low, self.box.high, len(x)
        if not (self.weight or holds_sum):
            return self.box.minimise(M, c, x)
        least, most, z = (
            np.maximum(np.append(a, -b), 0) for a, b in ((low, high), (high, low), (x, x))
        )
        slopes = np.tile(self.weight * self.scales * np.ones(p), 2)
        z = Quadratic(np.hstack([M, -M]), c, slopes, least, most, holds_sum).minimise(z)
        return np.clip(z[:p] - z[p:], low, high)

    def _shrunk(self, M: np.ndarray, c: np.ndarray, x: np.ndarray) -> np.ndarray:
        """With the ridge that just brings x into the l2 ball."""
        from scipy.optimize import brentq

        wanted, least = np.append(c, np.zeros(len(x))), self._shortest()

        def room(log_root: float) -> float:
            nonlocal x
            x = self._solve(np.vstack([M, math.exp(log_root) * np.eye(len(x))]), wanted, x)
            return self._room(x)

        norms = column_norms(M)
        high = low = math.log(norms.max() or 1.0)
        while room(high) < 0 and high < 300:
            low, high = high, high + 3
        floor = math.log(1e-9 * norms[norms > 0].min(initial=1.0))
        while room(low) > 0 and low > floor:
            low, high = low - 3, low
        if room(low) < 0 < room(high):
            room(brentq(room, low, high, xtol=1e-15, disp=False))
        elif room(low) < 0:
            room(high)
        for _ in range(3):  # Rounding may leave it just outside.
            if (excess := -self._room(x)) > 0:
                moving = (x - least) * (self._is_free(x) | ~self._is_free(x).any())
                x = x - moving * min((excess + UNIT * self._limit) * self._limit / (moving @ x), 1)
        return x

    @property
    def _has_kinks(self) -> bool:
        return bool(self.weight) or isinstance(self.cap, L1Ball)

    def _is_free(self, x: np.ndarray) -> np.ndarray:
        return (self.box.low < x) & (x < self.box.high) & ((x != 0) | (not self._has_kinks))

    def _normals(self, x: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """The cap's slopes, where |x| has these."""
        if isinstance(self.cap, L2Ball):
            return x * np.ones(signs.shape)
        return signs if isinstance(self.cap, L1Ball) else np.ones(signs.shape)

    def multipliers(self, x: np.ndarray, g: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, float]:
        if not self._limit:  # Only zero is feasible.
            return g, 0.0
        signs = np.where([x <= 0, x < 0], -1.0, 1.0)  # Of |x|, just below x and just above it.
        slopes, normals = signs * self.weight * self.scales, self._normals(x, signs)
        is_open = np.array([x > self.box.low, x < self.box.high])
        level = self._level(x, -g - slopes, normals * is_open, D) if self._is_tight(x) else 0.0
        least, most = np.where(is_open, slopes + level * normals, [[-np.inf], [np.inf]])
        room = abs(self._room(x)) + 2 * UNIT * self._limit if level else 0.0
        room *= float(np.linalg.norm(x)) if isinstance(self.cap, L2Ball) else 1.0
        return -np.clip(-g, least, most), abs(level) * room

    def _level(self, x: np.ndarray, pulls: np.ndarray, normals: np.ndarray, D: np.ndarray) -> float:
        """The cap's multiplier. Times its normals, it should balance the pulls on each side."""
        with np.errstate(all="ignore"):
            ratios, sides = pulls / normals, normals * [[-1], [1]]
        if (free := self._is_free(x) & (normals[0] != 0)).any():
            level = common_level(ratios[0, free], D[free] / np.abs(normals[0, free]))
        else:
            least, most = ratios[sides > 0], ratios[sides < 0]
            level = min(max(0.0, least.max(initial=-np.inf)), most.min(initial=np.inf))
        return level if isinstance(self.cap, Simplex) else max(level, 0.0)

    def face(self, x: np.ndarray) -> np.ndarray:
        if not self._is_tight(x):
            return np.eye(len(x))[:, self._is_free(x)]
        return orthogonal_to(self._normals(x, np.sign(x)) * self._is_free(x))

    def keeps_face(self, x: np.ndarray, z: np.ndarray) -> bool:
        if self._is_tight(x) != self._is_tight(z) or not self.box.keeps_face(x, z):
            return False
        if isinstance(self.cap, L2Ball) and self._is_tight(x):
            return False
        return not self._has_kinks or bool((np.sign(x) == np.sign(z)).all())

    def inequalities(self, p: int) -> Inequalities | None:
        if self.weight or not (self.cap and (rules := self.cap.inequalities(p))):
            return None
        (G, h, n_equalities), (sides, limits, _) = rules, self.box.inequalities(p)
        sides = np.pad(sides, ((0, 0), (0, G.shape[1] - p)))
        return np.vstack([sides, G]), np.append(limits, h), n_equalities
