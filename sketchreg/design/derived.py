"""Columns that are computed from others, and the filter that chooses rows."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchreg.design.catalog import Catalog
from sketchreg.design.dummies import Built, Dummies, Numbers, code_terms
from sketchreg.design.evaluation import LARGEST_EXACT, Bounds, Values, is_missing
from sketchreg.design.expressions import Expression
from sketchreg.design.formulas import Component, Formula, Term
from sketchreg.design.indicators import components_of
from sketchreg.errors import OptionError
from sketchreg.sources.base import Column, Kind

ROW = "_row"


@dataclass(eq=False)
class Derived:
    """Built up by `add_filter` and `add_formula`, against the data's columns."""

    numbers: dict[str, Column] = field(default_factory=dict)  # The variables, by how they are read.
    texts: dict[str, Column] = field(default_factory=dict)
    integers: dict[str, Column] = field(default_factory=dict)  # Numbers that float64 may round.
    where: Expression | None = None
    weights: Expression | None = None
    offset: Expression | None = None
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

    def _bind(self, catalog: Catalog, expression: Expression) -> None:
        names = (name for name in expression.variables if name != ROW or name in catalog.by_name)
        columns = {name: catalog.single(name, expression.option) for name in names}
        binder = expression.bind({name: catalog.fields[c.field] for name, c in columns.items()})
        self.texts |= {name: columns[name] for name in binder.labels}
        for name in filter(columns.__contains__, binder.numbers):
            self.numbers[name] = columns[name]
            if expression.needs_integers and catalog.fields[columns[name].field].may_be_wide:
                self.integers[name] = columns[name]

    def bound(self, catalog: Catalog, expression: Expression) -> Expression:
        self._bind(catalog, expression)
        return expression

    @property
    def row_values(self) -> list[Expression]:
        return [each for each in (self.weights, self.offset) if each]

    def add_filter(self, catalog: Catalog, where: Expression | None) -> None:
        self.where = where
        if where:
            self._bind(catalog, where)

    def add_formula(
        self, catalog: Catalog, formula: Formula, levelled: Sequence[str], targets: Sequence[str]
    ) -> None:
        """`levelled` are columns to take as categories even without C()."""
        self.formula = formula
        texts = dict.fromkeys(itertools.chain(*formula.terms, *formula.instruments))
        factors = {text: components_of(text) for text in texts}
        positions = self._bind_factors(catalog, factors, levelled)
        exogenous = [term for term in formula.terms if term not in formula.endogenous]
        built = code_terms(formula.terms, formula.terms, formula.intercept, factors, positions)
        # As in fixest, a category of instruments has a base even if there is no intercept.
        others = [*exogenous, *formula.instruments]
        built += code_terms(formula.instruments, others, True, factors, positions)
        repeats = self._check_terms(formula, built)
        n_terms = len(formula.terms)
        places = [*(formula.places or range(n_terms)), *range(n_terms, len(built))]
        for i in reversed(repeats):
            del built[i], places[i]
        self.features = [term for term in built if isinstance(term, tuple)]
        self.dummies = [term for term in built if isinstance(term, Dummies)]
        self.places = [place for place, term in zip(places, built) if isinstance(term, tuple)]
        self.places += [place for place, term in zip(places, built) if isinstance(term, Dummies)]
        for text in targets:
            self.targets.append(Component.parse(text))
            self._bind(catalog, self.targets[-1].expression)

    def _bind_factors(
        self, catalog: Catalog, factors: Mapping[str, list[Component]], levelled: Sequence[str]
    ) -> dict[Component, int]:
        """Gives the position among the categories of each component that is one."""
        by_name: dict[str, int] = {}
        positions = {}
        for text, components in factors.items():
            for factor in components:
                if not self._is_category(catalog, factor, levelled):
                    self._bind(catalog, factor.expression)
                    continue
                if factor is not components[-1]:
                    raise OptionError(
                        f"--formula: {text[:80]} needs numbers as its second argument. To cross "
                        f"two categories, write i({components[-1].name}, ref=...):{factor.name}."
                    )
                positions[factor] = by_name.setdefault(factor.name, len(by_name))
                if positions[factor] == len(self.categorical):
                    column = catalog.single(factor.column or "", "--formula")
                    self.categorical.append(column._replace(name=factor.name))
                    if factor.fill is not None:
                        self.fills[factor.name] = factor.fill
        self.levelled = [factor.name for factor in positions if not factor.is_marked]
        return positions

    def _check_terms(self, formula: Formula, built: Sequence[Built]) -> list[int]:
        """Gives those that only repeat an earlier one, as C(g) does after g."""
        seen: dict[frozenset[str | int], tuple[Term, bool]] = {}
        repeats = []
        for i, (term, each) in enumerate(zip((*formula.terms, *formula.instruments), built)):
            if not isinstance(each, Dummies):
                continue
            # Their columns would share names, and a stored model goes by name.
            key = frozenset(p if isinstance(p, int) else p.name for p in each.parts)
            is_exogenous = i < len(formula.terms) and term not in formula.endogenous
            is_plain = is_exogenous and not any(each.references.values())
            first, was_plain = seen.setdefault(key, (term, is_plain))
            if first != term and is_plain and was_plain:
                repeats.append(i)
            elif first != term:
                raise OptionError(
                    f"--formula has both {':'.join(first)[:80]} and {':'.join(term)[:80]}, which "
                    "make the same terms. Keep one."
                )
            spans_intercept = len(each.parts) == 1 and not any(each.references.values())
            if term in formula.endogenous and spans_intercept and each.full:
                name = self.categorical[each.categories[0]].name
                raise OptionError(
                    f"--formula has no intercept, so the endogenous category {name!r} has no "
                    f"base. Give it one with i({name}, ref=...)."
                )
        return repeats

    def _is_category(self, catalog: Catalog, factor: Component, levelled: Sequence[str]) -> bool:
        if factor.is_marked or factor.name in levelled or factor.column is None:
            return factor.column is not None
        if factor.column == ROW and ROW not in catalog.by_name:
            return False
        column = catalog.single(factor.column, "--formula")
        is_named = factor.column in levelled or column.name in levelled
        return is_named or catalog.fields[column.field].kind is Kind.TEXT

    @property
    def factors(self) -> list[Component]:
        """The numeric ones, of the terms and then of the targets."""
        terms = [*self.features, *(term.parts for term in self.dummies), self.targets]
        return [part for term in terms for part in term if isinstance(part, Component)]

    @property
    def inputs(self) -> set[Any]:
        """The keys of the `Values` that the factors, weights and offset use."""
        expressions = (*(factor.expression for factor in self.factors), *self.row_values)
        return {key for expression in expressions for key in expression.inputs}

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
        factors = self.factors
        found = {factor: factor.expression(values, n_rows) for factor in dict.fromkeys(factors)}
        n_optional = len(self.targets) if is_target_optional else 0
        needed = factors[: len(factors) - n_optional]
        return found, absences(values, [(factor.expression, found[factor]) for factor in needed])


def absences(
    values: Values, results: Sequence[tuple[Expression, np.ndarray]]
) -> dict[str, np.ndarray]:
    """The rows that each variable of some expressions lacks."""
    absent: dict[str, np.ndarray] = {}
    keys = {key for expression, _ in results for key in expression.inputs}
    missing = {key: mask for key in keys if (mask := is_missing(values[key])).any()}
    for expression, result in results:
        for key in filter(missing.__contains__, expression.inputs):
            lacks = missing[key]
            if expression.fills:  # A value that it can do without is not missing.
                lacks = lacks & np.isnan(result)
            name = key if isinstance(key, str) else key[1]
            absent[name] = lacks | absent.get(name, False)
    return absent


def _whole(rounded: float, stored: Any) -> int | float:
    try:
        return int(stored) if isinstance(stored, str) or stored == int(stored) else rounded
    except (ValueError, OverflowError):
        return rounded
