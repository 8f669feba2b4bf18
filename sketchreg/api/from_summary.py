"""What `solve` can do with a summary in place of the data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from sketchreg.api.run import Opened, Run
from sketchreg.core import option_values
from sketchreg.errors import OptionError
from sketchreg.solvers.settings import Settings
from sketchreg.storage.summaries import EXACT, Header
from sketchreg.summaries.merging import kind_of
from sketchreg.summaries.stored import StoredPasses

_NEED_ROWS = ("cluster", "by", "absorb", "plot", "iteration")


def open_summary(opened: Opened, asked: Mapping[str, Any], output: str | None) -> Run[StoredPasses]:
    """`asked` is every argument of `solve`."""
    opened.check_outputs([output])
    _check_needs_no_rows(opened.summaries[0].label, asked)
    data = StoredPasses(opened.shards, opened.column_spec, opened.resources, opened.notices)
    _check_as_made(data.header, data.label, asked)
    return Run(data, data.design.selection, opened.notices, opened.started)


def _check_needs_no_rows(label: str, asked: Mapping[str, Any]) -> None:
    given = [f"--{name}" for name in _NEED_ROWS if asked.get(name) is not None]
    given += [f"--se {asked['se']}"] * (asked["se"] not in (None, "none", "classic"))
    if given:
        raise OptionError(f"{given[0]} needs the rows, and {label} is a summary. Give the data.")


def _check_as_made(header: Header, label: str, asked: Mapping[str, Any]) -> None:
    made_with: dict[str, Any] = {"where": header.model.where, "weights": header.model.weights}
    made_with |= {"sketch": header.sketch, "sketch_rows": header.sketch_rows}
    made_with |= {"na": None, "no_default_na": False}
    for name, value in made_with.items():
        if asked.get(name) not in (None, value):
            raise OptionError(
                f"--{name.replace('_', '-')} was fixed when {label} was made. Give it to "
                "`sketchreg sketch` instead."
            )


def loss_of(run: Run[StoredPasses]) -> str:
    return "l1" if run.data.header.sketch in option_values.L1_SKETCHES else "l2"


def plan(
    run: Run[StoredPasses], loss: str, method: str, settings: Settings
) -> tuple[str, Settings]:
    """The one method that the summary serves, and settings that ask for just what it holds."""
    header, label = run.data.header, run.data.label
    if loss != loss_of(run):
        wanted = "least squares" if loss == "l2" else "l1 or quantile loss"
        raise OptionError(
            f"{label} is {kind_of(header)}, which cannot fit {wanted}. Give the data."
        )
    served = "qr" if header.sketch == EXACT else "sketch"
    if method not in ("auto", served):
        raise OptionError(
            f"{label} is {kind_of(header)}, so its method is {served}. Leave out --method."
        )
    if served == "qr":
        return served, settings
    return served, dataclasses.replace(
        settings, sketch=header.sketch, sketch_rows=header.sketch_rows
    )
