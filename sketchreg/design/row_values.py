"""Weights and offsets, each of which is a column or an expression."""

from sketchreg.design.catalog import Catalog
from sketchreg.design.derived import Derived
from sketchreg.design.expressions import Expression
from sketchreg.errors import DataError, OptionError
from sketchreg.sources.base import Column


def names_in(*words: str | None) -> list[str]:
    """Each word, and the columns that it uses if it is read as an expression."""
    return [name for word in words if word for name in (word, *variables_in(word))]


def variables_in(word: str | None) -> list[str]:
    """If it is no expression, only itself."""
    try:
        return Expression(word or "", "").variables
    except OptionError:
        return [word or ""]


def weights_column(catalog: Catalog, word: str | None, derived: Derived) -> tuple[Column, ...]:
    """One or none. An expression gives a column with no field."""
    try:
        columns = catalog.find([word] if word else [], "--weights")
    except DataError:
        if not word or not any(mark in word for mark in "(+-*/^<>=`"):
            raise
        derived.weights = derived.bound(catalog, Expression(word, "--weights"))
        return (Column(word, ""),)
    if len(columns) > 1:
        raise OptionError(f"--weights {word!r} names {len(columns)} columns. Name one.")
    return tuple(columns)


def add_offset(catalog: Catalog, word: str | None, derived: Derived) -> None:
    if word is not None:
        offset = Expression(word, "--offset", is_column=bool(catalog.named(word)))
        derived.offset = derived.bound(catalog, offset)


def columns_used(catalog: Catalog, derived: Derived) -> list[Column]:
    """By those that are expressions. Such columns are not features unless they are named."""
    names = (name for each in derived.row_values for name in each.variables)
    return [column for name in names for column in catalog.exact(name) or ()]
