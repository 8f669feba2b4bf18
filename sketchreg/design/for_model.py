"""Finds the columns that a stored model uses in new data."""

import dataclasses
from collections.abc import Sequence

from sketchreg.design import conventions
from sketchreg.design.assign import kept_columns, shared_roles
from sketchreg.design.catalog import Catalog, united_fields
from sketchreg.design.derived import Derived
from sketchreg.design.formulas import Factor, Formula
from sketchreg.design.selection import Choice, Selection
from sketchreg.errors import DataError, OptionError
from sketchreg.sources.base import Column, Kind, Shard
from sketchreg.storage.models import Model
from sketchreg.text import suggestion


def select_for_model(shards: Sequence[Shard], model: Model, choice: Choice) -> Selection:
    """The model's features by name, and those of its targets that the data have."""
    label, fields = shards[0].label, united_fields(shards)
    main = fields.get(model.matrix or "")
    if model.matrix and not (main and main.width):
        main = conventions.main_matrix(label, fields, [], [], [])
    catalog = Catalog(label, fields, main)
    shared = shared_roles(catalog, dataclasses.replace(choice, by=model.by))
    if model.formula:
        features, categorical, targets = _formula_columns(catalog, model, shared["derived"])
    else:
        features, targets = _plain_columns(catalog, model)
        categorical = [column for column in features if column.name in model.categories]
    keep = kept_columns(catalog, choice.keep)
    selection = Selection.of(
        shards, features, categorical, targets, keep, matrix=model.matrix, **shared
    )
    variables = selection.derived.numbers.values() if model.formula else ()
    for column in (*selection.features, *selection.targets, *variables):
        was, now = model.units.get(column.name), selection.units.get(column.name)
        if column.field and was != now and (was or not choice.where or column not in variables):
            raise DataError(
                f"{label}: {column.name!r} holds {now or 'plain numbers'}, but the model was "
                f"fitted on {was or 'plain numbers'}. Convert it."
            )
    return selection


def _holds_numbers(catalog: Catalog, name: str) -> bool:
    fields = [catalog.fields[column.field] for column in catalog.exact(name) or ()]
    return any(f.kind in (Kind.NUMBER, Kind.TIME) and f.type != "null" for f in fields)


def _plain_columns(catalog: Catalog, model: Model) -> tuple[list[Column], list[Column]]:
    features, targets = [], []
    for name in model.features:
        if len(found := catalog.exact(name) or ()) != 1:
            raise DataError(
                f"{catalog.label} has no column {name!r}, which the model uses. "
                f"{suggestion(name, catalog.by_name)}"
            )
        features += [column._replace(name=name) for column in found]
    for name in dict.fromkeys(model.targets):
        if _holds_numbers(catalog, name):
            targets += [column._replace(name=name) for column in catalog.exact(name) or ()][:1]
    return features, targets


def _formula_columns(
    catalog: Catalog, model: Model, derived: Derived
) -> tuple[list[Column], list[Column], list[Column]]:
    assert model.formula
    formula = Formula(*model.formula)
    try:
        variables = {text: Factor.parse(text).expression.variables for text in formula.targets}
        targets = [
            text
            for text, names in variables.items()
            if all(_holds_numbers(catalog, name) for name in names)
        ]
        derived.add_formula(catalog, formula, model.levelled, targets)
    except OptionError as error:
        raise DataError(f"The model cannot be applied: {error}") from None
    for column in (c for c in derived.categorical if c.name not in model.categories):
        raise DataError(f"{catalog.label}: {column.name!r} holds text, but was fitted as numbers.")
    return derived.feature_columns, derived.categorical, derived.target_columns
