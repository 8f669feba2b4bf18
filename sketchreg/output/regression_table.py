"""What a table of several fits says, in no particular format."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sketchreg.core.loss import ratio_name
from sketchreg.core.messages import count, printable
from sketchreg.storage.reported import Coefficient, ReportedFit

DEFAULT_DIGITS = 3
STARS = {"***": 0.01, "**": 0.05, "*": 0.1}  # The usual ones in economics.
STARS_NOTE = ", ".join(f"{stars} p < {level}" for stars, level in reversed(STARS.items()))
_MOST_EXTRA_DIGITS = 4  # An exact fit's standard errors are only rounding.
_ESTIMATORS = {"l2": "OLS", "l1": "LAD", "huber": "Huber", "linf": "minimax"}
_ESTIMATORS |= {"poisson": "Poisson", "tweedie": "Tweedie", "negative-binomial": "neg. binomial"}
_FIGURES = {"deviance": "Deviance", "log_likelihood": "Log-likelihood", "aic": "AIC"}
_SHAPES = {"power": "Power", "theta": "Theta", "delta": "Delta"}


class Numeral(NamedTuple):
    value: float
    text: str  # Such as -1,234, 0.0560 or 1.20e-07.
    stars: str = ""
    is_bracketed: bool = False


Cell = Numeral | str  # A string is text, which each format must escape.


class TableRow(NamedTuple):
    label: str
    cells: Sequence[Cell]  # One for each fit.


def _exponent(value: float, digits: int) -> int:
    """Of the leading digit, after rounding."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def significant(value: float, digits: int) -> str:
    """With trailing zeros and every digit before the point. Extremes get an exponent."""
    if not value:
        return "0"
    exponent = _exponent(value, digits)
    if -5 <= exponent < 10:
        return f"{value:,.{max(digits - 1 - exponent, 0)}f}"
    return f"{value:.{digits - 1}e}"


def _estimate(coefficient: Coefficient | None, digits: int) -> Cell:
    """It gets more digits if it would end before its standard error begins."""
    if coefficient is None:
        return ""
    value, error, p = coefficient
    if value is None:
        return "dropped"
    if error:
        needed = _exponent(value, digits) - _exponent(error, digits) + 1
        digits = min(max(digits, needed), digits + _MOST_EXTRA_DIGITS)
    stars = next((stars for stars, level in STARS.items() if p is not None and p < level), "")
    return Numeral(value, significant(value, digits), stars)


def _std_error(coefficient: Coefficient | None, digits: int) -> Cell:
    if coefficient is None or coefficient.estimate is None or coefficient.std_error is None:
        return ""
    error = coefficient.std_error
    return Numeral(error, significant(error, digits), is_bracketed=True)


def _formatted(value: float | None, form: str) -> Cell:
    return "" if value is None else Numeral(value, format(value, form))


def _yes_no(is_so: bool) -> str:
    return "yes" if is_so else "no"


