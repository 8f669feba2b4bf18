"""HDF5 files: what they hold, and a plan for reading it."""

import errno
import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

import h5py
import numpy as np

from sketchreg.core.messages import listing
from sketchreg.core.notices import Notices
from sketchreg.core.sizes import MIB, format_size
from sketchreg.errors import DataError
from sketchreg.sources import base
from sketchreg.sources.base import Batch, FormatOptions, Projection, Reader, Reading, Scan, Shard
from sketchreg.sources.datasets import DatasetReader, RowSlicer
from sketchreg.sources.hdf5 import rows as hdf5_rows
from sketchreg.sources.hdf5.checks import check_readable
from sketchreg.sources.hdf5.coding import check_one_coding
from sketchreg.sources.hdf5.contents import Contents
from sketchreg.sources.hdf5.decoding import decoder, labeller
from sketchreg.sources.hdf5.places import Place, item_at
from sketchreg.sources.hdf5.virtual import check_open_files
from sketchreg.sources.locations import is_url, open_file
from sketchreg.storage.roles import ROLES_KEY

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
        raise base.damaged(label, "HDF5", text) from error


@dataclass(kw_only=True)
class Hdf5Scan(Scan):
    label: str
    path: str
    locking: bool | None
    places: dict[str, Place]  # By field.
    layouts: dict[str, hdf5_rows.Layout]  # By dataset.
    sparse_widths: dict[str, int]  # By group.
    starts_anywhere = True

    def open(self) -> Reader:
        return Hdf5Reader(self)


