"""Applies the filter and the formula to a batch."""

import dataclasses
import functools
from typing import Any

import numpy as np

from sketchreg.design.derived import absences
from sketchreg.design.evaluation import Labels, Values
from sketchreg.design.expressions import Expression
from sketchreg.design.formulas import Component
from sketchreg.design.labels import taken
from sketchreg.design.screening import Origin, Screen
from sketchreg.design.selection import ColumnSpec, Selection
from sketchreg.sources.base import Batch


@dataclasses.dataclass
class Rows:
    """A batch on its way to being a block."""

    rows: np.ndarray
    matrices: list[np.ndarray]
    sparse: Any
    raw: list[Any]
    numbers: dict[Component, np.ndarray] = dataclasses.field(default_factory=dict)
    absent: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    offsets: np.ndarray | None = None

    def take(self, at: np.ndarray) -> "Rows":
        if len(at) == len(self.rows):
            return self
        raw = [taken(array, at) for array in self.raw]
        sparse = None if self.sparse is None else self.sparse[at]
        return Rows(self.rows[at], [_rows_of(m, at) for m in self.matrices], sparse, raw)


def _some_values(values: Any, at: np.ndarray) -> Any:
    return Labels(values.names, values.codes[at]) if isinstance(values, Labels) else values.take(at)


def _rows_of(matrix: np.ndarray, at: np.ndarray) -> np.ndarray:
    """In the matrix's own layout."""
    return matrix.T.take(at, axis=1).T if np.isfortran(matrix) else matrix[at]


@dataclasses.dataclass(frozen=True)
class Deriver:
    selection: Selection
    spec: ColumnSpec
    screen: Screen

    def __call__(self, batch: Batch, origin: Origin, is_strict: bool = True) -> Rows:
        """The rows that pass the filter, with a formula's columns computed."""
        selection, derived = self.selection, self.selection.derived
        raw = iter(batch.raw[sum(bool(column.field) for column in selection.keep) :])
        texts, integers = ([next(raw) for _ in each] for each in (derived.texts, derived.integers))
        (*matrices, inputs), sparse = batch.matrices, batch.sparse
        if self.spec.marks.texts:
            (*matrices, inputs), sparse = self._blanked(batch)
        found = Rows(np.arange(batch.start, batch.stop), matrices, sparse, list(raw))
        if selection.outcome:  # Its labels are read later.
            matrices[1] = np.zeros((len(found.rows), 1))
        if not (derived.where or derived.formula or derived.row_values):
            return found
        values = derived.number_values(inputs, integers, found.rows, origin.offset)
        for (name, column), array in zip(derived.texts.items(), texts):
            values["labels", name] = Labels(*selection.as_written[column].texts(array))
        if derived.where:
            at = derived.where.true_rows(values, len(found.rows))
            values = {key: _some_values(values[key], at) for key in derived.inputs}
            found = found.take(at)
        if derived.formula:
            self._compute(found, values, origin.label, is_strict)
        if derived.weights:
            weights = self._row_value(derived.weights, found, values, origin.label, is_strict)
            found.matrices[2] = weights[:, None]
        if derived.offset:
            found.offsets = self._row_value(derived.offset, found, values, origin.label, is_strict)
            if self.spec.subtracts_offset:
                found.matrices[1] = found.matrices[1] - found.offsets[:, None]
                found.offsets = None
        return found

    def _row_value(
        self, expression: Expression, found: Rows, values: Values, label: str, is_strict: bool
    ) -> np.ndarray:
        """Zero in a row that lacks a variable, which is dropped under that variable's name."""
        column = np.array(expression(values, len(found.rows)), float)
        for name, lacks in absences(values, [(expression, column)]).items():
            found.absent[name] = lacks | found.absent.get(name, False)
            column[lacks] = 0.0
        if is_strict:
            name, at = f"{expression.option} {expression.text}", (label, found.rows)
            self.screen.check_factor(name, column, at, "it")
        return column

    def _blanked(self, batch: Batch) -> tuple[list[np.ndarray], Any]:
        """The batch's numbers, without those that --na names."""
        marks, sparse, fields = self.spec.marks, batch.sparse, self.selection.fields
        groups = zip(batch.matrices, self.selection.groups)
        matrices = [marks.blanked(m, [fields[c.field] for c in group]) for m, group in groups]
        if sparse is not None:
            sparse = sparse.copy()
            stored = fields[self.selection.sparse[0].field]
            sparse.data = marks.blanked(sparse.data[:, None], [stored])[:, 0]
        return matrices, sparse

    def _compute(self, found: Rows, values: Values, label: str, is_strict: bool) -> None:
        derived, is_optional = self.selection.derived, self.spec.is_target_optional
        n_rows = len(found.rows)
        found.numbers, found.absent = derived.compute(values, n_rows, is_optional)
        lacking = np.any([np.zeros(n_rows, bool), *found.absent.values()], axis=0)
        for factor, column in found.numbers.items():
            if is_optional and factor in derived.targets:
                found.numbers[factor] = np.where(np.isfinite(column), column, np.nan)
            elif is_strict:  # An incomplete row is dropped under its variable's name.
                found.numbers[factor] = np.where(lacking, 0.0, column) if found.absent else column
                self.screen.check_factor(factor.name, found.numbers[factor], (label, found.rows))
        targets: list[tuple[Component, ...]] = [(factor,) for factor in derived.targets]
        for i, terms in enumerate(
            [derived.features, targets][: 1 if self.selection.outcome else 2]
        ):
            found.matrices[i] = np.empty((n_rows, len(terms)), order="F")
            for column, term in zip(found.matrices[i].T, terms):
                with np.errstate(all="ignore"):
                    column[:] = functools.reduce(
                        np.multiply, [found.numbers[each] for each in term]
                    )
