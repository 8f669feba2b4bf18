"""What a dataset's stored numbers stand for, by the conventions of netCDF and CF."""

import contextlib
import math
import re
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from sketchreg.core import times
from sketchreg.errors import DataError
from sketchreg.sources.base import Field, Kind
from sketchreg.sources.hdf5 import cf_time, virtual
from sketchreg.sources.hdf5.places import Clock, Found, Place, number_attribute, text_attribute

_NUMBERS = "_FillValue missing_value scale_factor add_offset valid_range valid_min valid_max"
# What netCDF stores for a missing value where no _FillValue is named. Bytes have none.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1}
_DEFAULT_FILLS |= {"i8": -(2**63) + 2, "u8": 2**64 - 2, "f4": 15 * 2**119, "f8": 15 * 2**119}
_SINCE = re.compile(r"\s+since\s+", re.IGNORECASE)


def _unwritten_value(dataset: h5py.Dataset) -> Any:
    """What a cell reads as if it was never written; None if that is undefined."""
    plan = dataset.id.get_create_plist()
    if dataset.dtype.shape or plan.fill_value_defined() == h5py.h5d.FILL_VALUE_UNDEFINED:
        return None
    return None if plan.get_fill_time() == h5py.h5d.FILL_TIME_NEVER else dataset.fillvalue


def _own_attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    """Those that change what its numbers mean."""
    found: dict[str, Any] = {
        name: tuple(value for value in number_attribute(dataset, name) if not math.isnan(value))
        for name in _NUMBERS.split()
    }
    found["_Unsigned"] = text_attribute(dataset, "_Unsigned").lower() == "true"
    units, decoded = (text_attribute(dataset, name).strip() for name in ("units", "dtype"))
    if _SINCE.search(units):
        found |= {"units": units, "calendar": text_attribute(dataset, "calendar").strip().lower()}
    elif decoded.startswith("timedelta"):  # Only xarray's dtype marks `days` as a duration.
        found["units"] = units
    default = _DEFAULT_FILLS.get(dataset.dtype.str[1:])
    if default and "_FillValue" not in dataset.attrs:
        # Older files do not name their library.
        is_older = "DIMENSION_LIST" in dataset.attrs and _unwritten_value(dataset) == default
        if is_older or "_NCProperties" in dataset.file.attrs:
            found["default fill value"] = (dataset.dtype.type(default),)
    return {name: value for name, value in found.items() if value}


def _attributes(dataset: h5py.Dataset, depth: int = 0) -> dict[str, Any]:
    """A virtual dataset has its sources' too."""
    found = _own_attributes(dataset)
    if dataset.is_virtual and depth < virtual.MOST_DEPTH:
        each = virtual.sources(dataset, "")
        with contextlib.suppress(DataError, StopIteration), contextlib.closing(each):
            return _attributes(next(each)[0], depth + 1) | found
    return found


def declared_coding(dataset: h5py.Dataset) -> str:
    """The attributes, if any, that make its numbers stand for others."""
    names = _attributes(dataset).keys() - {"default fill value", "units", "calendar"}
    return ", ".join(sorted(names))


def check_one_coding(dataset: h5py.Dataset, subject: str) -> None:
    """HDF5 joins a virtual dataset's sources as they are stored, whatever they mean."""
    if not dataset.is_virtual:
        return
    own, used = _own_attributes(dataset), _attributes(dataset)
    for source, _ in virtual.sources(dataset, subject):
        meant = own | _attributes(source)
        if differing := [name for name in meant | used if meant.get(name) != used.get(name)]:
            raise DataError(
                f"{subject} is virtual, and its source in {source.file.filename} has another "
                f"{differing[0]} than the rest. Name the source files instead."
            )


def _as_time(field: Field, place: Place, units: str, calendar: str) -> Found:
    """Durations, and times such as `days since 2020-01-01`, whose start differs by file."""
    if not units:
        return field, place
    word, *since = _SINCE.split(units, 1)
    # xarray writes a missing time as the least integer.
    place = replace(place, fills=(*place.fills, -(2**63)))
    step, origin = cf_time.step_of(word), cf_time.origin_of(since[0], calendar) if since else None
    if step is None or (since and origin is None):
        # It keeps its own units: all files must share them, and it cannot be compared with a date.
        own = f"{units} ({calendar})" if units == times.DATE else units
        return replace(field, kind=Kind.TIME, type="time", unit=own), place
    unit, name = (times.INSTANT, "time") if since else (times.DURATION, "duration")
    field = replace(field, kind=Kind.TIME, type=name, unit=unit)
    return field, replace(place, clock=Clock(step, origin), own_unit=units if since else "")


def with_coding(field: Field, place: Place, dataset: h5py.Dataset) -> Found:
    if field.kind is Kind.TEXT and not place.names:
        marks = (text_attribute(dataset, name) for name in ("_FillValue", "missing_value"))
        return field, replace(place, fills=tuple(m.encode() for m in marks if m))
    if field.kind is not Kind.NUMBER and not place.names:
        return field, place
    found, dtype = _attributes(dataset), dataset.dtype.base
    is_unsigned = "_Unsigned" in found and dtype.kind == "i"

    def stored(name: str) -> tuple[Any, ...]:
        """In the type that the values are compared in, whatever the attribute's own."""
        values = found.get(name, ())
        if is_unsigned:
            return tuple(int(v) % 256**dtype.itemsize for v in values if math.isfinite(v))
        with np.errstate(all="ignore"):
            return tuple(dtype.type(v) if dtype.kind == "f" else v for v in values)

    ends = stored("valid_range")
    low, high = stored("valid_min") or [-math.inf], stored("valid_max") or [math.inf]
    valid = ends if len(ends) == 2 else (low[0], high[0])
    scale, offset = found.get("scale_factor", [1.0])[0], found.get("add_offset", [0.0])[0]
    # Limits of packed integers that are given as floats are in unpacked units.
    limits = (v for name in ("range", "min", "max") for v in found.get(f"valid_{name}", ()))
    is_packed = dtype.kind != "f" and scale and (scale, offset) != (1, 0)
    if is_packed and any(isinstance(v, np.floating) for v in limits):
        valid = tuple(sorted(np.rint((float(v) - offset) / scale) for v in valid))
    # What was never written reads as HDF5's own fill value, which must then mean "missing".
    marks = found.get("_FillValue", ()) + found.get("default fill value", ())
    unwritten = _unwritten_value(dataset) if marks or "_FillValue" in dataset.attrs else None
    place = replace(
        place,
        fills=stored("_FillValue") + stored("missing_value") + stored("default fill value"),
        valid=None if valid == (-math.inf, math.inf) else valid,
        is_unsigned=is_unsigned,
        scale=float(scale),
        offset=float(offset),
        may_be_unwritten=bool(unwritten != unwritten or unwritten in marks),
        is_declared=bool(found.keys() - {"default fill value"}),
    )
    return _as_time(field, place, found.get("units", ""), found.get("calendar", ""))
