"""Chooses a model's columns from those that a summary holds."""

import dataclasses
import re

from sketchreg.core.messages import suggestion
from sketchreg.core.notices import Notices
from sketchreg.design.assign import select
from sketchreg.design.blocks import Design
from sketchreg.design.formulas import parse_formula
from sketchreg.design.selection import Choice
from sketchreg.errors import DataError, OptionError
from sketchreg.sources.base import Field, Kind, Request, Scan, Shard
from sketchreg.storage.summaries import Header


class _Table(Shard):
    """The summarised columns as a table with no rows, so that names work as they do on data."""

    def __init__(self, label: str, header: Header) -> None:
        super().__init__(label)
        model, number = header.model, {"kind": "number", "unit": ""}
        self.fields = {}
        for name in dict.fromkeys([*model.features, *model.targets, *model.variables]):
            variable = model.variables.get(name, number)
            kind = Kind.TEXT if variable["kind"] == "text" else Kind.NUMBER
            self.fields[name] = Field(name, kind, kind.value, unit=variable["unit"])

    def scan(self, request: Request) -> Scan:
        raise DataError(f"{self.label} is a summary, and has no rows.")


def _completed(choice: Choice, header: Header, table: _Table) -> Choice:
    """What the user left unsaid is as it was when the summary was made."""
    model = header.model
    for word in (*choice.targets, *choice.features, *choice.exclude):
        for name in [] if word in table.fields else word.split(","):
            if re.fullmatch(r"\s*-?[0-9]+\s*", name) and name.strip() not in table.fields:
                raise OptionError(f"A summary's columns have no numbers. Give a name for {name}.")
    for name in {name for word in choice.categorical for name in word.split(",")} - {
        *header.levels
    }:
        raise DataError(f"{table.label} does not hold {name!r} as a category. Summarise it again.")
    is_reshaped = (
        choice.targets or choice.features or choice.exclude or choice.intercept is not None
    )
    if model.formula and not choice.formula:
        if is_reshaped:
            raise OptionError(
                f"{table.label} was made with --formula {model.formula!r}. Choose among its terms "
                "with another --formula."
            )
        choice = dataclasses.replace(choice, formula=parse_formula(model.formula))
    if choice.formula:
        levelled = header.model.categorical
        return dataclasses.replace(choice, categorical=levelled, weights=None, where=None)
    targets = choice.targets or model.targets
    features = [word for word in choice.features if word != model.matrix]
    if len(features) < len(choice.features) or not features:
        stored = header.written if {*header.written} == {*model.features} else model.features
        features += [name for name in stored if name not in targets]
    intercept = header.intercept if choice.intercept is None else choice.intercept
    if intercept is None:
        intercept = model.matrix is None or choice.is_penalised
    return dataclasses.replace(
        choice,
        targets=targets,
        features=features,
        categorical=(),
        intercept=intercept,
        weights=None,
        where=None,
    )


def choose_design(
    header: Header, label: str, choice: Choice, notices: Notices
) -> tuple[Design, list[int]]:
    """The design, and the summary's column for each of its terms and targets."""
    table = _Table(label, header)
    choice = _completed(choice, header, table)
    selection = select([table], choice, notices)
    for name in (c.name for c in selection.categorical if c.name not in header.levels):
        raise DataError(f"{label} does not hold {name!r} as a category. Summarise it again.")
    base = {**header.base, **selection.base}
    design = Design(dataclasses.replace(selection, matrix=header.model.matrix, base=base), choice)
    if selection.categorical:
        levels = [set(header.levels[column.name]) for column in selection.categorical]
        design.set_levels(levels, 1 << 62, notices)
    terms, place = design.terms, {name: j for j, name in enumerate(header.columns, 1)}
    at = [0] * terms.intercept
    for name in (*terms.names[terms.intercept :], *terms.targets):
        # Shards that each lack one level of a pair leave out their interaction, which is zero.
        is_as_made = choice.formula and choice.formula.text == header.model.formula
        if name not in place and not (is_as_made and name.count("[") > 1):
            raise DataError(
                f"{label} does not hold the term {name!r}. {suggestion(name, place)} A summary "
                "holds only the terms that it was made with."
            )
        at.append(place.get(name, -1))
    return design, at