def _distinct(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


def all_terms(fits: Sequence[ReportedFit]) -> list[str]:
    return _distinct(fit.coefficients for fit in fits)


def _estimator(fit: ReportedFit) -> str:
    if fit.first_stage:
        return "2SLS"
    key = (fit.link if fit.family == "binomial" else fit.family) or fit.loss
    name = _ESTIMATORS.get(key, key)
    if fit.ridge or fit.lasso:
        return "penalised" if fit.loss == "l2" else f"penalised {name}"
    return name


def as_ratios(fit: ReportedFit) -> ReportedFit:
    """With exponentials for its estimates, and errors by the delta method."""
    found = {}
    for name, (value, error, p) in fit.coefficients.items():
        ratio = None if value is None else math.exp(min(value, 700))
        found[name] = Coefficient(ratio, error and ratio and error * ratio, p)
    return replace(fit, coefficients=found)


def _solution(fit: ReportedFit) -> str:
    if not fit.converged:
        return "NOT CONVERGED"
    return "approximate" if fit.is_approximate else "exact"


def _errors(fit: ReportedFit) -> str:
    kind = fit.se_kind or "none"
    return "clustered" if kind == "cluster" else kind.upper() if kind.startswith("hc") else kind


def _r_squared_name(fit: ReportedFit) -> str:
    if fit.loss != "l2":
        return "Pseudo R-squared"
    if fit.effects:
        return "Within R-squared"
    return "R-squared" if fit.intercept else "Uncentred R-squared"


@dataclass(frozen=True)
class RegressionTable:
    """Fits side by side. Each section leaves out the rows that apply to none of them."""

    fits: Sequence[ReportedFit]
    terms: Sequence[str]
    digits: int | None  # None is the default, which in CSV is all of them.
    shows_ratios: bool = False  # Whether the fits have been through `as_ratios`.

    def _row(
        self, label: str, cell: Callable[[ReportedFit], Cell | None], usual: str = ""
    ) -> Iterator[TableRow]:
        cells = [cell(fit) or "" for fit in self.fits]
        if any(each != usual for each in cells):
            yield TableRow(label, cells)

    def heading(self) -> Iterator[TableRow]:
        """What tells the fits apart."""
        yield TableRow("Dependent variable", [fit.target for fit in self.fits])
        yield from self._row("Class", lambda fit: fit.outcome)
        if self.shows_ratios:
            yield from self._row("Estimates", lambda fit: ratio_name(fit.family, fit.link))
        usual = "OLS" if self.fits[0].quantile is None else "quantile"
        yield from self._row("Estimator", _estimator, usual)
        yield from self._row("Quantile", lambda fit: _formatted(fit.quantile, "g"))
        for column in _distinct(fit.group for fit in self.fits):
            yield TableRow(f"Group: {column}", [fit.group.get(column, "") for fit in self.fits])
        yield from self._row("Ridge", lambda fit: _formatted(fit.ridge, "g"))
        yield from self._row("Lasso", lambda fit: _formatted(fit.lasso, "g"))
        yield from self._row("Constrained", lambda fit: _yes_no(fit.is_constrained), "no")
        yield from self._row("Solution", _solution, "exact")

    def coefficients(self, term: str) -> list[Coefficient | None]:
        return [fit.coefficients.get(term) for fit in self.fits]

    def estimates(self) -> Iterator[TableRow]:
        digits = self.digits or DEFAULT_DIGITS
        for term in self.terms:
            found = self.coefficients(term)
            yield TableRow(term, [_estimate(each, digits) for each in found])
            if any(errors := [_std_error(each, digits) for each in found]):
                yield TableRow("", errors)

    def effects(self) -> Iterator[TableRow]:
        for name in _distinct(fit.effects for fit in self.fits):
            cells = [_yes_no(name in fit.effects) for fit in self.fits]
            yield TableRow(f"Fixed effect: {name}", cells)

    def samples(self) -> Iterator[TableRow]:
        """Only CSV has this row. A filter in each column would make a page too wide."""
        yield from self._row("Sample", lambda fit: fit.where)

    def statistics(self) -> Iterator[TableRow]:
        yield from self._row("Weights", lambda fit: fit.weights)
        yield from self._row("Offset", lambda fit: fit.offset)
        yield from self._row("Standard errors", _errors)
        yield from self._row("Clustered by", lambda fit: ", ".join(fit.clusters))
        is_multiway = any(len(fit.clusters) > 1 for fit in self.fits)
        label = "Clusters (fewest)" if is_multiway else "Clusters"
        yield from self._row(label, lambda fit: _formatted(fit.n_clusters, ",.0f"))
        yield from self._row("Observations", lambda fit: _formatted(fit.n_rows, ",.0f"))
        measures = [dict(self._measures(fit)) for fit in self.fits]
        for label in sorted(_distinct(measures), key=lambda label: label.startswith("First")):
            if any(cells := [found.get(label, "") for found in measures]):
                yield TableRow(label, cells)

    def _measures(self, fit: ReportedFit) -> Iterator[tuple[str, Cell]]:
        """Those whose name depends on the fit."""
        digits, name = self.digits or DEFAULT_DIGITS, _r_squared_name(fit)
        yield name, _formatted(fit.r_squared, f"z.{digits}f")
        adjusted = f"Adjusted {name if name == 'R-squared' else name[0].lower() + name[1:]}"
        yield adjusted, _formatted(fit.adj_r_squared, f"z.{digits}f")
        yield "Separated rows", _formatted(fit.figures["n_separated"] or None, ",.0f")
        for key, label in _SHAPES.items():
            yield label, _formatted(fit.figures[key], f".{digits}g")
        for key, label in _FIGURES.items():
            yield label, _formatted(fit.figures[key], "z,.1f")
        for term, stage in fit.first_stage.items():
            robust = None if fit.se_kind == "classic" else stage.wald
            for kind, f in (("F", stage.classic), ("robust F", robust)):
                if f is not None:
                    yield f"First-stage {kind}: {term}", Numeral(f, significant(f, digits))

    def sections(self) -> list[list[TableRow]]:
        """The first is the heading."""
        numbers = TableRow("", [f"({i})" for i in range(1, len(self.fits) + 1)])
        found = ([numbers, *self.heading()], self.estimates(), self.effects(), self.statistics())
        return [rows for rows in map(list, found) if rows]

    def notes(self) -> Iterator[str]:
        if any(fit.se_kind for fit in self.fits):
            yield "Standard errors in parentheses."
            yield STARS_NOTE
        filters = [fit.where for fit in self.fits]
        for where in filter(None, dict.fromkeys(filters)):
            columns = [f"({i})" for i, each in enumerate(filters, 1) if each == where]
            which = "" if len(columns) == len(filters) else f" in {', '.join(columns)}"
            yield f"Sample{which}: {printable(where)}"
        if n_hidden := len(all_terms(self.fits)) - len(self.terms):
            yield f"Not shown: {count(n_hidden, 'other term')}."
