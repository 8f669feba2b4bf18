"""Batches from named arrays that can be sliced by rows, as in HDF5 or in memory."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sketchreg.block import Scratch
from sketchreg.sources.base import Batch, Column, Field, Kind, Reader, Reading, Request
from sketchreg.text import from_bytes

RowSlicer = Callable[[int, int], Any]


def describe_array(
    name: str, shape: tuple[int, ...], dtype: np.dtype, storage: str = "", is_text: bool = False
) -> Field:
    is_text = is_text or dtype.kind in "SUT"
    kind = Kind.NUMBER if dtype.kind in "biuf" else Kind.TEXT if is_text else Kind.OTHER
    type_name = "text" if is_text else "compound" if dtype.names else dtype.name
    shape = (shape[0], math.prod(shape[1:])) if len(shape) > 2 else shape or (1,)
    return Field(name, kind, type_name, shape, storage, stored_type=dtype)


def matrix_row_bytes(request: Request, fields: dict[str, Field]) -> int:
    """A row of a dense matrix is read whole, however few of its columns are used."""
    return 8 * sum(fields[name].width or 1 for name in request.fields if not fields[name].is_sparse)


def unmasked(values: Any) -> Any:
    """With NaN for what is masked. Asking for `np.ma` would import it."""
    return values.astype(np.float64).filled(np.nan) if hasattr(values, "filled") else values


class Gatherer:
    """Makes a request's matrices from its fields, each a 2-D array or a CSR matrix."""

    def __init__(self, request: Request) -> None:
        self.runs = [_runs(group) for group in request.groups]
        self.sparse_runs = _runs(request.sparse)
        self.scratch = Scratch()

    def batch(self, tables: dict[str, Any], start: int, stop: int, raw: list[Any]) -> Batch:
        matrices = [
            self._gather(f"group {i}", [tables[name][:, run] for name, run in runs], stop - start)
            for i, runs in enumerate(self.runs)
        ]
        return Batch(start, stop, matrices, raw, self._sparse(tables) if self.sparse_runs else None)

    def _sparse(self, tables: dict[str, Any]) -> Any:
        from scipy.sparse import csr_array, hstack

        pieces = [
            tables[name] if run == slice(0, tables[name].shape[1]) else tables[name][:, run]
            for name, run in self.sparse_runs
        ]
        pieces = [csr_array(piece, dtype=np.float64) for piece in pieces]
        return pieces[0] if len(pieces) == 1 else hstack(pieces, "csr")

    def _gather(self, buffer: str, pieces: list[Any], rows: int) -> np.ndarray:
        """The pieces side by side. A lone piece of native floats is not copied."""
        pieces = [
            piece.toarray() if hasattr(piece, "toarray") else unmasked(piece) for piece in pieces
        ]
        if len(pieces) == 1 and pieces[0].dtype in (np.float64, np.float32):
            return pieces[0]
        by_rows = any(p.shape[1] > 1 and p.strides[0] > p.strides[1] for p in pieces)
        width = sum(piece.shape[1] for piece in pieces)
        matrix = self.scratch.matrix(buffer, rows, width, "C" if by_rows else "F")
        if pieces:
            with np.errstate(over="ignore"):  # An infinity is reported with its row later.
                np.concatenate(pieces, axis=1, out=matrix, casting="unsafe")
        return matrix


class DatasetReader(Reader):
    def __init__(
        self, request: Request, slicers: dict[str, RowSlicer], row_starts: Sequence[Any] = ()
    ) -> None:
        """`row_starts` are the `indptr` of the sparse fields."""
        self.request, self.slicers, self.gatherer = request, slicers, Gatherer(request)
        self.row_starts = [(each, int(each[-1]) / max(len(each) - 1, 1)) for each in row_starts]

    def _spans(self, low: int, stop: int, n_rows: int) -> Iterator[tuple[int, int]]:
        """Memory is planned for rows of the mean density, so fuller ones go fewer at a time."""
        while low < stop:
            high = min(low + n_rows, stop)
            for starts, mean in self.row_starts:
                counts = starts[low + 1 : high + 1] - starts[low]
                high = low + max(1, int(np.sum(counts <= max(2 * n_rows * mean, 1 << 16))))
            yield low, high
            low = high

    def batches(self, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        for low, high in self._spans(start, stop, reading.block_rows):
            values = {name: read(low, high) for name, read in self.slicers.items()}
            tables = {k: v if v.ndim == 2 else v.reshape(high - low, -1) for k, v in values.items()}
            raw = [_as_arrow(_one(tables[c.field], c.position or 0)) for c in self.request.raw]
            yield self.gatherer.batch(tables, low, high, raw)


def _one(table: Any, j: int) -> np.ndarray:
    return table[:, [j]].toarray()[:, 0] if hasattr(table, "toarray") else table[:, j]


def _runs(columns: Sequence[Column]) -> list[tuple[str, slice]]:
    """The columns as slices of their fields, with neighbours joined."""
    runs = []
    places = [(column.field, column.position or 0) for column in columns]
    for _, run in itertools.groupby(enumerate(places), lambda at: (at[1][0], at[1][1] - at[0])):
        members = [place for _, place in run]
        runs.append((members[0][0], slice(members[0][1], members[-1][1] + 1)))
    return runs


def raw_type(field: Field) -> Any:
    """The Arrow type in which a field is read raw."""
    from sketchreg.sources.arrow import plain_type

    stored = field.stored_type
    if isinstance(stored, np.dtype):
        return _as_arrow(np.empty(0, stored)).type
    return plain_type(stored)


def _as_arrow(values: np.ndarray) -> Any:
    import pyarrow as pa

    if values.dtype.kind not in "biuf":
        texts = (from_bytes(v) if isinstance(v, bytes) else v for v in values)
        return pa.array([None if text in (None, "") else str(text) for text in texts], pa.string())
    dtype = (
        np.float64
        if values.dtype.kind == "f" and values.itemsize != 4
        else values.dtype.newbyteorder("=")
    )
    return pa.array(np.asarray(values).astype(dtype), mask=getattr(values, "mask", None))
