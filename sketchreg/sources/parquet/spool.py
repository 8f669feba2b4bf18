"""Reading a row group whose columns cannot all be open at once, by way of a temporary file."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from sketchreg.core.sizes import MIB
from sketchreg.sources.arrow import Converter, in_pieces
from sketchreg.sources.base import Batch, Reading
from sketchreg.storage.temporary import temporary_space

SPOOL_BYTES = 24 * MIB  # For the columns that are open together.

Records = Callable[[Sequence[str]], Iterator[pa.RecordBatch]]


def spooled_batches(
    records: Records, converter: Converter, start: int, stop: int, at_once: int, reading: Reading
) -> Iterator[Batch]:
    """Decode `at_once` columns at a time to disk, laid out so that each batch is one read."""
    names = [name for group in converter.names for name in group]
    width, step, n_rows = len(names), reading.block_rows, stop - start
    folder = reading.temp_dir
    with temporary_space(folder), tempfile.TemporaryFile(dir=folder, prefix="sketchreg-") as file:
        for first in range(0, width, at_once):
            some = names[first : first + at_once]
            uniform = converter.is_uniform(some)
            for i, batch in enumerate(_rebatched(step, records(list(dict.fromkeys(some))))):
                matrix = converter.matrix(batch, some, uniform, "spool")
                file.seek(8 * (i * step * width + first * len(matrix)))
                file.write(np.ascontiguousarray(matrix.T, dtype=np.float64).data)
        file.seek(0, os.SEEK_SET)
        raw_names = list(dict.fromkeys(column.field for column in converter.projection.raw))
        raw = _rebatched(step, records(raw_names))
        edges = np.cumsum([len(group) for group in converter.names])[:-1]
        for low in range(0, n_rows, step):
            rows = min(step, n_rows - low)
            matrix = converter.scratch.matrix("spool", rows, width, "F")
            file.readinto(matrix.T.data)
            first = 0
            for piece in in_pieces(next(raw)) if raw_names else [None]:
                last = rows if piece is None else first + piece.num_rows
                kept = [] if piece is None else converter.raw(piece)
                matrices = np.split(matrix[first:last], edges, axis=1)
                yield Batch(start + low + first, start + low + last, matrices, kept)
                first = last


def _rebatched(n_rows: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The same rows in batches of `n_rows`, which pyarrow treats only as a maximum."""
    pending: list[pa.RecordBatch] = []
    held = 0
    for batch in batches:
        while batch.num_rows:
            piece = batch.slice(0, n_rows - held)
            batch = batch.slice(piece.num_rows)
            pending.append(piece)
            held += piece.num_rows
            if held == n_rows:
                yield _joined(pending)
                pending, held = [], 0
    if pending:
        yield _joined(pending)


def _joined(pieces: list[pa.RecordBatch]) -> pa.RecordBatch:
    return pieces[0] if len(pieces) == 1 else pa.concat_batches(pieces)
