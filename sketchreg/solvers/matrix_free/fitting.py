"""The stored rows as one fit sees them. X has a column for each class, or just one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchreg.losses.multinomial import Multinomial
from sketchreg.solvers.matrix_free.rows import Chunk


@dataclass(frozen=True)
class Training:
    """The rows and the target of one fit."""

    target: int
    shift: float  # Is subtracted from the target.
    held_out: int | None = None  # A fold.

    def y(self, chunk: Chunk) -> np.ndarray:
        return chunk.targets[:, self.target] - self.shift

    def weights(self, chunk: Chunk) -> np.ndarray:
        w = np.ones(len(chunk)) if chunk.weights is None else chunk.weights
        return w if self.held_out is None else w * (chunk.folds != self.held_out)


@dataclass(frozen=True, eq=False)
class Fitting:
    """The rows at one point. The curvatures of the first `n_cached` chunks are worked out once."""

    training: Training
    loss: Any
    X: np.ndarray
    n_cached: int = 0
    is_quadratic: bool = False
    _cache: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def has_classes(self) -> bool:
        return isinstance(self.loss, Multinomial)

    def eta(self, chunk: Chunk) -> np.ndarray:
        eta = chunk.times(self.X)
        if self.has_classes:
            return eta
        return eta[:, 0] if chunk.offsets is None else eta[:, 0] + chunk.offsets

    def remember(self, chunk: Chunk, curvatures: np.ndarray) -> None:
        if chunk.number < self.n_cached and not self.is_quadratic:
            self._cache[chunk.number] = curvatures

    def _curvatures(self, chunk: Chunk) -> np.ndarray:
        """Not weighted. For classes, their chances."""
        if (found := self._cache.get(chunk.number)) is None:
            found = self.loss.derivatives(self.eta(chunk), self.training.y(chunk))[1]
        return found.reshape(len(chunk), -1)

    def times_hessian(self, chunk: Chunk, V: np.ndarray) -> np.ndarray:
        """Each row of V times that row's weighted Hessian in eta. It overwrites V."""
        if not self.is_quadratic:
            curvatures = self._curvatures(chunk)
            if self.has_classes:
                V -= np.einsum("ik,ik->i", curvatures, V)[:, None]
            V *= curvatures
        if chunk.weights is None and self.training.held_out is None:
            return V
        return weighted(V, self.training.weights(chunk))

    def diagonals(self, chunk: Chunk, curvatures: np.ndarray | None = None) -> np.ndarray:
        """Of the rows' weighted Hessians."""
        found = self._curvatures(chunk) if curvatures is None else curvatures
        found = found * (1 - found) if self.has_classes else found.reshape(len(chunk), 1)
        return weighted(found, self.training.weights(chunk))


def weighted(V: np.ndarray, w: np.ndarray) -> np.ndarray:
    """A row that is held out counts for nothing, even if it has overflowed."""
    w = w if V.ndim == 1 else w[:, None]
    return V * w if w.all() else np.where(w > 0, V * w, 0.0)
