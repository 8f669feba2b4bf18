"""Dummy columns, held as one code a row for each term, and the products that need no more."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sketchreg.kernels.routines import scatter_rows, squared_row_norms

# The most numbers that are added in one chain. `dense.factor.GRAM_ROUNDING` allows for this many.
CHAIN = 256
Layout = Sequence[tuple[int, bool]]  # Each term's width, and whether it has values other than 1.


class SumsByCode:
    """Sums columns by some rows' codes. A code with more rows than a chain gets a cell for each run
    of rows, and its cells are summed in pairs."""

    def __init__(self, codes: np.ndarray, n_codes: int) -> None:
        self.counts = counts = np.bincount(codes, minlength=n_codes)
        self.cells, self.heavy, self.n_runs = codes, np.flatnonzero(counts > CHAIN), 0
        if len(self.heavy):
            # Runs can be long if the codes are mixed. If they prove not to be, a run is a chain.
            self._cut(codes, max(CHAIN, CHAIN // 2 * len(codes) // int(counts.max())))
            if np.bincount(self.cells).max() > CHAIN:
                self._cut(codes, CHAIN)

    def _cut(self, codes: np.ndarray, run_rows: int) -> None:
        n_codes, self.n_runs = len(self.counts), -(-len(codes) // run_rows)
        first = np.arange(n_codes)
        first[self.heavy] = n_codes + self.n_runs * np.arange(len(self.heavy))
        self.cells = first.take(codes)
        runs = np.repeat(np.arange(self.n_runs), run_rows)[: len(codes)]
        self.cells += np.multiply(runs, self.cells >= n_codes, out=runs)

    def __call__(self, columns: Sequence[Any]) -> np.ndarray:
        """A row of sums for each column. None stands for a column of ones."""
        n_codes, shape = len(self.counts), (len(columns), len(self.heavy), self.n_runs)
        cells = np.zeros((len(columns), n_codes + shape[1] * shape[2]))
        for row, column in zip(cells, columns):
            if column is not None:
                row[:] = np.bincount(self.cells, column, len(row))
        sums = cells[:, :n_codes]
        sums[:, self.heavy] = cells[:, n_codes:].reshape(shape).sum(axis=2)
        sums[[column is None for column in columns]] = self.counts
        return sums

    def of_rows(self, Z: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The same for a row-major Z, with each row times a factor. It is quicker, and lets other
        threads run, but needs scipy."""
        n_codes = len(self.counts)
        cells = np.zeros((n_codes + len(self.heavy) * self.n_runs, Z.shape[1]))
        scatter_rows(cells, self.cells[:, None], factors[:, None], Z)
        runs = cells[n_codes:].T.reshape(Z.shape[1], len(self.heavy), self.n_runs)
        cells[self.heavy] = np.ascontiguousarray(runs).sum(axis=2).T
        return cells[:n_codes].T


