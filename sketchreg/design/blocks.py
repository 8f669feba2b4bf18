"""Turns batches into blocks."""

import dataclasses
import math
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
from sketchreg.design.expressions import Labels, Values
from sketchreg.design.formulas import Factor
from sketchreg.design.labels import Coding
from sketchreg.design.screening import LARGEST, Origin, Screen
from sketchreg.design.selection import Choice, Selection
from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.passes import Census
from sketchreg.sources.base import Batch
from sketchreg.terms import Terms
from sketchreg.text import in_order, listing, suggestion, unique_name


@dataclasses.dataclass
class _Rows:
    """A batch on its way to being a block."""

    rows: np.ndarray
    matrices: list[np.ndarray]
    sparse: Any
    raw: list[Any]
    numbers: dict[Factor, np.ndarray] = dataclasses.field(default_factory=dict)
    absent: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def take(self, at: np.ndarray) -> "_Rows":
        if len(at) == len(self.rows):
            return self
        raw = self.raw
        if raw:
            import pyarrow as pa

            positions = pa.Array.from_buffers(
                pa.int64(), len(at), [None, pa.py_buffer(at.astype(np.int64))]
            )
            raw = [array.take(positions) for array in raw]
        sparse = None if self.sparse is None else self.sparse[at]
        return _Rows(self.rows[at], [matrix[at] for matrix in self.matrices], sparse, raw)


class Design:
    """The terms run: the intercept, dense columns, sparse columns, and categories' dummies."""

    def __init__(self, selection: Selection, choice: Choice) -> None:
        self.selection, self.choice, self.screen = selection, choice, Screen(selection, choice)
        self.shift = np.zeros(len(selection.features) + len(selection.targets))
        self.derived = selection.derived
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

    def _derive(self, batch: Batch, origin: Origin, is_strict: bool = True) -> _Rows:
        """The rows that pass the filter, with a formula's columns computed."""
        derived, n_kept = self.derived, sum(bool(column.field) for column in self.selection.keep)
        *matrices, inputs = batch.matrices
        texts, raw = (
            batch.raw[n_kept : n_kept + len(derived.texts)],
            batch.raw[n_kept + len(derived.texts) :],
        )
        found = _Rows(np.arange(batch.start, batch.stop), matrices, batch.sparse, raw)
        if not (derived.where or derived.formula):
            return found
        values = derived.values(inputs, texts, found.rows + origin.offset)
        if derived.where:
            at = np.flatnonzero(np.nan_to_num(derived.where(values, len(found.rows))))
            values = {
                k: v._replace(codes=v.codes[at]) if isinstance(v, Labels) else v[at]
                for k, v in values.items()
            }
            found = found.take(at)
        if derived.formula:
            self._compute(found, values, origin.label, is_strict)
        return found

    def _compute(self, found: _Rows, values: Values, label: str, is_strict: bool) -> None:
        derived, n_rows, is_optional = self.derived, len(found.rows), self.choice.is_target_optional
        found.numbers, found.absent = derived.compute(values, n_rows, is_optional)
        lacking = np.any([np.zeros(n_rows, bool), *found.absent.values()], axis=0)
        for factor, column in found.numbers.items():
            if is_optional and factor in derived.targets:
                found.numbers[factor] = np.where(np.isfinite(column), column, np.nan)
            elif is_strict:  # An incomplete row is dropped under its variable's name.
                found.numbers[factor] = np.where(lacking, 0.0, column)
                self.screen.check_factor(factor.name, found.numbers[factor], (label, found.rows))
        for i, terms in enumerate((derived.features, [(factor,) for factor in derived.targets])):
            found.matrices[i] = np.empty((n_rows, len(terms)), order="F")
            for column, term in zip(found.matrices[i].T, terms):
                with np.errstate(all="ignore"):
                    column[:] = math.prod(found.numbers[factor] for factor in term)

    def block(self, batch: Batch, origin: Origin, scratch: Scratch, census: Census | None) -> Block:
        """`census` is None where an earlier pass found every row complete."""
        selection, stored = self.selection, iter(batch.raw)
        kept = {c.name: next(stored) if c.field else origin.label for c in selection.keep}
        found = self._derive(batch, origin)
        matrices = [_widen(matrix, scratch, f"wide {i}") for i, matrix in enumerate(found.matrices)]
        raw, at, numeric = iter(found.raw), (origin.label, found.rows), selection.numeric_labels
        labels = [categories.distinct(next(raw), c in numeric) for c in selection.categorical]
        sparse, absent = self._sparse(found, labels, census)
        by_row, group_names = {"rows": found.rows, "sparse": sparse}, []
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
        self, found: _Rows, labels: list[tuple[list[str | None], np.ndarray]], census: Census | None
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
