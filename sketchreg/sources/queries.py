"""Lazy frames, relations, datasets and Arrow streams: a schema, and a way to get the rows."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from sketchreg.core.sizes import MIB
from sketchreg.sources.arrow import holds_vectors, plain_type
from sketchreg.sources.base import Projection, Scan
from sketchreg.sources.ipc import checked_batches
from sketchreg.sources.lazy import PIECE_BYTES, LazyShard, short_pieces
from sketchreg.sources.once import Records, size_of
from sketchreg.sources.versions import require

_VALUE_BYTES, _TEXT_BYTES = 8, 64  # Text has no size in a schema.
_GROUP_ROWS = 1 << 17  # A usual row group, and the numbers that fill a Parquet page.
_MOST_GUESSED_BYTES = 256 * MIB  # More would refuse wide queries that have few rows.
_SLACK_BYTES = 64 * MIB  # What a scanner may hold beyond the plan without a warning.


@dataclass(frozen=True)
class Query:
    schema: pa.Schema
    # Given some columns' names and a number of rows, batches of about that length.
    run: Callable[[list[str], int], Iterable[pa.RecordBatch]]
    library_bytes: int = 0  # As measured, with its threads started.
    ahead_rows: int = 0  # What the library holds of each column while it reads.
    most_ahead_bytes: int = _MOST_GUESSED_BYTES
    can_select: bool = True  # Otherwise `run` gives all the columns, in batches of any length.
    is_unbounded: bool = False  # Whether it reads as far ahead as its maker let it.


def _polars_query(frame: Any) -> Query:
    require("polars", "The data are a lazy frame")
    import polars as pl

    schema = pl.DataFrame(schema=frame.collect_schema()).to_arrow().schema

    def run(names: list[str], n_rows: int) -> Iterator[pa.RecordBatch]:
        chosen = frame.select(pl.nth(*map(schema.names.index, names)))  # A name may be a pattern.
        for part in chosen.collect_batches(chunk_size=n_rows, engine="streaming"):
            yield from part.to_arrow().to_batches()

    return Query(schema, run, 150 * MIB, 12 * _GROUP_ROWS)


def _duckdb_query(relation: Any) -> Query:
    require("duckdb", "The data are a relation")
    schema = relation.limit(0).to_arrow_reader().schema

    def run(names: list[str], n_rows: int) -> Iterator[pa.RecordBatch]:
        places = ", ".join(f"#{schema.names.index(name) + 1}" for name in names)
        with relation.select(places).to_arrow_reader(n_rows) as reader:
            for batch in reader:
                yield batch.rename_columns(names)

    return Query(schema, run, 60 * MIB, 6 * _GROUP_ROWS)


def _parquet_batches(dataset: Any, names: list[str], n_rows: int) -> Iterator[pa.RecordBatch]:
    """A page at a time. Arrow's scanner would hold several whole row groups."""
    import pyarrow.dataset as ds
    import pyarrow.parquet as pq

    types = {name: dataset.schema.field(name).type for name in names}
    for fragment in dataset.get_fragments():
        constants = ds.get_partition_keys(fragment.partition_expression)
        stored = [n for n in names if n in fragment.physical_schema.names and n not in constants]
        groups = [group.id for group in fragment.row_groups]
        unit = fragment.format.read_options.coerce_int96_timestamp_unit
        options = {"pre_buffer": False, "buffer_size": 64 << 10, "page_checksum_verification": True}
        with fragment.open() as source:
            file = pq.ParquetFile(source, coerce_int96_timestamp_unit=unit, **options)
            for batch in file.iter_batches(n_rows, groups, stored, False) if groups else ():
                columns = [
                    batch.column(name).cast(type_)
                    if name in stored
                    else pa.repeat(pa.scalar(constants.get(name), plain_type(type_)), len(batch))
                    for name, type_ in types.items()
                ]
                yield pa.RecordBatch.from_arrays(columns, names)


