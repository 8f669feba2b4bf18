"""The columns of a data frame, in either of the layouts that pandas writes."""

import math
from dataclasses import replace

import h5py
import numpy as np

from sketchreg.core import times
from sketchreg.core.decoding import from_bytes, is_encoding
from sketchreg.sources.base import Kind
from sketchreg.sources.hdf5 import places
from sketchreg.sources.hdf5.places import Clock, Found, Place, text_attribute, unreadable


def _clock(kind: str) -> Clock | None:
    """`kind` is pandas' name for a type, such as `datetime64[ns]`."""
    if not kind.startswith(("datetime64", "timedelta64")):
        return None
    step = times.NANOSECONDS.get(kind.partition("[")[2][:2].strip("],"), 1)
    return Clock(step, 0 if kind.startswith("datetime") else None)


def _frame_column(
    name: str, stored: h5py.Dataset, dtype: np.dtype, kind: str, place: Place
) -> Found:
    field, frame = places.describe(name, (len(stored),), dtype, "pandas"), stored.parent
    if dtype.kind == "S":
        missing = frame.attrs.get("nan_rep")
        fills = (bytes(missing) if isinstance(missing, bytes) else b"nan",)
        place = replace(place, fills=fills, encoding=_encoding(frame))
    if clock := _clock(kind):
        unit = times.DURATION if clock.origin is None else times.INSTANT
        field = replace(field, kind=Kind.TIME, type=kind, unit=unit)
        place = replace(place, fills=(-(2**63),), clock=clock)
    return field, replace(place, is_boolean=places.is_bits(stored, place.member))


def _encoding(frame: h5py.Group) -> str:
    name = text_attribute(frame, "encoding")
    return name if is_encoding(name) else "utf-8"


def _in_order(found: list[Found], prefix: str, order: list[str]) -> list[Found]:
    position = {f"{prefix}/{name}": j for j, name in enumerate(order)}
    return sorted(found, key=lambda each: position.get(each[0].name, -1))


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
        place = Place(f"{name}/axis1")
        field, place = _frame_column(f"{name}/index", index, index.dtype, kind, place)
        found.append((replace(field, is_index=True), place))
    return _in_order(found, name, _labels(group, "axis0"))


def table_frame(name: str, group: h5py.Group) -> list[Found]:
    table, found = group["table"], []
    levels = places.pickled_names(group, "levels")
    for member in table.dtype.names:
        dtype = table.dtype[member]
        names = [member] if member == "index" else places.pickled_names(table, f"{member}_kind")
        if len(names) != math.prod(dtype.shape):
            problem = "is a pandas table whose column names are nested. Flatten them."
            return [unreadable(name, "pandas table", problem, (0, 2))]
        kind = text_attribute(table, "index_kind" if member == "index" else f"{member}_dtype")
        for j, column in enumerate(names):
            place = Place(f"{name}/table", member, column=j)
            field, place = _frame_column(f"{name}/{column}", table, dtype.base, kind, place)
            if text_attribute(table, f"{member}_meta") == "category":
                labels = f"meta/{member}/meta/table"
                stored = group.get(labels)
                clock = None if stored is None else _clock(text_attribute(stored, "values_dtype"))
                place = replace(
                    place, labels=f"{name}/{labels}", label_clock=clock, encoding=_encoding(group)
                )
                field = places.as_category(field)
            found.append((replace(field, is_index=member == "index" or column in levels), place))
    return _in_order(found, name, places.pickled_names(group, "non_index_axes")[1:])
