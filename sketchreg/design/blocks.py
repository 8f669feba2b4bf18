"""Turns batches into blocks: checks the values, drops incomplete rows, and counts both."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from sketchreg.block import Block, Order, Scratch
from sketchreg.design.selection import Choice, Selection
from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.passes import Census
from sketchreg.sources.base import Batch
from sketchreg.terms import Terms
from sketchreg.text import count, listing

LARGEST = 1e120  # Sums of squares of anything smaller stay finite.


@dataclass(frozen=True)
class Origin:
    """Which shard a batch comes from."""

    label: str
    stream: int
    offset: int


class Design:
    def __init__(self, selection: Selection, choice: Choice) -> None:
        self.selection = selection
        self.missing, self.max_dropped = choice.missing, choice.max_dropped
        self.groups = selection.request.groups
        self.wide_integers = [
            [j for j, column in enumerate(group) if column in selection.wide_integers]
            for group in self.groups
        ]
        names, targets = selection.names, tuple(column.name for column in selection.targets)
        self.terms = Terms(names, targets, selection.intercept, np.zeros(len(names + targets)))

    def choose_shift(self, heads: Iterable[Iterable[Batch]]) -> None:
        """Shift each column by its median over the complete rows that begin a partition.

        The median is one of the values, so whole numbers shift exactly and an outlier does no harm.
        """
        seen = np.empty((0, self.terms.width - 1))
        for batches in heads:
            for batch in batches:
                features, targets, weights = batch.matrices
                rows = np.hstack([features, targets], dtype=np.float64)
                usable = (np.abs(rows) < LARGEST).all(axis=1) & (weights > 0).all(axis=1)
                seen = np.vstack([seen, rows[usable]])
            if len(seen) >= 32:
                break
        if len(seen):
            self.terms.shift[1:] = np.partition(seen, len(seen) // 2, axis=0)[len(seen) // 2]

    def new_census(self) -> Census:
        p, t = len(self.selection.features), len(self.selection.targets)
        return Census(np.zeros(p + t), np.zeros(t), np.zeros(t))

    def block(self, batch: Batch, origin: Origin, scratch: Scratch, census: Census | None) -> Block:
        """`census` is None where an earlier pass found every row complete."""
        matrices = [_widen(matrix, scratch, f"wide {i}") for i, matrix in enumerate(batch.matrices)]
        rows = np.arange(batch.start, batch.stop)
        if census is not None:
            matrices, rows = self._screen(matrices, rows, origin, scratch, census)
        features, targets, weights = matrices
        raw = iter(batch.raw)
        return Block(
            terms=self.terms,
            features=features,
            targets=targets,
            weights=weights[:, 0] if weights.shape[1] else None,
            rows=rows,
            start=batch.start,
            stop=batch.stop,
            stream=origin.stream,
            offset=origin.offset,
            kept={c.name: next(raw) if c.field else origin.label for c in self.selection.keep},
            scratch=scratch,
        )

    def _screen(
        self,
        matrices: list[np.ndarray],
        rows: np.ndarray,
        origin: Origin,
        scratch: Scratch,
        census: Census,
    ) -> tuple[list[np.ndarray], np.ndarray]:
        # One product finds any NaN or infinity, far faster than looking at each value.
        with np.errstate(all="ignore"):
            sums = [np.dot(np.ones(len(rows)), matrix) for matrix in matrices]
        suspects = [np.flatnonzero(~(np.abs(total) < LARGEST)) for total in sums]
        if (matrices[2] < 0).any():
            self._refuse(matrices[2] < 0, matrices[2], 2, np.zeros(1, int), rows, origin)
        if any(len(columns) for columns in suspects):
            complete = self._complete_rows(matrices, suspects, rows, origin, census)
            matrices = [_take(m, complete, scratch, f"kept {i}") for i, m in enumerate(matrices)]
            rows = rows[complete]
            sums = [np.dot(np.ones(len(rows)), matrix) for matrix in matrices]

        features, targets, weights = matrices
        w = weights[:, 0] if weights.shape[1] else np.ones(len(rows))
        if weights.shape[1]:
            sums = [np.dot(w, features), np.dot(w, targets)]
        B = targets - self.terms.shift[self.terms.d :]
        census.sums += np.concatenate(sums[:2])
        census.target_sums += np.dot(w, B)
        census.target_squares += np.dot(w, np.square(B, out=B))
        census.weight += float(w.sum())
        positive = int(np.count_nonzero(w)) if weights.shape[1] else len(rows)
        census.n_rows += positive
        census.n_weightless += len(rows) - positive
        for group, matrix, columns in zip(self.groups, matrices, self.wide_integers):
            if columns and len(rows) and max(matrix.max(), -matrix.min()) >= 2.0**53:
                largest = np.abs(matrix[:, columns]).max(axis=0)
                census.rounded.update(group[j].name for j in np.array(columns)[largest >= 2.0**53])
        return matrices, rows

    def _complete_rows(
        self,
        matrices: list[np.ndarray],
        suspects: list[np.ndarray],
        rows: np.ndarray,
        origin: Origin,
        census: Census,
    ) -> np.ndarray:
        incomplete = np.zeros(len(rows), bool)
        dropped: dict[str, int] = {}
        for i, (matrix, columns) in enumerate(zip(matrices, suspects)):
            values = matrix[:, columns]
            absent = np.isnan(values)
            bad = (values >= LARGEST) | (values <= -LARGEST) | (absent & (self.missing == "error"))
            if bad.any():
                self._refuse(bad, values, i, columns, rows, origin)
            incomplete |= absent.any(axis=1)
            dropped |= {self.groups[i][j].name: int(n) for j, n in zip(columns, absent.sum(axis=0))}
        census.count_dropped(int(incomplete.sum()), dropped)
        return np.flatnonzero(~incomplete)

    def _refuse(
        self,
        bad: np.ndarray,
        values: np.ndarray,
        group: int,
        columns: np.ndarray,
        rows: np.ndarray,
        origin: Origin,
    ) -> NoReturn:
        i, j = np.argwhere(bad)[0]
        value = values[i, j]
        if np.isnan(value):
            fault = "the value is missing. Fill it in, or use --missing drop"
        elif np.isinf(value):
            fault = f"the value is {value}. Correct it, or make it NaN to drop the row"
        elif abs(value) >= LARGEST:
            fault = f"{value:g} is too large to square. Correct it, or rescale the column"
        else:
            fault = f"the weight {value:g} is negative. Weights must be zero or more"
        name = self.groups[group][columns[j]].name
        raise DataError(f"{origin.label}: column {name!r}, row {rows[i]:,} (from 0): {fault}.")

    def review(self, census: Census, label: str, notices: Notices) -> None:
        """Say what the first pass found, and refuse data that it leaves unusable."""
        total = census.n_rows + census.n_weightless + census.n_dropped
        worst = sorted(census.dropped_by_column.items(), key=lambda item: -item[1])
        counts = ", ".join(f"{n:,} in {name!r}" for name, n in worst[:8])
        counts += f", and some in {count(len(worst) - 8, 'more column')}" * (len(worst) > 8)
        dropped = f"{census.n_dropped:,} of {count(total, 'row')} had missing values: {counts}"
        if not census.n_rows:
            cause = "Every weight is zero." if census.n_weightless else f"{dropped}. See --exclude."
            raise DataError(f"{label}: no rows are left to use. {cause}")
        if self.max_dropped is not None and census.n_dropped > self.max_dropped * total:
            raise DataError(
                f"{label}: {dropped}. That is more than --max-dropped {self.max_dropped:g} allows."
            )
        if census.n_dropped:
            notices.warn("rows-dropped", f"{dropped}.")
        if census.n_weightless:
            notices.note(f"Not counting {count(census.n_weightless, 'row')} of weight zero.")
        if census.rounded:
            notices.warn(
                "precision-loss",
                f"{listing(sorted(census.rounded))} holds integers beyond 2^53, which are rounded "
                "to 16 digits. If the last digits matter, subtract an offset first.",
            )


def _order(matrix: np.ndarray) -> Order:
    return "F" if matrix.strides[0] < matrix.strides[1] else "C"


def _widen(matrix: np.ndarray, scratch: Scratch, buffer: str) -> np.ndarray:
    if matrix.dtype == np.float64 and matrix.flags.forc and matrix.flags.aligned:
        return matrix
    wide = scratch.matrix(buffer, len(matrix), matrix.shape[1], _order(matrix))
    np.copyto(wide, matrix)
    return wide


def _take(matrix: np.ndarray, rows: np.ndarray, scratch: Scratch, buffer: str) -> np.ndarray:
    out = scratch.matrix(buffer, len(rows), matrix.shape[1], _order(matrix))
    if _order(matrix) == "F":
        np.take(matrix.T, rows, axis=1, out=out.T, mode="clip")
    else:
        np.take(matrix, rows, axis=0, out=out, mode="clip")
    return out
