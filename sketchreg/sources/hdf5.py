"""HDF5 files: what they hold, and a plan for reading it."""

import errno
import os
from collections.abc import Iterator
from dataclasses import dataclass

import h5py

from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.sources import hdf5_rows
from sketchreg.sources.base import (
    Batch,
    Field,
    Kind,
    Reader,
    Reading,
    Request,
    Scan,
    Shard,
    common_length,
    even_partitions,
)
from sketchreg.sources.datasets import DatasetReader, RowSlicer, describe_array
from sketchreg.sources.hdf5_checks import check_readable, filters
from sketchreg.storage.roles import ROLES_KEY
from sketchreg.text import format_size

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)  # 524 is Lustre's.


def _open(path: str, label: str, locking: bool | None) -> h5py.File:
    """Raises OSError only for a file system without locks."""
    try:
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


def _walk(group: h5py.Group, prefix: str, parents: tuple[h5py.Group, ...]) -> Iterator[Field]:
    for key in group:
        name = f"{prefix}{key}"
        try:
            item = group[key]
        except (KeyError, OSError, RuntimeError):
            link = group.get(key, getlink=True)
            goal = f"{getattr(link, 'filename', '')}:{getattr(link, 'path', name)}".lstrip(":")
            problem = f"is a link to {goal}, which is missing. Restore that."
            yield Field(name, Kind.OTHER, "broken link", (), problem=problem)
            continue
        if isinstance(item, h5py.Dataset):
            yield _describe(name, item)
        elif isinstance(item, h5py.Group) and item not in (*parents, group):
            yield from _walk(item, f"{name}/", (*parents, group))


def _describe(name: str, dataset: h5py.Dataset) -> Field:
    storage = "virtual" if dataset.is_virtual else "contiguous"
    if dataset.chunks:
        chunks = f"chunks {' x '.join(map(str, dataset.chunks))}"
        storage = ", ".join([chunks, *filters(dataset).values()])
    try:
        dtype = dataset.dtype
    except (TypeError, ValueError):
        problem = "has a type that numpy lacks, such as quadruple precision. Store it as float64."
        return Field(name, Kind.OTHER, "unknown", dataset.shape or (), storage, problem=problem)
    is_text = h5py.check_string_dtype(dtype) is not None
    return describe_array(name, dataset.shape or (), dtype, storage, is_text)


@dataclass(kw_only=True)
class Hdf5Scan(Scan):
    label: str
    path: str
    locking: bool | None
    request: Request
    layouts: dict[str, hdf5_rows.Layout]

    def open(self) -> Reader:
        return Hdf5Reader(self)


class Hdf5Reader(DatasetReader):
    def __init__(self, scan: Hdf5Scan) -> None:
        self.label = scan.label
        self.file = _open(scan.path, scan.label, scan.locking)
        self.descriptors: dict[str, int] = {}
        slicers = {name: self._slicer(self.file[name], at) for name, at in scan.layouts.items()}
        super().__init__(scan.request, slicers)

    def _slicer(self, dataset: h5py.Dataset, layout: hdf5_rows.Layout) -> RowSlicer:
        if layout.offset is None:
            return hdf5_rows.BandedRows(dataset, layout).read
        path = dataset.file.filename  # Another file's, behind an external link.
        if path not in self.descriptors:
            self.descriptors[path] = os.open(path, os.O_RDONLY)
            if hasattr(os, "posix_fadvise"):
                os.posix_fadvise(self.descriptors[path], 0, 0, os.POSIX_FADV_SEQUENTIAL)
        return hdf5_rows.ContiguousRows(dataset, layout, self.descriptors[path]).read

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
        while self.descriptors:
            os.close(self.descriptors.popitem()[1])
        self.file.close()


class Hdf5Shard(Shard):
    format = "HDF5"
    is_table = False

    def __init__(self, path: str, notices: Notices) -> None:
        super().__init__(path, path)
        self.locking: bool | None = None
        try:
            file = _open(path, path, None)
        except OSError:
            self.locking = False
            file = _open(path, path, False)
            notices.warn(
                "no-file-lock",
                f"{path} is on a file system without locks, so it is read unlocked. "
                "Make sure that nothing is writing to it.",
            )
        try:
            with file:
                self.fields = {found.name: found for found in _walk(file, "", ())}
                self.roles = file.attrs.get(ROLES_KEY)
        except (OSError, RuntimeError, KeyError) as error:
            raise DataError(f"{path} is damaged ({error}). Copy or write it again.") from error

    def scan(self, request: Request) -> Scan:
        self.check_fields(request)
        assert self.path is not None
        n_rows = common_length(self.label, [self.fields[name] for name in request.fields])
        layouts = {}
        with _open(self.path, self.label, self.locking) as file:
            for name in request.fields:
                for source in check_readable(file[name], f"{self.label}: dataset {name!r}"):
                    self.watch(os.path.abspath(source))
                layouts[name] = hdf5_rows.plan_layout(file[name])
        name, widest = max(layouts.items(), key=lambda item: item[1].row_bytes)
        heaviest = max(layouts, key=lambda name: layouts[name].buffer_bytes)
        return Hdf5Scan(
            n_rows=n_rows,
            partitions=even_partitions(n_rows, request.row_bytes, widest.alignment),
            speed=widest.speed,
            buffer_bytes=sum(layout.buffer_bytes for layout in layouts.values()),
            why_buffers=(
                f"{self.label}: dataset {heaviest!r} ({self.fields[heaviest].storage}) must be "
                f"read {format_size(layouts[heaviest].buffer_bytes)} at a time; chunks of fewer "
                "rows (see h5repack) would need less"
            ),
            label=self.label,
            path=self.path,
            locking=self.locking,
            request=request,
            layouts=layouts,
        )
