"""Turns batches into blocks."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sketchreg.core.block import Block, Order, Scratch
from sketchreg.core.census import Census
from sketchreg.core.labels import RowLabels
from sketchreg.core.names import unique_name
from sketchreg.core.notices import Notices
from sketchreg.core.terms import MOST_FACTORED, Terms
from sketchreg.design.codings import choose_codings, class_coding
from sketchreg.design.dummies import Dummies
from sketchreg.design.hashing import Hashing
from sketchreg.design.keys import read_keys
from sketchreg.design.labels import UNSEEN, Coding
from sketchreg.design.origins import Origins
from sketchreg.design.rows import Deriver, Rows
from sketchreg.design.screening import LARGEST, Origin, Screen
from sketchreg.design.selection import ColumnSpec, Selection
from sketchreg.design.stored_effects import EffectTable
from sketchreg.errors import DataError, TooLittleMemory
from sketchreg.kernels.coded import CodedMatrix, CodedTerm
from sketchreg.kernels.routines import weighted_medians
from sketchreg.sources.base import Batch


class Design:
    """The terms run: the intercept, dense columns, sparse columns, and categories' dummies."""

    terms: Terms
    effects: EffectTable | None = None  # Those of a stored model.

    def __init__(self, selection: Selection, spec: ColumnSpec) -> None:
        self.selection, self.spec, self.screen = selection, spec, Screen(selection, spec)
        self.derived, self._derive = selection.derived, Deriver(selection, spec, self.screen)
        plain = [Dummies((i,)) for i in range(len(selection.categorical or selection.hashed))]
        self.dummies, self.hashing = self.derived.dummies if self.derived.formula else plain, None
        if spec.hash_bits:
            categories = [column.name for column in selection.hashed]
            self.dummies, self.hashing = [], Hashing(spec.hash_bits, self.dummies, categories)
        self._narrow = selection.roundoff.keys() - {column.name for column in selection.targets}
        self.set_codings([])

    def set_codings(self, codings: Sequence[Coding]) -> None:
        """Those of `selection.levelled`."""
        selection, dummies = self.selection, self.dummies if codings else []
        self.codings = list(codings)
        names = selection.numeric_names
        names += [name for term in dummies for name in term.names(codings)]
        names += self.hashing.names() if self.hashing else []
        n_sparse = len(names) - len(selection.features)
        if selection.intercept:
            names.insert(0, unique_name("intercept", names))
        targets = tuple(column.name for column in selection.targets)
        shift, roundoff = np.zeros(len(names) + len(targets)), np.zeros(len(names))
        layout = [(term.width(codings), len(term.parts) > len(term.categories)) for term in dummies]
        terms = Terms(tuple(names), targets, selection.intercept, shift, n_sparse)
        terms = replace(
            terms, typical=np.zeros(terms.width), coded=() if selection.sparse else layout
        )
        if codings:
            shift[terms.is_shifted] = self.terms.shift[self.terms.is_shifted]
            terms.typical[terms.is_dense] = self.terms.typical[self.terms.is_dense]
        places = self._origins().places()
        is_ordered = (np.diff(places) >= 0).all() or terms.d > MOST_FACTORED
        written = () if is_ordered else tuple(np.argsort(places, kind="stable").tolist())
        narrow = bool(self._narrow or selection.inherited)
        stages = selection.two_stage
        self.terms = replace(
            terms,
            roundoff=roundoff,
            has_narrow_floats=narrow,
            written=written,
            classes=codings[-1].levels if codings and selection.outcome else (),
            endogenous=_among(places, stages.endogenous),
            instruments=_among(places, stages.instruments),
        )

    def set_roundoff(self, census: Census) -> None:
        """Once a pass has shown which narrow floats hold more than whole numbers."""
        stored = self.selection.roundoff
        names = census.inexact - self.derived.reused_columns()
        if rounded := {name: stored[name] for name in names} | self.selection.inherited:
            np.copyto(self.terms.roundoff, self._origins().roundoffs(rounded))  # type: ignore[arg-type]
            self.terms.probe_rows[:] = census.probe_rows[:, 1:]

    def _origins(self) -> Origins:
        dummies = self.dummies if self.codings else []
        widths = [term.width(self.codings) for term in dummies]
        return Origins(
            self.selection, dummies, widths, 1 << self.hashing.bits if self.hashing else 0
        )

    def set_levels(
        self, found: Sequence[Collection[str]], most_terms: int, notices: Notices
    ) -> None:
        codings = choose_codings(
            self.selection, self.dummies, found, notices, self.spec.keeps_all_levels
        )
        if self.selection.outcome and (allowed := self.spec.target_range):
            codings.append(class_coding(self.selection, found[-1], allowed.most_classes, notices))
        if (n_terms := sum(term.width(codings) for term in self.dummies)) > most_terms:
            raise TooLittleMemory(
                f"The categories make {n_terms:,} terms, more than --memory can fit"
            )
        self.set_codings(codings)
        if not self.terms.d:
            raise DataError(
                "The categories have no level but their base, so there is nothing to fit."
            )

    @property
    def needs_typical_values(self) -> bool:
        return self.terms.intercept or "absorb" in self.selection.keys

    def choose_shift(self, heads: Iterable[tuple[Origin, Iterable[Batch]]]) -> None:
        """Shift each dense column by its weighted median over the rows that begin a partition.

        The median is one of the values, so whole numbers shift exactly and an outlier does no harm.
        It is only a first guess: solvers move it if these rows prove unlike the rest.
        """
        terms = self.terms
        seen, masses = np.empty((0, terms.is_dense.sum())), np.empty(0)
        for origin, batches in heads:
            for batch in batches:
                features, targets, weights = self._derive(batch, origin, False).matrices
                rows = np.hstack([features, targets], dtype=np.float64)
                w = weights[:, 0] if weights.shape[1] else np.ones(len(rows))
                usable = (np.abs(rows) < LARGEST).all(axis=1) & (w > 0) & (w < LARGEST)
                seen, masses = np.vstack([seen, rows[usable]]), np.append(masses, w[usable])
            if len(seen) >= 32:
                break
        if len(seen):
            values = terms.shift if terms.intercept else terms.typical
            values[terms.is_dense] = weighted_medians(seen, masses)

    def block(self, batch: Batch, origin: Origin, scratch: Scratch, census: Census | None) -> Block:
        """`census` is None where an earlier pass found every row complete."""
        selection, stored = self.selection, iter(batch.raw)
        kept = {c.name: _plain(next(stored)) if c.field else origin.label for c in selection.keep}
        found = self._derive(batch, origin)
        matrices = [_widen(matrix, scratch, f"wide {i}") for i, matrix in enumerate(found.matrices)]
        raw, at, labellers = iter(found.raw), (origin, found.rows), selection.labellers
        hashed = [labellers[c].read(next(raw), scratch.memos) for c in selection.hashed]
        labels = [labellers[c].read(next(raw), scratch.memos) for c in selection.levelled]
        multipliers = [term.multipliers(found.numbers) for term in self.dummies]
        sparse, absent = self._sparse(found, labels, multipliers, census)
        if self.hashing:
            factors = [term.multipliers(found.numbers) for term in self.hashing.terms]
            sparse = _side_by_side(sparse, self.hashing.matrix(hashed, factors))
            lacks = {c.name: own.missing_rows() for c, own in zip(selection.hashed, hashed)}
            absent |= {name: rows for name, rows in lacks.items() if rows is not None}
        keys, key_labels, lacks_key = read_keys(selection.keys, labellers, list(raw), scratch.memos)
        if self.effects and census is not None:
            self.effects.locate(keys, key_labels, lacks_key, census)
        if selection.outcome:
            matrices[1] = self._classes(labels[-1], absent)
        features, targets, weights = matrices
        block = Block(
            terms=self.terms,
            features=features,
            targets=targets,
            weights=weights[:, 0] if weights.shape[1] else None,
            rows=found.rows,
            sparse=sparse,
            offsets=found.offsets,
            keys=keys,
            key_labels=key_labels,
            labels=labels,
            multipliers=[] if self.codings else multipliers,
            start=batch.start,
            stop=batch.stop,
            stream=origin.stream,
            offset=origin.offset,
            kept=kept,
            scratch=scratch,
        )
        if census is None:
            return block
        census.n_filtered += batch.stop - batch.start - len(found.rows)
        if not self._narrow <= census.inexact:
            self._note_inexact(batch, census)
        with np.errstate(all="ignore"):
            ones = np.ones(len(block))
            sums = [np.dot(ones, matrix) for matrix in matrices]
            lacking = self.screen.absences(matrices, found.sparse, sums, at)
        absent = lacking | found.absent | absent | lacks_key
        if (complete := self.screen.complete_rows(absent, at, census)) is None:
            self.screen.check_targets(block, origin)
            self.screen.tally(block, sums, census)
            return block
        # The matrices go to buffers that are reused, which `taking` would not do.
        block = replace(block, features=features[:, :0], targets=targets[:, :0]).taking(complete)
        block.features = _take(features, complete, scratch, "kept features")
        block.targets = _take(targets, complete, scratch, "kept targets")
        self.screen.check_targets(block, origin)
        self.screen.tally(block, None, census)
        return block

    def _classes(self, labels: RowLabels, absent: dict[str, np.ndarray]) -> np.ndarray:
        """The target: each row's position among the classes, once those are known."""
        places = np.zeros(len(labels.keys))
        if self.codings:
            places = self.codings[-1].positions(labels.keys).astype(float)
        if self.spec.is_target_optional:
            places[labels.is_missing] = np.nan  # A class that the model lacks stays negative.
        elif (lacking := labels.missing_rows()) is not None:
            absent[self.terms.targets[0]] = lacking
        return places.take(labels.codes)[:, None]

    def _note_inexact(self, batch: Batch, census: Census) -> None:
        selection = self.selection
        if self.derived.formula:
            variables = list(self.derived.numbers.values())
            self.screen.note_inexact(variables, batch.matrices[-1], census)
            return
        self.screen.note_inexact(selection.features, batch.matrices[0], census)
        if selection.sparse and selection.sparse[0].name not in census.inexact:
            # A sparse matrix is judged as a whole, under the name of its first column.
            self.screen.note_inexact([selection.sparse[0]], batch.sparse.data[:, None], census)
            if selection.sparse[0].name in census.inexact:
                census.inexact |= set(selection.sparse.names) & selection.roundoff.keys()

    def _sparse(
        self, found: Rows, labels: list[RowLabels], multipliers: list[Any], census: Census | None
    ) -> tuple[Any, dict[str, np.ndarray]]:
        """The sparse columns and the dummies together, and the rows that each category lacks."""
        absent, positions = {}, {}
        for i, (column, own) in enumerate(zip(self.selection.categorical, labels)):
            lacks = own.is_missing
            if self.codings:
                places = np.where(lacks, UNSEEN, self.codings[i].positions(own.keys))
                positions[i] = places.take(own.codes)
                # While fitting, only a row that counts for nothing can have an unseen level.
                if self.spec.is_target_optional and census is not None:
                    _note_unseen(column.name, own, (places == UNSEEN) & ~lacks, census)
                    lacks = lacks if self.spec.unseen_is_zero else places == UNSEEN
            if lacks.any():
                absent[column.name] = lacks.take(own.codes)
        if not positions:
            return found.sparse, absent
        terms = [
            CodedTerm(term.codes(self.codings, positions), values, term.width(self.codings))
            for term, values in zip(self.dummies, multipliers)
        ]
        return _side_by_side(found.sparse, CodedMatrix(terms)), absent

    def describe(self) -> dict[str, Any]:
        """What a stored model needs in order to find and code its columns again."""
        terms, stages = self.terms, self.selection.two_stage
        codings = self.codings[: len(self.selection.categorical)]
        stored = (coding for coding in codings if coding.column not in stages.unstored)
        levels = {c.column: {"levels": list(c.levels), "base": c.base} for c in stored}
        # In a formula, the dummies' places follow those of the numeric terms.
        placed = zip(self.dummies, self.derived.places[len(self.derived.features) :])
        fitted = [
            term for term, place in placed if self.codings and place not in stages.instruments
        ]
        optional = {
            "hash": self.hashing and self.hashing.describe(),
            "endogenous": [terms.names[j] for j in terms.endogenous],
            "instruments": [terms.names[j] for j in terms.instruments],
            "indicators": [
                *filter(None, (each.describe_indicator(self.codings) for each in fitted))
            ],
        }
        return self.selection.describe() | {
            "categories": levels,
            "n_absorbed": self.terms.n_absorbed,
            "na": list(self.spec.marks.texts),
            "no_default_na": not self.spec.marks.has_defaults,
            **{key: found for key, found in optional.items() if found},
        }


def _among(places: np.ndarray, wanted: Collection[int]) -> tuple[int, ...]:
    return tuple(np.flatnonzero(np.isin(places, list(wanted))).tolist()) if wanted else ()


def _side_by_side(first: Any, second: Any) -> Any:
    if first is None:
        return second
    from scipy.sparse import hstack

    return hstack([first, second.tocsr()], "csr")


def _plain(array: Any) -> Any:
    from sketchreg.sources.arrow import decoded

    return decoded(array)


def _note_unseen(name: str, labels: RowLabels, is_unseen: np.ndarray, census: Census) -> None:
    if name not in census.unseen and is_unseen.any():
        entries = labels.codes[is_unseen.take(labels.codes)]
        if len(entries):
            census.unseen[name] = labels.spell(entries[:1])[0]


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
