"""The cross products of [A B]."""

import math
from typing import Self

import numpy as np

from sketchreg.core.block import Block
from sketchreg.kernels import routines
from sketchreg.kernels.blas import linalg
from sketchreg.kernels.coded import CodedMatrix
from sketchreg.kernels.cross_products import CodedProducts, DenseProducts
from sketchreg.kernels.error_free import HAS_EXTENDED

_PRODUCT_ENTRIES = 3e5  # Of one sparse product, so that it stays within a block's memory.


class Gram(DenseProducts):
    """Z'Z for the weighted rows Z = [A B], or Z = [A B] R^-1 for a triangular `divisor` R."""

    STATE = (*DenseProducts.STATE, "coded", "dense_columns")
    takes_sparse = True

    def __init__(self, width: int, divisor: np.ndarray | None = None, power: float = 0.5) -> None:
        super().__init__(width)
        if divisor is not None:
            linalg()
        self.divisor, self.power = divisor, power
        # Dummies are summed apart, and join the rest in `value`.
        self.coded, self.dense_columns = CodedProducts(0, []), np.arange(0)

    @property
    def nbytes(self) -> int:
        return 3 * self.high.nbytes

    def update(self, block: Block) -> None:
        if block.sparse is None:
            self._update_dense(block)
            return
        if block.is_coded and self.divisor is None:
            self._update_coded(block)
            return
        if isinstance(block.sparse, CodedMatrix):
            for _, tile in block.tiles():
                self._update_dense(tile)
            return
        width = block.terms.width
        # A row costs the square of its values, so even a few full ones must go the dense way.
        costs = (width - block.sparse.shape[1] + np.diff(block.sparse.indptr)) ** 2.0
        is_light = costs <= min(_PRODUCT_ENTRIES, (width / 4) ** 2)
        mean = float(costs[is_light].mean()) if is_light.any() else math.inf
        heavy = block
        if self.divisor is None and is_very_sparse(math.sqrt(mean), width):
            light = block if is_light.all() else block.taking(np.flatnonzero(is_light))
            for _, tile in light.tiles(max(64, int(_PRODUCT_ENTRIES / mean))):
                self._update_sparse(tile)
            if is_light.all():
                return
            heavy = block.taking(np.flatnonzero(~is_light))
        for _, tile in heavy.tiles():
            self._update_dense(tile)

    def _update_coded(self, block: Block) -> None:
        Z, dummies = block.stacked_dense(self.power), block.sparse
        if block.weights is not None:
            dummies = dummies.scaled(block.weights**self.power)
        self._begin_coded(dummies, block.dense_columns)
        self.coded.add(Z, [term.codes for term in dummies.terms], [t.values for t in dummies.terms])

    def add_scaled_rows(self, Z: np.ndarray, dummies: CodedMatrix, columns: np.ndarray) -> None:
        """The row-major Z has these dense `columns`, and the dummies have been scaled."""
        self._begin_coded(dummies, columns)
        self.coded.add_rows(Z, [t.codes for t in dummies.terms], [t.values for t in dummies.terms])

    def _begin_coded(self, dummies: CodedMatrix, dense_columns: np.ndarray) -> None:
        if not self.coded.sizes:
            self.coded = CodedProducts(len(dense_columns), [t.width + 1 for t in dummies.terms])
            self.dense_columns = dense_columns

    def _update_sparse(self, block: Block) -> None:
        """A sparse product sums in one long chain, so it is done in extended precision."""
        from scipy.sparse import csr_array, hstack, triu

        parts = [csr_array(block.dense()), block.sparse, csr_array(block.response())]
        Z = hstack(parts, "csr", np.longdouble)
        if block.weights is not None:
            Z.data *= np.repeat(block.weights**self.power, np.diff(Z.indptr))
        products = triu(Z.T @ Z, format="coo")
        at = products.row, products.col
        total = products.data + self.high[at] + self.low[at]
        self.high[at] = total
        self.low[at] = total - self.high[at]

    def _update_dense(self, block: Block) -> None:
        if block.is_plain and self.divisor is None and block.targets.shape[1] <= 1:
            self.add(block.features, block.targets)  # Spares the copy that stacking makes.
            return
        Z = block.stacked(power=self.power)
        self.add(Z if self.divisor is None else routines.divide_triangle(Z, self.divisor))

    def merge(self, other: Self) -> None:
        super().merge(other)
        if not self.coded.sizes:
            self.coded, self.dense_columns = other.coded, other.dense_columns
        elif other.coded.sizes:
            self.coded.merge(other.coded, [np.arange(size) for size in self.coded.sizes])

    def value(self) -> np.ndarray:
        """In its upper triangle."""
        G, coded = super().value(), self.coded
        if coded.sizes:
            others = np.delete(np.arange(len(G)), self.dense_columns)
            columns = np.split(others, np.cumsum(np.subtract(coded.sizes, 1))[:-1])
            coded.add_to(G, self.dense_columns, [np.append(-1, each) for each in columns])
            self.coded = CodedProducts(0, [])
        return G


def is_very_sparse(row_values: float, width: int) -> bool:
    """Whether sparse cross products beat dense ones, which run some 400 times faster a term."""
    return HAS_EXTENDED and 20 * row_values < width
