"""Solves for the effects, by conjugate gradients on the graph of levels.

A well mixed graph needs only its diagonal as a preconditioner. If the first steps gain too little,
the graph is poorly connected, and so S is sparse: it is formed, and multigrid takes over.
"""

import math

import numpy as np

from sketchreg.core.slices import slices
from sketchreg.solvers.effects.graph import LevelGraph
from sketchreg.solvers.effects.preconditioners import diagonal_system, multigrid_system
from sketchreg.solvers.parts.cg import conjugate_gradients, dots

VECTOR_BYTES = 16 * 8  # For each level of the rest and each column, with multigrid's own.
_MOST_COLUMNS = 16  # At once. More no longer share the cost of reading the graph.
_NARROW = 32  # An effect with so few levels has its part of S formed at once.
_WINDOW = 3  # Steps over which the rate of progress is judged.
_MOST_STEPS = 20_000
# Rounding ends the progress somewhere below this multiple of the goal, and then undoes it.
_FLOOR = 1e5
_NEAR = 300  # Within this multiple, a pause says nothing of how well connected the graph is.


class EffectSolver:
    def __init__(self, graph: LevelGraph, room: int) -> None:
        """`room` is for its vectors and for S."""
        self.graph, self.steps = graph, 0
        column_bytes = (VECTOR_BYTES + 8 * (graph.threads - 1)) * max(graph.size, 1)
        self.columns = min(max(room // 3 // column_bytes, 1), _MOST_COLUMNS)
        self.S, self.room = graph.S, room - self.columns * column_bytes
        is_narrow = np.bincount(graph.effects)[graph.effects] <= _NARROW
        if 0 < is_narrow.sum() <= 2 * _NARROW and not is_narrow.all():
            self.S = graph.S.folded(is_narrow, self.room // 3, min(2 * self.columns, _MOST_COLUMNS))
            self.room -= self.S.nbytes
        self.system, self.has_tried_multigrid = diagonal_system(self.S), False

    def close(self) -> None:
        if self.S is not self.graph.S:
            self.S.close()

    def solve(
        self, X: np.ndarray, goals: np.ndarray, limits: np.ndarray | float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """The effects of the rest, in place of their right-hand sides X.

        Also an estimate of the norm that their errors leave in each column, which aims at `goals`.
        A pause in the progress is not taken for rounding while that is above `limits`.
        """
        graph, errors = self.graph, np.zeros(len(goals))
        scales = np.where(goals > 0, goals, 1.0)
        floors = np.minimum(limits / scales, _FLOOR)
        for part in slices(len(goals) if graph.size else 0, self.columns):
            found, errors[part] = self._iterate(X[:, part] / scales[part], floors[part])
            X[:, part] = found * scales[part]
        return X, errors * goals

    def _iterate(self, B: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For columns whose goals are 1."""
        X, best = np.zeros((2, *B.shape))
        least, gained_at = np.full(B.shape[1], np.inf), np.zeros(B.shape[1])
        is_done, history, sizes = np.zeros(B.shape[1], bool), [], least

        def precondition(R: np.ndarray) -> np.ndarray:
            nonlocal sizes
            Z = self.system.precondition(R)
            sizes = np.sqrt(np.abs(dots(R, Z)))
            Z[:, is_done] = 0
            return Z

        def multiply(P: np.ndarray) -> np.ndarray:
            """A move that will not be made needs no product."""
            return P if (is_done | (sizes <= 1)).all() else self.system.multiply(P)

        patience = 50 + 2 * len(B) * (self.system.kind != "multigrid")
        for step, move in enumerate(conjugate_gradients(multiply, B, precondition)):
            # `sizes` are those of the residuals before this move.
            is_better = (sizes < least) & ~is_done
            gained_at[is_better & (sizes < 0.9 * least)] = step
            least = np.where(is_better, sizes, least)
            np.copyto(best, X, where=is_better)
            is_stuck = (step - gained_at > _WINDOW + step // 4) | (sizes > 1000 * least)
            is_done |= (least <= 1) | (is_stuck & (least <= floors)) | ~np.isfinite(sizes)
            is_hopeless = step - gained_at.max() > patience
            if is_done.all() or is_hopeless or step == _MOST_STEPS:
                break
            X += move.alpha * move.p
            self.steps += 1
            history.append(float(least[~is_done].max()))
            is_far = (least > np.minimum(floors, _NEAR))[~is_done].any()
            if is_far and self._is_slow(history, B.shape[1]) and self._start_multigrid():
                return self._iterate(B, floors)
        return best, least

    def _is_slow(self, history: list[float], n_columns: int) -> bool:
        """Whether the steps that remain would take longer than forming S."""
        if self.has_tried_multigrid or len(history) <= _WINDOW:
            return False
        rate = math.log(history[-1 - _WINDOW] / history[-1]) / _WINDOW
        remaining = math.log(history[-1]) / max(rate, 0.01)
        # Measured: a product in C'C takes as long as ten of a step's.
        step_cost = self.S.n_entries * (2 + n_columns)
        return remaining > 20 and remaining * step_cost > 10 * self.S.n_products

    def _start_multigrid(self) -> bool:
        found, self.has_tried_multigrid = multigrid_system(self.graph, self.S, self.room), True
        self.system = found or self.system
        return found is not None