def product(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Of two columns, where None stands for ones."""
    if first is None or second is None:
        return second if first is None else first
    return first * second


def coded_work(n_dense: int, n_terms: int) -> int:
    """A row's sums by code, in BLAS's multiplications. Each takes about as long as 60 of those."""
    return 60 * n_terms * (n_dense + 2 * n_terms)


class CodedTerm(NamedTuple):
    """`width` columns, in at most one of which a row is not zero."""

    codes: np.ndarray  # That column, counted from 1, or 0 if there is none.
    values: np.ndarray | None  # The row's value there. None stands for ones.
    width: int


class CodedMatrix:
    """Some terms side by side. It has as much of scipy's CSR interface as blocks need."""

    __array_ufunc__ = None  # So that `array @ self` comes to `__rmatmul__`.

    def __init__(self, terms: Sequence[CodedTerm]) -> None:
        self.terms = terms
        self.edges = [0, *itertools.accumulate(term.width for term in terms)]
        self.shape = len(terms[0].codes), self.edges[-1]

    def __getitem__(self, rows: np.ndarray | slice) -> "CodedMatrix":
        return CodedMatrix(
            [CodedTerm(c[rows], v if v is None else v[rows], width) for c, v, width in self.terms]
        )

    @staticmethod
    def packed_width(layout: Layout) -> int:
        return sum(1 + has_values for _, has_values in layout)

    def packed(self) -> list[np.ndarray]:
        """As columns of numbers, which can be held beside others."""
        return [each for term in self.terms for each in term[:2] if each is not None]

    @classmethod
    def unpacked(cls, M: np.ndarray, layout: Layout) -> "CodedMatrix":
        columns, terms = iter(M.T), []
        for width, has_values in layout:
            codes = next(columns).astype(np.intp)
            terms.append(CodedTerm(codes, next(columns).copy() if has_values else None, width))
        return cls(terms)

    def scaled(self, factors: np.ndarray) -> "CodedMatrix":
        """With each row multiplied by a factor."""
        return CodedMatrix([t._replace(values=product(t.values, factors)) for t in self.terms])

    def __matmul__(self, X: np.ndarray) -> np.ndarray:
        total = np.zeros((self.shape[0], *X.shape[1:]))
        for (codes, values, width), first in zip(self.terms, self.edges):
            if width < len(codes):
                rows = np.insert(X[first:][:width], 0, 0.0, axis=0).take(codes, axis=0)
            else:  # X may be too large to copy for each block.
                rows = X.take(codes + (first - 1), axis=0)
                rows[codes == 0] = 0.0
            total += rows if values is None else np.multiply(rows.T, values, out=rows.T).T
        return total

    def __rmatmul__(self, W: np.ndarray) -> np.ndarray:
        rows = np.atleast_2d(W)
        parts = [
            SumsByCode(codes, width + 1)([product(row, values) for row in rows])[:, 1:]
            for codes, values, width in self.terms
        ]
        return np.hstack(parts).reshape(*W.shape[:-1], self.shape[1])

    def entries(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each term: the rows that are not zero in it, their columns and their values."""
        for (codes, values, _), first in zip(self.terms, self.edges):
            rows = np.flatnonzero(codes)
            yield (
                rows,
                codes[rows] + first - 1,
                np.ones(len(rows)) if values is None else values[rows],
            )

    def toarray(self, order: Any = "C") -> np.ndarray:
        matrix = np.zeros(self.shape, order=order)
        for rows, columns, values in self.entries():
            matrix[rows, columns] = values
        return matrix

    def tocsr(self) -> Any:
        from scipy.sparse import csr_array

        rows, columns, values = map(np.concatenate, zip(*self.entries()))
        return csr_array((values, (rows, columns)), self.shape)


class RowNorms:
    """||a T||^2 for rows a of some dense columns followed by a `CodedMatrix`.

    It is the quadratic form a T T' a', which takes a few entries of T T' for each row. The parts
    of that sum can cancel. Where they would cost more than four digits, a T itself is formed.
    """

    _MOST_CANCELLATION = 1e4

    def __init__(self, T: np.ndarray) -> None:
        self.T, self.C = T, T @ T.T

    def __call__(self, dense: np.ndarray, coded: CodedMatrix, weights: Any = 0.0) -> np.ndarray:
        """Given `weights`, it also forms a T where the leverage is high, for the sake of 1 - h."""
        m, C = dense.shape[1], self.C
        along, squares = C[:m, :m] @ dense.T, np.zeros(len(dense))
        seen: list[tuple[np.ndarray, np.ndarray]] = []
        sizes = np.einsum("ij,ij,j->i", dense, dense, C.diagonal()[:m])
        for (codes, values, width), first in zip(coded.terms, coded.edges):
            places = np.append(0, m + first + np.arange(width))
            table = C[:m].take(places, axis=1) * 2.0
            table[:, 0], own = 0.0, np.append(0.0, C.diagonal()[places[1:]]).take(codes)
            step = max(1, (1 << 16) // max(len(codes), 1))
            for some in (slice(start, start + step) for start in range(0, m, step)):
                along[some] += product(table[some].take(codes, axis=1), values)
            own = own if values is None else own * values**2
            sizes += own
            squares += own
            if len(coded.terms) > 1:
                columns, present = (
                    places.take(codes),
                    (codes > 0) * (1.0 if values is None else values),
                )
                for other_columns, other in seen:
                    squares += 2.0 * present * other * C.take(other_columns * len(C) + columns)
                seen.append((columns, present))
        squares += np.einsum("ji,ji->i", along, dense.T)
        sizes *= m + len(coded.terms)  # By Cauchy and Schwarz, at least the parts' total size.
        is_sure = (sizes <= self._MOST_CANCELLATION * squares) & (weights * squares < 0.5)
        unsure = np.flatnonzero(~is_sure)
        step = max(1, (1 << 18) // max(self.T.shape[1], 1))
        for rows in (unsure[start : start + step] for start in range(0, len(unsure), step)):
            U = dense[rows] @ self.T[:m] + coded[rows] @ self.T[m:]
            squares[rows] = squared_row_norms(U)
        return squares
