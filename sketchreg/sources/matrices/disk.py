"""Dense and sparse arrays in local files, which slice by rows and hold nothing open."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchreg.errors import DataError
from sketchreg.sources.base import damaged
from sketchreg.sources.matrices.checksum import Checksum
from sketchreg.sources.workspace import Workspace, unreadable

_LONGEST_ROW = 1 << 20  # Entries, unless there are more columns than this.


@dataclass(frozen=True)
class DiskArray:
    label: str
    path: str
    dtype: np.dtype
    shape: tuple[int, ...]
    offset: int = 0
    by_columns: bool = False  # Fortran's order.
    missing: int | None = None  # The integer that stands for a missing value.
    checksum: Checksum | None = None  # If it lies in an archive.

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | int) -> Any:
        if not isinstance(rows, slice):
            return self[rows : rows + 1 or None][0]
        start, stop, _ = rows.indices(len(self))
        width, size = math.prod(self.shape[1:]), self.dtype.itemsize
        if self.by_columns:
            flat = np.empty((width, stop - start), self.dtype)
            self._fill(flat, start * size, len(self) * size)
            return flat.reshape(*self.shape[:0:-1], stop - start).T
        values = np.empty((stop - start, *self.shape[1:]), self.dtype)
        self._fill(values.reshape(1, -1), start * width * size, 0)
        if self.missing is not None and (lacks := values == self.missing).any():
            return np.ma.array(values, mask=lacks)
        return values

    def _fill(self, runs: np.ndarray, first: int, stride: int) -> None:
        """Each row of `runs` lies `stride` bytes after the one before it."""
        try:
            with open(self.path, "rb") as file:
                for i, run in enumerate(runs):
                    file.seek(self.offset + first + i * stride)
                    if file.readinto(run.view(np.uint8).data) < run.nbytes:
                        raise OSError("it ends early")
        except OSError as error:
            raise unreadable(self.label, self.path, error) from error
        if self.checksum and self.checksum.is_broken_by(runs.view(np.uint8), first):
            raise damaged(self.label, "a NumPy archive", "an array fails its checksum")

    def transposed(self) -> "DiskArray":
        return replace(self, shape=self.shape[::-1], by_columns=not self.by_columns)


class ArrayWriter:
    """Builds a vector in a temporary file."""

    def __init__(self, workspace: Workspace, label: str, dtype: Any) -> None:
        self.label, self.path = label, workspace.new_file()
        self.dtype, self.size = np.dtype(dtype), 0

    def add(self, values: Any) -> None:
        values = np.ascontiguousarray(values, self.dtype)
        with open(self.path, "ab") as file:
            file.write(values.view(np.uint8).data)
        self.size += values.size

    def array(self) -> DiskArray:
        return DiskArray(self.label, self.path, self.dtype, (self.size,))


@dataclass(frozen=True)
class DiskCsr:
    """scipy trusts the indices that it is given, so each slice is checked unless we wrote them."""

    indptr: DiskArray
    indices: DiskArray
    data: DiskArray
    width: int
    is_ours: bool = True
    is_boolean: bool = False  # Then entries for one cell add up to True, as in scipy.

    def __getitem__(self, rows: slice) -> Any:
        from scipy.sparse import csr_array

        ends = self.indptr[rows.start : rows.stop + 1].astype(np.int64, copy=False)
        if not self.is_ours:
            self._check_ends(ends, rows.start)
        entries = slice(int(ends[0]), int(ends[-1]))
        indices, ends = self.indices[entries], ends - ends[0]
        if not self.is_ours and (at := first_outside(indices, self.width)) is not None:
            row = rows.start + np.searchsorted(ends, at, "right") - 1
            cause = f"row {row:,} has the index {indices[at]:,}, but {self.width:,} columns"
            raise self._damaged(cause)
        values = self.data[entries].astype(np.float64, copy=False)
        parts = values, indices.astype(np.int32, copy=False), ends.astype(np.int32)
        matrix = csr_array(parts, (len(ends) - 1, self.width))
        if not self.is_ours:
            matrix.sum_duplicates()
        if self.is_boolean:
            np.minimum(matrix.data, 1, out=matrix.data)
        return matrix

    def _check_ends(self, ends: np.ndarray, first_row: int) -> None:
        is_outside, lengths = (ends < 0) | (ends > len(self.data)), np.diff(ends)
        is_bad = (lengths < 0) | (lengths > max(self.width, _LONGEST_ROW))
        is_bad |= is_outside[:-1] | is_outside[1:]
        if is_bad.any():
            raise self._damaged(f"its indptr is wrong at row {first_row + np.argmax(is_bad):,}")

    def _damaged(self, cause: str) -> DataError:
        return damaged(self.data.label, "a sparse matrix", cause)


def first_outside(indices: np.ndarray, size: int) -> int | None:
    """The place of the first index that is not from 0 to size - 1."""
    if not len(indices) or (indices.min() >= 0 and int(indices.max()) < size):
        return None
    return int(np.argmax((indices < 0) | (indices >= size)))


class CsrWriter:
    def __init__(self, workspace: Workspace, label: str) -> None:
        self.indptr = ArrayWriter(workspace, label, np.int64)
        self.indices = ArrayWriter(workspace, label, np.int32)
        self.data = ArrayWriter(workspace, label, np.float64)
        self.indptr.add([0])

    @property
    def n_rows(self) -> int:
        return self.indptr.size - 1

    def end_rows(self, ends: np.ndarray) -> None:
        """`ends` are places among the entries that will be added next."""
        self.indptr.add(ends + self.data.size)

    def add(self, indices: np.ndarray, values: np.ndarray) -> None:
        self.indices.add(indices)
        self.data.add(values)

    def matrix(self, width: int) -> DiskCsr:
        return DiskCsr(self.indptr.array(), self.indices.array(), self.data.array(), width)
