"""Rows of one HDF5 dataset, by the fastest route that its storage allows.

h5py serialises every call, so contiguous data are read with plain system calls and gzip chunks
are inflated by zlib, both of which let other threads run.
"""

import bisect
import itertools
import math
import sys
import threading
import weakref
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import IO, Any

import h5py
import numpy as np

from sketchreg.core.block import Order, Scratch
from sketchreg.core.sizes import MIB
from sketchreg.sources.base import DECODING_BYTES, LONG_TEXT
from sketchreg.sources.hdf5 import virtual
from sketchreg.sources.hdf5.checks import filters, has_every_chunk
from sketchreg.sources.locations import prefetch

_GZIP, _SHUFFLE = 1, 2
UNCACHED_BYTES = 8 << 30  # Larger datasets are likely to come from the disk.
SPARSE_PARTS = ("data", "indices", "indptr")


@dataclass(frozen=True)
class Layout:
    row_bytes: int
    speed: float
    offset: int | None = None  # Where contiguous data start in their file.
    band_rows: int = 0  # Otherwise, the rows that are read together: whole chunks.
    own_chunks: bool = False  # Whether we decode the chunks ourselves.
    buffer_bytes: int = 0
    cuts: tuple[int, ...] = ()  # Of a virtual dataset, as in its survey.
    open_files: int = 0

    @property
    def alignment(self) -> int:
        return self.band_rows or 4096


def geometry(dataset: h5py.Dataset, transposed: bool) -> tuple[tuple[int, ...], np.dtype]:
    """The shape with observations first, and the type of one value."""
    shape = (dataset.shape or (1,)) + dataset.dtype.shape
    return shape[::-1] if transposed else shape, dataset.dtype.base


def plan_layout(dataset: h5py.Dataset, transposed: bool, subject: str) -> Layout:
    if not dataset.is_virtual:
        return _layout(dataset, transposed, dataset.chunks)
    found = virtual.survey(dataset, dataset.ndim - 1 if transposed else 0, subject)
    layout = _layout(dataset, transposed, found.chunks)
    buffers = layout.buffer_bytes + found.open_files * virtual.SOURCE_BYTES
    return replace(layout, buffer_bytes=buffers, cuts=found.cuts, open_files=found.open_files)


