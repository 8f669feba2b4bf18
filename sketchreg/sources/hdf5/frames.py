"""The columns of a data frame, in either of the layouts that pandas writes."""

import dataclasses
import math

import h5py
import numpy as np

from sketchreg.core import times
from sketchreg.core.decoding import from_bytes, is_encoding
from sketchreg.sources.base import Kind
from sketchreg.sources.hdf5.places import (
    Clock,
    Found,
    Place,
    describe,
    is_bits,
    pickled_names,
    text_attribute,
    unreadable,
)


def _clock(kind: str) -> Clock | None:
    """`kind` is pandas' word for a type."""
    if not kind.startswith(("datetime64", "timedelta64")):
        return None
    step = times.NANOSECONDS.get(kind.partition("[")[2][:2].strip("],"), 1)
    return Clock(step, 0 if kind.startswith("datetime") else None)


def _frame_column(
    name: str, stored: h5py.Dataset, dtype: np.dtype, kind: str, place: Place
) -> Found:
    field, frame = describe(name, (len(stored),), dtype, "pandas"), stored.parent
    if dtype.kind == "S":
        missing = frame.attrs.get("nan_rep")
        fills = (bytes(missing) if isinstance(missing, bytes) else b"nan",)
        place = dataclasses.replace(place, fills=fills, encoding=_encoding(frame))
    if clock := _clock(kind):
        unit = times.DURATION if clock.origin is None else times.INSTANT
        field = dataclasses.replace(field, kind=Kind.TIME, type=kind, unit=unit)
        place = dataclasses.replace(place, fills=(-(2**63),), clock=clock)
    return field, dataclasses.replace(place, is_boolean=is_bits(stored.id.get_type(), place.member))


def _encoding(frame: h5py.Group) -> str:
    name = text_attribute(frame, "encoding")
    return name if is_encoding(name) else "utf-8"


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
                found.append(_frame_column(column, values, values.dtype, kind, place))
    if "axis1" in group and not any(f.name == f"{name}/index" for f, _ in found):
        index, kind = group["axis1"], text_attribute(group["axis1"], "kind")
        found.append(
            _as_index(
                _frame_column(f"{name}/index", index, index.dtype, kind, Place(f"{name}/axis1"))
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
                table,
                dtype.base,
                kind,
                dataclasses.replace(place, column=j),
            )
            if text_attribute(table, f"{member}_meta") == "category":
                labels = f"{name}/meta/{member}/meta/table"
                text = dataclasses.replace(
                    each[0], kind=Kind.TEXT, type="category", stored_type=np.dtype("O")
                )
                stored = group.get(f"meta/{member}/meta/table")
                clock = (
                    _clock(text_attribute(stored, "values_dtype")) if stored is not None else None
                )
                coded = {"labels": labels, "label_clock": clock, "encoding": _encoding(group)}
                each = text, dataclasses.replace(each[1], **coded)  # type: ignore[arg-type]
            found.append(_as_index(each) if member == "index" or column in levels else each)
    return _in_order(found, name, pickled_names(group, "non_index_axes")[1:])
