"""Turns batches into blocks."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sketchreg.block import Block, Order, Scratch
from sketchreg.design import labels as categories
from sketchreg.design.labels import Coding
from sketchreg.design.screening import LARGEST, Origin, Screen
from sketchreg.design.selection import Choice, Selection
from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.passes import Census
from sketchreg.sources.base import Batch
from sketchreg.terms import Terms
from sketchreg.text import listing, suggestion, unique_name


class Design:
    """The terms run: the intercept, dense columns, sparse columns, and categories' dummies."""

    def __init__(self, selection: Selection, choice: Choice) -> None:
        self.selection, self.choice, self.screen = selection, choice, Screen(selection, choice)
        self.shift = np.zeros(len(selection.features) + len(selection.targets))
        self.set_codings([])

    def set_codings(self, codings: Sequence[Coding]) -> None:
        selection, p = self.selection, len(self.selection.features)
        self.codings = list(codings)
        names = [column.name for column in (*selection.features, *selection.sparse)]
        names += [term for coding in codings for term in coding.terms]
        first = [unique_name("intercept", names)] * selection.intercept
        shift = [np.zeros(len(first)), self.shift[:p], np.zeros(len(names) - p), self.shift[p:]]
        targets = tuple(column.name for column in selection.targets)
        self.terms = Terms((*first, *names), targets, selection.intercept, np.concatenate(shift))

    def set_levels(self, found: Sequence[set[str]], notices: Notices) -> None:
        """With no intercept, the first category keeps every level, as in R."""
        codings = []
        for i, (column, seen) in enumerate(zip(self.selection.categorical, found)):
            levels, name = categories.in_order(seen), column.name
            default = levels[0] if self.selection.intercept or i else None
            base = self.selection.base.get(name, default)
            if base is not None and base not in seen:
                raise DataError(
                    f"--base: {name!r} has no level {base!r}. {suggestion(base, levels)}"
                )
            codings.append(Coding(name, levels, base))
            notices.note(
                f"{name!r} has {len(levels):,} levels"
                + f"; the base is {base!r}." * (base is not None)
            )
            alike = defaultdict(list)
            for level in levels:
                alike[
                    re.sub(r"[\s.]+$|^\s+", "", unicodedata.normalize("NFKC", level).casefold())
                ].append(level)
            if twins := next((group for group in alike.values() if len(group) > 1), None):
                notices.warn("similar-levels", f"{name!r} has {listing(twins)} as separate levels.")
        self.set_codings(codings)
        if not self.terms.d:
            raise DataError(
                "The categories have no level but their base, so there is nothing to fit."
            )

    def choose_shift(self, heads: Iterable[Iterable[Batch]]) -> None:
        """Shift each dense column by its median over the complete rows that begin a partition.

        The median is one of the values, so whole numbers shift exactly and an outlier does no harm.
        """
        seen = np.empty((0, len(self.shift)))
        for batches in heads:
            for batch in batches:
                features, targets, weights = batch.matrices
                rows = np.hstack([features, targets], dtype=np.float64)
                usable = (np.abs(rows) < LARGEST).all(axis=1) & (weights > 0).all(axis=1)
                seen = np.vstack([seen, rows[usable]])
            if len(seen) >= 32:
                break
        if len(seen):
            self.shift = np.partition(seen, len(seen) // 2, axis=0)[len(seen) // 2]
            self.terms.shift[1 : 1 + len(self.selection.features)] = self.shift[
                : len(self.selection.features)
            ]
            self.terms.shift[self.terms.d :] = self.shift[len(self.selection.features) :]

    def new_census(self) -> Census:
        t = len(self.terms.targets)
        return Census(np.zeros(self.terms.width - self.terms.intercept), np.zeros(t), np.zeros(t))

    def block(self, batch: Batch, origin: Origin, scratch: Scratch, census: Census | None) -> Block:
        """`census` is None where an earlier pass found every row complete."""
        selection, raw = self.selection, iter(batch.raw)
        matrices = [_widen(matrix, scratch, f"wide {i}") for i, matrix in enumerate(batch.matrices)]
        rows, at = np.arange(batch.start, batch.stop), (origin.label, batch.start)
        kept = {c.name: next(raw) if c.field else origin.label for c in selection.keep}
        labels = [
            categories.distinct(next(raw), c in selection.numeric_labels)
            for c in selection.categorical
        ]
        sparse, absent = self._sparse(batch.sparse, labels, census)
        clusters = None
        for column in selection.cluster:
            is_numeric = column in selection.numeric_labels
            clusters, absent[column.name] = categories.cluster_keys(next(raw), is_numeric)

        sums = None
        if census is not None:
            with np.errstate(all="ignore"):
                sums = [np.dot(np.ones(len(rows)), matrix) for matrix in matrices]
                absent = self.screen.absences(matrices, batch.sparse, sums, at) | absent
            if (complete := self.screen.complete_rows(absent, at, census)) is not None:
                matrices = [
                    _take(m, complete, scratch, f"kept {i}") for i, m in enumerate(matrices)
                ]
                rows, sums = rows[complete], None
                sparse = None if sparse is None else sparse[complete]
                clusters = None if clusters is None else clusters[complete]
                labels = [(names, codes[complete]) for names, codes in labels]
        features, targets, weights = matrices
        block = Block(
            terms=self.terms,
            features=features,
            targets=targets,
            weights=weights[:, 0] if weights.shape[1] else None,
            rows=rows,
            sparse=sparse,
            clusters=clusters,
            labels=labels,
            start=batch.start,
            stop=batch.stop,
            stream=origin.stream,
            offset=origin.offset,
            kept=kept,
            scratch=scratch,
        )
        if census is not None:
            self.screen.tally(block, sums, census)
        return block

    def _sparse(
        self, stored: Any, labels: list[tuple[list[str | None], np.ndarray]], census: Census | None
    ) -> tuple[Any, dict[str, np.ndarray]]:
        """The sparse columns and the dummies together, and the rows that each category lacks."""
        absent, positions = {}, []
        for i, (column, (names, codes)) in enumerate(zip(self.selection.categorical, labels)):
            lacks = np.array([name is None for name in names])
            if self.codings:
                places = self.codings[i].positions(names)
                positions.append(places[codes])
                # While fitting, only a row that counts for nothing can have an unseen level.
                unseen = (places == categories.UNSEEN) & self.choice.is_target_optional
                if unseen.any() and census is not None:
                    census.unseen.setdefault(column.name, str(names[int(np.argmax(unseen))]))
                lacks |= unseen
            absent[column.name] = lacks[codes]
        if not positions:
            return stored, absent
        from scipy.sparse import hstack

        dummies = categories.one_hot(self.codings, positions)
        return dummies if stored is None else hstack([stored, dummies], "csr"), absent

    def describe(self) -> dict[str, Any]:
        """What a stored model needs in order to find and code its columns again."""
        levels = {c.column: {"levels": list(c.levels), "base": c.base} for c in self.codings}
        return self.selection.describe() | {"categories": levels}


class Levels:
    """An accumulator of each category's levels in the rows that count."""

    nbytes = 0
    takes_sparse = True

    def __init__(self, names: Sequence[str], most: int) -> None:
        self.names, self.most = names, most
        self.found: list[set[str]] = [set() for _ in names]

    def update(self, block: Block) -> None:
        counts = slice(None) if block.weights is None else block.weights > 0
        self._add(
            {names[i] or "" for i in np.unique(codes[counts])} for names, codes in block.labels
        )

    def merge(self, other: "Levels") -> None:
        self._add(other.found)

    def _add(self, found: Iterable[set[str]]) -> None:
        for name, levels, more in zip(self.names, self.found, found):
            levels |= more
            if len(levels) > self.most:
                raise DataError(
                    f"{name!r} has over {self.most:,} levels, more than --memory can fit as "
                    "columns. If it is an identifier, leave it out; otherwise raise --memory."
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