def _text_bytes(dataset: h5py.Dataset) -> int:
    """The size of a row of variable-length text: the largest mean among 64 short samples."""
    n_rows, longest = (dataset.shape or (1,))[0], 0
    for start in range(0, n_rows, max(n_rows // 64, 4)):
        rows = np.ravel(dataset[start : start + 4] if dataset.ndim else dataset[...]).tolist()
        values = (v for row in rows for v in (row if isinstance(row, tuple) else [row]))
        longest = max(longest, sum(map(sys.getsizeof, values)) // len(rows))
    return dataset.dtype.itemsize + longest


def _layout(dataset: h5py.Dataset, transposed: bool, chunks: tuple[int, ...] | None) -> Layout:
    shape, dtype = geometry(dataset, transposed)
    row_bytes = max(1, dtype.itemsize * math.prod(shape[1:]))
    if dtype.hasobject and len(shape) == 1 and shape[0]:
        row_bytes = _text_bytes(dataset)
        band_rows = max(1, MIB // row_bytes)
        decoding = DECODING_BYTES if row_bytes > 2 * LONG_TEXT else 0
        held = 4 * MIB + 64 * math.prod(chunks or [0]) + decoding
        return Layout(row_bytes, 0.1e9, band_rows=band_rows, buffer_bytes=held)
    is_simple = dataset.ndim in (1, 2) and not transposed and not dataset.dtype.shape
    # Unusual precisions and bit offsets need HDF5's conversions.
    is_numeric = is_simple and dtype.kind in "iuf"
    as_stored = is_numeric and dataset.id.get_type() == h5py.h5t.py_create(dtype)
    offset = None if dataset.is_virtual or not dataset.size else dataset.id.get_offset()
    # After a user block, HDF5 gives an offset even to data that are not in the file.
    is_in_file = offset is not None and not dataset.external and dataset.id.get_storage_size()
    if as_stored and is_in_file:
        return Layout(row_bytes, 15e9, offset=offset)

    if chunks is None:
        band_rows = max(512 if transposed else 1, 2 * MIB // row_bytes)
        return Layout(row_bytes, 4e9, band_rows=band_rows, buffer_bytes=2 * band_rows * row_bytes)
    chunks = chunks[::-1] if transposed else chunks

    chunk_bytes = dtype.itemsize * math.prod(chunks)
    across = -(-chunks[0] * row_bytes // chunk_bytes)
    # HDF5 spends some KiB on each chunk of a read, so small chunks make for small bands.
    down = max(1, min(2 * MIB // (chunks[0] * row_bytes), 512 // across))
    band_rows = max(1, min(down * chunks[0], shape[0]))
    pipeline = list(filters(dataset))
    simple = pipeline in ([], [_GZIP], [_SHUFFLE], [_SHUFFLE, _GZIP]) and not dataset.is_virtual
    return Layout(
        row_bytes,
        0.4e9 if pipeline else 3e9,
        band_rows=band_rows,
        own_chunks=as_stored and simple and chunk_bytes >= 32 << 10 and has_every_chunk(dataset),
        buffer_bytes=band_rows * row_bytes + 4 * chunk_bytes + 8192 * across * down,
    )


class ContiguousRows:
    def __init__(self, dataset: h5py.Dataset, layout: Layout, file: IO[bytes]) -> None:
        assert layout.offset is not None
        self.offset, self.row_bytes = layout.offset, layout.row_bytes
        self.dtype, self.width = dataset.dtype, math.prod(dataset.shape[1:])
        self.file: Any = file
        self.reads_ahead = dataset.nbytes >= UNCACHED_BYTES
        self.scratch = Scratch()

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = self.scratch.matrix("rows", stop - start, self.width, dtype=self.dtype)
        left = rows.reshape(-1).view(np.uint8)
        self.file.seek(self.offset + start * self.row_bytes)
        if self.reads_ahead:
            prefetch(self.file, self.offset + stop * self.row_bytes, len(left))
        while len(left):
            if not (n_read := self.file.readinto(left.data)):
                raise OSError("the file ends early")
            left = left[n_read:]
        return rows


class _Band:
    """Rows that are decoded together, shared by the readers that are inside them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.values: np.ndarray | None = None


_bands: weakref.WeakValueDictionary[tuple[object, int], _Band] = weakref.WeakValueDictionary()
_bands_lock = threading.Lock()
# A virtual dataset closes its sources only when no thread has it open.
_reopening_lock = threading.Lock()


class BandedRows:
    def __init__(
        self, opener: Callable[[], h5py.Dataset], layout: Layout, transposed: bool
    ) -> None:
        self.opener, self.layout, self.transposed = opener, layout, transposed
        dataset = opener()
        self.dataset: Any = None if layout.cuts else dataset
        self.key = (dataset.id.fileno, dataset.name, transposed)
        (self.shape, self.dtype), self.chunks = geometry(dataset, transposed), dataset.chunks
        self.width = math.prod(self.shape[1:])
        self.pipeline = list(filters(dataset))
        tall = layout.own_chunks and math.prod(self.chunks[1:]) < min(8, self.width)
        self.order: Order = "F" if tall or transposed else "C"
        self.band, self.band_start = _Band(), -1
        self.scratch = Scratch()

    def read(self, start: int, stop: int) -> np.ndarray:
        # A copy, so that a batch never keeps one band alive while the next is decoded.
        if self.dtype.hasobject:
            rows = np.empty((stop - start, self.width), self.dtype)
        else:
            rows = self.scratch.matrix("rows", stop - start, self.width, self.order, self.dtype)
        step = self.layout.band_rows
        for first in range(start - start % step, stop, step):
            low, high = max(start, first), min(stop, first + step)
            rows[low - start : high - start] = self._band_at(first)[low - first : high - first]
        return rows

    def _band_at(self, first: int) -> np.ndarray:
        if first != self.band_start:
            with _bands_lock:
                self.band = _bands.setdefault((self.key, first), _Band())
            self.band_start = first
        with self.band.lock:
            if self.band.values is None:
                last = min(first + self.layout.band_rows, self.shape[0])
                self.band.values = self._decode(first, last)
            return self.band.values

    def _decode(self, start: int, stop: int) -> np.ndarray:
        cuts = self.layout.cuts
        if not (self.layout.own_chunks or cuts):
            return self._slice(self.dataset, start, stop)
        band = np.empty((stop - start, self.width), self.dtype, order=self.order)
        if cuts:
            inside = cuts[bisect.bisect_right(cuts, start) : bisect.bisect_left(cuts, stop)]
            for low, high in itertools.pairwise([start, *inside, stop]):
                with _reopening_lock:
                    band[low - start : high - start] = self._slice(self.opener(), low, high)
            return band
        height, width = self.chunks[0], math.prod(self.chunks[1:])
        for row in range(start, stop, height):
            for column in range(0, self.width, width):
                chunk = self._chunk((row, column)[: len(self.shape)]).reshape(height, width)
                place = band[row - start : row - start + height, column : column + width]
                place[:] = chunk[: place.shape[0], : place.shape[1]]
        return band

    def _slice(self, dataset: h5py.Dataset, start: int, stop: int) -> np.ndarray:
        if dataset.ndim and not dataset.dtype.hasobject and _has_bits(dataset.id.get_type()):
            values = _unconverted(dataset, -1 if self.transposed else 0, start, stop)
            values = values.T if self.transposed else values
        elif self.transposed:
            values = dataset[..., start:stop].T
        else:
            values = dataset[start:stop] if dataset.ndim else dataset[...]
        return values.reshape(stop - start, self.width)

    def _chunk(self, corner: tuple[int, ...]) -> np.ndarray:
        skipped, stored = self.dataset.id.read_direct_chunk(corner)
        applied = [code for i, code in enumerate(self.pipeline) if not skipped >> i & 1]
        n_bytes = self.dtype.itemsize * math.prod(self.chunks)
        if _GZIP in applied:
            try:
                stored = zlib.decompress(stored, bufsize=n_bytes)
            except zlib.error as error:
                raise OSError(f"the chunk at {corner} does not inflate") from error
        if len(stored) != n_bytes:
            raise OSError(f"the chunk at {corner} has the wrong size")
        values = np.frombuffer(stored, np.uint8)
        if _SHUFFLE in applied:
            values = np.stack(list(values.reshape(self.dtype.itemsize, -1)), axis=1).reshape(-1)
        return values.view(self.dtype)


class SparseRows:
    """A CSR matrix, stored as AnnData does: a group of `data`, `indices` and `indptr`."""

    def __init__(self, group: h5py.Group, width: int) -> None:
        self.data, self.indices, self.starts = (group[name] for name in SPARSE_PARTS)
        self.width = width

    def read(self, start: int, stop: int) -> Any:
        from scipy.sparse import csr_array

        starts = self.starts[start : stop + 1].astype(np.int64)
        try:
            span = slice(starts[0], starts[-1])
            parts = self.data[span].astype(np.float64), self.indices[span], starts - starts[0]
            matrix = csr_array(parts, (stop - start, self.width))
            matrix.check_format(full_check=True)
        except (IndexError, ValueError) as error:
            raise OSError(f"its sparse indices are wrong: {error}") from error
        return matrix


def _has_bits(kind: h5py.h5t.TypeID) -> bool:
    if isinstance(kind, h5py.h5t.TypeCompoundID):
        return any(_has_bits(kind.get_member_type(i)) for i in range(kind.get_nmembers()))
    if isinstance(kind, h5py.h5t.TypeArrayID):
        return _has_bits(kind.get_super())
    return isinstance(kind, h5py.h5t.TypeBitfieldID)


def _unconverted(dataset: h5py.Dataset, axis: int, start: int, stop: int) -> np.ndarray:
    """PyTables 3.12 stores a boolean as a byte with one bit in use, which h5py cannot convert."""
    corner, shape, space = [0] * dataset.ndim, list(dataset.shape), dataset.id.get_space()
    corner[axis], shape[axis] = start, stop - start
    space.select_hyperslab(tuple(corner), tuple(shape))
    values, kind = np.empty(shape, dataset.dtype), dataset.id.get_type()
    if kind.get_size() != dataset.dtype.itemsize:
        raise OSError("its type has no equivalent in numpy")
    dataset.id.read(h5py.h5s.create_simple(tuple(shape)), space, values, mtype=kind)
    return values
