"""A .dta file. Its rows have one length, so threads share them out, unless a strL is used."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sketchreg.core.notices import Notices
from sketchreg.core.sizes import MIB
from sketchreg.sources.base import (
    Batch,
    FormatOptions,
    Projection,
    Reader,
    Reading,
    Scan,
    Shard,
    even_partitions,
)
from sketchreg.sources.once import Records, StreamShard, sliced
from sketchreg.sources.stata.variables import describe_variables
from sketchreg.sources.versions import require

if TYPE_CHECKING:
    from sketchreg.sources.stata.chunks import Chunking, ChunkReader

_SPEED = 0.3e9  # As measured, with a few numbers used of each row.


class StataShard(StreamShard):
    format = "Stata"
    library_bytes = 40 * MIB  # Importing pandas took 33 MiB.
    n_rows: int

    def __init__(self, path: str, label: str, options: FormatOptions, notices: Notices) -> None:
        require("pandas", f"{label} is a Stata file")
        from sketchreg.sources.stata.file import DtaFile

        Shard.__init__(self, label, path)
        self.notices, self.temp_dir = notices, options.temp_dir
        with contextlib.closing(DtaFile(path, label)) as dta:
            self.variables, self.n_rows, self.row_bytes = dta.variables, dta.n_rows, dta.row_bytes
            self.storage = f"format {dta.version}"
        self.fields = describe_variables(self.variables)

    def _chunking(self, projection: Projection) -> "Chunking":
        from sketchreg.sources.stata.chunks import Chunking

        return Chunking.of(self.variables, projection.fields)

    def open_chunks(self, projection: Projection) -> "ChunkReader":
        require("pandas", f"{self.label} is a Stata file")  # A cluster's worker may lack it.
        from sketchreg.sources.stata.chunks import ChunkReader

        assert self.path is not None
        return ChunkReader(self.path, self.label, self._chunking(projection), self.temp_dir)

    def scan(self, projection: Projection) -> Scan:
        self.check_fields(projection)
        chunking = self._chunking(projection)
        if chunking.strls:  # As a stream, so that the texts are indexed once and not by each task.
            self.buffer_bytes = chunking.buffer_bytes
            return super().scan(projection)
        partitions = even_partitions(self.n_rows, max(self.row_bytes, 1), multiple=256)
        return StataScan(
            projection, self.n_rows, partitions, _SPEED, chunking.buffer_bytes, shard=self
        )

    def records(self, projection: Projection, threads: int) -> Records:
        with contextlib.closing(self.open_chunks(projection)) as chunks:
            yield from chunks.records(0, self.n_rows)


@dataclass(kw_only=True)
class StataScan(Scan):
    shard: StataShard

    def open(self) -> Reader:
        return _StataReader(self)


class _StataReader(Reader):
    def __init__(self, scan: StataScan) -> None:
        self.scan, self.chunks = scan, scan.shard.open_chunks(scan.projection)

    def batches(self, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        records = self.chunks.records(start, stop)
        return sliced(records, self.scan.shard, self.scan, start, stop, reading.block_rows)

    def close(self) -> None:
        self.chunks.close()
