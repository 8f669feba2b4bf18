"""The columns of a data frame, in either of the layouts that pandas writes."""

import dataclasses
import math

import h5py
import numpy as np

from sketchreg.sources.base import Kind
from sketchreg.sources.hdf5_places import (
    SINCE_1970,
    Found,
    Place,
    describe,
    pickled_names,
    text_attribute,
    unreadable,
)
from sketchreg.text import from_bytes


def _frame_column(name: str, n_rows: int, dtype: np.dtype, kind: str, place: Place) -> Found:
    """`kind` is pandas' word for the column's type."""
    field = describe(name, (n_rows,), dtype, "pandas")
    if dtype.kind == "S":
        place = dataclasses.replace(place, fills=(b"nan",))  # How pandas stores missing text.
    if kind.startswith(("datetime64", "timedelta64")):
        per_second = {"s": 1, "ms": 1e3, "us": 1e6}.get(kind.partition("[")[2][:2].strip("],"), 1e9)
        unit = SINCE_1970 if kind.startswith("datetime") else "seconds"
        field = dataclasses.replace(field, kind=Kind.TIME, type=kind, unit=unit)
        place = dataclasses.replace(place, fills=(-(2**63),), scale=1 / per_second)
    return field, place


def _in_order(found: list[Found], prefix: str, order: list[str]) -> list[Found]:
    position = {f"{prefix}/{name}": j for j, name in enumerate(order)}
    return sorted(found, key=lambda each: position.get(each[0].name, -1))


def _as_index(found: Found) -> Found:
    return dataclasses.replace(found[0], is_index=True), found[1]


def _labels(group: h5py.Group, key: str) -> list[str]:
    if key not in group or group[key].dtype.kind not in "Siuf":
        return []
    return [from_bytes(v) if isinstance(v, bytes) else str(v) for v in group[key][:]]


def fixed_frame(name: str, group: h5py.Group) -> list[Found]:
    found = []
    for block in (key.removesuffix("_values") for key in group if key.endswith("_values")):
        values, names = group[f"{block}_values"], _labels(group, f"{block}_items")
        if not names:
            problem = "is a pandas frame whose column names are nested or pickled. Flatten them."
            return [unreadable(name, "pandas frame", problem, (0, 2))]
        for j, column in enumerate(f"{name}/{each}" for each in names):
            if values.dtype.kind == "O" or values.size % len(names) or "shape" in values.attrs:
                problem = "is pickled, which is never run. Save with format='table', or as Parquet."
                found.append(unreadable(column, "pickled objects", problem))
            else:
                kind = text_attribute(values, "value_type")
                place = Place(f"{name}/{block}_values", column=j)
                found.append(_frame_column(column, len(values), values.dtype, kind, place))
    if "axis1" in group and not any(f.name == f"{name}/index" for f, _ in found):
        index, kind = group["axis1"], text_attribute(group["axis1"], "kind")
        found.append(
            _as_index(
                _frame_column(
                    f"{name}/index", len(index), index.dtype, kind, Place(f"{name}/axis1")
                )
            )
        )
    return _in_order(found, name, _labels(group, "axis0"))


def table_frame(name: str, group: h5py.Group) -> list[Found]:
    table, found = group["table"], []
    levels = pickled_names(group, "levels")
    for member in table.dtype.names:
        dtype, place = table.dtype[member], Place(f"{name}/table", member)
        names = [member] if member == "index" else pickled_names(table, f"{member}_kind")
        if len(names) != math.prod(dtype.shape):
            problem = "is a pandas table whose column names are nested. Flatten them."
            return [unreadable(name, "pandas table", problem, (0, 2))]
        kind = text_attribute(table, "index_kind" if member == "index" else f"{member}_dtype")
        for j, column in enumerate(names):
            each = _frame_column(
                f"{name}/{column}",
                len(table),
                dtype.base,
                kind,
                dataclasses.replace(place, column=j),
            )
            if text_attribute(table, f"{member}_meta") == "category":
                labels = f"{name}/meta/{member}/meta/table"
                text = dataclasses.replace(
                    each[0], kind=Kind.TEXT, type="category", stored_type=np.dtype("O")
                )
                each = text, dataclasses.replace(each[1], labels=labels)
            found.append(_as_index(each) if member == "index" or column in levels else each)
    return _in_order(found, name, pickled_names(group, "non_index_axes")[1:])
