"""Where in an HDF5 file a field is, and reading the attributes that say so."""

import contextlib
import os
import pickletools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import h5py
import numpy as np

from sketchreg.core import times
from sketchreg.core.decoding import from_bytes
from sketchreg.sources.base import Field, Kind
from sketchreg.sources.datasets import describe_array
from sketchreg.sources.hdf5.checks import filters


class Clock(NamedTuple):
    """A stored number v means `origin` + v `step` nanoseconds. A duration has no origin."""

    step: int
    origin: int | None

    @property
    def dtype(self) -> np.dtype:
        """Nanoseconds reach only from 1677 to 2262, so they are used only where they must be."""
        unit = "ns" if self.step % 1000 or (self.origin or 0) % 1000 else "us"
        return np.dtype(f"{'m' if self.origin is None else 'M'}8[{unit}]")

    def times(self, values: np.ndarray, missing: np.ndarray | np.bool) -> np.ndarray:
        """Raises OverflowError for values beyond the range of numpy's times."""
        tick = times.NANOSECONDS[np.datetime_data(self.dtype)[0]]
        step, origin = self.step // tick, (self.origin or 0) // tick
        missing = missing | (values != values)
        values = np.where(missing, 0, values)
        if not np.abs(values.astype(float)).max(initial=0) * step + abs(origin) < 2.0**63:
            raise OverflowError
        if values.dtype.kind != "f":
            ticks = values.astype(np.int64) * step
        else:  # Within rounding of a whole second, use that: a third of a day is exactly 8 hours.
            whole = np.floor(values)
            rest, second = (values - whole).astype(float) * step, times.SECOND // tick
            nearest = np.rint(rest / second) * second
            is_round = np.abs(rest - nearest) <= np.spacing(np.abs(values)) * float(step)
            rest = np.rint(np.where(is_round, nearest, rest))
            ticks = whole.astype(np.int64) * step + rest.astype(np.int64)
        return np.where(missing, np.iinfo(np.int64).min, ticks + origin).view(self.dtype)


@dataclass(frozen=True)
class Place:
    """Where a field's values are, and how they are coded."""

    path: str
    member: str | None = None  # Of a compound row.
    column: int | None = None  # Of a block of columns.
    transposed: bool = False
    raw_folder: str = ""  # Where the raw files are, if it keeps its values in any.
    fills: tuple[Any, ...] = ()  # Stored values that mean "missing".
    valid: tuple[Any, ...] | None = None  # The least and greatest stored values that are valid.
    is_unsigned: bool = False  # Whether to read a signed type as unsigned.
    scale: float = 1.0
    offset: float = 0.0
    clock: Clock | None = None  # How its numbers count time.
    own_unit: str = ""  # The time unit as the file writes it.
    is_boolean: bool = False  # Whether its integers stand for booleans.
    is_letters: bool = False  # Whether each row is one text, a character to a column.
    encoding: str = ""  # Of pandas' text.
    names: tuple[tuple[int, str], ...] = ()  # What an enum's codes stand for.
    label_clock: Clock | None = None
    labels: str | None = None  # The dataset that its codes point into.
    mask: str | None = None  # The dataset that is true where a value is missing.
    may_be_unwritten: bool = False  # Whether unwritten cells are missing values, not an error.
    is_declared: bool = False  # Whether its own attributes ask for decoding.

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


Found = tuple[Field, Place]


def item_at(file: h5py.Group, path: str, raw_folder: str = "") -> Any:
    """A path keeps as surrogates the bytes of a name that is not UTF-8."""
    name = path.encode(errors="surrogateescape")
    if not raw_folder:
        return file[name]
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(os.fsencode(raw_folder))
    return h5py.Dataset(h5py.h5d.open(file.id, name, dapl=access))


def raw_folder_of(dataset: h5py.Dataset) -> str:
    """Left to itself, HDF5 looks for raw files in whatever folder each process runs in."""
    names = [name for name, _, _ in dataset.external or () if not os.path.isabs(name)]
    if not names:
        return ""
    own = os.path.dirname(os.path.abspath(dataset.file.filename))
    is_here = os.path.exists(names[0]) and not os.path.exists(os.path.join(own, names[0]))
    return os.getcwd() if is_here else own


def attribute(item: Any, name: str) -> Any:
    """An attribute as plain data, text as str; None if it is absent or unreadable."""
    try:
        value = item.attrs.get(name)
    except (OSError, TypeError, ValueError):
        return None
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "SO":
        value = value.item()  # netCDF stores a string attribute as an array of one.
    return from_bytes(value) if isinstance(value, bytes) else value


def text_attribute(item: Any, name: str) -> str:
    value = attribute(item, name)
    return value if isinstance(value, str) else ""


def number_attribute(item: Any, name: str) -> list[Any]:
    values = np.ravel(attribute(item, name))
    with contextlib.suppress(ValueError):  # Some programs write a number as text.
        values = values.astype(float) if values.dtype.kind == "U" else values
    return list(values) if values.dtype.kind in "iuf" else []


def pickled_names(item: Any, name: str) -> list[str]:
    """The strings and integers in a pickle, which is only listed and never run."""
    try:
        operations = pickletools.genops(bytes(item.attrs[name]))
        kinds = ("UNICODE", "STRING", "INT", "LONG")
        return [str(value) for op, value, _ in operations if any(k in op.name for k in kinds)]
    except (KeyError, TypeError, ValueError):
        return []


def is_bits(dataset: h5py.Dataset, member: str | None = None) -> bool:
    """Whether it has the one-byte bit field type in which PyTables and pandas store booleans."""
    type_id = dataset.id.get_type()
    if member is not None:
        type_id = type_id.get_member_type(type_id.get_member_index(member.encode()))
    if type_id.get_class() == h5py.h5t.ARRAY:
        type_id = type_id.get_super()
    return bool(type_id.get_class() == h5py.h5t.BITFIELD and type_id.get_size() == 1)


def unreadable(name: str, type_name: str, problem: str, shape: tuple[int, ...] = ()) -> Found:
    return Field(name, Kind.OTHER, type_name, shape, problem=problem), Place(name)


def as_category(field: Field, type_name: str = "category") -> Field:
    return replace(field, kind=Kind.TEXT, type=type_name, stored_type=np.dtype("O"))


def storage_of(dataset: h5py.Dataset) -> str:
    if not dataset.chunks:
        return "virtual" if dataset.is_virtual else "contiguous"
    return ", ".join([f"chunks {' x '.join(map(str, dataset.chunks))}", *filters(dataset).values()])


def describe(name: str, shape: tuple[int, ...], dtype: np.dtype, storage: str) -> Field:
    return describe_array(name, shape, dtype, storage, h5py.check_string_dtype(dtype) is not None)
