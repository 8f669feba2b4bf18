"""What an HDF5 file holds, allowing for the conventions of the programs that write it."""

import dataclasses
import math
import pickletools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from sketchreg.sources.base import Field, Kind
from sketchreg.sources.datasets import describe_array
from sketchreg.sources.hdf5_checks import filters
from sketchreg.sources.hdf5_rows import geometry


@dataclass(frozen=True)
class Place:
    """Where a field's values are, and how they are coded."""

    path: str
    member: str | None = None  # Of a compound row.
    column: int | None = None  # Of a block of columns.
    transposed: bool = False
    fills: tuple[Any, ...] = ()  # Stored values that mean "missing".
    scale: float = 1.0
    offset: float = 0.0
    labels: str | None = None  # The dataset that its codes point into.
    has_fill_value: bool = False  # Then what was never written is missing, not a fault.


Found = tuple[Field, Place]


def _attribute(item: Any, name: str) -> Any:
    """An attribute as plain data, text as str; None if it is absent or unreadable."""
    try:
        value = item.attrs.get(name)
    except (OSError, TypeError, ValueError):
        return None
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _word(item: Any, name: str) -> str:
    value = _attribute(item, name)
    return value if isinstance(value, str) else ""


def _numbers(item: Any, name: str) -> list[Any]:
    values = np.ravel(_attribute(item, name))
    return list(values) if values.dtype.kind in "iuf" else []


def _pickled_names(item: Any, name: str) -> list[str]:
    """The strings and integers in a pickle, which is only listed and never run."""
    try:
        operations = pickletools.genops(bytes(item.attrs[name]))
        kinds = ("UNICODE", "STRING", "INT", "LONG")
        return [str(value) for op, value, _ in operations if any(k in op.name for k in kinds)]
    except (KeyError, TypeError, ValueError):
        return []


def _unreadable(name: str, type_name: str, problem: str, shape: tuple[int, ...] = ()) -> Found:
    return Field(name, Kind.OTHER, type_name, shape, problem=problem), Place(name)


def _storage(dataset: h5py.Dataset) -> str:
    if not dataset.chunks:
        return "virtual" if dataset.is_virtual else "contiguous"
    return ", ".join([f"chunks {' x '.join(map(str, dataset.chunks))}", *filters(dataset).values()])


def _field(name: str, shape: tuple[int, ...], dtype: np.dtype, storage: str) -> Field:
    return describe_array(name, shape, dtype, storage, h5py.check_string_dtype(dtype) is not None)


class Contents:
    def __init__(self, file: h5py.File, transpose: bool) -> None:
        self.transpose = transpose
        self.tables: list[str] = []  # The frames and compound datasets, whose columns we unpack.
        found = list(self._walk(file, "", ()))
        if len(self.tables) == 1:  # Its columns go by their own names, where nothing clashes.
            prefix, names = self.tables[0] + "/", [field.name for field, _ in found]
            short = [name.removeprefix(prefix) for name in names]
            if len(set(short)) == len(names):
                found = [(dataclasses.replace(f, name=n), p) for (f, p), n in zip(found, short)]
        self.fields = {field.name: field for field, _ in found}
        self.places = {field.name: place for field, place in found}

    def _walk(self, group: h5py.Group, prefix: str, parents: tuple[Any, ...]) -> Iterator[Found]:
        for key in group:
            name = f"{prefix}{key}"
            if key in ("#refs#", "#subsystem#", "__categories") or name.split("/")[-1][:3] == "_i_":
                continue  # MATLAB's, AnnData's and PyTables' own bookkeeping.
            try:
                item = group[key]
            except (KeyError, OSError, RuntimeError):
                link = group.get(key, getlink=True)
                goal = f"{getattr(link, 'filename', '')}:{getattr(link, 'path', name)}".lstrip(":")
                problem = f"is a link to {goal}, which is missing. Restore that."
                yield _unreadable(name, "broken link", problem)
                continue
            if isinstance(item, h5py.Dataset):
                yield from self._dataset(name, item)
            elif isinstance(item, h5py.Group) and item not in (*parents, group):
                yield from self._group(name, item, (*parents, group))

    def _group(self, name: str, group: h5py.Group, parents: tuple[Any, ...]) -> Iterator[Found]:
        encoding = _word(group, "encoding-type") or _word(group, "h5sparse_format")
        shape = tuple(map(int, _numbers(group, "shape") or _numbers(group, "h5sparse_shape")))
        if encoding.startswith("csc") or "MATLAB_sparse" in group.attrs:
            problem = "is stored by sparse column (CSC). Store it by rows (CSR), or dense."
            yield _unreadable(name, "sparse by column", problem, shape or (0, 2))
        elif encoding.startswith("csr") and len(shape) == 2 and {"data", "indptr"} <= set(group):
            field = _field(
                name, shape, group["data"].dtype, f"sparse, {len(group['data']):,} values"
            )
            yield dataclasses.replace(field, is_sparse=True), Place(name)
        elif encoding == "categorical" and {"codes", "categories"} <= set(group):
            field = Field(
                name, Kind.TEXT, "category", group["codes"].shape, stored_type=np.dtype("O")
            )
            yield field, Place(f"{name}/codes", labels=f"{name}/categories")
        elif _word(group, "pandas_type") in ("frame", "frame_table"):
            self.tables.append(name)
            is_fixed = _word(group, "pandas_type") == "frame"
            yield from (_fixed_frame if is_fixed else _table_frame)(name, group)
        else:
            yield from self._walk(group, f"{name}/", parents)

    def _dataset(self, name: str, dataset: h5py.Dataset) -> Iterator[Found]:
        if _word(dataset, "NAME").startswith("This is a netCDF dimension but not"):
            return
        try:
            dtype = dataset.dtype
        except (TypeError, ValueError):
            problem = "is in quadruple precision, or another type that numpy lacks. Use float64."
            yield _unreadable(name, "unknown", problem, dataset.shape or ())
            return
        matlab, storage = _word(dataset, "MATLAB_class"), _storage(dataset)
        if "MATLAB_empty" in dataset.attrs or dataset.shape is None:
            yield _field(name, (0,), np.dtype(float), storage), Place(name)
        elif matlab and dtype.names:
            yield _unreadable(name, "complex", "holds complex numbers.", dataset.shape[::-1])
        elif dtype.names and dataset.ndim == 1:
            self.tables.append(name)
            for member in dtype.names:
                shape = (len(dataset), *dtype[member].shape)
                field = _field(f"{name}/{member}", shape, dtype[member].base, storage)
                yield field, Place(name, member)
        else:
            is_column = dataset.shape[1:] == (1,)
            transposed = (bool(matlab) != self.transpose) and dataset.ndim > 1 and not is_column
            shape, dtype = geometry(dataset, transposed)
            storage += ", one observation a column" * transposed
            field, place = _field(name, shape, dtype, storage), Place(name, transposed=transposed)
            if matlab == "char":
                field = dataclasses.replace(field, type="MATLAB char", is_index=True)
            yield _with_coding(field, place, dataset)


