"""Columns that are computed from others, and the filter that chooses rows."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchreg.core.messages import suggestion
from sketchreg.design.catalog import Catalog
from sketchreg.design.evaluation import LARGEST_EXACT, Bounds, Values, is_missing
from sketchreg.design.expressions import Expression
from sketchreg.design.formulas import Component, Formula
from sketchreg.design.labels import Coding
from sketchreg.errors import DataError
from sketchreg.sources.base import Column, Kind

ROW = "_row"
Codings = Sequence[Coding]
Numbers = dict[Component, np.ndarray]  # The values of each numeric factor.


@dataclass(frozen=True, eq=False)
class Dummies:
    """A term with categories in it: a column for each combination of their coded levels."""

    parts: tuple[Component | int, ...]  # A numeric factor, or a category's position.
    full: frozenset[int] = frozenset()  # The categories that keep their base level too.

    @property
    def categories(self) -> list[int]:
        return [part for part in self.parts if isinstance(part, int)]

    def _has_base(self, i: int, codings: Codings) -> bool:
        return i in self.full and codings[i].base is not None

    def _levels(self, i: int, codings: Codings) -> Sequence[str]:
        coding = codings[i]
        return [coding.base or "", *coding.coded] if self._has_base(i, codings) else coding.coded

    def width(self, codings: Codings) -> int:
        return math.prod(
            len(codings[i].coded) + self._has_base(i, codings) for i in self.categories
        )

    def names(self, codings: Codings) -> list[str]:
        choices = (
            [f"{codings[part].column}[{level}]" for level in self._levels(part, codings)]
            if isinstance(part, int)
            else [part.name]
            for part in self.parts
        )
        return [":".join(parts) for parts in itertools.product(*choices)]

    def codes(self, codings: Codings, positions: Mapping[int, np.ndarray]) -> np.ndarray:
        """Each row's one column, counted from 1, or 0 if it has none."""
        column: Any = 0
        is_present: Any = True
        for i in self.categories:
            n_levels = len(codings[i].coded) + self._has_base(i, codings)
            position = positions[i] + self._has_base(i, codings)
            column, is_present = column * n_levels + position, is_present & (position >= 0)
        return (column + 1) * is_present

    def multipliers(self, numbers: Numbers) -> np.ndarray | None:
        """Each row's value in that column. None stands for ones."""
        factors = [numbers[part] for part in self.parts if not isinstance(part, int)]
        return functools.reduce(np.multiply, factors) if factors else None


