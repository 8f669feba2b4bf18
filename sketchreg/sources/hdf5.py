"""HDF5 files: what they hold, and a plan for reading it."""

import errno
import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import h5py
import numpy as np

from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.sources import hdf5_rows
from sketchreg.sources.base import (
    Batch,
    FormatOptions,
    Kind,
    Reader,
    Reading,
    Request,
    Scan,
    Shard,
    common_length,
    even_partitions,
)
from sketchreg.sources.datasets import DatasetReader, RowSlicer
from sketchreg.sources.hdf5_checks import check_readable
from sketchreg.sources.hdf5_contents import Contents
from sketchreg.sources.hdf5_places import Place
from sketchreg.sources.locations import is_url, open_file
from sketchreg.storage.roles import ROLES_KEY
from sketchreg.text import MIB, format_size, listing

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)  # 524 is Lustre's.


def _open(path: str, label: str, locking: bool | None) -> h5py.File:
    """Raises OSError only for a file system without locks."""
    try:
        if is_url(path):
            return h5py.File(open_file(path), "r", rdcc_nbytes=0)
        # Our reads are whole chunks, so HDF5's chunk cache would only take up memory.
        return h5py.File(path, "r", locking=locking, rdcc_nbytes=0)
    except OSError as error:
        text = str(error)
        lacks_locks = error.errno in _NO_LOCKS or any(f"errno = {n}," in text for n in _NO_LOCKS)
        if lacks_locks and locking is None:
            raise
        if isinstance(error, BlockingIOError) or "already open for write" in text:
            raise DataError(
                f"{label} is open for writing in another program. Close it there, then run again."
            ) from error
        raise DataError(
            f"{label} is damaged or cut short, and cannot be read as HDF5 ({text}). "
            "Copy or write it again."
        ) from error


@dataclass(kw_only=True)
class Hdf5Scan(Scan):
    label: str
    path: str
    locking: bool | None
    request: Request
    places: dict[str, Place]  # By field.
    layouts: dict[str, hdf5_rows.Layout]  # By dataset.
    sparse_widths: dict[str, int]  # By group.

    def open(self) -> Reader:
        return Hdf5Reader(self)


def _decoder(read: RowSlicer, place: Place, file: h5py.File) -> RowSlicer:
    """From a dataset's rows to a field's."""
    labels = None
    if place.labels:
        stored = file[place.labels][...]
        labels = np.array([*(stored["values"] if stored.dtype.names else stored), None], object)

    def decode(start: int, stop: int) -> Any:
        values = read(start, stop)
        if place.member is not None:
            values = values[place.member].reshape(stop - start, -1)
        if place.column is not None:
            values = values[:, place.column : place.column + 1]
        if labels is not None:  # A code of -1 means missing.
            return labels[np.where((values >= 0) & (values < len(labels)), values, -1)]
        if place.fills or place.mask or (place.scale, place.offset) != (1, 0):
            missing = (
                file[place.mask][start:stop, ...][:, None]
                if place.mask
                else np.isin(values, place.fills)
            )
            if values.dtype.kind in "SO":
                return np.where(missing, np.array(None), values)
            values = values.astype(np.float64) * place.scale + place.offset
            values[missing] = np.nan
        return values

    return decode


