"""Faults that HDF5 would paper over with fill values, or report only halfway through a pass."""

import contextlib
import math
import os
from collections import Counter
from collections.abc import Iterator

import h5py
from h5py import h5s

from sketchreg.errors import DataError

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
        if depth > 8:
            raise DataError(f"{subject} is a virtual dataset that maps onto itself.")
        _check_mapping(dataset, subject)
        for source in virtual_sources(dataset, subject):
            files += check_readable(source, f"{subject}, in {source.file.filename},", depth + 1)
    elif dataset.chunks:
        _check_filters(dataset, subject)
        if not may_be_unwritten:
            _check_chunks(dataset, subject)
    elif not (may_be_unwritten or dataset.external or dataset.id.get_storage_size()):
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


def _check_chunks(dataset: h5py.Dataset, subject: str) -> None:
    bands, *across = (-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks))
    if dataset.id.get_num_chunks() >= bands * math.prod(across):
        return
    height = dataset.chunks[0]
    written: Counter[int] = Counter()
    dataset.id.chunk_iter(lambda chunk: written.update([chunk.chunk_offset[0] // height]))
    first = next(band for band in range(bands) if written[band] < math.prod(across))
    whole = (band for band, n in written.items() if band > first and n == math.prod(across))
    raise _unwritten(subject, first * height, min(min(whole, default=bands) * height, len(dataset)))


def _check_mapping(dataset: h5py.Dataset, subject: str) -> None:
    unmapped = dataset.id.get_space()
    unmapped.select_hyperslab((0,) * dataset.ndim, dataset.shape)
    for mapping in dataset.virtual_sources():
        space = mapping.vspace
        if space.get_select_type() == h5s.SEL_ALL:
            return
        if _is_unlimited(space):  # It runs on to the dataset's end.
            start, stride, counts, blocks = space.get_regular_hyperslab()
            left = [max(size - first, 1) for size, first in zip(dataset.shape, start)]
            counts = [
                -(-n // s) if c == h5s.UNLIMITED else c for c, n, s in zip(counts, left, stride)
            ]
            blocks = [n if b == h5s.UNLIMITED else b for b, n in zip(blocks, left)]
            unmapped.select_hyperslab(start, tuple(counts), stride, tuple(blocks), h5s.SELECT_NOTB)
        elif space.get_select_type() == h5s.SEL_HYPERSLABS:
            unmapped.modify_select(space, h5s.SELECT_NOTB)
        if not unmapped.get_select_npoints():
            return
    low, high = unmapped.get_select_bounds()
    raise DataError(
        f"{subject} is virtual, and has cells in rows {low[0]:,} to {high[0]:,} that map to no "
        "source and would read as fill values. Map them, or shrink it."
    )


def _is_unlimited(space: h5s.SpaceID) -> bool:
    if space.get_select_type() != h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, counts, blocks = space.get_regular_hyperslab()
    return h5s.UNLIMITED in (*counts, *blocks)


def _is_short(source: h5py.Dataset, taken: h5s.SpaceID, filled: h5s.SpaceID) -> bool:
    if _is_unlimited(filled):
        return False
    if taken.get_select_type() == h5s.SEL_HYPERSLABS:
        return any(last >= size for last, size in zip(taken.get_select_bounds()[1], source.shape))
    return bool(source.size < filled.get_select_npoints())


def virtual_sources(dataset: h5py.Dataset, subject: str) -> Iterator[h5py.Dataset]:
    """Each source of a virtual dataset, open until the next is asked for."""
    folder = os.path.dirname(os.path.abspath(dataset.file.filename))
    for mapping in dataset.virtual_sources():
        name = mapping.file_name
        if "%b" in name + mapping.dset_name:  # A pattern, which ends at the first one missing.
            continue
        with contextlib.ExitStack() as stack:
            file = dataset.file
            try:
                if name != ".":
                    # The places where HDF5 looks, in its order.
                    beside = os.path.join(folder, os.path.basename(name))
                    places = [os.path.join(folder, name), name, beside]
                    found = next(filter(os.path.exists, places))
                    file = stack.enter_context(h5py.File(found, "r"))
                source = file[mapping.dset_name]
            except (StopIteration, OSError, KeyError):
                raise DataError(
                    f"{subject} is virtual, and its source {mapping.dset_name!r} in {name} is "
                    "missing or cannot be opened. Restore it."
                ) from None
            if _is_short(source, mapping.src_space, mapping.vspace):
                raise DataError(
                    f"{subject} is virtual, and its source {mapping.dset_name!r} in {name} is "
                    "shorter than the rows mapped to it. Restore it."
                )
            yield source
