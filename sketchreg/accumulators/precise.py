"""Residuals and their gradient, to some 23 digits, from ordinary matrix products.

A product is exact if its factors have few enough bits. So each column is cut into a head of 26 bits
and a tail, and the vector that it multiplies into slices that leave room for the sum. Only the
small products with tails are rounded.
Source: Ozaki, Ogita, Oishi and Rump, Numer. Algorithms 59 (2012).
"""

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.state import Stateful
from sketchreg.kernels.error_free import Pair, two_product, two_sum

_HEAD_BITS = 26
_TILE_VALUES = 1 << 16  # Its head and tail stay in the processor's cache.


def _power_above(M: np.ndarray) -> np.ndarray:
    """For each column, a power of two that exceeds every entry."""
    return np.ldexp(1.0, np.frexp(np.abs(M).max(axis=0))[1])


def _leading(M: np.ndarray, top: np.ndarray | float, bits: int) -> np.ndarray:
    """M rounded to multiples of top / 2^bits."""
    large = 1.5 * 2.0 ** (52 - bits) * top
    return (M + large) - large


def _product(head: np.ndarray, tail: np.ndarray, V: np.ndarray, V_low: np.ndarray | float) -> Pair:
    """(head + tail) (V + V_low), where `head` holds multiples of 2^-26 up to 1."""
    bits, top = 52 - _HEAD_BITS - len(V).bit_length(), _power_above(V)
    first = _leading(V, top, bits)
    second = _leading(V - first, top, 2 * bits)
    slices = np.hstack([first, second, (V - first - second) + V_low])
    large, middle, small = np.hsplit(np.dot(head, slices), 3)
    total, lost = two_sum(large, middle)
    return two_sum(total, lost + small + np.dot(tail, V))


def _cut(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A head, a tail that overwrites Z, and the power of two that each column was divided by."""
    scales = _power_above(Z) * Z.any(axis=0)
    Z /= np.where(scales > 0, scales, 1.0)
    head = _leading(Z, 1.0, _HEAD_BITS)
    return head, np.subtract(Z, head, out=Z), scales[:, None]


def precise_product(Z: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Z V, rounded only once, however much cancels."""
    step, pieces = max(_TILE_VALUES // Z.shape[1], 32), []
    for start in range(0, len(Z), step):
        head, tail, scales = _cut(Z[start : start + step].copy())
        pieces.append(_product(head, tail, scales * V, 0.0)[0])
    return np.vstack(pieces)


class PreciseResiduals(Stateful):
    """As `Residuals`, for X + `low` in the user's coordinates and the values as they were read.

    The gradient is `gradient` + `lost`.
    """

    STATE = ("gradient", "lost", "squares")

    def __init__(self, X: np.ndarray, low: np.ndarray | None = None) -> None:
        self.X, self.low = X, np.zeros(X.shape) if low is None else low
        self.gradient, self.lost = np.zeros(X.shape), np.zeros(X.shape)
        self.squares = np.zeros(X.shape[1])

    @property
    def _tile_rows(self) -> int:
        return min(max(_TILE_VALUES // sum(self.X.shape), 32), 4096)

    @property
    def nbytes(self) -> int:
        d, t = self.X.shape
        return 8 * (self._tile_rows * (4 * d + 24 * t) + 20 * (d + t) * t)

    def update(self, block: Block) -> None:
        self.add(block.unshifted(block.order), block.weights)

    def add(self, Z: np.ndarray, weights: np.ndarray | None) -> None:
        """Take in rows of [A B], and overwrite them."""
        for start in range(0, len(Z), self._tile_rows):
            tile = slice(start, start + self._tile_rows)
            self._add_tile(Z[tile], None if weights is None else weights[tile, None])

    def _add_tile(self, Z: np.ndarray, w: np.ndarray | None) -> None:
        d, t = self.X.shape
        if w is not None:  # Rows take the powers of two in their weights, which is exact.
            powers = np.ldexp(1.0, np.frexp(w)[1] // 2)
            Z *= powers * (w > 0)
            w = w / powers**2
        head, tail, scales = _cut(Z)
        V, V_low = np.vstack([-self.X, np.eye(t)]), np.vstack([-self.low, np.zeros((t, t))])
        r, r_low = _product(head, tail, scales * V, scales * V_low)
        weighted, low = r, r_low
        if w is not None:
            weighted, low = two_product(w, r)
            low += w * r_low
        self.squares += np.sum(weighted * r, axis=0)
        gradient, lost = _product(head[:, :d].T, tail[:, :d].T, weighted, low)
        self._add_gradient(gradient * scales[:d], lost * scales[:d])

    def _add_gradient(self, gradient: np.ndarray, lost: np.ndarray) -> None:
        self.gradient, error = two_sum(self.gradient, gradient)
        self.lost += error + lost

    def merge(self, other: "PreciseResiduals") -> None:
        self._add_gradient(other.gradient, other.lost)
        self.squares += other.squares

    def shifted_gradient(self, shift: np.ndarray) -> np.ndarray:
        """The gradient for columns that have `shift` subtracted. The two terms may cancel."""
        moved, error = two_product(shift[:, None], self.gradient[0])
        return (self.gradient - moved) + (self.lost - error - shift[:, None] * self.lost[0])