def _scanned(dataset: Any, options: Any, names: list[str], n_rows: int) -> Iterator[pa.RecordBatch]:
    return dataset.to_batches(
        names,
        batch_size=n_rows,
        batch_readahead=0,
        fragment_readahead=0,
        fragment_scan_options=options,
        use_threads=False,
    )


def _dataset_query(dataset: Any) -> Query:
    import pyarrow.dataset as ds

    query = partial(Query, dataset.schema, library_bytes=40 * MIB)  # It imports pandas.
    if not isinstance(getattr(dataset, "format", None), ds.ParquetFileFormat):
        return query(partial(_scanned, dataset, None), ahead_rows=8 * _GROUP_ROWS)
    first = (dataset.format.make_fragment(path, dataset.filesystem) for path in dataset.files[:1])
    longest = max((group.num_rows for part in first for group in part.row_groups), default=0)
    try:
        dataset.get_fragments()
    except ValueError:  # It has a filter, which only the scanner knows.
        options = ds.ParquetFragmentScanOptions(use_buffered_stream=True, pre_buffer=False)
        run, ahead = partial(_scanned, dataset, options), 5 * longest
    else:  # A page as stored and unpacked, and a dictionary.
        run, ahead = partial(_parquet_batches, dataset), 3 * min(longest, _GROUP_ROWS)
    return query(run, ahead_rows=ahead, most_ahead_bytes=sys.maxsize)


def stream_query(stream: Any) -> Query:
    reader = pa.RecordBatchReader.from_stream(stream)
    return Query(reader.schema, lambda names, n_rows: reader, can_select=False)


def _scanner_query(scanner: Any) -> Query:
    return replace(stream_query(scanner.to_reader()), is_unbounded=True)


QUERIES = {
    "LazyFrame": _polars_query,
    "DuckDBPyRelation": _duckdb_query,
    "Dataset": _dataset_query,
    "Scanner": _scanner_query,
}


class QueryShard(LazyShard):
    def __init__(self, query: Query) -> None:
        self.query, self.library_bytes = query, query.library_bytes
        self._first: list[pa.RecordBatch] = []
        self._rest: Records | None = None
        self._arrow_bytes = pa.total_allocated_bytes()
        # Only rows show a vector's size, and a query may not give the same rows twice.
        if not query.can_select or any(map(holds_vectors, query.schema.types)):
            self._rest = checked_batches(query.run(query.schema.names, 1024), query.schema)
            self._first.append(next(self._rest))
        super().__init__(query.schema, self._first[0] if self._first else None)

    def _row_bytes(self, projection: Projection) -> int:
        names = self.own_fields(projection) if self._rest is None else self.schema.names
        fields = (self.fields[name] for name in names)
        return sum(
            _TEXT_BYTES if f.is_sparse or "string" in f.type else _VALUE_BYTES * (f.width or 1)
            for f in fields
        )

    def scan(self, projection: Projection) -> Scan:
        self.check_fields(projection)
        query = self.query
        ahead = min(query.ahead_rows * self._row_bytes(projection), query.most_ahead_bytes)
        batch_bytes = size_of(self._first[0]) if self._first else PIECE_BYTES
        self.buffer_bytes = PIECE_BYTES + 4 * batch_bytes + ahead
        return super().scan(projection)

    def batches(self, projection: Projection) -> Records:
        names, rest = self.own_fields(projection), self._rest
        if rest is None:
            n_rows = max(1, PIECE_BYTES // self._row_bytes(projection))
            rest = checked_batches(self.query.run(names, n_rows), self.schema)
        first, self._first = self._first, []
        for batch in itertools.chain(first, rest):
            yield from short_pieces(batch.select(names))
            ahead = pa.total_allocated_bytes() - self._arrow_bytes
            if self.query.is_unbounded and ahead > self.buffer_bytes + _SLACK_BYTES:
                self.notices.warn(
                    "read-ahead",
                    "the scanner holds far more rows than `memory` has allowed for. Pass its "
                    "dataset instead, with `features` and `where`.",
                )
