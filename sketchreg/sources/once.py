"""Sources that are read from start to end, and the temporary copy that lets passes repeat."""

import contextlib
import dataclasses
import itertools
import os
import sys
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import IO

import pyarrow as pa

from sketchreg.core.notices import Notices
from sketchreg.core.sizes import MIB
from sketchreg.sources.arrow import Converter
from sketchreg.sources.base import PARTITION_BYTES, Batch, Projection, Reader, Reading, Scan, Shard
from sketchreg.sources.sequential import SequentialShard
from sketchreg.sources.workspace import Workspace, unreadable

Records = Generator[pa.RecordBatch, None, None]


def size_of(rows: pa.RecordBatch | pa.Table) -> int:
    """In bytes. Before release 24, pyarrow cannot measure views, in which Polars holds text."""
    n_bytes = 0
    for column in rows.columns:
        try:
            n_bytes += column.nbytes
        except pa.ArrowTypeError:
            n_bytes += column.get_total_buffer_size()
    return n_bytes


class StreamShard(SequentialShard):
    """A table whose rows are not counted until it has been read."""

    buffer_bytes: int
    notices: Notices

    @abstractmethod
    def records(self, projection: Projection, threads: int) -> Records:
        """Every row, in batches of one schema that a `Converter` takes."""

    def scan(self, projection: Projection) -> Scan:
        self.check_fields(projection)
        return StreamScan(projection, 0, [(0, sys.maxsize)], 0.3e9, self.buffer_bytes, shard=self)


@dataclass(kw_only=True)
class StreamScan(Scan):
    shard: StreamShard
    is_once = True

    def open(self) -> Reader:
        return _StreamReader(self)

    def count_rows(self) -> int:
        with contextlib.closing(self.shard.records(self.projection, 1)) as batches:
            return sum(batch.num_rows for batch in batches)

    def counted(self, n_rows: int) -> Scan:
        """A scan that parses the file again for every pass."""
        scan = dataclasses.replace(self, n_rows=n_rows, partitions=[(0, n_rows)] if n_rows else [])
        scan.is_once = False
        return scan

    def spooled(self, file: IO[bytes], threads: int, advance: Callable[[int], None]) -> Scan:
        """Append the rows to `file`, each batch after its length."""
        n_rows, largest, schema = 0, 0, None
        offsets, last = {0: file.seek(0, os.SEEK_END)}, 0
        with contextlib.closing(self.shard.records(self.projection, threads)) as batches:
            for whole in batches:
                step = max(1, 4 * MIB * whole.num_rows // max(size_of(whole), 1))
                for start in range(0, whole.num_rows, step):
                    message, schema = whole.slice(start, step).serialize(), whole.schema
                    if file.tell() - offsets[last] >= PARTITION_BYTES:
                        last, offsets[n_rows] = n_rows, file.tell()
                    file.write(message.size.to_bytes(8, "little"))
                    file.write(message)
                    n_rows += min(step, whole.num_rows - start)
                    largest = max(largest, message.size)
                advance(whole.num_rows)
        file.flush()
        return SpooledScan(
            self.projection,
            n_rows,
            [(low, high) for low, high in itertools.pairwise([*offsets, n_rows]) if high > low],
            speed=8e9,
            buffer_bytes=3 * largest,
            descriptor=file.fileno(),
            offsets=offsets,
            schema=schema,
            shard=self.shard,
        )


def sliced(
    batches: Records, shard: Shard, scan: Scan, start: int, stop: int, step: int
) -> Iterator[Batch]:
    converter = None
    for records in batches:
        converter = converter or Converter(scan.projection, records.schema, shard)
        records = records.slice(0, stop - start)
        for low in range(0, records.num_rows, step):
            yield from converter.batches(records.slice(low, step), start + low)
        start += records.num_rows
        if start >= stop:
            return


class _StreamReader(Reader):
    def __init__(self, scan: StreamScan) -> None:
        self.scan = scan
        self.records: Records | None = None
        self.first: list[pa.RecordBatch] = []

    def batches(self, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        """The first batch is kept, so that a preview does not consume it."""
        if self.records is None:
            self.records = self.scan.shard.records(self.scan.projection, reading.threads)
            self.first = list(itertools.islice(self.records, 1))

        def batches() -> Records:
            yield from self.first
            if stop == (self.scan.n_rows or sys.maxsize) and self.records is not None:
                self.first = []
                yield from self.records

        return sliced(batches(), self.scan.shard, self.scan, start, stop, reading.block_rows)

    def close(self) -> None:
        if self.records is not None:
            self.records.close()


@dataclass(kw_only=True)
class SpooledScan(Scan, Reader):
    descriptor: int
    offsets: dict[int, int]  # Where in the file each partition's first row is.
    schema: pa.Schema
    shard: Shard

    def open(self) -> Reader:
        return self

    def batches(self, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        def records(offset: int) -> Records:
            while True:
                size = int.from_bytes(os.pread(self.descriptor, 8, offset), "little")
                message = pa.py_buffer(os.pread(self.descriptor, size, offset + 8))
                yield pa.ipc.read_record_batch(message, self.schema)
                offset += 8 + size

        found = records(self.offsets[start])
        return sliced(found, self.shard, self, start, stop, reading.block_rows)


@dataclass(kw_only=True)
class _NamedScan(SpooledScan):
    path: str

    def open(self) -> Reader:
        try:
            return dataclasses.replace(self, descriptor=os.open(self.path, os.O_RDONLY))
        except OSError as error:
            raise unreadable(self.shard.label, self.path, error) from error

    def close(self) -> None:
        os.close(self.descriptor)


def named_copy(scan: Scan, label: str, workspace: Workspace) -> Scan:
    """A stream's rows, in a file that other processes can open too."""
    path = workspace.new_file()
    with workspace.copying(label) as advance, open(path, "wb") as file:
        copy = scan.spooled(file, workspace.parsers, advance)
    # No plan was made for parsing, so the passes leave room for it.
    copy.buffer_bytes = max(copy.buffer_bytes, scan.buffer_bytes)
    return _NamedScan(**vars(copy), path=path)
