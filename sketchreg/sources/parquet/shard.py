"""Parquet files, read a few pages at a time."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from sketchreg.core.messages import count
from sketchreg.core.notices import Notices
from sketchreg.core.sizes import MIB, format_size
from sketchreg.errors import DataError
from sketchreg.sources.arrow import RAW, Converter, describe_schema, holds_vectors
from sketchreg.sources.base import (
    PARTITION_BYTES,
    Batch,
    Field,
    FormatOptions,
    Kind,
    Projection,
    Reader,
    Reading,
    Scan,
    Shard,
)
from sketchreg.sources.datasets import matrix_row_bytes
from sketchreg.sources.locations import is_url, open_for_arrow
from sketchreg.sources.parquet.memory import (
    densest_row_values,
    footer_bytes,
    open_column_bytes,
    plan_text,
)
from sketchreg.sources.parquet.spool import SPOOL_BYTES, spooled_batches
from sketchreg.storage.roles import ROLES_KEY

_BATCH_BYTES = 16 * MIB  # Arrow pays for each column of each batch, so its batches are large.
_REMOTE_STEP = MIB  # Bytes of a column in one request.


if TYPE_CHECKING:
    from sketchreg.sources.folders import Constant


@contextlib.contextmanager
def _reading(label: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        if isinstance(error, MemoryError):
            raise
        raise DataError(
            f"{label} is damaged or cut short, and cannot be read as Parquet "
            f"({str(error).strip()}). Copy or write it again."
        ) from error


def _open(path: str, coded: Sequence[str] = ()) -> pq.ParquetFile:
    file, step = open_for_arrow(path), _REMOTE_STEP if is_url(path) else 64 << 10
    return pq.ParquetFile(
        file,
        pre_buffer=False,  # Without this and the next, pyarrow holds whole row groups, or more.
        buffer_size=step,
        read_dictionary=coded or None,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit="us",  # Nanoseconds would wrap round after the year 2262.
    )


@functools.lru_cache(maxsize=4)
def _fields(serialized_schema: bytes) -> dict[str, Field]:
    """Cached so that the thousands of parts of one table share one description."""
    return describe_schema(pa.ipc.read_schema(pa.py_buffer(serialized_schema)))


@dataclass(kw_only=True)
class ParquetScan(Scan):
    shard: "ParquetShard"
    path: str
    projection: Projection
    group_starts: list[int]  # With the number of rows last.
    column_bytes: int  # What the costliest column holds while it is open.
    coded: list[str]  # The text that is read as codes.

    def open(self) -> Reader:
        return ParquetReader(self)


class ParquetReader(Reader):
    def __init__(self, scan: ParquetScan) -> None:
        self.scan = scan
        self.restore = contextlib.ExitStack()
        with _reading(scan.shard.label):
            self.file = _open(scan.path, scan.coded)
        self.constants = scan.shard.constant_columns()
        constants = (pa.field(name, value.type) for name, value in self.constants.items())
        schema = pa.schema([*self.file.schema_arrow, *constants])
        self.converter = Converter(scan.projection, schema, scan.shard)

    def batches(self, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        edges = itertools.pairwise(self.scan.group_starts)
        groups = [i for i, (low, high) in enumerate(edges) if start <= low < min(high, stop)]
        self._use_threads(reading.threads)

        def records(names: Sequence[str]) -> Iterator[pa.RecordBatch]:
            n_rows, constants = 0, self.constants
            stored = [name for name in names if name not in constants]
            with _reading(self.scan.shard.label):
                for batch in self.file.iter_batches(
                    reading.block_rows, groups, stored, use_threads=reading.threads > 1
                ):
                    for name in (name for name in constants if name.removesuffix(RAW) in names):
                        batch = batch.append_column(
                            name, pa.repeat(constants[name], batch.num_rows)
                        )
                    yield batch.slice(0, stop - start - n_rows)
                    n_rows += batch.num_rows
                    if n_rows >= stop - start:
                        return
                raise OSError(f"found {n_rows:,} rows where its footer lists {stop - start:,}")

        if reading.spool and not self.converter.widths:
            at_once = max(1, SPOOL_BYTES // self.scan.column_bytes)
            yield from spooled_batches(records, self.converter, start, stop, at_once, reading)
            return
        position = start
        for batch in records(self.scan.projection.fields):
            yield from self.converter.batches(batch, position)
            position += batch.num_rows

    def _use_threads(self, threads: int) -> None:
        if threads > 1 and threads != pa.cpu_count():
            self.restore.callback(pa.set_cpu_count, pa.cpu_count())
            pa.set_cpu_count(threads)

    def close(self) -> None:
        self.restore.close()
        self.file.close(force=True)
        del self.file
        pa.default_memory_pool().release_unused()


class ParquetShard(Shard):
    format = "Parquet"

    def __init__(self, path: str, label: str, options: FormatOptions, notices: Notices) -> None:
        super().__init__(label, path)
        with _reading(label), contextlib.closing(_open(path)) as file:
            schema, footer = file.schema_arrow, file.metadata
            self.fields = _fields(schema.serialize().to_pybytes())
            if footer.num_rows and any(holds_vectors(item.type) for item in schema):
                self.fields = describe_schema(
                    schema, lambda names: next(file.iter_batches(256, None, names))
                )
            self.constants: dict[str, Constant] = {}
            self.roles = (schema.metadata or {}).get(ROLES_KEY.encode())
            self.group_rows = [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]
            self.n_rows = sum(self.group_rows)
            self.storage = count(len(self.group_rows), "row group")
            if self.n_rows and footer.num_columns:
                self.storage += f", {footer.row_group(0).column(0).compression.lower()}"

    def add_constants(self, values: dict[str, "Constant"]) -> None:
        """They are offered, but are features only when asked for by name."""
        self.constants = {name: each for name, each in values.items() if name not in self.fields}
        if self.constants:
            self.fields = self.fields | {name: each.field for name, each in self.constants.items()}

    def constant_columns(self) -> dict[str, pa.Scalar]:
        texts = {k + RAW: each.text for k, each in self.constants.items() if each.text is not None}
        return {name: each.value for name, each in self.constants.items()} | texts

    def _wanted_groups(self, footer: pq.FileMetaData, projection: Projection) -> list[bool]:
        """From the folders' values and each row group's statistics."""
        if projection.could_match is None:
            return [True] * footer.num_row_groups
        leaves = {footer.schema.column(j).path: j for j in range(footer.num_columns)}

        def bounds(group: int, name: str) -> tuple[Any, Any] | None:
            kind = self.fields[name].kind
            if name in self.constants:
                span = (self.constants[name].bound,) * 2
            elif name in leaves and kind in (Kind.NUMBER, Kind.TEXT):  # Times are in other units.
                if self.fields[name].type.startswith(("half", "decimal")):
                    return None
                found = footer.row_group(group).column(leaves[name]).statistics
                span = (found.min, found.max) if found and found.has_min_max else (None, None)
            else:
                return None
            if kind is Kind.TEXT:
                # Text is compared in normal form, which only ASCII is sure to be in already.
                return span if all(isinstance(v, str) and v.isascii() for v in span) else None
            is_sure = all(isinstance(v, int | float) and v == v for v in span)
            return span if is_sure else None

        return [
            projection.could_match(functools.partial(bounds, i))
            for i in range(footer.num_row_groups)
        ]

    def scan(self, projection: Projection) -> Scan:
        self.check_fields(projection)
        assert self.path is not None
        starts = [0, *itertools.accumulate(self.group_rows)]
        with _reading(self.label), contextlib.closing(_open(self.path)) as file:
            columns = open_column_bytes(self.path, file.metadata, projection.fields)
            columns = [size + 2 * _REMOTE_STEP * is_url(self.path) for size in columns]
            fixed = footer_bytes(file.metadata)
            wanted = self._wanted_groups(file.metadata, projection)
            stored = densest_row_values(
                file.metadata, {column.field for column in projection.sparse}
            )
            labels = {
                c.field for c in projection.raw if self.fields[c.field].kind is not Kind.NUMBER
            }
            text = plan_text(self.path, file.metadata, labels)
        row_bytes = matrix_row_bytes(projection, self.fields) + int(24 * stored)
        has_vectors = any(column.position is not None for column in projection.numeric)
        costliest = max(columns, default=1)
        return ParquetScan(
            n_rows=starts[-1],
            partitions=_partitions(starts, wanted, row_bytes),
            skipped=frozenset(
                low for low, n, w in zip(starts, self.group_rows, wanted) if n and not w
            ),
            speed=2.5e9,
            buffer_bytes=fixed + text.buffer_bytes + sum(columns),
            spooled_bytes=None
            if has_vectors
            else fixed
            + text.buffer_bytes
            + max(SPOOL_BYTES, costliest)
            + len(projection.raw) * costliest,
            # Lists are decoded with their levels.
            row_bytes=row_bytes * (1 + has_vectors) + text.row_bytes,
            why_buffers=(
                f"{self.label} needs {format_size(fixed)} for its footer and "
                f"{format_size(costliest)} for the pages of one column"
            ),
            batch_rows=1
            if has_vectors
            else max(4096, _BATCH_BYTES // max(row_bytes + text.row_bytes, 1)),
            shard=self,
            path=self.path,
            projection=projection,
            group_starts=starts,
            column_bytes=costliest,
            coded=text.coded,
        )


def _partitions(
    group_starts: list[int], wanted: list[bool], row_bytes: int
) -> list[tuple[int, int]]:
    """Whole row groups, with small neighbours joined unless only one of them is wanted."""
    partitions, start = [], 0
    for stop, this, following in zip(group_starts[1:], wanted, [*wanted[1:], None]):
        if stop > start and (this != following or (stop - start) * row_bytes >= PARTITION_BYTES):
            partitions.append((start, stop))
            start = stop
    return partitions
