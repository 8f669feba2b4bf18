"""Which matrix and which target are meant when the user does not say."""

import posixpath
from collections.abc import Sequence

from sketchreg.design.catalog import find_field, is_numeric
from sketchreg.errors import DataError
from sketchreg.sources.base import Column, Field
from sketchreg.text import listing

_PAIRS = {"a": "b", "x": "y"}
_TARGET_NAMES = ("y", "b", "target", "label", "response")
_SERIES = {"b": {"a", "c"}, "y": {"x", "z"}}


def _leaf(name: str) -> str:
    return posixpath.basename(name).lower()


def _partner(matrix: Field, fields: dict[str, Field]) -> Field | None:
    """The `b` beside an `A`, or the `y` beside an `X`."""
    wanted = (posixpath.dirname(matrix.name), _PAIRS.get(_leaf(matrix.name)))
    found = [f for f in fields.values() if (posixpath.dirname(f.name), _leaf(f.name)) == wanted]
    return found[0] if len(found) == 1 else None


def main_matrix(
    label: str,
    fields: dict[str, Field],
    features: Sequence[str],
    targets: Sequence[str],
    others: Sequence[str],
) -> Field | None:
    """The dataset that holds the features; None if they are columns in their own right."""

    def named(words: Sequence[str]) -> list[Field | None]:
        lists = ([w] if find_field(w, fields) else w.split(",") for w in words)
        return [find_field(name.strip(), fields) for names in lists for name in names]

    def is_matrix(field: Field) -> bool:
        return (field.width or 0) > 1 or (field.width == 1 and _leaf(field.name) in _PAIRS)

    if chosen := [field for field in named(features) if field and is_matrix(field)]:
        return chosen[0]
    if features and all(named(features)) and all(named(targets)):
        return None
    taken = named([*targets, *others])
    # An unreadable A or X stays a candidate, so that it is refused by name and not passed over.
    readable = (f for f in fields.values() if is_numeric(f) or _leaf(f.name) in _PAIRS)
    matrices = [field for field in readable if is_matrix(field) and field not in taken]
    if target := next(filter(None, named(targets)), None):
        alike = [f for f in fields.values() if f.rows == target.rows and f not in taken]
        if alike:
            matrices = [field for field in matrices if field in alike]
        partnered = [field for field in matrices if _partner(field, fields) is target]
    else:
        partnered = [field for field in matrices if _partner(field, fields)]
    matrices = partnered or [f for f in matrices if _leaf(f.name) in _PAIRS] or matrices
    if len(matrices) > 1:
        raise DataError(
            f"{label} holds several matrices: {listing(f.name for f in matrices)}. "
            "Choose one with -x."
        )
    return matrices[0] if matrices else None


def matrix_target(matrix: Field, fields: dict[str, Field], taken: set[str]) -> Field | None:
    partner = _partner(matrix, fields)
    if partner and partner.name not in taken:
        return partner
    vectors = [
        field
        for field in fields.values()
        if is_numeric(field) and field is not matrix and field.name not in taken
        if field.width in (None, 1) and field.rows == matrix.rows
    ]
    return vectors[0] if len(vectors) == 1 else None


def table_target(columns: Sequence[Column], taken: set[Column]) -> Column | None:
    leaves = {_leaf(column.name) for column in columns}
    found = [
        column
        for column in columns
        if (leaf := _leaf(column.name)) in _TARGET_NAMES and column not in taken
        if not (leaf in _SERIES and _SERIES[leaf] <= leaves)
    ]
    return found[0] if len(found) == 1 else None
