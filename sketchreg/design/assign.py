"""Gives each column its role: feature, category, target, weight, cluster, or copied through."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from sketchreg.core.messages import count, listing, suggestion
from sketchreg.core.notices import Notices
from sketchreg.design import conventions, row_values
from sketchreg.design.catalog import Catalog, find_field, is_numeric, united_fields
from sketchreg.design.derived import ROW, Derived
from sketchreg.design.formulas import Component, Formula, Term
from sketchreg.design.indicators import components_of
from sketchreg.design.instruments import TwoStage, check_one_role, find_two_stage
from sketchreg.design.key_columns import formula_effects, key_columns, key_words
from sketchreg.design.selection import ColumnSpec, Selection, SharedRoles
from sketchreg.errors import DataError, OptionError
from sketchreg.sources.base import Column, Field, Kind, Shard
from sketchreg.storage.roles import SampleRoles, read_roles

_FILE = Field("_file", Kind.TEXT, "string")


def _with_roles(spec: ColumnSpec, roles: SampleRoles) -> ColumnSpec:
    spec = replace(spec, weights=spec.weights or roles.weights)
    if spec.formula:
        return spec
    targets = spec.targets or roles.targets
    features = spec.features or [name for name in roles.features if name not in targets]
    base = {name: level for name, level in roles.base.items() if name in features} | {**spec.base}
    intercept = roles.intercept if spec.intercept is None else spec.intercept
    return replace(spec, targets=targets, features=features, base=base, intercept=intercept)


def _outcome(
    catalog: Catalog, targets: Sequence[Column], spec: ColumnSpec, is_marked: bool = False
) -> Column | None:
    """The target, if the family reads it as labels. `is_marked` says that it is in C()."""
    allowed = spec.target_range
    if not (allowed and allowed.most_classes and targets):
        return None
    fields = [catalog.fields[column.field] for column in targets if column.field]
    is_marked = is_marked or targets[0] in catalog.find(spec.categorical, "--categorical")
    if not (allowed.is_labelled or is_marked or any(field.kind is Kind.TEXT for field in fields)):
        return None
    if len(targets) > 1 or not fields:
        raise OptionError("Classes must be the only target, and a column, not an expression.")
    return targets[0]


def _formula_outcome(catalog: Catalog, formula: Formula, spec: ColumnSpec) -> Column | None:
    parsed = [Component.parse(text) for text in formula.targets]
    bare = (each.column if each.fill is None else None for each in parsed)
    columns = [catalog.single(name, "--formula") if name else Column("", "") for name in bare]
    return _outcome(catalog, columns, spec, any(each.is_marked for each in parsed))


def _kept_columns(catalog: Catalog, words: Sequence[str]) -> list[Column]:
    """The source file's name is a column with no field. A table's vectors are kept whole."""
    if not words:
        return []
    fields = {_FILE.name: _FILE} | catalog.fields
    found = Catalog(catalog.label, fields, catalog.main).find(words, "--keep")
    whole = (Column(c.field, c.field) if fields[c.field].n_columns else c for c in found)
    return [Column(c.name, "") if fields[c.field] is _FILE else c for c in dict.fromkeys(whole)]


def shared_roles(catalog: Catalog, spec: ColumnSpec) -> SharedRoles:
    derived = Derived()
    derived.add_filter(catalog, spec.where)
    weights = row_values.weights_column(catalog, spec.weights, derived)
    row_values.add_offset(catalog, spec.offset, derived)
    keys = key_columns(catalog, spec.keys)
    return SharedRoles(derived, weights, keys, _kept_columns(catalog, spec.keep))


def _catalog_for(shards: Sequence[Shard], expressions: Sequence[str]) -> Catalog:
    """A matrix comes into it only if a name is not a field's, and so may be one of its columns."""
    label, fields = shards[0].label, united_fields(shards)
    factors = (factor for text in expressions for factor in components_of(text))
    names = (name for factor in factors for name in factor.expression.variables)
    uses_matrix = not all(name == ROW or find_field(name, fields) for name in names)
    main = conventions.main_matrix(label, fields, [], [], []) if uses_matrix else None
    return Catalog(label, fields, main)


