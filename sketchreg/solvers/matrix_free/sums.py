"""What a pass over the stored rows sums for one fit."""

from typing import ClassVar, Self

import numpy as np
from scipy.sparse import csr_array, hstack

from sketchreg.core.slices import slices
from sketchreg.dense.factor import column_spreads
from sketchreg.losses.base import Family, ResidualLoss
from sketchreg.solvers.matrix_free.fitting import Fitting, Training, weighted
from sketchreg.solvers.matrix_free.rows import Chunk


class AddedSums:
    """Merging adds the attributes that `ADDED` names."""

    ADDED: ClassVar[tuple[str, ...]] = ()

    def merge(self, other: Self) -> None:
        for name in self.ADDED:
            total = getattr(self, name)
            total += getattr(other, name)
            setattr(self, name, total)


class ColumnSums(AddedSums):
    """Of each column: its entries that are not zero, their weighted sum, and that of squares."""

    ADDED = ("counts", "sums", "squares", "weight", "n_rows", "target_sum", "target_squares")

    def __init__(self, training: Training, d: int, n_dense: int) -> None:
        self.largest = np.zeros(n_dense)  # Of each dense column's entries, in size.
        self.training, self.weight, self.n_rows = training, 0.0, 0
        self.counts, self.sums, self.squares = (np.zeros((d, 1)) for _ in range(3))
        self.target_sum = self.target_squares = 0.0

    def add(self, chunk: Chunk) -> None:
        w, y = self.training.weights(chunk), self.training.y(chunk)
        chunk.mapped(lambda values: 1.0 * (values != 0)).add_transposed(self.counts, w[:, None] > 0)
        chunk.add_transposed(self.sums, w[:, None])
        chunk.mapped(np.square).add_transposed(self.squares, w[:, None])
        np.maximum(self.largest, np.abs(chunk.dense).max(axis=0), out=self.largest)
        self.weight += float(w.sum())
        self.n_rows += int(np.count_nonzero(w))
        self.target_sum += float(w @ y)
        self.target_squares += float(w @ y**2)

    def merge(self, other: Self) -> None:
        super().merge(other)
        np.maximum(self.largest, other.largest, out=self.largest)

    @property
    def outnumber_rows(self) -> bool:
        return bool(np.count_nonzero(self.counts) > self.n_rows)

    def spreads(self, is_centred: bool) -> np.ndarray:
        return column_spreads(self.sums, self.squares, self.weight, is_centred)


class CentredSquares(AddedSums):
    """Of each column's stored entries: their count, weight, and squares about `means`."""

    ADDED = ("counts", "weights", "squares")

    def __init__(self, training: Training, means: np.ndarray) -> None:
        self.training, self.means = training, means
        self.counts, self.weights, self.squares = (np.zeros(means.shape) for _ in range(3))

    def add(self, chunk: Chunk) -> None:
        w, stored = self.training.weights(chunk)[:, None], chunk.mapped(np.ones_like)
        stored.add_transposed(self.counts, w > 0)
        stored.add_transposed(self.weights, w)
        dense, sparse = np.split(self.means[:, 0], [chunk.dense.shape[1]])
        stored.dense = (chunk.dense - dense) ** 2
        stored.sparse.data = (chunk.sparse.data - sparse[chunk.sparse.indices]) ** 2
        stored.add_transposed(self.squares, w)


