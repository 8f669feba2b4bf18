"""Columns that are computed from others, and the filter that chooses rows."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchreg.design import labels
from sketchreg.design.catalog import Catalog
from sketchreg.design.expressions import Bounds, Expression, Labels, Values
from sketchreg.design.formulas import Factor, Formula
from sketchreg.design.labels import Coding
from sketchreg.errors import DataError
from sketchreg.sources.base import Column, Kind
from sketchreg.text import suggestion

ROW = "_row"


@dataclass(frozen=True, eq=False)
class Dummies:
    """A term with categories in it: a column for each combination of their coded levels."""

    parts: tuple[Factor | int, ...]  # A numeric factor, or a category's position.
    full: frozenset[int] = frozenset()  # The categories that keep their base level too.

    def _levels(self, i: int, codings: Sequence[Coding]) -> Sequence[str]:
        coding = codings[i]
        has_base = i in self.full and coding.base is not None
        return [coding.base or "", *coding.coded] if has_base else coding.coded

    def width(self, codings: Sequence[Coding]) -> int:
        return math.prod(len(self._levels(i, codings)) for i in self.parts if isinstance(i, int))

    def names(self, codings: Sequence[Coding]) -> list[str]:
        choices = (
            [f"{codings[part].column}[{level}]" for level in self._levels(part, codings)]
            if isinstance(part, int)
            else [part.name]
            for part in self.parts
        )
        return [":".join(parts) for parts in itertools.product(*choices)]

    def entries(
        self,
        codings: Sequence[Coding],
        positions: Sequence[np.ndarray],
        numbers: dict[Factor, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's one column, or -1 if it has none, and its value there."""
        n_rows = len(positions[0])
        column, value, present = np.zeros(n_rows, int), np.ones(n_rows), np.ones(n_rows, bool)
        for part in self.parts:
            if isinstance(part, int):
                levels = self._levels(part, codings)
                position = positions[part] + (len(levels) - len(codings[part].coded))
                column, present = column * len(levels) + position, present & (position >= 0)
            else:
                value = value * numbers[part]
        return np.where(present, column, -1), value


def dummy_matrix(
    terms: Sequence[Dummies],
    codings: Sequence[Coding],
    positions: Sequence[np.ndarray],
    numbers: dict[Factor, np.ndarray],
) -> Any:
    from scipy.sparse import csr_array

    edges = np.cumsum([0, *(term.width(codings) for term in terms)])
    found = [term.entries(codings, positions, numbers) for term in terms]
    table, values = (np.column_stack(each) for each in zip(*found))
    present = table >= 0
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    return csr_array(
        (values[present], (table + edges[:-1])[present], starts), (len(table), edges[-1])
    )