def _label_bytes(file: h5py.File, place: Place, subject: str) -> int:
    """A category's labels are held whole, as Python objects."""
    if not place.labels:
        return 0
    try:
        labels = item_at(file, place.labels)
    except KeyError:
        raise DataError(f"{subject} lacks its labels, {place.labels!r}. Write it again.") from None
    some = labels[:: max(len(labels) // 256, 1)]
    longest = max((len(v) for v in some if isinstance(v, bytes)), default=0)
    return len(labels) * (96 + 2 * max(longest, labels.dtype.itemsize))


class Hdf5Reader(DatasetReader):
    def __init__(self, scan: Hdf5Scan) -> None:
        self.label = scan.label
        self.file = _open(scan.path, scan.label, scan.locking)
        self.raw_files: dict[str, IO[bytes]] = {}
        rows: dict[str, RowSlicer] = {}
        for place in scan.places.values():
            if place.path not in rows:  # Columns of one dataset share each read.
                rows[place.path] = functools.lru_cache(1)(self._rows(place, scan))
        slicers = {
            name: decoder(rows[at.path], at, self.file, f"{self.label}: dataset {name!r}")
            for name, at in scan.places.items()
        }
        raw = (column.field for column in scan.projection.raw)
        labellers = {name: labeller(scan.places[name], self.file) for name in raw}
        starts = [item_at(self.file, path)["indptr"] for path in scan.sparse_widths]
        super().__init__(scan.projection, slicers, starts, labellers)

    def _rows(self, place: Place, scan: Hdf5Scan) -> RowSlicer:
        opener = functools.partial(item_at, self.file, place.path, place.raw_folder)
        item = opener()
        if place.path in scan.sparse_widths:
            return hdf5_rows.SparseRows(item, scan.sparse_widths[place.path]).read
        layout = scan.layouts[place.path]
        if layout.offset is None:
            return hdf5_rows.BandedRows(opener, layout, place.transposed).read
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
                f"{label} is on a file system without locks, so it is read unlocked. "
                "Make sure that nothing is writing to it.",
            )
        try:
            with file:
                contents = Contents(file, options.transpose, is_url(path))
                self.fields, self.places = contents.fields, contents.places
                self.roles = file.attrs.get(ROLES_KEY)
        except (OSError, RuntimeError, KeyError) as error:
            raise DataError(f"{label} is damaged ({error}). Copy or write it again.") from error

    def read_as_stored(self, name: str, unit: str) -> None:
        place = self.places.get(name)
        is_pandas = name in self.fields and self.fields[name].storage == "pandas"
        if place and place.clock and place.own_unit == unit and not is_pandas:
            self.places[name] = replace(place, clock=None)
            self.fields[name] = replace(self.fields[name], unit=unit, stored_type=np.dtype(float))

    def scan(self, projection: Projection) -> Scan:
        self.check_fields(projection)
        assert self.path is not None
        n_rows = base.common_length(self.label, [self.fields[name] for name in projection.fields])
        places = {name: self.places[name] for name in projection.fields}
        layouts: dict[str, hdf5_rows.Layout] = {}
        sparse_widths, buffers, sparse_bytes, open_files = {}, {}, 0, 0
        with _open(self.path, self.label, self.locking) as file:
            for name, place in places.items():
                item = item_at(file, place.path, place.raw_folder)
                subject = f"{self.label}: dataset {name!r}"
                buffers[name] = _label_bytes(file, place, subject)
                if self.fields[name].is_sparse:
                    parts = [item[part] for part in hdf5_rows.SPARSE_PARTS if part in item]
                    if len(parts) < 3:
                        raise DataError(f"{subject} lacks its indices. Write it again.")
                    for part in parts:
                        self._check(part, place, subject)
                    sparse_widths[place.path] = self.fields[name].width or 0
                    sparse_bytes += 24 * len(parts[0]) // max(n_rows, 1) + 8
                elif place.path not in layouts:  # Columns of one dataset share its buffer.
                    self._check(item, place, subject)
                    layout = hdf5_rows.plan_layout(item, place.transposed, subject)
                    layouts[place.path] = layout
                    buffers[name] += layout.buffer_bytes
                    open_files += layout.open_files
                    check_open_files(open_files, subject)
        self._explain(places)
        plain = hdf5_rows.Layout(0, 1e9)
        widest = max(layouts.values(), key=lambda layout: layout.row_bytes, default=plain)
        heaviest, buffer_bytes = max(buffers, key=lambda name: buffers[name]), sum(buffers.values())
        row_bytes = sparse_bytes + sum(layout.row_bytes for layout in layouts.values())
        return Hdf5Scan(
            projection,
            n_rows,
            base.even_partitions(n_rows, max(row_bytes, projection.row_bytes), widest.alignment),
            speed=widest.speed,
            buffer_bytes=buffer_bytes + (8 * MIB if sparse_bytes else 0),
            row_bytes=row_bytes,
            why_buffers=self._why_buffers(heaviest, buffers[heaviest]),
            label=self.label,
            path=self.path,
            locking=self.locking,
            places=places,
            layouts=layouts,
            sparse_widths=sparse_widths,
        )

    def _why_buffers(self, name: str, n_bytes: int) -> str:
        if not n_bytes:
            return ""
        if self.places[name].labels:
            return f"{self.label}: the labels of {name!r} take {format_size(n_bytes)}"
        return (
            f"{self.label}: dataset {name!r} ({self.fields[name].storage}) must be read "
            f"{format_size(n_bytes)} at a time; chunks of fewer rows (see h5repack) would need less"
        )

    def _check(self, dataset: h5py.Dataset, place: Place, subject: str) -> None:
        is_remote = is_url(self.path or "")
        if is_remote and (dataset.is_virtual or dataset.external):
            raise DataError(f"{subject} lies in other files. Name those, or copy them here.")
        sources = check_readable(dataset, subject, 0, place.may_be_unwritten)
        check_one_coding(dataset, subject)
        for source in () if is_remote else sources:
            self.watch(os.path.abspath(source))

    def _explain(self, places: dict[str, Place]) -> None:
        if transposed := [name for name, place in places.items() if place.transposed]:
            self.notices.note(f"Reading {listing(transposed)} with one observation in each column.")
        numeric = (name for name in places if self.fields[name].kind is base.Kind.NUMBER)
        if coded := [name for name in numeric if places[name].is_declared]:
            self.notices.warn(
                "decoded-values",
                f"{listing(coded)}: fill values and invalid ones are taken as missing, and any "
                "scale_factor and add_offset are applied.",
            )
