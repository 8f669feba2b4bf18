"""Compensated sums of cross products: of dense columns, and of dummies by their codes."""

import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from sketchreg.core.block import RUN_ROWS
from sketchreg.core.state import Stateful
from sketchreg.kernels import routines
from sketchreg.kernels.coded import SumsByCode, product
from sketchreg.kernels.error_free import two_sum


class DenseProducts(Stateful):
    """Z'Z. Runs of rows are added by Kahan's compensated summation, so the rounding error does not
    grow with the number of rows."""

    STATE: ClassVar[tuple[str, ...]] = ("high", "low", "recent", "recent_rows")

    def __init__(self, width: int) -> None:
        self.high, self.low, self.recent = (np.zeros((width, width), order="F") for _ in range(3))
        self.recent_rows = 0

    def add(self, Z: np.ndarray, last: np.ndarray | None = None) -> None:
        """Take in the rows of Z, whose last column may be given apart."""
        start, d = 0, Z.shape[1]
        while start < len(Z):
            run = slice(start, start + RUN_ROWS - self.recent_rows)
            is_first = not self.recent_rows
            routines.add_gram(self.recent[:d, :d], Z[run], overwrite=is_first)
            if last is not None and last.size:
                b = last[run]
                column = np.append(*(routines.short_sums(b, each, 128) for each in (Z[run], b)))
                self.recent[:, d] = column if is_first else self.recent[:, d] + column
            self.recent_rows += len(Z[run])
            start = run.stop
            if self.recent_rows == RUN_ROWS:
                self._settle()

    def _settle(self) -> None:
        if self.recent_rows:
            self._add_compensated(self.recent)
            self.recent_rows = 0

    def _add_compensated(self, term: np.ndarray) -> None:
        self.low += term
        total = np.add(self.high, self.low, out=self.recent)
        self.high -= total
        self.low += self.high
        self.high, self.recent = total, self.high

    def merge(self, other: Self) -> None:
        self._settle()
        other._settle()
        self.low += other.low
        self._add_compensated(other.high)

    def so_far(self) -> np.ndarray:
        """A copy of the upper triangle, to ordinary accuracy."""
        return self.high + self.recent if self.recent_rows else self.high.copy()

    def value(self) -> np.ndarray:
        """In its upper triangle."""
        self._settle()
        return self.high


class CodedProducts(Stateful):
    """The cross products of some dense columns and of some terms, given by their codes.

    A term meets a dense column in sums by code, and another term in sums by pair of codes. Each
    table's first axis holds the rounded sums, and then what rounding took from them.
    """

    STATE = ("sizes", "dense", "by_code", "by_pair")

    def __init__(self, n_dense: int, sizes: Sequence[int]) -> None:
        """`sizes` are the numbers of codes."""
        self.sizes, self.dense = list(sizes), DenseProducts(n_dense)
        self.by_code = [np.zeros((2, n_dense + 1, size)) for size in sizes]  # Its square is last.
        self.by_pair = [np.zeros((2, 1, a * b)) for a, b in itertools.combinations(sizes, 2)]

    @staticmethod
    def bytes_for(n_dense: int, sizes: Sequence[int]) -> int:
        n_pairs = sum(a * b for a, b in itertools.combinations(sizes, 2))
        return 24 * n_dense**2 + 16 * ((n_dense + 1) * sum(sizes) + n_pairs)

    def _pairs(self) -> list[tuple[np.ndarray, int, int]]:
        pairs = itertools.combinations(range(len(self.sizes)), 2)
        return [(table, i, j) for table, (i, j) in zip(self.by_pair, pairs)]

    def add(self, Z: np.ndarray, codes: Sequence[np.ndarray], values: Sequence[Any]) -> None:
        """Z is column-major. Among the terms' `values`, None stands for ones."""
        self.dense.add(Z)
        columns: list[Any] = list(Z.T)
        if columns and (columns[0] == 1).all():
            columns[0] = None
        for table, own, value in zip(self.by_code, codes, values):
            _add_by_code(table, own, [product(column, value) for column in (*columns, value)])
        self._add_pairs(codes, values)

    def add_rows(self, Z: np.ndarray, codes: Sequence[np.ndarray], values: Sequence[Any]) -> None:
        """The same for a row-major Z, and terms that all have values. It needs scipy."""
        self.dense.add(Z)
        for table, own, value in zip(self.by_code, codes, values):
            sums = SumsByCode(own, table.shape[2])
            found = sums.of_rows(Z, value), sums.of_rows(value[:, None], value)
            _add_at(table, slice(None), np.vstack(found))
        self._add_pairs(codes, values)

    def _add_pairs(self, codes: Sequence[np.ndarray], values: Sequence[Any]) -> None:
        for table, i, j in self._pairs():
            pairs = codes[i] * self.sizes[j] + codes[j]
            if (value := product(values[i], values[j])) is None:
                np.add.at(table[0, 0], pairs, 1.0)  # Counts are exact.
            else:
                _add_by_code(table, pairs, [value])

    def merge(self, other: "CodedProducts", new_codes: Sequence[np.ndarray]) -> None:
        """`new_codes` has, for each term, our code for each of theirs, or -1 to leave it out."""
        self.dense.merge(other.dense)
        used = [np.flatnonzero(codes >= 0) for codes in new_codes]
        for mine, theirs, codes, at in zip(self.by_code, other.by_code, new_codes, used):
            _add_at(mine, codes[at], *theirs[:, :, at])
        for (mine, i, j), theirs in zip(self._pairs(), other.by_pair):
            step = max(1, (1 << 16) // max(len(used[j]), 1))
            for some in (used[i][start:][:step] for start in range(0, len(used[i]), step)):
                old = np.add.outer(some * other.sizes[j], used[j]).ravel()
                new = np.add.outer(new_codes[i][some] * self.sizes[j], new_codes[j][used[j]])
                _add_at(mine, new.ravel(), *theirs[:, :, old])

    def add_to(self, G: np.ndarray, dense: np.ndarray, columns: Sequence[np.ndarray]) -> None:
        """Add to the upper triangle of G. `dense` and `columns` say where each dense column and
        each code belongs, in increasing order of terms; a code with -1 is left out."""
        G[np.ix_(dense, dense)] += self.dense.value()[: len(dense), : len(dense)]
        used = [np.flatnonzero(each >= 0) for each in columns]
        places = [each[at] for each, at in zip(columns, used)]
        for table, at, place in zip(self.by_code, used, places):
            sums = table.sum(axis=0)[:, at]
            G[np.ix_(dense, place)] += sums[: len(dense)]
            G[np.ix_(place, dense)] += sums[: len(dense)].T
            G[place, place] += sums[-1]
        for table, i, j in self._pairs():
            sums = table.sum(axis=0).reshape(self.sizes[i], self.sizes[j])
            G[np.ix_(places[i], places[j])] += sums[np.ix_(used[i], used[j])]


def _add_by_code(table: np.ndarray, codes: np.ndarray, columns: Sequence[Any]) -> None:
    at: np.ndarray | slice = slice(None)
    n_codes = table.shape[2]
    if n_codes > 4 * len(codes):  # Sorting the rows is then cheaper than visiting every code.
        at, codes = np.unique(codes, return_inverse=True)
        n_codes = len(at)
    _add_at(table, at, SumsByCode(codes, n_codes)(columns))


def _add_at(table: np.ndarray, at: np.ndarray | slice, high: np.ndarray, low: Any = 0.0) -> None:
    table[0][:, at], lost = two_sum(table[0][:, at], high)
    table[1][:, at] += lost + low