def _with_coding(field: Field, place: Place, dataset: h5py.Dataset) -> Found:
    """netCDF's fill values, packing and coordinates, and AnnData's older categories."""
    if isinstance(labels := _attribute(dataset, "categories"), h5py.Reference):
        changes = {"kind": Kind.TEXT, "type": "category", "stored_type": np.dtype("O")}
        place = dataclasses.replace(place, labels=dataset.file[labels].name)
        return dataclasses.replace(field, **changes), place  # type: ignore[arg-type]
    fills = _numbers(dataset, "_FillValue") + _numbers(dataset, "missing_value")
    with np.errstate(all="ignore"):  # Compared as stored, whatever the attribute's precision.
        stored = [dataset.dtype.type(v) if dataset.dtype.kind == "f" else v for v in fills]
    place = dataclasses.replace(
        place,
        fills=tuple(value for value in stored if not math.isnan(value)),
        scale=float((_numbers(dataset, "scale_factor") or [1.0])[0]),
        offset=float((_numbers(dataset, "add_offset") or [0.0])[0]),
        has_fill_value="_FillValue" in dataset.attrs,
    )
    is_coordinate = _word(dataset, "CLASS") == "DIMENSION_SCALE"
    return dataclasses.replace(field, is_index=field.is_index or is_coordinate), place


def _frame_column(name: str, n_rows: int, dtype: np.dtype, kind: str, place: Place) -> Found:
    """`kind` is pandas' word for the column's type."""
    field = _field(name, (n_rows,), dtype, "pandas")
    if kind.startswith(("datetime64", "timedelta64")):
        per_second = {"s": 1, "ms": 1e3, "us": 1e6}.get(kind.partition("[")[2][:2].strip("],"), 1e9)
        unit = "seconds since 1970-01-01 UTC" if kind.startswith("datetime") else "seconds"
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
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in group[key][:]]


def _fixed_frame(name: str, group: h5py.Group) -> list[Found]:
    found = []
    for block in (key.removesuffix("_values") for key in group if key.endswith("_values")):
        values, names = group[f"{block}_values"], _labels(group, f"{block}_items")
        if not names:
            problem = "is a pandas frame whose column names are nested or pickled. Flatten them."
            return [_unreadable(name, "pandas frame", problem, (0, 2))]
        for j, column in enumerate(f"{name}/{each}" for each in names):
            if values.dtype.kind == "O" or values.size % len(names) or "shape" in values.attrs:
                problem = "is pickled, which is never run. Save with format='table', or as Parquet."
                found.append(_unreadable(column, "pickled objects", problem))
            else:
                kind, place = _word(values, "value_type"), Place(values.name, column=j)
                found.append(_frame_column(column, len(values), values.dtype, kind, place))
    if "axis1" in group and not any(f.name == f"{name}/index" for f, _ in found):
        index, kind = group["axis1"], _word(group["axis1"], "kind")
        found.append(
            _as_index(
                _frame_column(f"{name}/index", len(index), index.dtype, kind, Place(index.name))
            )
        )
    return _in_order(found, name, _labels(group, "axis0"))


def _table_frame(name: str, group: h5py.Group) -> list[Found]:
    table, found = group["table"], []
    levels = _pickled_names(group, "levels")
    for member in table.dtype.names:
        dtype, place = table.dtype[member], Place(table.name, member)
        names = [member] if member == "index" else _pickled_names(table, f"{member}_kind")
        if len(names) != math.prod(dtype.shape):
            problem = "is a pandas table whose column names are nested. Flatten them."
            return [_unreadable(name, "pandas table", problem, (0, 2))]
        kind = _word(table, "index_kind" if member == "index" else f"{member}_dtype")
        for j, column in enumerate(names):
            each = _frame_column(
                f"{name}/{column}",
                len(table),
                dtype.base,
                kind,
                dataclasses.replace(place, column=j),
            )
            if _word(table, f"{member}_meta") == "category":
                labels = f"{name}/meta/{member}/meta/table"
                text = dataclasses.replace(
                    each[0], kind=Kind.TEXT, type="category", stored_type=np.dtype("O")
                )
                each = text, dataclasses.replace(each[1], labels=labels)
            found.append(_as_index(each) if member == "index" or column in levels else each)
    return _in_order(found, name, _pickled_names(group, "non_index_axes")[1:])