def _select_by_formula(
    shards: Sequence[Shard],
    spec: ColumnSpec,
    formula: Formula,
    roles: SampleRoles | None,
    notices: Notices,
) -> Selection:
    if formula.absorb and "absorb" in spec.keys:
        raise OptionError("Both --formula and --absorb give fixed effects. Give them in one place.")
    if spec.endogenous or spec.instruments:
        raise OptionError(
            "--formula replaces --endogenous and --instruments. Give them only in the formula, "
            "as in 'y ~ x | p ~ z'."
        )
    factors = itertools.chain(formula.targets, *formula.terms, *formula.instruments)
    catalog = _catalog_for(shards, list(factors))
    if spec.uses_target and not formula.targets:
        raise OptionError("--formula needs a response, as in 'y ~ x'.")
    shared = shared_roles(catalog, spec)
    shared.keys.update(formula_effects(catalog, formula.absorb))
    is_absorbing = "absorb" in shared.keys
    derived, levelled = shared.derived, catalog.find(spec.categorical, "--categorical")
    # A fixed effect stands in for the intercept, so categories are coded as if there were one.
    coded = replace(formula, intercept=formula.intercept or is_absorbing)
    outcome = _formula_outcome(catalog, formula, spec) if spec.target_range else None
    targets = formula.targets if spec.uses_target and not outcome else ()
    derived.add_formula(catalog, coded, [column.name for column in levelled], targets)
    _check_bases(spec, [*derived.categorical, *filter(None, [outcome])])
    endogenous = _bare_columns(catalog, formula.endogenous)
    check_one_role(endogenous, _bare_columns(catalog, formula.instruments), (), shared.weights)
    intercept = formula.intercept and not is_absorbing
    if not (formula.terms or is_absorbing or (intercept and spec.uses_target)):
        raise OptionError("--formula has no term to fit.")
    modelled = derived.feature_columns, derived.categorical, derived.target_columns
    matrix = catalog.main.name if catalog.main else None
    stages = TwoStage.of_formula(formula, derived)
    selection = Selection.of(
        shards, spec, shared, *modelled, matrix, intercept, roles, stages, outcome
    )
    terms = [Column(":".join(term), "") for term in formula.terms]
    _announce(selection, terms, list(selection.targets), notices)
    return selection


def _bare_columns(catalog: Catalog, terms: Sequence[Term]) -> list[Column]:
    """The terms that are columns as they stand."""
    names = (term[0].strip("`") for term in terms if len(term) == 1)
    return [column for name in names for column in catalog.exact(name) or ()]


def _check_bases(spec: ColumnSpec, categorical: Sequence[Column]) -> None:
    names = [column.name for column in categorical]
    for name in spec.base:
        if name not in names:
            hint = suggestion(name, names)
            raise DataError(f"--base names {name!r}, not a category in use. {hint}")


