"""Where in an HDF5 file a field is, and reading the attributes that say so."""

import os
import pickletools
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from sketchreg.sources.base import Field, Kind
from sketchreg.sources.datasets import describe_array
from sketchreg.sources.hdf5_checks import filters


@dataclass(frozen=True)
class Place:
    """Where a field's values are, and how they are coded."""

    path: str
    member: str | None = None  # Of a compound row.
    column: int | None = None  # Of a block of columns.
    transposed: bool = False
    raw_folder: str = ""  # Where the raw files are, if it keeps its values in any.
    fills: tuple[Any, ...] = ()  # Stored values that mean "missing".
    valid: tuple[Any, ...] | None = None  # The least and greatest that do not.
    is_unsigned: bool = False  # Though its type is signed.
    scale: float = 1.0
    offset: float = 0.0
    labels: str | None = None  # The dataset that its codes point into.
    mask: str | None = None  # The dataset that is true where a value is missing.
    may_be_unwritten: bool = False  # Then what was never written is missing, not a fault.
    is_declared: bool = False  # Whether its own attributes ask for decoding.

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


Found = tuple[Field, Place]
SINCE_1970 = "seconds since 1970-01-01 UTC"
SECONDS = {"day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0}
SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}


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
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def text_attribute(item: Any, name: str) -> str:
    value = attribute(item, name)
    return value if isinstance(value, str) else ""


def number_attribute(item: Any, name: str) -> list[Any]:
    values = np.ravel(attribute(item, name))
    return list(values) if values.dtype.kind in "iuf" else []


def pickled_names(item: Any, name: str) -> list[str]:
    """The strings and integers in a pickle, which is only listed and never run."""
    try:
        operations = pickletools.genops(bytes(item.attrs[name]))
        kinds = ("UNICODE", "STRING", "INT", "LONG")
        return [str(value) for op, value, _ in operations if any(k in op.name for k in kinds)]
    except (KeyError, TypeError, ValueError):
        return []


def unreadable(name: str, type_name: str, problem: str, shape: tuple[int, ...] = ()) -> Found:
    return Field(name, Kind.OTHER, type_name, shape, problem=problem), Place(name)


def storage_of(dataset: h5py.Dataset) -> str:
    if not dataset.chunks:
        return "virtual" if dataset.is_virtual else "contiguous"
    return ", ".join([f"chunks {' x '.join(map(str, dataset.chunks))}", *filters(dataset).values()])


def describe(name: str, shape: tuple[int, ...], dtype: np.dtype, storage: str) -> Field:
    return describe_array(name, shape, dtype, storage, h5py.check_string_dtype(dtype) is not None)
