"""Finds the columns that a stored model uses in new data."""

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from functools import partial

from sketchreg.core.messages import count, suggestion
from sketchreg.core.notices import Notices
from sketchreg.core.roles import numbered_roles
from sketchreg.design import conventions
from sketchreg.design.assign import shared_roles
from sketchreg.design.catalog import Catalog, united_fields
from sketchreg.design.derived import Derived
from sketchreg.design.formulas import Component, Formula
from sketchreg.design.indicators import components_of
from sketchreg.design.labels import Labeller
from sketchreg.design.row_values import variables_in, weights_column
from sketchreg.design.selection import ColumnSpec, Selection
from sketchreg.design.spellings import TEXT, VALUE, Matcher, guess_reading
from sketchreg.errors import DataError, OptionError
from sketchreg.sources.base import LIBSVM_MATRIX, Column, Field, Kind, Shard
from sketchreg.storage.models import Model


def select_for_model(
    model: Model, with_weights: bool, shards: Sequence[Shard], spec: ColumnSpec, notices: Notices
) -> Selection:
    """The model's features by name, and those of its targets that the data have.

    `with_weights` asks for its weights too, if the data have them.
    """
    label, fields = shards[0].label, _as_fitted(shards, model)
    main = fields.get(model.matrix or "")
    if model.matrix and not (main and main.width):
        main = conventions.main_matrix(label, fields, [], [], [])
    if main:
        _check_index_base(label, main, model)
    listed = {f.name: f for f in fields.values() if f.first_index is not None}
    for name, field in listed.items():
        fields[name] = _as_wide_as_fitted(label, field, field is main, model, notices)
    catalog = Catalog(label, fields, main and fields[main.name])
    _find_labels_beside(catalog, model)
    keys = {"by": model.by} if model.by else {}
    shared = shared_roles(
        catalog, dataclasses.replace(spec, keys=keys, offset=spec.offset or model.offset)
    )
    for role, names in zip(numbered_roles("absorb", len(model.absorbed)), model.absorbed):
        shared.keys[role] = tuple(_required(catalog, name) for name in names)
    if with_weights and model.weights and _holds_numbers(catalog, model.weights):
        shared = shared._replace(weights=(_required(catalog, model.weights),))
    elif with_weights and all(
        _holds_numbers(catalog, name) for name in variables_in(model.weights)
    ):
        shared = shared._replace(weights=weights_column(catalog, model.weights, shared.derived))
    if model.formula:
        features, categorical, targets = _formula_columns(catalog, model, shared.derived)
    else:
        features, targets = _plain_columns(catalog, model)
        categorical = [column for column in features if column.name in model.categories]
    named = catalog.named(model.targets[0]) if model.classes else []
    outcome = named[0]._replace(name=model.targets[0]) if named else None
    if outcome and fields[outcome.field].type == "null":
        outcome = None
    modelled = features, categorical, [] if model.classes else targets
    selection = Selection.of(shards, spec, shared, *modelled, model.matrix, outcome=outcome)
    variables = selection.derived.numbers.values() if model.formula else ()
    for column in (*selection.features, *selection.targets, *variables):
        was, now = model.units.get(column.name), selection.units.get(column.name)
        if column.field and was != now and (was or not spec.where or column not in variables):
            raise DataError(
                f"{label}: {column.name!r} holds {now or 'plain numbers'}, but the model was "
                f"fitted on {was or 'plain numbers'}. Convert it."
            )
    _check_widths(selection, catalog, model, notices)
    labellers = {c: _matching(each, c, fields, model) for c, each in selection.labellers.items()}
    return dataclasses.replace(selection, labellers=labellers)


def _check_index_base(label: str, main: Field, model: Model) -> None:
    """Between LIBSVM and another format, columns are matched only if both count from 0."""
    if (model.matrix == LIBSVM_MATRIX) == (main.name == LIBSVM_MATRIX):
        return
    if main.first_index == 1:
        raise DataError(
            f"{label} has no index 0, so it may count its columns from 1, but the model's matrix "
            "counted them from 0. Fit and predict on the same format."
        )
    if model.matrix == LIBSVM_MATRIX and "x0" not in model.features:
        raise DataError(
            f"The model was fitted on LIBSVM indices that may count from 1, but {label} counts its "
            "columns from 0. Fit and predict on the same format."
        )


def _as_wide_as_fitted(
    label: str, field: Field, is_main: bool, model: Model, notices: Notices
) -> Field:
    """A LIBSVM file has every column, and lists only the values that are not zero."""
    own, name = field.width or 0, model.matrix or "" if is_main else field.name
    fitted = model.widths.get(name, 0)
    if 0 < fitted < own:
        ending = "The others add nothing to the predictions."
        if field.first_index == 1 and own == fitted + 1 and "x0" in model.features:
            ending = "If this file counts from 1, the predictions are wrong."
        notices.warn(
            "wider-data",
            f"{label} has indices up to {own - 1:,}, and the model was fitted on those up to "
            f"{fitted - 1:,}. {ending}",
        )
    uses_the_rest = is_main and len(model.features) >= fitted - 1 > 0
    if field.first_index == 0 and uses_the_rest and "x0" not in model.features:
        notices.warn(
            "wider-data",
            f"{label} has index 0, which the model does not use. The predictions are wrong if "
            "this file counts from 0 and the model's counted from 1.",
        )
    if field.shape:
        return dataclasses.replace(field, first_index=0, shape=(field.rows or 0, max(own, fitted)))
    return dataclasses.replace(field, first_index=0, n_columns=max(own, fitted))