def select(shards: Sequence[Shard], spec: ColumnSpec, notices: Notices) -> Selection:
    label, fields = shards[0].label, united_fields(shards)
    roles = read_roles(shards[0].roles, label)
    given, spec = spec, _with_roles(spec, roles) if roles else spec
    if spec.formula:
        return _select_by_formula(shards, spec, spec.formula, roles, notices)
    others = [*spec.exclude, *spec.keep, *key_words(spec.keys), *spec.endogenous, *spec.instruments]
    others += row_values.names_in(spec.weights, spec.offset)
    main = conventions.main_matrix(label, fields, spec.features, spec.targets, others)
    catalog = Catalog(label, fields, main)
    indexes = {c for c in catalog.by_name.values() if fields[c.field].is_index}
    usable = {name for name, field in fields.items() if is_numeric(field) and not field.is_index}
    eligible = [column for column in catalog.by_name.values() if column.field in usable]

    shared = shared_roles(catalog, spec)
    keys = [column for columns in shared.keys.values() for column in columns]
    excluded = catalog.find(spec.exclude, "--exclude")
    levelled = catalog.find(spec.categorical, "--categorical")
    taken = {*shared.weights, *keys, *excluded, *levelled}
    taken.update(row_values.columns_used(catalog, shared.derived))
    free = [column for column in eligible if column not in taken]
    targets = catalog.find(spec.targets, "-y", free)
    pool = (
        [c for c in (*free, *levelled) if c not in targets]
        if spec.endogenous or spec.instruments
        else []
    )
    endogenous, instruments = find_two_stage(catalog, spec.endogenous, spec.instruments, pool)
    spelled = _single_columns(catalog, given.features) if instruments else []
    check_one_role(endogenous, instruments, targets, shared.weights, spelled)
    taken.update(instruments)
    words = _spelled_out(spec.features)
    if not targets:
        asked = catalog.find(spec.features, "-x", eligible)
        by_name = {column for column in asked if column.name in words}
        by_name.update(endogenous)
        targets = _default_target(catalog, taken | by_name | indexes, spec.uses_target)
    taken.update(targets)
    outcome = _outcome(catalog, targets, spec)
    levelled = [column for column in levelled if column != outcome]
    for field in (fields[column.field] for column in targets if spec.uses_target):
        if field.kind is Kind.OTHER or (field.kind is Kind.TEXT and not outcome):
            fix = "For classes, solve with --family binomial or multinomial. Or convert it"
            fault = field.problem or f"holds {field.type}, not numbers. {fix}, or see -y."
            raise DataError(f"{label}: the target {field.name!r} {fault}")

    free = [column for column in free if column not in taken]
    if spec.features:
        features = catalog.find(spec.features, "-x", [*free, *levelled])
    else:
        features = _default_features(catalog, free, taken, targets)
        used = {*([] if main else features), *taken, *shared.keep, *endogenous}
        _note_unused(catalog, used, bool(features or levelled or endogenous), notices)
    named = [column for column in features if column.name in words] + levelled
    if both := [column.name for column in targets if column in named]:
        raise OptionError(f"{listing(both)} is both the target and a feature. Give it one role.")
    barred = {*excluded, *targets, *instruments}
    structural = [column for column in (*features, *levelled) if column not in barred]
    if levelled or endogenous:
        structural = list(dict.fromkeys([*structural, *endogenous]))
    features = structural + instruments
    texts, marked = {n for n, field in fields.items() if field.kind is Kind.TEXT}, set(levelled)
    categorical = [c for c in features if c.field in texts or c in marked]
    for column in (*categorical, *keys):
        field = fields[column.field]
        if field.n_columns or field.type.startswith(("list", "ragged", "struct", "map")):
            raise DataError(f"{label}: {column.name!r} is nested, so it cannot hold labels.")
    _check_bases(spec, [*categorical, *filter(None, [outcome])])

    is_usual = main is None or spec.is_penalised
    is_wanted = is_usual if spec.intercept is None else spec.intercept
    intercept = is_wanted and "absorb" not in spec.keys
    if not features and not (intercept and targets):
        raise DataError(f"{label} has no numeric column left to use as a feature. See -x.")
    modelled = features, categorical, targets if spec.uses_target else []
    own_roles = roles if roles and spec.weights == roles.weights else None
    matrix = main.name if main else None
    stages = TwoStage.of_columns(features, endogenous, instruments)
    selection = Selection.of(
        shards, spec, shared, *modelled, matrix, intercept, own_roles, stages, outcome
    )
    _announce(selection, structural, targets, notices)
    whole = [c.name for c in selection.features if _holds_integers(fields[c.field])]
    if whole and (spec.hash_bits or spec.keeps_all_levels):
        notices.note(f"Taken as numbers: {listing(whole)}. Name any ids in --categorical.")
    return selection


def _holds_integers(field: Field) -> bool:
    return field.spelling.is_whole if field.spelling else "int" in field.type


def _spelled_out(words: Sequence[str]) -> set[str]:
    """A column with one of these names was named itself, and not by a glob or by its matrix."""
    return {name for word in words for name in (word, *map(str.strip, word.split(",")))}


