"""The gradient and the Hessian of a smooth loss."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.newton import FitSums, RowFits
from sketchreg.core.block import Block, tile_rows
from sketchreg.core.slices import slices
from sketchreg.kernels import routines
from sketchreg.kernels.blas import linalg
from sketchreg.kernels.routines import symmetric

_NEGLIGIBLE = 1e-200  # A row whose slope and curvature are this small has no loss left to shed.


def transposed_product(rows: RowFits, values: np.ndarray) -> np.ndarray:
    """A' `values`."""
    found = routines.short_sums(values[:, None], rows.dense, 256)[0]
    return found if rows.block.sparse is None else np.append(found, values @ rows.block.sparse)


def dense_tiles(rows: RowFits, width: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of rows, and all of A's columns in them."""
    sparse, step = rows.block.sparse, tile_rows(width)
    for part in slices(len(rows.y), step):
        dense = rows.dense[part]
        yield part, dense if sparse is None else np.hstack([dense, sparse[part].toarray()])


def _without_targets(block: Block, weights: np.ndarray) -> Block:
    terms = replace(block.terms, targets=(), shift=block.terms.shift[: block.terms.d])
    return replace(block, terms=terms, targets=block.targets[:, :0], weights=weights)


def add_weighted(gram: Gram, rows: RowFits, weights: np.ndarray) -> None:
    """Add A' diag(`weights`) A."""
    block = rows.block
    if block.sparse is None:
        Z = block.scratch.matrix("work", len(block), rows.dense.shape[1], block.order)
        gram.add(np.multiply(rows.dense, np.sqrt(weights)[:, None], out=Z))
    else:
        gram.update(_without_targets(block, weights))


class Gradient(FitSums):
    STATE: ClassVar[tuple[str, ...]] = ("gradient",)

    def __init__(self, size: int) -> None:
        self.gradient = np.zeros(size)

    def add(self, rows: RowFits) -> None:
        self.gradient += transposed_product(rows, rows.w * rows.slopes)


class Curvature(Gradient):
    """With `expected`, the Hessian is the expected information."""

    STATE: ClassVar[tuple[str, ...]] = ("gradient", "gram")

    def __init__(self, size: int, expected: bool = False) -> None:
        super().__init__(size)
        self.gram, self.expected = Gram(size), expected
        self.nbytes = self.gram.nbytes

    def _weights(self, rows: RowFits) -> np.ndarray:
        return rows.w * (
            rows.loss.information(rows.eta, rows.y) if self.expected else rows.curvatures
        )

    def add(self, rows: RowFits) -> None:
        if not self.expected:
            super().add(rows)
        add_weighted(self.gram, rows, self._weights(rows))

    def hessian(self) -> np.ndarray:
        return symmetric(self.gram.value())


class CodedCurvature(FitSums):
    """The same with dummies. The slopes make one more column, which spares a sum by code."""

    STATE = ("gram",)

    def __init__(self, size: int) -> None:
        self.gram = Gram(size + 1)
        self.nbytes = self.gram.nbytes

    def add(self, rows: RowFits) -> None:
        block, n_dense = rows.block, rows.dense.shape[1]
        roots = np.sqrt(np.maximum(rows.w * rows.curvatures, _NEGLIGIBLE))
        Z = block.scratch.matrix("work", len(block), n_dense + 1)
        np.multiply(rows.dense.T, roots, out=Z[:, :-1].T, order="C")
        Z[:, -1] = rows.w * rows.slopes / roots
        self.gram.add_scaled_rows(Z, block.sparse.scaled(roots), np.r_[:n_dense, block.terms.d])

    @property
    def gradient(self) -> np.ndarray:
        with np.errstate(all="ignore"):  # The last column's own square may overflow.
            return self.gram.value()[:-1, -1].copy()

    def hessian(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return symmetric(self.gram.value()[:-1, :-1])


class WhitenedCurvature(Curvature):
    """The same for the `kept` columns of A times the inverse of a triangular `divisor`.

    It takes three times the work, and makes sparse rows dense, but loses no digit to squaring.
    `longest` is the largest squared length of such a row, among those that have any curvature.
    """

    STATE = ("gradient", "gram", "longest")
    LARGEST = ("longest",)

    def __init__(self, kept: np.ndarray, divisor: np.ndarray, expected: bool = False) -> None:
        linalg()
        super().__init__(len(kept), expected)
        self.kept, self.divisor, self.longest = kept, divisor, 0.0

    def _add(self, Z: np.ndarray, pulls: np.ndarray, weights: np.ndarray) -> None:
        U = routines.divide_triangle(Z.take(self.kept, axis=1), self.divisor)
        self.gradient += routines.short_sums(pulls[:, None], U, 256)[0]
        counts = (weights > _NEGLIGIBLE) | (np.abs(pulls) > _NEGLIGIBLE)
        self.longest = max(self.longest, routines.squared_row_norms(U)[counts].max(initial=0.0))
        self.gram.add(np.multiply(U, np.sqrt(weights)[:, None], out=U))

    def add(self, rows: RowFits) -> None:
        weights, pulls = self._weights(rows), rows.w * rows.slopes
        for part, A in dense_tiles(rows, rows.block.terms.d):
            self._add(A, pulls[part], weights[part])


def by_class(A: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each column of A times each column of `factors`, row by row."""
    return (A.T[:, None] * factors.T[None]).reshape(-1, len(A)).T


class ClassCurvature(FitSums):
    """For several classes. A class meets itself in sums of its own, which do not cancel."""

    STATE = ("gradient", "between", "within")

    def __init__(self, d: int, n_classes: int) -> None:
        self.gradient, self.between = np.zeros(d * n_classes), Gram(d * n_classes)
        self.within = [Gram(d) for _ in range(n_classes)]
        self.nbytes = self.between.nbytes + sum(each.nbytes for each in self.within)

    def add(self, rows: RowFits) -> None:
        chances, roots = rows.curvatures, np.sqrt(rows.w)[:, None]
        pulls = [transposed_product(rows, rows.w * column) for column in rows.slopes.T]
        self.gradient += np.transpose(pulls).ravel()
        for part, A in dense_tiles(rows, len(self.gradient)):
            self.between.add(np.asfortranarray(by_class(A, chances[part] * roots[part])))
        for gram, own, others in zip(self.within, chances.T, _other_chances(chances).T):
            add_weighted(gram, rows, rows.w * own * others)

    def merge(self, other: "ClassCurvature") -> None:
        self.gradient += other.gradient
        for mine, theirs in zip([self.between, *self.within], [other.between, *other.within]):
            mine.merge(theirs)

    def hessian(self) -> np.ndarray:
        H, n_classes = -symmetric(self.between.value()), len(self.within)
        for k, gram in enumerate(self.within):
            H[k::n_classes, k::n_classes] = symmetric(gram.value())
        return H


def _other_chances(chances: np.ndarray) -> np.ndarray:
    """1 - p, as the sum of the other classes' chances."""
    return chances @ (1 - np.eye(chances.shape[1]))


class WhitenedClassCurvature(WhitenedCurvature):
    """diag(p) - p p' is the sum over the classes k of p_k (e_k - p)(e_k - p)'."""

    def add(self, rows: RowFits) -> None:
        chances, others = rows.curvatures, _other_chances(rows.curvatures)
        for part, A in dense_tiles(rows, rows.block.terms.d * chances.shape[1]):
            for k in range(chances.shape[1]):
                contrasts, w = -chances[part], rows.w[part]
                contrasts[:, k] = others[part, k]
                self._add(by_class(A, contrasts), -w * (rows.y[part] == k), w * chances[part, k])
