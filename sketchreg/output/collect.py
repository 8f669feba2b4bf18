"""Per-row results: laid out over every input row, and gathered or ranked in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchreg.core.block import Block
from sketchreg.errors import DataError
from sketchreg.output.rows import Columns, to_arrow, to_numpy


def spread(block: Block, row_name: str, values: dict[str, np.ndarray]) -> Columns:
    """A line for each input row of the block: its number, `values` or NaN, and kept columns."""
    n_rows = block.stop - block.start
    columns: Columns = {row_name: np.arange(block.start, block.stop) + block.offset}
    for name, some in values.items():
        columns[name] = some
        if len(block) < n_rows:
            columns[name] = np.full(n_rows, np.nan)
            columns[name][block.rows - block.start] = some
    for name, kept in block.kept.items():
        if isinstance(kept, str):
            import pyarrow as pa

            kept = pa.repeat(kept.encode(errors="replace").decode(), n_rows)
        columns[name] = kept
    return columns


def concatenate(pieces: Sequence[Columns]) -> Columns:
    def joined(arrays: list[Any]) -> Any:
        if isinstance(arrays[0], np.ndarray):
            return np.concatenate(arrays)
        import pyarrow as pa

        return pa.concat_arrays(arrays)

    return {name: joined([piece[name] for piece in pieces]) for name in pieces[0]}


def take(columns: Columns, rows: np.ndarray) -> Columns:
    return {
        name: values[rows] if isinstance(values, np.ndarray) else values.take(to_arrow(rows))
        for name, values in columns.items()
    }


def longest_bytes(values: Any) -> int:
    """The size of the longest value if they are text, and otherwise the mean size."""
    if not isinstance(values, np.ndarray) and str(values.type).endswith(("string", "binary")):
        import pyarrow.compute as pc

        return 8 + (pc.max(pc.binary_length(values)).as_py() or 0)
    return int(values.nbytes // max(len(values), 1))


def as_numpy(columns: Columns) -> dict[str, np.ndarray]:
    return {name: to_numpy(values) for name, values in columns.items()}


def conform(columns: Columns, types: dict[str, Any]) -> Columns:
    """Give kept columns one type each, though the files differ, as int32 and int64 may."""
    for name, wanted in types.items():
        if columns[name].type != wanted:
            import pyarrow as pa

            try:
                columns[name] = columns[name].cast(wanted)
            except pa.ArrowException as error:
                raise DataError(
                    f"--keep {name!r} is {columns[name].type} in one file and {wanted} in "
                    "another. Store it with one type, or leave it out."
                ) from error
    return columns


class TopRows:
    """The `size` lines with the largest values of one column. Ties go to the earlier row.

    With no `key`, they are the first lines.
    """

    def __init__(self, size: int, key: str | None) -> None:
        self.size, self.key = size, key
        self.pieces: list[Columns] = []
        self.held = 0
        self.threshold = -np.inf

    def _keys(self, columns: Columns) -> np.ndarray:
        n_rows = len(next(iter(columns.values())))
        return np.abs(columns[self.key]) if self.key else np.zeros(n_rows)

    def add(self, columns: Columns) -> None:
        chosen = np.flatnonzero(self._keys(columns) > self.threshold)
        if len(chosen) or not self.pieces:
            self.pieces.append(take(columns, chosen))
            self.held += len(chosen)
        if self.held >= 2 * self.size:
            self.value()

    def value(self) -> Columns:
        """Largest first."""
        columns = concatenate(self.pieces)
        keys = self._keys(columns)
        order = np.argsort(-keys, kind="stable")[: self.size]
        if len(order) == self.size:
            self.threshold = keys[order[-1]]
        self.pieces, self.held = [take(columns, order)], len(order)
        return self.pieces[0]