class Evaluation(AddedSums):
    """The loss and its gradient, with the first row and the diagonal of its Hessian.

    `is_precise` sums the gradient in extended precision. `step` is a change in X to be measured.
    `dense` are some dense columns, whose whole Hessian is summed.
    """

    ADDED = (
        *("loss", "softened", "work", "conjugate", "slope_squares", "saturated", "held_out"),
        *("gradient", "first_row", "diagonal", "intercepts", "dense_products"),
    )

    def __init__(
        self,
        fitting: Fitting,
        is_precise: bool,
        step: np.ndarray | None,
        dense: np.ndarray,
        has_frequencies: bool,
    ) -> None:
        self.dense, self.dense_products = dense, np.zeros((len(dense), len(dense)))
        self.fitting, self.step, self.has_frequencies = fitting, step, has_frequencies
        shape = fitting.X.shape
        self.gradient = np.zeros(shape, np.longdouble if is_precise else float)
        self.first_row, self.diagonal = np.zeros((2, *((0, 1) if fitting.is_quadratic else shape)))
        self.intercepts = np.zeros((shape[1],) * 2)  # The Hessian in a constant for each class.
        self.loss = self.softened = self.slope_squares = self.saturated = 0.0
        self.held_out = 0.0  # The loss of the rows that are.
        self.work = self.conjugate = 0.0  # Sums of u (eta - y) and of loss*(u), for the slopes u.
        self.reach = 0.0  # The most that the step has changed a row's eta.

    def add(self, chunk: Chunk) -> None:
        fitting, training, loss = self.fitting, self.fitting.training, self.fitting.loss
        eta, y, w = fitting.eta(chunk), training.y(chunk), training.weights(chunk)
        values, (slopes, curvatures) = loss.value(eta, y), loss.derivatives(eta, y)
        self.loss += (total := float(weighted(values, w).sum()))
        U = weighted(slopes.reshape(len(w), -1), w)
        chunk.add_transposed(self.gradient, U)
        self.slope_squares += float(weighted(slopes**2, w).sum())
        if training.held_out is not None:
            own = chunk.folds == training.held_out
            own_weights = 1.0 if chunk.weights is None else chunk.weights
            self.held_out += float(np.sum(values * own_weights, where=own))
        if isinstance(loss, ResidualLoss):
            total = float(weighted(loss.softened_value(eta, y), w).sum())
            self.work += float(weighted(slopes * (eta - y), w).sum())
            sizes = np.abs(slopes * loss.residual_unit) ** loss.dual_power / loss.dual_power
            self.conjugate += float(weighted(sizes, w).sum())
        elif isinstance(loss, Family) and training.held_out is None:
            self.saturated += loss.saturated(y, w, self.has_frequencies)
        self.softened += total
        if self.step is not None:
            changes = chunk.times(self.step)[w > 0]
            changes = np.ptp(changes, axis=1) if fitting.has_classes else np.abs(changes)
            self.reach = max(self.reach, float(changes.max(initial=0.0)))
        if len(self.dense):
            Z = chunk.dense[:, self.dense]
            self.dense_products += Z.T @ (Z * weighted(curvatures, w)[:, None])
        if not fitting.is_quadratic:
            self._add_curvature(chunk, curvatures, w)

    def _add_curvature(self, chunk: Chunk, curvatures: np.ndarray, w: np.ndarray) -> None:
        self.fitting.remember(chunk, curvatures)
        diagonals = self.fitting.diagonals(chunk, curvatures)
        chunk.add_transposed(self.first_row, diagonals)
        chunk.mapped(np.square).add_transposed(self.diagonal, diagonals)
        across = -weighted(curvatures, w).T @ curvatures if self.fitting.has_classes else [[0.0]]
        np.fill_diagonal(across := np.array(across), diagonals.sum(axis=0))
        self.intercepts += across

    def merge(self, other: Self) -> None:
        super().merge(other)
        self.reach = max(self.reach, other.reach)


class HessianProduct(AddedSums):
    ADDED = ("product",)

    def __init__(self, fitting: Fitting, V: np.ndarray) -> None:
        self.fitting, self.V, self.product = fitting, V, np.zeros(V.shape)

    def add(self, chunk: Chunk) -> None:
        chunk.add_transposed(self.product, self.fitting.times_hessian(chunk, chunk.times(self.V)))


class HeavyProducts(AddedSums):
    """For each class, the Hessian in some columns, from about a `share` of the rows.

    A row and a column come first for a constant.
    """

    ADDED = ("products",)
    _MOST_DENSE = 1 << 19  # Values of a tile.
    _SPARSE_COST = 150  # Of a product in scipy, in those of BLAS.

    def __init__(self, fitting: Fitting, columns: np.ndarray, share: float) -> None:
        self.fitting, self.columns, self.share = fitting, columns, share
        self.products = np.zeros((fitting.X.shape[1], len(columns) + 1, len(columns) + 1))

    @classmethod
    def work(cls, n_columns: int, per_row: float) -> float:
        """For each row, in products of scipy's."""
        return min((per_row + 1) ** 2, (n_columns + 1) ** 2 / cls._SPARSE_COST + n_columns)

    def add(self, chunk: Chunk) -> None:
        first, width = chunk.dense.shape[1], len(self.columns) + 1
        is_dense, roots = self.columns < first, np.sqrt(self.fitting.diagonals(chunk))
        dense, sparse = chunk.dense[:, self.columns[is_dense]], chunk.sparse
        if self.share < 1:
            at = np.flatnonzero(np.random.default_rng(chunk.number).random(len(chunk)) < self.share)
            dense, sparse, roots = dense[at], sparse[at], roots[at] / np.sqrt(self.share)
        dense = np.column_stack([np.ones(len(dense)), dense])
        sparse = sparse[:, self.columns[~is_dense] - first]
        counts = dense.shape[1] + np.diff(sparse.indptr)
        is_sparse = self._SPARSE_COST * float(counts @ counts.astype(float)) < len(dense) * width**2
        for total, scales in zip(self.products, roots.T):
            if is_sparse:
                Z = hstack([csr_array(dense), sparse], "csr")
                Z.data *= np.repeat(scales, np.diff(Z.indptr))
                total += (Z.T @ Z).toarray()
                continue
            step = self._MOST_DENSE // width
            for rows in slices(len(dense), step):
                Z = np.hstack([dense[rows], sparse[rows].toarray()]) * scales[rows, None]
                total += Z.T @ Z


class FoldWeights(AddedSums):
    ADDED = ("weights",)

    def __init__(self, n_folds: int) -> None:
        self.weights = np.zeros(n_folds)

    def add(self, chunk: Chunk) -> None:
        assert chunk.folds is not None
        self.weights += np.bincount(chunk.folds, chunk.weights, len(self.weights))