@dataclass(eq=False)
class Derived:
    """Built up by `add_filter` and `add_formula`, against the data's columns."""

    numbers: dict[str, Column] = field(default_factory=dict)  # The variables, by how they are read.
    texts: dict[str, Column] = field(default_factory=dict)
    integers: dict[str, Column] = field(default_factory=dict)  # Numbers that float64 may round.
    where: Expression | None = None
    formula: Formula | None = None
    levelled: Sequence[str] = ()  # The columns that are categories without C().
    features: list[tuple[Component, ...]] = field(default_factory=list)
    targets: list[Component] = field(default_factory=list)
    categorical: list[Column] = field(default_factory=list)
    dummies: list[Dummies] = field(default_factory=list)
    fills: dict[str, str] = field(default_factory=dict)  # By category, a missing value's label.
    places: list[int] = field(default_factory=list)  # As written: of the features, then dummies.

    def bare_columns(self, parts: Sequence[Component | int]) -> list[str]:
        """The factors of a term that are numeric columns as they stand."""
        factors = (part for part in parts if isinstance(part, Component))
        return [self.numbers[f.name].name for f in factors if f.name in self.numbers]

    def reused_columns(self) -> set[str]:
        """The numeric columns that several terms are computed from. Those terms share one rounding
        error, which therefore cannot hide a dependence among them."""
        uses: Counter[str] = Counter()
        for term in (*self.features, *(each.parts for each in self.dummies)):
            factors = (part for part in term if isinstance(part, Component))
            uses.update({name for factor in factors for name in factor.expression.variables})
        return {column.name for name, column in self.numbers.items() if uses[name] > 1}

    def _column(self, catalog: Catalog, name: str, option: str) -> Column:
        is_position = name.lstrip("-").isdecimal() and name not in catalog.by_name
        found = None if is_position else catalog.exact(name)
        if not found or len(found) > 1:
            hint = suggestion(name, catalog.by_name)
            raise DataError(f"{catalog.label} has no column {name!r}, which {option} uses. {hint}")
        return found[0]

    def _bind(self, catalog: Catalog, expression: Expression) -> None:
        names = (name for name in expression.variables if name != ROW or name in catalog.by_name)
        columns = {name: self._column(catalog, name, expression.option) for name in names}
        binder = expression.bind({name: catalog.fields[c.field] for name, c in columns.items()})
        self.texts |= {name: columns[name] for name in binder.labels}
        for name in filter(columns.__contains__, binder.numbers):
            self.numbers[name] = columns[name]
            if expression.needs_integers and catalog.fields[columns[name].field].may_be_wide:
                self.integers[name] = columns[name]

    def add_filter(self, catalog: Catalog, where: Expression | None) -> None:
        self.where = where
        if where:
            self._bind(catalog, where)

    def add_formula(
        self, catalog: Catalog, formula: Formula, levelled: Sequence[str], targets: Sequence[str]
    ) -> None:
        """`levelled` are columns to take as categories even without C()."""
        self.formula = formula
        factors = {text: Component.parse(text) for term in formula.terms for text in term}
        positions: dict[str, int] = {}  # Of the categories, by name.
        is_category = {text: self._is_category(catalog, f, levelled) for text, f in factors.items()}
        self.levelled = [f.name for t, f in factors.items() if is_category[t] and not f.is_marked]
        for text, factor in factors.items():
            if not is_category[text]:
                self._bind(catalog, factor.expression)
            elif positions.setdefault(factor.name, len(positions)) == len(self.categorical):
                column = self._column(catalog, factor.column or "", "--formula")
                self.categorical.append(column._replace(name=factor.name))
                if factor.fill is not None:
                    self.fills[factor.name] = factor.fill
        # As in R, a category drops its base level only where the term without it is there too.
        present = {frozenset(term) for term in formula.terms}
        if formula.intercept:
            present.add(frozenset())
        later = []
        for term, place in zip(formula.terms, formula.places or itertools.count()):
            levels = {text: positions[factors[text].name] for text in term if is_category[text]}
            if not levels:
                self.features.append(tuple(factors[text] for text in term))
                self.places.append(place)
                continue
            later.append(place)
            full = frozenset(i for t, i in levels.items() if frozenset(term) - {t} not in present)
            parts = tuple(levels.get(text, factors[text]) for text in term)
            self.dummies.append(Dummies(parts, full))
            if len(term) == 1:  # Its dummies span the intercept.
                present.add(frozenset())
        self.places += later
        for text in targets:
            self.targets.append(Component.parse(text))
            self._bind(catalog, self.targets[-1].expression)

    def _is_category(self, catalog: Catalog, factor: Component, levelled: Sequence[str]) -> bool:
        if factor.is_marked or factor.name in levelled or factor.column is None:
            return factor.column is not None
        if factor.column == ROW and ROW not in catalog.by_name:
            return False
        column = self._column(catalog, factor.column, "--formula")
        is_named = factor.column in levelled or column.name in levelled
        return is_named or catalog.fields[column.field].kind is Kind.TEXT

    @property
    def factors(self) -> list[Component]:
        """The numeric ones, of the terms and then of the targets."""
        terms = [*self.features, *(term.parts for term in self.dummies), self.targets]
        return [part for term in terms for part in term if isinstance(part, Component)]

    @property
    def inputs(self) -> set[Any]:
        """The keys of the `Values` that the factors use."""
        return {key for factor in self.factors for key in factor.expression.inputs}

    @property
    def feature_columns(self) -> list[Column]:
        return [Column(":".join(factor.name for factor in term), "") for term in self.features]

    @property
    def target_columns(self) -> list[Column]:
        return [Column(factor.name, "") for factor in self.targets]

    def number_values(
        self, matrix: np.ndarray, integers: Sequence[Any], rows: np.ndarray, offset: int
    ) -> dict[Any, Any]:
        """`integers` are the Arrow arrays of `self.integers`."""
        found: dict[Any, Any] = dict(zip(self.numbers, np.asarray(matrix, np.float64).T))
        if ROW not in found and (ROW in self.inputs or (self.where and ROW in self.where.inputs)):
            found[ROW] = rows + float(offset)
        for name, stored in zip(self.integers, integers):
            if (is_wide := np.abs(found[name]) >= LARGEST_EXACT).any():
                cells = zip(found[name].tolist(), stored.to_pylist(), is_wide.tolist())
                exact = [_whole(value, raw) if wide else value for value, raw, wide in cells]
                found[name] = np.array(exact, object)
        return found

    def could_match(self, of_field: Bounds, rows: tuple[int, int] | None = None) -> bool:
        """Whether any row can pass the filter, given the range of some fields or of the rows."""

        def bounds(name: str) -> tuple[Any, Any] | None:
            column = self.numbers.get(name) or self.texts.get(name)
            if column is None:
                return rows
            return of_field(column.field) if column.position is None else None

        return self.where is None or self.where.could_hold(bounds)

    def compute(
        self, values: Values, n_rows: int, is_target_optional: bool
    ) -> tuple[Numbers, dict[str, np.ndarray]]:
        """Every numeric factor, and the rows that each of their variables lacks."""
        factors, absent = self.factors, dict[str, np.ndarray]()
        found = {factor: factor.expression(values, n_rows) for factor in dict.fromkeys(factors)}
        n_optional = len(self.targets) if is_target_optional else 0
        missing = {key: is_missing(values[key]) for key in self.inputs}
        missing = {key: mask for key, mask in missing.items() if mask.any()}
        for factor in factors[: len(factors) - n_optional]:
            for key in filter(missing.__contains__, factor.expression.inputs):
                lacks = missing[key]
                if factor.expression.fills:  # A value that isna or coalesce handles is not missing.
                    lacks = lacks & np.isnan(found[factor])
                name = key if isinstance(key, str) else key[1]
                absent[name] = lacks | absent.get(name, False)
        return found, absent


def _whole(rounded: float, stored: Any) -> int | float:
    try:
        return int(stored) if isinstance(stored, str) or stored == int(stored) else rounded
    except (ValueError, OverflowError):
        return rounded