def _find_labels_beside(catalog: Catalog, model: Model) -> None:
    """A file such as labels.npy holds the model's one target, whatever that was called."""
    found = conventions.labels_beside(catalog.fields.values())
    found = [field for field in found if field.width is None and field.name not in model.features]
    is_plain = len(found) == 1 == len(set(model.targets)) and not model.formula
    if is_plain and not catalog.named(model.targets[0]):
        catalog.by_name[model.targets[0]] = catalog.by_name[found[0].name]


def _as_fitted(shards: Sequence[Shard], model: Model) -> dict[str, Field]:
    """The fields, as numbers wherever they can be and the model took them so."""
    fields = united_fields(shards)
    used = {*model.targets, *(name for name in model.features if name in fields)}
    for text in itertools.chain(model.formula[1], *model.formula[2]) if model.formula else ():
        with contextlib.suppress(OptionError):  # It is reported when the terms are bound.
            for factor in components_of(text):
                used.update(() if factor.name in model.categories else factor.expression.variables)
    numeric = used - model.categories.keys() - set(model.targets if model.classes else ())
    for shard, name in itertools.product(shards if model.labels_read is None else (), numeric):
        shard.read_as_stored(name, model.units.get(name, ""))
    fields = united_fields(shards)
    both = (name for name in numeric if name in fields and fields[name].reads_both)
    return fields | {name: dataclasses.replace(fields[name], kind=Kind.NUMBER) for name in both}


def _matching(
    labeller: Labeller, column: Column, fields: dict[str, Field], model: Model
) -> Labeller:
    """Labels are read as they were for the fit, and then matched to its levels."""
    if model.hash_bits and column.name in model.categories and column.name not in model.by:
        return dataclasses.replace(
            labeller, reading=(model.labels_read or {}).get(column.name, TEXT)
        )
    if column.name in model.by:
        levels: Sequence[str] = [group[model.by.index(column.name)] for group in model.groups]
    elif column.name in model.categories:
        levels = model.categories[column.name][0]
    elif model.classes and column.name == model.targets[0]:
        levels = model.classes
    else:  # A fixed effect's, whose levels are not yet read.
        return labeller
    if model.labels_read is not None:
        reading = model.labels_read.get(column.name, TEXT)
    elif labeller.reading == TEXT and not fields[column.field].former_labels:
        reading = TEXT
    else:
        reading = guess_reading(levels)
    matcher = Matcher(levels, reading == VALUE, dict(fields[column.field].former_labels))
    own = labeller.reading if reading == VALUE else TEXT
    return dataclasses.replace(labeller, reading=own, matcher=matcher)


def _check_widths(selection: Selection, catalog: Catalog, model: Model, notices: Notices) -> None:
    """A matrix's columns go by position, so one more or fewer could move them all."""
    numbers = selection.derived.numbers.values() if model.formula else ()
    used = [*selection.features, *selection.categorical, *selection.hashed]
    used += [*selection.targets, *numbers]
    for name, width in selection.widths.items():
        if catalog.fields[name].first_index is not None:
            continue
        is_main = catalog.main is not None and name == catalog.main.name
        was = model.widths.get(model.matrix or "" if is_main else name)
        positions = {column.position for column in used if column.field == name}
        for field, run in selection.sparse.runs:
            positions.update(range(run.start, run.stop) if field == name else ())
        is_leading = positions == set(range(len(positions)))
        if was is None and is_leading and len(positions) < width:
            notices.warn(
                "wider-data",
                f"{name!r} has {width:,} columns, and the model uses the first {len(positions):,}. "
                "Check that they are the ones that it was fitted on.",
            )
        # Only the columns that came after all the model's own, such as its target, may be gone.
        elif was is not None and width != was and not (width < was and len(positions) == width):
            raise DataError(
                f"{catalog.label}: {name!r} has {count(width, 'column')}, but the model was fitted "
                f"on {was:,}. Give the same columns, in the same order."
            )


def _required(catalog: Catalog, name: str) -> Column:
    if (column := catalog.by_name.get(name)) and column.name == name:
        return column
    if len(found := catalog.named(name)) != 1:
        raise DataError(
            f"{catalog.label} has no column {name!r}, which the model uses. "
            f"{suggestion(name, catalog.by_name)}"
        )
    return found[0]._replace(name=name)


def _holds_numbers(catalog: Catalog, name: str) -> bool:
    fields = [catalog.fields[column.field] for column in catalog.named(name)]
    return any(f.kind in (Kind.NUMBER, Kind.TIME) and f.type != "null" for f in fields)


def _plain_columns(catalog: Catalog, model: Model) -> tuple[list[Column], list[Column]]:
    features, targets = [_required(catalog, name) for name in model.features], []
    for name in dict.fromkeys(model.targets):
        if _holds_numbers(catalog, name):
            targets += [column._replace(name=name) for column in catalog.named(name)][:1]
    return features, targets


def _formula_columns(
    catalog: Catalog, model: Model, derived: Derived
) -> tuple[list[Column], list[Column], list[Column]]:
    assert model.formula
    formula = Formula(*model.formula)
    try:
        variables = {text: Component.parse(text).expression.variables for text in formula.targets}
        holds_numbers = partial(_holds_numbers, catalog)
        targets = [text for text, names in variables.items() if all(map(holds_numbers, names))]
        derived.add_formula(catalog, formula, model.levelled, [] if model.classes else targets)
    except OptionError as error:
        raise DataError(f"The model cannot be applied: {error}") from None
    for column in (c for c in derived.categorical if c.name not in model.categories):
        raise DataError(f"{catalog.label}: {column.name!r} holds text, but was fitted as numbers.")
    return derived.feature_columns, derived.categorical, derived.target_columns