@dataclass(eq=False)
class Derived:
    """Built up by `add_filter` and `add_formula`, against the data's columns."""

    numbers: dict[str, Column] = field(default_factory=dict)  # The variables, by how they are read.
    texts: dict[str, Column] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    where: Expression | None = None
    formula: Formula | None = None
    levelled: Sequence[str] = ()  # The columns that are categories without C().
    singles: set[str] = field(default_factory=set)  # The variables stored as float32.
    features: list[tuple[Factor, ...]] = field(default_factory=list)
    targets: list[Factor] = field(default_factory=list)
    categorical: list[Column] = field(default_factory=list)
    dummies: list[Dummies] = field(default_factory=list)
    places: list[int] = field(default_factory=lambda: list(range(99999)))

    def bare_columns(self, parts: Sequence[Factor | int]) -> list[str]:
        """The factors of a term that are numeric columns as they stand."""
        factors = (part for part in parts if isinstance(part, Factor))
        return [self.numbers[f.name].name for f in factors if f.name in self.numbers]

    def _column(self, catalog: Catalog, name: str, option: str) -> Column:
        found = (
            []
            if name.lstrip("-").isdecimal() and name not in catalog.by_name
            else catalog.exact(name)
        )
        if not found or len(found) > 1:
            hint = suggestion(name, catalog.by_name)
            raise DataError(f"{catalog.label} has no column {name!r}, which {option} uses. {hint}")
        return found[0]

    def _bind(self, catalog: Catalog, expression: Expression) -> None:
        for name in expression.variables:
            if name != ROW or name in catalog.by_name:
                column = self._column(catalog, name, expression.option)
                stored = catalog.fields[column.field]
                (self.texts if stored.kind is Kind.TEXT else self.numbers)[name] = column
                self.units |= {name: stored.unit} if stored.unit else {}
                self.singles |= {name} if stored.type in ("float", "float32") else set()
        expression.bind(set(self.texts), self.units, self.singles)

    def add_filter(self, catalog: Catalog, where: Expression | None) -> None:
        self.where = where
        if where:
            self._bind(catalog, where)

    def add_formula(
        self, catalog: Catalog, formula: Formula, levelled: Sequence[str], targets: Sequence[str]
    ) -> None:
        """`levelled` are columns to take as categories even without C()."""
        self.formula = formula
        texts = {
            name for name, c in catalog.by_name.items() if catalog.fields[c.field].kind is Kind.TEXT
        }
        factors = {text: Factor.parse(text) for term in formula.terms for text in term}
        bare = (factor for factor in factors.values() if not factor.is_marked)
        self.levelled = [factor.name for factor in bare if factor.is_category({*texts, *levelled})]
        positions: dict[str, int] = {}
        for factor in factors.values():
            if not factor.is_category({*texts, *levelled}):
                self._bind(catalog, factor.expression)
            elif positions.setdefault(factor.name, len(positions)) == len(self.categorical):
                column = self._column(catalog, factor.name, "--formula")
                self.categorical.append(column._replace(name=factor.name))
        # As in R, a category drops its base level only where the term without it is there too.
        present = {frozenset(term) for term in formula.terms}
        present |= {frozenset()} if formula.intercept else set()
        for term in formula.terms:
            levels = {
                t: positions[factors[t].name]
                for t in term
                if factors[t].is_category({*texts, *levelled})
            }
            if not levels:
                self.features.append(tuple(factors[text] for text in term))
                continue
            full = frozenset(
                i for text, i in levels.items() if frozenset(term) - {text} not in present
            )
            self.dummies.append(
                Dummies(tuple(levels.get(text, factors[text]) for text in term), full)
            )
            present |= {frozenset()} if len(term) == 1 else set()
        for text in targets:
            self.targets.append(Factor.parse(text))
            self._bind(catalog, self.targets[-1].expression)

    @property
    def factors(self) -> list[Factor]:
        """The numeric ones, of the terms and then of the targets."""
        terms = [*self.features, *(term.parts for term in self.dummies), self.targets]
        return [part for term in terms for part in term if isinstance(part, Factor)]

    @property
    def feature_columns(self) -> list[Column]:
        return [Column(":".join(factor.name for factor in term), "") for term in self.features]

    @property
    def target_columns(self) -> list[Column]:
        return [Column(factor.name, "") for factor in self.targets]

    def values(
        self, matrix: np.ndarray, texts: Sequence[Any], row_numbers: np.ndarray
    ) -> dict[str, Any]:
        found: dict[str, Any] = {ROW: row_numbers * 1.0}
        found |= dict(zip(self.numbers, np.asarray(matrix, np.float64).T))
        return found | {k: Labels(*labels.distinct(v, False)) for k, v in zip(self.texts, texts)}

    def could_match(self, of_field: Bounds, rows: tuple[int, int] | None = None) -> bool:
        """Whether any row can pass the filter, given the range of some fields or of the rows."""

        def bounds(name: str) -> tuple[Any, Any] | None:
            column = self.numbers.get(name) or self.texts.get(name)
            return (
                rows
                if column is None
                else of_field(column.field)
                if column.position is None
                else None
            )

        return self.where is None or self.where.could_hold(bounds)

    def compute(
        self, values: Values, n_rows: int, is_target_optional: bool
    ) -> tuple[dict[Factor, np.ndarray], dict[str, np.ndarray]]:
        """Every numeric factor, and the rows that each of their variables lacks."""
        factors, absent = self.factors, {}
        for factor in factors[: len(factors) - len(self.targets) * is_target_optional]:
            for name in factor.expression.variables:
                found = values[name]
                is_text = isinstance(found, Labels)
                absent[name] = found.codes == len(found.names) - 1 if is_text else np.isnan(found)
        return {f: f.expression(values, n_rows) for f in dict.fromkeys(factors)}, absent
