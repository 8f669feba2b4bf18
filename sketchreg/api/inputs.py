"""From whatever the library is handed to shards."""

import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sketchreg.api.object_inputs import Inputs, object_inputs, query_kind, same_index
from sketchreg.core.notices import Notices
from sketchreg.errors import DataError, OptionError
from sketchreg.sources.base import FormatOptions, Shard
from sketchreg.sources.beside.join import Join
from sketchreg.sources.files import check_stdin, open_files
from sketchreg.sources.workspace import Workspace
from sketchreg.storage.roles import is_summary

_UNORDERED = {"LazyFrame", "DuckDBPyRelation"}


def _paths(data: Any) -> list[str] | None:
    """None if the data are in memory."""
    paths = list(data) if isinstance(data, list | tuple) else [data]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return [os.fspath(path) for path in paths]
    return None


def _each_beside(beside: Any) -> list[Any]:
    """A list has an item for each --beside, unless it is itself a column of numbers."""
    if isinstance(beside, list | tuple) and not (beside and isinstance(beside[0], numbers.Real)):
        return list(beside)
    return [] if beside is None else [beside]


def open_inputs(
    data: Any,
    beside: Any,
    by_value: Mapping[str, Any],
    options: FormatOptions,
    notices: Notices,
    workspace: Workspace,
) -> Inputs:
    """`by_value` holds a target, weights or an offset that are given as arrays, by role."""
    others = _each_beside(beside)
    check_stdin([path for each in (data, *others) for path in _paths(each) or ()])
    # With --beside, the options for text may be meant for another file.
    options = replace(options, is_table=_describes_text(options) and not others)

    def opened(each: Any, arrays: Mapping[str, Any], is_beside: bool) -> Inputs:
        if (paths := _paths(each)) is None:
            return object_inputs(each, arrays, options.transpose, notices)
        if arrays or not paths:
            raise OptionError("Give one or more files, and name their target, weights and offset.")
        stack = workspace.stack
        return Inputs(open_files(paths, options, notices, stack, True, workspace, is_beside))

    if not all(same_index([data, each]) for each in others):
        raise DataError("The index of `beside` differs from the data's. Align them.")
    if (by_value or others) and {*map(query_kind, (data, *others))} & _UNORDERED:
        notices.warn(
            "row-order",
            "a query's rows are matched with the others by position, but after a join or a "
            "grouping they come in no fixed order. Sort them, or put all the columns in the query.",
        )
    inputs = opened(data, by_value, False)
    sides = [opened(each, {}, True).shards for each in others]
    _check_options([shard for side in (inputs.shards, *sides) for shard in side], options)
    if sides:
        _check_sides([inputs.shards, *sides], notices)
        inputs.shards = Join(inputs.shards, sides, workspace).shards()
    return inputs


def _describes_text(options: FormatOptions) -> bool:
    for_text = ("sep", "decimal", "header", "skip_rows", "encoding", "quote")
    return any(getattr(options, name) is not None for name in for_text)


def _check_options(shards: list[Shard], options: FormatOptions) -> None:
    if _describes_text(options) and all(shard.format != "CSV" for shard in shards):
        raise OptionError(
            "--sep, --decimal, --no-header, --skip-rows, --encoding and --quote are only for text "
            "tables."
        )
    if options.transpose and all(shard.is_table for shard in shards):
        raise OptionError(
            "--transpose is only for a matrix in HDF5, NumPy, Matrix Market or memory."
        )


def _check_sides(sides: list[list[Shard]], notices: Notices) -> None:
    for side in sides:
        for shard in (shard for shard in side if is_summary(shard.roles)):
            raise DataError(f"{shard.label} is a summary, and --beside needs rows. Give the data.")
        if all(shard.n_rows == 0 for shard in side) and side is not sides[0]:
            raise DataError(f"{side[0].label} has no rows to put beside the data.")
        _warn_of_numbers(sides[0], side, notices)
        if sum(shard.format == "Delta" for shard in side) > 1:
            notices.warn(
                "row-order",
                "the rows of a Delta table have no fixed order. --beside takes its files in the "
                "order that they were written, so check that the other rows are in that order.",
            )


def _warn_of_numbers(data: list[Shard], beside: list[Shard], notices: Notices) -> None:
    """Files that are paired in order should be numbered alike, if not from the same start."""
    found = (
        [re.findall("[0-9]+", os.path.basename(s.label))[-1:] for s in side]
        for side in (data, beside)
    )
    ours, theirs = found
    if len(ours) == len(theirs) and all(ours + theirs):
        shifts = [int(a) - int(b) for (a,), (b,) in zip(ours, theirs)]
        for one, other, shift in zip(data, beside, shifts):
            if shift != shifts[0]:
                text = (
                    f"--beside pairs {one.label} with {other.label}. Check that no file is missing."
                )
                notices.warn("row-order", text)
                return
