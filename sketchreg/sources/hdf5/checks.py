"""Faults that HDF5 would paper over with fill values, or report only halfway through a pass."""

import contextlib
import math
import os
from collections import Counter

import h5py

from sketchreg.errors import DataError
from sketchreg.sources.hdf5 import virtual

_FILTER_NAMES = {
    1: "gzip",
    2: "shuffle",
    307: "bzip2",
    32001: "blosc",
    32004: "lz4",
    32008: "bitshuffle",
    32015: "zstd",
    32026: "blosc2",
}


def filters(dataset: h5py.Dataset) -> dict[int, str]:
    """The dataset's filters by number, in the order they were applied."""
    properties = dataset.id.get_create_plist()
    found = (properties.get_filter(i) for i in range(properties.get_nfilters()))
    return {
        code: _FILTER_NAMES.get(code) or name.decode(errors="replace").split(";")[0] or "unnamed"
        for code, _, _, name in found
    }


def check_readable(
    dataset: h5py.Dataset, subject: str, depth: int = 0, may_be_unwritten: bool = False
) -> list[str]:
    """Refuse a dataset with values that are not really there. Gives the files that hold it."""
    files = [dataset.file.filename]
    if not dataset.size:
        return files
    if dataset.is_virtual:
        if depth > virtual.MOST_DEPTH:
            raise DataError(f"{subject} is a virtual dataset that maps onto itself.")
        filled = []
        for source, slabs in virtual.sources(dataset, subject):
            filled += slabs
            files += check_readable(source, f"{subject}, in {source.file.filename},", depth + 1)
        virtual.check_covered(dataset, filled, subject)
    elif dataset.external:
        files += _check_raw_files(dataset, subject)
    elif dataset.chunks:
        _check_filters(dataset, subject)
        if not may_be_unwritten:
            _check_chunks(dataset, subject)
    elif not (may_be_unwritten or dataset.id.get_storage_size()):
        raise _unwritten(subject, 0, (dataset.shape or (1,))[0])
    return files


def _unwritten(subject: str, start: int, stop: int) -> DataError:
    return DataError(
        f"{subject} was never written in rows {start:,} to {stop - 1:,}, which would read as "
        "fill values. Finish writing it, or shrink it to the rows that it has."
    )


def _check_filters(dataset: h5py.Dataset, subject: str) -> None:
    for code, name in filters(dataset).items():
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                import hdf5plugin  # noqa: F401  Importing it registers its filters.
        if not h5py.h5z.filter_avail(code):
            raise DataError(
                f"{subject} needs HDF5 filter {code} ({name}), which is not installed. "
                "Most filters come with: pip install hdf5plugin"
            )


def _chunk_grid(dataset: h5py.Dataset) -> list[int]:
    return [-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks)]


def has_every_chunk(dataset: h5py.Dataset) -> bool:
    return bool(dataset.id.get_num_chunks() >= math.prod(_chunk_grid(dataset)))


def _check_chunks(dataset: h5py.Dataset, subject: str) -> None:
    if has_every_chunk(dataset):
        return
    bands, *across = _chunk_grid(dataset)
    height = dataset.chunks[0]
    written: Counter[int] = Counter()
    dataset.id.chunk_iter(lambda chunk: written.update([chunk.chunk_offset[0] // height]))
    first = next(band for band in range(bands) if written[band] < math.prod(across))
    whole = (band for band, n in written.items() if band > first and n == math.prod(across))
    raise _unwritten(subject, first * height, min(min(whole, default=bands) * height, len(dataset)))


def _check_raw_files(dataset: h5py.Dataset, subject: str) -> list[str]:
    """HDF5 reads zeros past the end of a raw file that holds a dataset's values."""
    folder = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix() or "")
    paths, left = [], dataset.nbytes
    for name, offset, size in dataset.external:
        if left > 0:
            path = os.path.join(folder, name)
            if not os.path.isfile(path) or os.path.getsize(path) < offset + min(size, left):
                fault = "cut short" if os.path.isfile(path) else "missing"
                raise DataError(
                    f"{subject} keeps its values in {path}, which is {fault}. Restore it."
                )
            paths.append(path)
        left -= size
    return paths