class Hdf5Reader(DatasetReader):
    def __init__(self, scan: Hdf5Scan) -> None:
        self.label = scan.label
        self.file = _open(scan.path, scan.label, scan.locking)
        self.raw_files: dict[str, IO[bytes]] = {}
        rows: dict[str, RowSlicer] = {}
        for place in scan.places.values():
            if place.path not in rows:  # Columns of one dataset share each read.
                rows[place.path] = functools.lru_cache(1)(self._rows(place, scan))
        slicers = {name: _decoder(rows[at.path], at, self.file) for name, at in scan.places.items()}
        super().__init__(scan.request, slicers)

    def _rows(self, place: Place, scan: Hdf5Scan) -> RowSlicer:
        item = self.file[place.path]
        if place.path in scan.sparse_widths:
            return hdf5_rows.SparseRows(item, scan.sparse_widths[place.path]).read
        layout = scan.layouts[place.path]
        if layout.offset is None:
            return hdf5_rows.BandedRows(item, layout, place.transposed).read
        # Behind an external link, the dataset is in another file.
        path = scan.path if is_url(scan.path) else item.file.filename
        if path not in self.raw_files:
            self.raw_files[path] = open_file(path)
        return hdf5_rows.ContiguousRows(item, layout, self.raw_files[path]).read

    def batches(self, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        try:
            yield from super().batches(start, stop, reading)
        except (OSError, RuntimeError) as error:
            raise DataError(
                f"{self.label} is damaged between rows {start:,} and {stop - 1:,} ({error}). "
                "Copy or write it again."
            ) from error

    def close(self) -> None:
        self.slicers.clear()
        while self.raw_files:
            self.raw_files.popitem()[1].close()
        self.file.close()


class Hdf5Shard(Shard):
    format = "HDF5"
    is_table = False

    def __init__(self, path: str, label: str, options: FormatOptions, notices: Notices) -> None:
        super().__init__(label, path)
        self.notices = notices
        self.locking: bool | None = None
        try:
            file = _open(path, label, None)
        except OSError:
            self.locking = False
            file = _open(path, label, False)
            notices.warn(
                "no-file-lock",
                f"{path} is on a file system without locks, so it is read unlocked. "
                "Make sure that nothing is writing to it.",
            )
        try:
            with file:
                contents = Contents(file, options.transpose)
                self.fields, self.places = contents.fields, contents.places
                self.roles = file.attrs.get(ROLES_KEY)
        except (OSError, RuntimeError, KeyError) as error:
            raise DataError(f"{path} is damaged ({error}). Copy or write it again.") from error

    def scan(self, request: Request) -> Scan:
        self.check_fields(request)
        assert self.path is not None
        n_rows = common_length(self.label, [self.fields[name] for name in request.fields])
        places = {name: self.places[name] for name in request.fields}
        layouts, sparse_widths, sparse_bytes = {}, {}, 0
        with _open(self.path, self.label, self.locking) as file:
            for name, place in places.items():
                item, subject = file[place.path], f"{self.label}: dataset {name!r}"
                if self.fields[name].is_sparse:
                    parts = [item[part] for part in hdf5_rows.SPARSE_PARTS if part in item]
                    if len(parts) < 3:
                        raise DataError(f"{subject} lacks its indices. Write it again.")
                    sparse_widths[place.path] = self.fields[name].width or 0
                    sparse_bytes += 24 * len(parts[0]) // max(n_rows, 1) + 8
                elif place.path in layouts:
                    continue
                else:
                    parts = [item]
                    layouts[place.path] = hdf5_rows.plan_layout(item, place.transposed)
                for part in parts:
                    if is_url(self.path) and (part.is_virtual or part.external):
                        raise DataError(
                            f"{subject} lies in other files. Name those, or copy them here."
                        )
                    sources = check_readable(part, subject, 0, place.has_fill_value)
                    for source in () if is_url(self.path) else sources:
                        self.watch(os.path.abspath(source))
        self._explain(places)
        plain = hdf5_rows.Layout(0, 1e9)
        widest = max(layouts.values(), key=lambda layout: layout.row_bytes, default=plain)
        heaviest = max(places, key=lambda name: layouts.get(places[name].path, plain).buffer_bytes)
        buffer_bytes = sum(layout.buffer_bytes for layout in layouts.values())
        row_bytes = sparse_bytes + sum(layout.row_bytes for layout in layouts.values())
        return Hdf5Scan(
            n_rows=n_rows,
            partitions=even_partitions(n_rows, max(row_bytes, request.row_bytes), widest.alignment),
            speed=widest.speed,
            buffer_bytes=buffer_bytes + 8 * MIB * bool(sparse_bytes),
            row_bytes=row_bytes,
            why_buffers=(
                f"{self.label}: dataset {heaviest!r} ({self.fields[heaviest].storage}) must be "
                f"read {format_size(buffer_bytes)} at a time; chunks of fewer rows (see h5repack) "
                "would need less"
            ),
            label=self.label,
            path=self.path,
            locking=self.locking,
            request=request,
            places=places,
            layouts=layouts,
            sparse_widths=sparse_widths,
        )

    def _explain(self, places: dict[str, Place]) -> None:
        if turned := [name for name, place in places.items() if place.transposed]:
            self.notices.note(f"Reading {listing(turned)} with one observation in each column.")
        numbers = {k: place for k, place in places.items() if self.fields[k].kind is Kind.NUMBER}
        if coded := [k for k, at in numbers.items() if at.fills or (at.scale, at.offset) != (1, 0)]:
            self.notices.warn(
                "decoded-values",
                f"{listing(coded)}: fill values are taken as missing, and any scale_factor and "
                "add_offset are applied.",
            )
