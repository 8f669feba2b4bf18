"""Where per-row results go: to a file or stream, to the caller, or into a list of the top rows."""

import collections
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from sketchreg.api.run import Run
from sketchreg.engine.engine import Engine
from sketchreg.errors import DataError, OptionError
from sketchreg.output.collect import TopRows, as_numpy, concatenate, conform
from sketchreg.output.rows import ROW_EXTENSIONS, WRITER_BYTES, Columns, row_writer
from sketchreg.sources.datasets import raw_type
from sketchreg.storage.atomic import extension
from sketchreg.text import count, format_size


class RowOutput:
    def __init__(
        self, output: str | IO[bytes] | None, top: int | None, keeps: bool, holds_all: bool = True
    ) -> None:
        self.output, self.top = output, top
        self.holds_all = holds_all and output is None and not top
        ending = extension(output, ROW_EXTENSIONS) if isinstance(output, str) else ".csv"
        if ending == ".npy" and (keeps or top):
            raise OptionError(
                "A .npy file holds the values alone, so --keep, --top and --head would lose "
                "their rows. Write .parquet, .h5 or .csv instead."
            )
        self.uses_arrow = output is not None and ending in (".csv", ".parquet")

    def reserve(self, run: Run[Engine], n_values: int) -> None:
        """Set memory aside, before the solver makes its own plan."""
        n_rows, line = run.data.n_total, 8 + 8 * n_values + run.data.kept_bytes
        needed = WRITER_BYTES if self.output is not None else 0
        if self.top:
            needed += 6 * line * min(self.top, n_rows or self.top)
        elif self.holds_all:
            needed = 2 * line * n_rows
            if needed > run.data.room() > 0:
                raise DataError(
                    f"Results for {count(n_rows, 'row')} take {format_size(needed)}, more than "
                    "`memory` leaves. Pass `output` to write them to a file, or raise `memory`."
                )
        run.data.set_aside(needed)

    def deliver(
        self,
        run: Run[Engine],
        lines: Iterable[Columns],
        values: list[str],
        rank_by: str | None = None,
    ) -> dict[str, np.ndarray]:
        """Consume the pass. Gives the lines that are held: all, the top ones, or none."""
        types = _kept_types(run)
        lines = (conform(columns, types) for columns in lines)
        held: Columns = {}
        if self.top:
            best = TopRows(self.top, rank_by)
            for columns in lines:
                best.add(columns)
            held = best.value()
            lines = [held]
        if self.output is not None:
            with row_writer(self.output, values) as write:
                for columns in lines:
                    write(columns)
        elif self.holds_all:
            held = concatenate(list(lines))
        else:
            collections.deque(lines, 0)
        return as_numpy(held)


def _kept_types(run: Run[Engine]) -> dict[str, Any]:
    """For each kept column, a type that holds every file's values."""
    types = {}
    for column in run.selection.keep:
        if column.field:
            import pyarrow as pa

            shards = (shard for shard in run.data.shards if shard.n_rows != 0)
            found = dict.fromkeys(raw_type(shard.fields[column.field]) for shard in shards)
            schemas = [pa.schema({"kept": each}) for each in found]
            try:
                united = pa.unify_schemas(schemas, promote_options="permissive")
            except pa.ArrowException:
                united = pa.schema({"kept": pa.string()})
            types[column.name] = united.types[0]
    return types
