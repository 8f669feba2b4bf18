"""Stand-ins for dense matrices of rows, whose sparse columns are never spread out."""

from typing import Any

import numpy as np

from sketchreg.kernels.coded import CodedMatrix, Layout
from sketchreg.kernels.routines import squared_row_norms


class MixedRows:
    """The rows of [`left` `sparse` `right`], each times a `scale`, as far as products need them."""

    __array_ufunc__ = None  # So that `array @ self` comes to `__rmatmul__`.

    def __init__(
        self, left: np.ndarray, sparse: Any, right: np.ndarray, scale: np.ndarray | None
    ) -> None:
        self.left, self.sparse, self.right, self.scale = left, sparse, right, scale

    def __len__(self) -> int:
        return len(self.left)

    def __getitem__(self, rows: np.ndarray | slice) -> "MixedRows":
        scale = None if self.scale is None else self.scale[rows]
        return MixedRows(self.left[rows], self.sparse[rows], self.right[rows], scale)

    def __matmul__(self, maps: np.ndarray) -> np.ndarray:
        m, d = self.left.shape[1], self.left.shape[1] + self.sparse.shape[1]
        product = self.left @ maps[:m]
        product += self.sparse @ maps[m:d]
        if maps[d:].any():
            product += np.dot(self.right, maps[d:])
        return product if self.scale is None else (product.T * self.scale).T

    def __rmatmul__(self, y: np.ndarray) -> np.ndarray:
        y = y if self.scale is None else y * self.scale
        return np.concatenate([y @ self.left, y @ self.sparse, y @ self.right])


class WhitenedRows:
    """U = A T for an A with dummies. Indexing gives rows of U itself.

    A product with U is one with T and one with A, so T must not magnify rounding much.
    """

    __array_ufunc__ = None

    def __init__(
        self,
        dense: np.ndarray,
        dummies: CodedMatrix,
        scale: np.ndarray | None,
        T: np.ndarray,
        lengths: np.ndarray,
    ) -> None:
        """A is `dense` beside `dummies`, each row times a `scale`. `lengths` are U's rows'."""
        self.A, self.lengths = MixedRows(dense, dummies, dense[:, :0], scale), lengths
        self.T, self.shape = T[: dense.shape[1] + dummies.shape[1]], (len(dense), T.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.A[rows] @ self.T

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.A @ (self.T @ x)

    def __rmatmul__(self, y: np.ndarray) -> np.ndarray:
        return (y @ self.A) @ self.T

    def __imul__(self, column: np.ndarray) -> "WhitenedRows":
        self.A.scale = column[:, 0] * (1.0 if self.A.scale is None else self.A.scale)
        self.lengths = self.lengths * column[:, 0]
        return self

    def __itruediv__(self, column: np.ndarray) -> "WhitenedRows":
        return self.__imul__(1 / column)

    def packed(self, rows: np.ndarray) -> list[np.ndarray]:
        """Some rows as columns of numbers, from which `unpacked` makes them again."""
        scale = np.ones(len(rows)) if self.A.scale is None else self.A.scale[rows]
        return [scale, *self.A.left.T.take(rows, axis=1), *self.A.sparse[rows].packed()]

    @classmethod
    def unpacked(
        cls, M: np.ndarray, layout: Layout, T: np.ndarray, lengths: np.ndarray
    ) -> "WhitenedRows":
        n_coded = CodedMatrix.packed_width(layout)
        dummies = CodedMatrix.unpacked(M[:, -n_coded:], layout)
        return cls(M[:, 1:-n_coded], dummies, M[:, 0].copy(), T, lengths)


Whitened = np.ndarray | WhitenedRows


def row_lengths(U: Whitened) -> np.ndarray:
    return U.lengths if isinstance(U, WhitenedRows) else np.sqrt(squared_row_norms(U))
