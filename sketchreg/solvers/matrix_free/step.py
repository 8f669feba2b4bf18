"""Newton's step by conjugate gradients, kept within one orthant if the penalty has corners.

Coefficients that would change sign are stopped at zero, and the iteration goes on with the rest.
Source: Keskar, Nocedal, Oztoprak and Waechter, Optim. Methods Softw. 31 (2016).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from sketchreg.solvers.matrix_free.bound import Charges
from sketchreg.solvers.parts.cg import Operator, conjugate_gradients

_MOST_FACES = 12
_LEAST_ENTERING = 100


@dataclass(frozen=True, eq=False)
class Face:
    """The coefficients that may move, the signs that they must keep, and the objective's slopes."""

    free: np.ndarray
    signs: np.ndarray | None  # Zero for the intercept.
    slopes: np.ndarray


def face_at(X: np.ndarray, G: np.ndarray, charges: Charges, sizes: np.ndarray) -> Face:
    """G is the loss's gradient, and `sizes` the columns' weighted sums of squares."""
    slopes, free = G + charges.ridge * charges.scales**2 * X, np.broadcast_to(sizes > 0, X.shape)
    if not charges.has_corners:
        return Face(free, None, slopes * free)
    signs = np.ones(X.shape) if charges.nonneg else np.where(X != 0, np.sign(X), -np.sign(G))
    signs[: charges.first] = 0.0
    slopes += charges.lasso * charges.scales * signs
    gains = np.where(free & (X == 0), -signs * slopes, 0.0) / np.sqrt(sizes + 1e-300)
    # With too many at once, the Hessian on the face would be singular.
    most, least_gain = max(_LEAST_ENTERING, 2 * int(np.count_nonzero(X))), 0.0
    if np.count_nonzero(gains > 0) > most and not charges.ridge:
        least_gain = float(np.partition(gains, -most, axis=None)[-most])
    free = (X != 0) | ((gains > 0) & (gains >= least_gain))
    free[: charges.first] = True
    return Face(free, signs, slopes * free)


@dataclass(eq=False)
class StepSearch:
    """Lowers the model slopes'S + S'HS / 2, where `multiply` gives HS and takes a pass."""

    X: np.ndarray
    face: Face
    multiply: Operator
    preconditioner: Callable[[np.ndarray], Operator]  # For some free coefficients.
    is_enough: Callable[["StepSearch"], bool]
    may_multiply: Callable[[], bool]
    tolerance: float  # Of the residual's squared size, as a share of the first.

    was_enough: bool = False

    def __post_init__(self) -> None:
        self.free, self.S, self.R = self.face.free, np.zeros(self.X.shape), -self.face.slopes
        self.gain, self.size, self.first_size = 0.0, math.inf, math.nan

    def run(self) -> np.ndarray:
        """Afterwards `kept` is the share of the gain with free signs that the step retains."""
        self._iterate()
        self.kept, promised, best = 1.0, self.gain, (0.0, np.zeros(self.X.shape))
        if self.face.signs is None:
            return self.S
        for _ in range(_MOST_FACES):
            if not (crosses := self._crosses(self.S)).any() or not self.may_multiply():
                break
            change = np.where(crosses, -self.X - self.S, 0.0)
            product = self.multiply(change)
            self.gain += float(np.vdot(change, self.R - product / 2))
            self.S, self.R = np.where(crosses, -self.X, self.S), self.R - product
            self.free = self.free & ~crosses
            best = max(best, (self.gain, self.S), key=itemgetter(0))
            self._iterate()
        if self._crosses(self.S).any() or self.gain < best[0]:
            self.gain, self.S = best
        self.kept = self.gain / promised if promised else 1.0
        return self.S

    def _crosses(self, S: np.ndarray) -> np.ndarray:
        return self.face.signs * (self.X + S) < 0

    def _iterate(self) -> None:
        shape, precondition, best = self.X.shape, self.preconditioner(self.free), 0.0
        if not self.may_multiply():
            return
        whole: np.ndarray
        latest: np.ndarray
        whole = latest = self.S

        def multiply(p: np.ndarray) -> np.ndarray:
            nonlocal whole
            whole = self.multiply(p.reshape(shape))
            return (whole * self.free).reshape(-1, 1)

        def measure() -> None:
            nonlocal latest
            latest = precondition(residual := self.R * self.free).reshape(-1, 1)
            self.size = float(np.vdot(latest, residual))

        measure()
        self.first_size = self.size if math.isnan(self.first_size) else self.first_size
        if not self.size > 0:
            return
        first = (self.R * self.free).reshape(-1, 1)
        for move in conjugate_gradients(multiply, first, lambda _: latest):
            P, alpha = move.p.reshape(shape), float(move.alpha[0])
            pull, curvature = float(np.vdot(P, self.R)), float(np.vdot(P, whole))
            if not (pull > 0 and curvature > 0):
                return
            gain = alpha * pull / 2
            self.S, self.R, self.gain = self.S + alpha * P, self.R - alpha * whole, self.gain + gain
            measure()
            best = max(best, gain)
            if self.size <= self.tolerance * self.first_size or not self.may_multiply():
                return
            if self.face.signs is not None and self._crosses(self.S).any():
                if gain < 0.1 * best:
                    return
            elif self.is_enough(self):
                self.was_enough = True
                return
