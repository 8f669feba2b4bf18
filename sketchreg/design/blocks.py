"""Turns batches into blocks."""

import dataclasses
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sketchreg.block import Block, Order, Scratch
from sketchreg.design import labels as categories
from sketchreg.design.absorb import LevelMeans
from sketchreg.design.derived import Dummies, dummy_matrix
from sketchreg.design.labels import Coding
from sketchreg.design.rows import Deriver, Rows
from sketchreg.design.screening import LARGEST, Origin, Screen
from sketchreg.design.selection import Choice, Selection
from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.passes import Census
from sketchreg.sources.base import Batch
from sketchreg.terms import Terms
from sketchreg.text import in_order, listing, suggestion, unique_name


class Design:
    """The terms run: the intercept, dense columns, sparse columns, and categories' dummies."""

    def __init__(self, selection: Selection, choice: Choice) -> None:
        self.selection, self.choice, self.screen = selection, choice, Screen(selection, choice)
        self.shift = np.zeros(len(selection.features) + len(selection.targets))
        self.derived, self._derive = selection.derived, Deriver(selection, choice, self.screen)
        plain = [Dummies((i,)) for i in range(len(selection.categorical))]
        self.dummies = self.derived.dummies if self.derived.formula else plain
        self.means: LevelMeans | None = None
        self.set_codings([])

    def set_codings(self, codings: Sequence[Coding]) -> None:
        selection, p = self.selection, len(self.selection.features)
        self.codings = list(codings)
        names = [column.name for column in (*selection.features, *selection.sparse)]
        names += [name for term in self.dummies * bool(codings) for name in term.names(codings)]
        first = [unique_name("intercept", names)] * selection.intercept
        shift = [np.zeros(len(first)), self.shift[:p], np.zeros(len(names) - p), self.shift[p:]]
        targets = tuple(column.name for column in selection.targets)
        self.terms = Terms((*first, *names), targets, selection.intercept, np.concatenate(shift))

    def set_means(self, means: LevelMeans) -> None:
        self.means = means
        absorbed = {"absorbed_norms": means.norms, "is_nested": means.is_nested}
        self.terms = dataclasses.replace(self.terms, n_absorbed=len(means.keys), **absorbed)  # type: ignore[arg-type]

    def set_levels(self, found: Sequence[set[str]], most_terms: int, notices: Notices) -> None:
        """With no intercept, the first category keeps every level, as in R."""
        codings = []
        for i, (column, seen) in enumerate(zip(self.selection.categorical, found)):
            levels, name = in_order(seen), column.name
            has_constant = self.selection.intercept or self.selection.absorb or self.derived.formula
            default = levels[0] if has_constant or i else None
            base = (
                None if self.selection.keeps_every_level else self.selection.base.get(name, default)
            )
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
        if (n_terms := sum(term.width(codings) for term in self.dummies)) > most_terms:
            raise DataError(f"The categories make {n_terms:,} terms, more than --memory can fit.")
        self.set_codings(codings)
        if not self.terms.d:
            raise DataError(
                "The categories have no level but their base, so there is nothing to fit."
            )

    def choose_shift(self, heads: Iterable[tuple[Origin, Iterable[Batch]]]) -> None:
        """Shift each dense column by its median over the complete rows that begin a partition.

        The median is one of the values, so whole numbers shift exactly and an outlier does no harm.
        """
        seen = np.empty((0, len(self.shift)))
        for origin, batches in heads:
            for batch in batches:
                features, targets, weights = self._derive(batch, origin, False).matrices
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
        selection, stored = self.selection, iter(batch.raw)
        kept = {c.name: next(stored) if c.field else origin.label for c in selection.keep}
        found = self._derive(batch, origin)
        matrices = [_widen(matrix, scratch, f"wide {i}") for i, matrix in enumerate(found.matrices)]
        raw, at, numeric = iter(found.raw), (origin.label, found.rows), selection.numeric_labels
        labels = [categories.distinct(next(raw), c in numeric) for c in selection.categorical]
        sparse, absent = self._sparse(found, labels, census)
        by_row = {"rows": found.rows, "sparse": sparse}
        group_names: list[str | None] = []
        for role, columns in (("clusters", selection.cluster), ("levels", selection.absorb)):
            for column in columns:
                by_row[role], absent[column.name] = categories.cluster_keys(
                    next(raw), column in numeric
                )
        for column in selection.by:
            group_names, by_row["groups"] = categories.distinct(next(raw), column in numeric)
            absent[column.name] = np.array([name is None for name in group_names])[by_row["groups"]]

        sums = None
        if census is not None:
            census.n_filtered += batch.stop - batch.start - len(found.rows)
            with np.errstate(all="ignore"):
                sums = [np.dot(np.ones(len(matrix)), matrix) for matrix in matrices]
                absent = (
                    self.screen.absences(matrices, found.sparse, sums, at) | found.absent | absent
                )
            if (complete := self.screen.complete_rows(absent, at, census)) is not None:
                matrices = [
                    _take(m, complete, scratch, f"kept {i}") for i, m in enumerate(matrices)
                ]
                by_row = {role: each[complete] for role, each in by_row.items() if each is not None}
                labels, sums = [(names, codes[complete]) for names, codes in labels], None
        features, targets, weights = matrices
        block = Block(
            terms=self.terms,
            features=features,
            targets=targets,
            weights=weights[:, 0] if weights.shape[1] else None,
            **by_row,
            group_names=group_names,
            labels=labels,
            start=batch.start,
            stop=batch.stop,
            stream=origin.stream,
            offset=origin.offset,
            kept=kept,
            scratch=scratch,
        )
        if self.means is not None:
            block, sums = self.means.subtract(block), None
        if census is not None:
            self.screen.tally(block, sums, census)
        return block

    def _sparse(
        self, found: Rows, labels: list[tuple[list[str | None], np.ndarray]], census: Census | None
    ) -> tuple[Any, dict[str, np.ndarray]]:
        """The sparse columns and the dummies together, and the rows that each category lacks."""
        absent, positions, stored = {}, [], found.sparse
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

        dummies = dummy_matrix(self.dummies, self.codings, positions, found.numbers)
        return dummies if stored is None else hstack([stored, dummies], "csr"), absent

    def describe(self) -> dict[str, Any]:
        """What a stored model needs in order to find and code its columns again."""
        levels = {c.column: {"levels": list(c.levels), "base": c.base} for c in self.codings}
        return self.selection.describe() | {
            "categories": levels,
            "n_absorbed": self.terms.n_absorbed,
        }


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
