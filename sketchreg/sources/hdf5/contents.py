"""What an HDF5 file holds, allowing for the conventions of the programs that write it."""

import contextlib
import os
import posixpath
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from sketchreg.core.decoding import from_bytes
from sketchreg.sources.base import Field, Kind
from sketchreg.sources.hdf5 import places
from sketchreg.sources.hdf5.coding import with_coding
from sketchreg.sources.hdf5.frames import fixed_frame, table_frame
from sketchreg.sources.hdf5.places import Found, Place, describe, text_attribute, unreadable
from sketchreg.sources.hdf5.rows import geometry


class Contents:
    def __init__(self, file: h5py.File, transpose: bool, is_remote: bool = False) -> None:
        self.transpose, self.is_remote = transpose, is_remote
        self.tables: list[str] = []  # The frames and compound datasets, whose columns we unpack.
        found = [_as_decoded(*each) for each in self._walk(file, "", ())]
        if len(self.tables) == 1:  # Its columns go by their own names, where nothing clashes.
            prefix, names = self.tables[0] + "/", [field.name for field, _ in found]
            short = [name.removeprefix(prefix) for name in names]
            if len(set(short)) == len(names):
                found = [(replace(f, name=n), p) for (f, p), n in zip(found, short)]
        self.fields = {field.name: field for field, _ in found}
        if "X" in self.fields:
            known = _variable_names(file, self.fields["X"].width)
            self.fields["X"] = replace(self.fields["X"], column_names=known)
        self.places = {field.name: place for field, place in found}

    def _walk(self, group: h5py.Group, prefix: str, parents: tuple[Any, ...]) -> Iterator[Found]:
        for key in group:
            leaf = key.decode(errors="surrogateescape") if isinstance(key, bytes) else key
            name = prefix + leaf
            if key in ("#refs#", "#subsystem#", "__categories") or name.split("/")[-1][:3] == "_i_":
                continue  # MATLAB's, AnnData's and PyTables' own bookkeeping.
            if self.is_remote and _leads_outside(group, key):
                # HDF5 would look for the link's target in this same file.
                problem = "is a link to another file, which a URL cannot reach. Copy both here."
                yield unreadable(name, "external link", problem)
                continue
            try:
                item = group[key]
            except (KeyError, OSError, RuntimeError):
                link = group.get(key, getlink=True)
                target = f"{getattr(link, 'filename', '')}:{getattr(link, 'path', name)}"
                problem = f"is a link to {target.lstrip(':')}, which is missing. Restore that."
                yield unreadable(name, "broken link", problem)
                continue
            if isinstance(item, h5py.Dataset):
                yield from self._dataset(name, item)
            elif isinstance(item, h5py.Group) and item not in (*parents, group):
                yield from self._group(name, item, (*parents, group))

    def _group(self, name: str, group: h5py.Group, parents: tuple[Any, ...]) -> Iterator[Found]:
        text, numbers = partial(text_attribute, group), partial(places.number_attribute, group)
        encoding = text("encoding-type") or text("h5sparse_format")
        shape = tuple(map(int, numbers("shape") or numbers("h5sparse_shape")))
        if encoding.startswith("csc") or "MATLAB_sparse" in group.attrs:
            problem = "is stored by sparse column (CSC). Store it by rows (CSR), or dense."
            yield unreadable(name, "sparse by column", problem, shape or (0, 2))
        elif encoding.startswith("csr") and len(shape) == 2 and {"data", "indptr"} <= set(group):
            data = group["data"]
            field = describe(name, shape, data.dtype, f"sparse, {len(data):,} values")
            yield replace(field, is_sparse=True), Place(name)
        elif encoding == "categorical" and {"codes", "categories"} <= set(group):
            shape = group["codes"].shape
            field = Field(name, Kind.TEXT, "category", shape, stored_type=np.dtype("O"))
            yield field, Place(f"{name}/codes", labels=f"{name}/categories")
        elif encoding.startswith("nullable") and {"values", "mask"} <= set(group):
            field = describe(name, group["values"].shape, group["values"].dtype, "masked")
            yield field, Place(f"{name}/values", mask=f"{name}/mask")
        elif (layout := text("pandas_type")) in ("frame", "frame_table"):
            self.tables.append(name)
            yield from (fixed_frame if layout == "frame" else table_frame)(name, group)
        else:
            yield from self._walk(group, f"{name}/", parents)

    def _dataset(self, name: str, dataset: h5py.Dataset) -> Iterator[Found]:
        if text_attribute(dataset, "NAME").startswith("This is a netCDF dimension but not"):
            return
        try:
            dtype = dataset.dtype
        except (TypeError, ValueError):
            problem = "is in quadruple precision, or another type that numpy lacks. Use float64."
            yield unreadable(name, "unknown", problem, dataset.shape or ())
            return
        matlab, storage = text_attribute(dataset, "MATLAB_class"), places.storage_of(dataset)
        if "MATLAB_empty" in dataset.attrs or dataset.shape is None:
            yield describe(name, (0,), np.dtype(float), storage), Place(name)
        elif matlab and dtype.names:
            yield unreadable(name, "complex", "holds complex numbers.", dataset.shape[::-1])
        elif dtype.names and dataset.ndim == 1:
            self.tables.append(name)
            for member in dtype.names:
                shape = (len(dataset), *dtype[member].shape)
                field = describe(f"{name}/{member}", shape, dtype[member].base, storage)
                is_boolean, folder = places.is_bits(dataset, member), places.raw_folder_of(dataset)
                place = Place(name, member, raw_folder=folder, is_boolean=is_boolean)
                yield _with_enum(field, place)
        else:
            is_column = dataset.shape[1:] == (1,)
            transposed = (bool(matlab) != self.transpose) and dataset.ndim > 1 and not is_column
            shape, dtype = geometry(dataset, transposed)
            if transposed:
                storage += ", one observation a column"
            field = describe(name, shape, dtype, storage)
            place = Place(name, transposed=transposed, raw_folder=places.raw_folder_of(dataset))
            declared = (matlab, text_attribute(dataset, "dtype"))
            if "logical" in declared or "bool" in declared or places.is_bits(dataset):
                place = replace(place, is_boolean=True)
            if dtype == "S1" and dataset.ndim == 2 and "DIMENSION_LIST" in dataset.attrs:
                field = describe(name, dataset.shape[:1], dtype, storage)
                place = replace(place, is_letters=True, transposed=False)
            field = replace(field, dimension=_dimension(dataset, place.transposed))
            field, place = _with_enum(field, place)
            if matlab == "char":
                field = replace(field, type="MATLAB char", is_index=True)
            yield _with_conventions(field, place, dataset)


