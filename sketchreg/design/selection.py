"""Gives each column its role: feature, target, weight, or copied through."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sketchreg.design import conventions
from sketchreg.design.catalog import Catalog, is_numeric, united_fields
from sketchreg.errors import DataError, OptionError
from sketchreg.notices import Notices
from sketchreg.sources.base import Column, Field, Kind, Request, Shard
from sketchreg.storage.roles import Roles, read_roles
from sketchreg.text import count, listing, unique_name

FILE_COLUMN = "_file"
_FILE_FIELD = Field(FILE_COLUMN, Kind.TEXT, "string")


@dataclass(frozen=True)
class Choice:
    """What the user said about the columns."""

    targets: Sequence[str] = ()
    features: Sequence[str] = ()
    exclude: Sequence[str] = ()
    weights: str | None = None
    intercept: bool | None = None
    keep: Sequence[str] = ()
    missing: str = "drop"
    max_dropped: float | None = None
    uses_target: bool = True
    is_penalised: bool = False


@dataclass(frozen=True)
class Selection:
    features: tuple[Column, ...]
    targets: tuple[Column, ...]
    weights: tuple[Column, ...]  # One or none.
    keep: tuple[Column, ...]
    intercept: bool
    matrix: str | None  # The dataset whose columns are x0, x1, ...
    roles: Roles | None  # Set if the data are a stored sample, used with its own weights.
    wide_integers: frozenset[Column]  # 64-bit ones, which float64 may round.

    @property
    def names(self) -> tuple[str, ...]:
        names = tuple(column.name for column in self.features)
        return (unique_name("intercept", names), *names) if self.intercept else names

    @property
    def request(self) -> Request:
        stored = tuple(column for column in self.keep if column.field)
        return Request((self.features, self.targets, self.weights), stored)

    @property
    def collinear(self) -> str:
        """The default rule for dependent columns."""
        if self.roles:
            return self.roles.collinear
        return "min-norm" if self.matrix else "drop"

    def describe(self) -> dict[str, Any]:
        """What a stored model needs in order to find its columns again."""
        return {
            "matrix": self.matrix,
            "features": [column.name for column in self.features],
            "weights": self.weights[0].name if self.weights else None,
        }


def _with_roles(choice: Choice, roles: Roles) -> Choice:
    targets = choice.targets or roles.targets
    return dataclasses.replace(
        choice,
        targets=targets,
        features=choice.features or [name for name in roles.features if name not in targets],
        weights=choice.weights or roles.weights,
        intercept=roles.intercept if choice.intercept is None else choice.intercept,
    )


def select(shards: Sequence[Shard], choice: Choice, notices: Notices) -> Selection:
    label, fields = shards[0].label, united_fields(shards)
    roles = read_roles(shards[0].roles, label)
    if roles:
        choice = _with_roles(choice, roles)
    others = [*choice.exclude, *choice.keep, *filter(None, [choice.weights])]
    main = conventions.main_matrix(label, fields, choice.features, choice.targets, others)
    catalog = Catalog(label, fields, main)
    everything = list(catalog.by_name.values())
    numeric = [column for column in everything if is_numeric(fields[column.field])]
    eligible = [column for column in numeric if not fields[column.field].is_index]

    weights = catalog.find(filter(None, [choice.weights]), "--weights")
    if len(weights) > 1:
        raise OptionError(f"--weights {choice.weights!r} names {len(weights)} columns. Name one.")
    keep = Catalog(label, {FILE_COLUMN: _FILE_FIELD} | fields, main).find(choice.keep, "--keep")
    keep = [c if c.field in fields else Column(FILE_COLUMN, "") for c in keep]
    excluded = catalog.find(choice.exclude, "--exclude")
    taken = {*weights, *excluded}
    targets = catalog.find(choice.targets, "-y", [c for c in eligible if c not in taken])
    if not targets:
        asked = catalog.find(choice.features, "-x", eligible) if choice.features else []
        by_name = {column for column in asked if _is_named(column, choice.features)}
        indexes = {column for column in everything if fields[column.field].is_index}
        targets = _default_target(catalog, taken | by_name | indexes, choice.uses_target)
    taken.update(targets)

    free = [column for column in eligible if column not in taken]
    if choice.features:
        features = catalog.find(choice.features, "-x", free)
        if both := [c.name for c in features if c in targets and _is_named(c, choice.features)]:
            raise OptionError(
                f"{listing(both)} is both the target and a feature. Give it one role."
            )
        barred = {*excluded, *targets}
        features = [column for column in features if column not in barred]
    else:
        features = _default_features(catalog, free, taken, targets)
        used = {*features, *taken, *keep}
        alike = (c for c in everything if not main or fields[c.field].rows == main.rows)
        if left := [column.name for column in alike if column not in used]:
            if not features:
                raise DataError(
                    f"{label} has no numeric column to use as a feature. It has {listing(left)}: "
                    "see their types with `sketchreg info`, and name any that you mean with -x."
                )
            notices.note(f"Not used (name them with -x if they are features): {listing(left)}.")

    intercept = (
        (main is None or choice.is_penalised) if choice.intercept is None else choice.intercept
    )
    if not features and not (intercept and targets):
        raise DataError(f"{label} has no numeric column left to use as a feature. See -x.")
    matrix = main.name if main else None
    notices.note(_summary(features, targets, weights, matrix, intercept, choice))
    targets = targets if choice.uses_target else []
    for name in {column.field for column in (*features, *targets, *weights, *keep) if column.field}:
        _check_same_width(name, shards)
    types = {id(shard.fields): shard.fields for shard in shards}.values()
    wide_fields = {f.name for some in types for f in some.values() if f.type.endswith("int64")}
    wide = (column for column in (*features, *targets) if column.field in wide_fields)
    return Selection(
        features=tuple(features),
        targets=tuple(targets),
        weights=tuple(weights),
        keep=tuple(keep),
        intercept=intercept,
        matrix=matrix,
        roles=roles if roles and choice.weights == roles.weights else None,
        wide_integers=frozenset(wide),
    )


def _check_same_width(name: str, shards: Sequence[Shard]) -> None:
    having = (shard for shard in shards if name in shard.fields)
    labels = {shard.fields[name].width or 1: shard.label for shard in having}
    if len(labels) > 1:
        widths = ", but ".join(f"{count(n, 'column')} in {label}" for n, label in labels.items())
        raise DataError(f"{name!r} has {widths}. Every file must hold the same columns.")


def _is_named(column: Column, words: Sequence[str]) -> bool:
    """Whether the user spelled out this column, rather than a glob or a matrix that holds it."""
    return any(column.name in (word, *map(str.strip, word.split(","))) for word in words)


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
    group = targets[0].field.rpartition("/")[0]
    beside = [column for column in free if column.field.rpartition("/")[0] == group] or free
    return [
        c for c in beside if conventions.is_comparable(catalog.fields[c.field], target)
    ] or beside


def _summary(
    features: list[Column],
    targets: list[Column],
    weights: list[Column],
    matrix: str | None,
    intercept: bool,
    choice: Choice,
) -> str:
    parts = []
    if targets:
        role = "Target" if choice.uses_target else "Leaving out the target"
        parts.append(f"{role} {listing((column.name for column in targets), 4)}.")
    names = listing((column.name for column in features), 3 if matrix else 8)
    parts.append(f"{count(len(features), 'feature')}{f' from {matrix!r}' if matrix else ''}")
    parts[-1] += f": {names}." if features else "."
    parts.append("With an intercept." if intercept else "No intercept.")
    parts += [f"Weights {column.name!r}." for column in weights]
    return " ".join(parts)