def _single_columns(catalog: Catalog, words: Sequence[str]) -> list[Column]:
    """Those that a word stands for alone: by name in any letter case, or by position."""
    named = map(catalog.exact, _spelled_out(words))
    return [found[0] for found in named if found and len(found) == 1]


def _default_target(catalog: Catalog, taken: set[Column], required: bool) -> list[Column]:
    fields = catalog.fields
    if catalog.main:
        field = conventions.matrix_target(catalog.main, fields, {c.field for c in taken})
        if field:
            return catalog.columns_of(field)
    elif column := conventions.table_target(list(catalog.by_name.values()), taken):
        return [column]
    if not required:
        return []
    choices = [name for name, f in fields.items() if is_numeric(f) and f is not catalog.main]
    options = [listing(choices, 30)] if choices else []
    if catalog.main:
        options.append(f"a column number of {catalog.main.name!r} (-1 is the last)")
    if not options:
        held = ", ".join(f"{f.name!r} ({f.type})" for f in list(fields.values())[:8]) or "nothing"
        raise DataError(f"{catalog.label} has no column of plain numbers. It holds {held}.")
    raise DataError(
        f"{catalog.label}: cannot tell which column is the target. "
        f"Name it with -y: {', or '.join(options)}."
    )


def _default_features(
    catalog: Catalog, free: list[Column], taken: set[Column], targets: list[Column]
) -> list[Column]:
    if catalog.main:
        return [column for column in catalog.main_columns if column not in taken]
    target = catalog.fields[targets[0].field] if targets else None
    if target is None or target.shape is None:
        return free
    if target.dimension:
        free = [c for c in free if catalog.fields[c.field].dimension in ("", target.dimension)]
    # Datasets beside the target make a table. One of a very different length is taken for
    # something else, such as settings.
    group = targets[0].field.rpartition("/")[0]
    beside = [column for column in free if column.field.rpartition("/")[0] == group] or free
    comparable = [c for c in beside if conventions.is_comparable(catalog.fields[c.field], target)]
    return comparable or beside


def _note_unused(catalog: Catalog, used: set[Column], has_features: bool, notices: Notices) -> None:
    main, own = catalog.main, catalog.main and catalog.main.name
    unused = (c for c in catalog.by_name.values() if c.field != own and c not in used)
    fields = {c.field: catalog.fields[c.field] for c in unused}.values()
    left = [field for field in fields if not main or field.rows == main.rows]
    shown = ", ".join(f"{f.name!r} ({'index' if f.is_index else f.type})" for f in left[:12])
    if len(left) > 12:
        shown += f" and {len(left) - 12:,} more"
    if left and not has_features:
        raise DataError(
            f"{catalog.label} has no numeric column to use as a feature. It has {shown}. "
            "Name any that you mean with -x."
        )
    if left:
        notices.note(f"Not used unless named with -x: {shown}.")


def _announce(
    selection: Selection, features: list[Column], targets: list[Column], notices: Notices
) -> None:
    parts, matrix = [], selection.matrix
    if targets:
        role = "Target" if selection.targets else "Leaving out the target"
        parts.append(f"{role} {listing((column.name for column in targets), 4)}.")
    names = listing((column.name for column in features), 3 if matrix else 8)
    parts.append(f"{count(len(features), 'feature')}{f' from {matrix!r}' if matrix else ''}")
    parts[-1] += f": {names}." if features else "."
    if selection.has_instruments:
        parts.append(f"Endogenous: {listing(selection.two_stage.endogenous.values())}.")
        parts.append(f"Instruments: {listing(selection.two_stage.instruments.values())}.")
    if absorbed := selection.key_names("absorb"):
        parts.append(f"Absorbing {listing(absorbed)}.")
    else:
        parts.append("With an intercept." if selection.intercept else "No intercept.")
    parts += [f"Weights {column.name!r}." for column in selection.weights]
    parts += [f"Offset {each.text!r}." for each in [selection.derived.offset] if each]
    parts += [f"{name!r} is in {unit}." for name, unit in selection.units.items()]
    notices.note(" ".join(parts))
