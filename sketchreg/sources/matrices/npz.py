"""numpy's .npz files: named arrays, or the parts of a matrix from `scipy.sparse.save_npz`."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchreg.core.names import unique_name
from sketchreg.core.notices import Notices
from sketchreg.errors import DataError
from sketchreg.sources.base import Field, FormatOptions, Shard, damaged
from sketchreg.sources.datasets import describe_array
from sketchreg.sources.matrices.archive import Archive
from sketchreg.sources.matrices.disk import DiskCsr, first_outside
from sketchreg.sources.matrices.shard import MatrixShard, check_shape
from sketchreg.sources.matrices.sorting import Entries, sorted_by_row
from sketchreg.sources.workspace import Advance, Workspace

_INDEX_PARTS = {"csr": ("indices", "indptr"), "csc": ("indices", "indptr"), "coo": ("row", "col")}
_ENTRIES_AT_ONCE = 1 << 16
_PICKLED = "holds Python objects, which are never unpickled. Save it again, as numbers or text."


class _SparseParts:
    """A sparse matrix, as it is to be read: after any transposing, csr and csc have swapped."""

    def __init__(self, archive: Archive, transpose: bool, memory: int) -> None:
        self.archive, self.label, members = archive, archive.label, archive.members
        if members["shape"].shape != (2,) or members["shape"].dtype.kind not in "iu":
            raise DataError(f"{self.label} holds a sparse array that is not 2-D. Reshape it.")
        m, n = archive.whole("shape").tolist()
        self.layout = self._layout(m, n)
        self.index_parts = _INDEX_PARTS[self.layout]
        self.names = {"shape", "format", "_is_array", "data", *self.index_parts}
        self.dtype, self.n_entries = members["data"].dtype, members["data"].size
        lengths = dict.fromkeys(("data", *self.index_parts), self.n_entries)
        if self.layout != "coo":
            lengths["indptr"] = 1 + (m if self.layout == "csr" else n)
        for name, length in lengths.items():
            if name not in members or min(m, n) < 0 or members[name].shape != (length,):
                raise self._damaged(f"its {name!r} does not fit its shape, {m:,} by {n:,}")
            if members[name].dtype.kind not in ("biufc" if name == "data" else "iu"):
                raise self._damaged(f"its {name!r} holds {members[name].dtype}")
        self.storage = f"sparse {self.layout}"
        if transpose and n != 1:
            m, n = n, m
            self.layout = {"csr": "csc", "csc": "csr"}.get(self.layout, "coo")
            if self.layout == "coo":
                self.index_parts = self.index_parts[::-1]
        self.shape = m, n
        check_shape(self.label, m, n, self.n_entries, memory)

    def _layout(self, m: int, n: int) -> str:
        members = self.archive.members
        if "format" not in members:  # Saved part by part, with numpy.
            if m == n:
                raise DataError(
                    f"{self.label} does not say whether it is stored by rows or by columns. "
                    "Save it with scipy.sparse.save_npz."
                )
            return "csc" if members["indptr"].size == n + 1 else "csr"
        stored = members["format"]
        if stored.size != 1 or stored.dtype.kind not in "SU" or not 0 < stored.dtype.itemsize < 64:
            raise self._damaged("its 'format' is not a name")
        layout = self.archive.whole("format").tobytes().replace(b"\0", b"").decode("latin-1")
        if layout not in _INDEX_PARTS:
            raise DataError(
                f"{self.label} holds a sparse matrix in the format {layout!r}. Convert it with "
                ".tocsr(), and save it again."
            )
        return layout

    def _damaged(self, cause: str) -> DataError:
        return damaged(self.label, "a sparse matrix", cause)

    def by_rows(self, workspace: Workspace) -> DiskCsr:
        if self.layout != "csr":
            with workspace.copying(self.label) as advance:
                return sorted_by_row(self._entries(advance), self.shape, workspace, self.label)
        parts = [self.archive.on_disk(name, workspace) for name in ("indptr", "indices", "data")]
        self._check_span(parts[0])
        return DiskCsr(parts[0], parts[1], parts[2], self.shape[1], is_ours=False)

    def _check_span(self, indptr: Any) -> None:
        if (indptr[0], indptr[-1]) != (0, self.n_entries):
            raise self._damaged(f"its indptr does not run from 0 to {self.n_entries:,}")

    def _indices(self, name: str, size: int) -> Iterator[np.ndarray]:
        for indices in self.archive.pieces(name, _ENTRIES_AT_ONCE):
            if (at := first_outside(indices, size)) is not None:
                raise self._damaged(f"{name!r} holds {indices[at]:,}, outside 0 to {size - 1:,}")
            yield indices.astype(np.int64)

    def _columns_of_csc(self) -> Iterator[np.ndarray]:
        indptr = self.archive.whole("indptr").astype(np.int64)
        self._check_span(indptr)
        if len(falls := np.flatnonzero(indptr[1:] < indptr[:-1])):
            raise self._damaged(f"its indptr is wrong at column {falls[0]:,}")
        for start in range(0, self.n_entries, _ENTRIES_AT_ONCE):
            places = np.arange(start, min(start + _ENTRIES_AT_ONCE, self.n_entries))
            yield np.searchsorted(indptr, places, "right") - 1

    def _entries(self, advance: Advance) -> Iterator[Entries]:
        rows, columns = map(self._indices, self.index_parts, self.shape)
        if self.layout == "csc":
            columns = self._columns_of_csc()
        for entries in zip(
            rows, columns, self.archive.pieces("data", _ENTRIES_AT_ONCE), strict=True
        ):
            yield entries
            advance(len(entries[0]) * self.shape[0] // self.n_entries)


class NpzShard(MatrixShard):
    format = "NumPy archive"

    def __init__(
        self, path: str, label: str, options: FormatOptions, notices: Notices, workspace: Workspace
    ) -> None:
        Shard.__init__(self, label, path)
        self.workspace, self.arrays, self.fields = workspace, {}, {}
        self.archive, self.transpose = Archive(path, label), options.transpose
        names = list(self.archive.members)
        if {"shape", "data"} <= {*names} and {"format", "indptr"} & {*names}:
            self.sparse = sparse = _SparseParts(self.archive, self.transpose, workspace.memory)
            names, self.n_entries = [n for n in names if n not in sparse.names], sparse.n_entries
            field = describe_array(unique_name("A", names), sparse.shape, sparse.dtype)
            field = dataclasses.replace(field, storage=sparse.storage, is_sparse=True)
            self.fields[field.name], self.has_names = field, bool(names)
        self.fields |= {name: self._describe(name) for name in names}
        if not self.fields:
            raise damaged(label, "a NumPy archive", "it lists no array")

    def _is_transposed(self, name: str) -> bool:
        return self.transpose and self.archive.members[name].shape[1:] != (1,)

    def _describe(self, name: str) -> Field:
        member = self.archive.members[name]
        shape = (member.shape[::-1] if self._is_transposed(name) else member.shape) or (1,)
        subject, width = f"{self.label}: {name!r}", math.prod(shape[1:])
        check_shape(subject, shape[0], width, member.size, self.workspace.memory)
        field = describe_array(name, shape, member.dtype, "compressed" * member.is_compressed)
        if member.dtype.hasobject:
            return dataclasses.replace(field, problem=_PICKLED)
        if member.dtype.names or not member.dtype.itemsize:
            return dataclasses.replace(field, problem="is not a plain array. Save it as .npy.")
        return field

    def unpack(self, name: str) -> Any:
        if self.fields[name].is_sparse:
            matrix = self.sparse.by_rows(self.workspace)
            return dataclasses.replace(matrix, is_boolean=self.sparse.dtype.kind == "b")
        array = self.archive.on_disk(name, self.workspace)
        return array.transposed() if self._is_transposed(name) else array