def _leads_outside(group: h5py.Group, path: str | bytes, depth: int = 0) -> bool:
    """Whether an external link lies on the way, which is found without following one."""
    path = os.fsencode(path)
    group = group.file if path.startswith(b"/") else group
    for key in filter(None, path.split(b"/")):
        link = group.get(key, getlink=True) if isinstance(group, h5py.Group) else None
        is_soft = isinstance(link, h5py.SoftLink)
        if isinstance(link, h5py.ExternalLink) or depth > 16:
            return True
        if is_soft and _leads_outside(group, link.path, depth + 1):  # type: ignore[union-attr]
            return True
        group = group.get(key) if link else None
    return False


def _dimension(dataset: h5py.Dataset, is_last: bool) -> str:
    """The name of the netCDF dimension that its rows run along."""
    if text_attribute(dataset, "CLASS") == "DIMENSION_SCALE" and dataset.ndim == 1:
        return str(dataset.name).lstrip("/")
    with contextlib.suppress(LookupError, TypeError, ValueError, OSError, RuntimeError):
        (scale,) = dataset.attrs["DIMENSION_LIST"][-1 if is_last else 0]
        return str(dataset.file[scale].name).lstrip("/")
    return ""


def _with_enum(field: Field, place: Place) -> Found:
    """An enum's codes stand for names, so it is a category."""
    codes = h5py.check_enum_dtype(field.stored_type)
    if not codes or field.width is not None:
        return field, place
    names = {code: from_bytes(os.fsencode(name)) for name, code in codes.items()}
    former = tuple((name, str(code)) for code, name in names.items())
    field = replace(places.as_category(field, "enum"), reads_both=True, former_labels=former)
    return field, replace(place, names=tuple(sorted(names.items())))


def _variable_names(file: h5py.File, width: int | None) -> tuple[str, ...]:
    """AnnData's names for the columns of X, if they tell them apart and are not just numbers."""
    index = file.get(f"var/{text_attribute(file['var'], '_index')}") if "var" in file else None
    index = index.get("values") if isinstance(index, h5py.Group) else index
    if not isinstance(index, h5py.Dataset) or not h5py.check_string_dtype(index.dtype):
        return ()
    names = tuple(index.asstr(errors="replace")[...].ravel())
    return names if len(set(names)) == width and not "".join(names).isdecimal() else ()


def _with_conventions(field: Field, place: Place, dataset: h5py.Dataset) -> Found:
    """netCDF's coordinates and coding, and AnnData's older categories."""
    if isinstance(labels := places.attribute(dataset, "categories"), h5py.Reference):
        # Behind an external link, names are those within the other file.
        relative = posixpath.relpath(dataset.file[labels].name, dataset.name)
        place = replace(place, labels=posixpath.normpath(f"{place.path}/{relative}"))
        return places.as_category(field), place
    is_coordinate = text_attribute(dataset, "CLASS") == "DIMENSION_SCALE"
    field = replace(field, is_index=field.is_index or is_coordinate)
    return with_coding(field, place, dataset)


def _as_decoded(field: Field, place: Place) -> Found:
    """With a name that can be printed, and the type that its values have once decoded."""
    name, dtype = from_bytes(field.name.encode(errors="surrogateescape")), field.stored_type
    if place.clock:
        dtype = place.clock.dtype
    elif place.is_boolean:
        dtype = np.dtype(bool)
    elif place.is_scaled:
        dtype = np.dtype(float)
    elif place.is_unsigned:
        dtype = np.dtype(f"u{dtype.itemsize}")
    return replace(field, name=name, stored_type=dtype), place
