"""Tables that the library is handed, whose batches are made as they are asked for."""

import contextlib
import hashlib
from abc import abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError, SketchregError
from sketchreg.sources.arrow import describe_schema
from sketchreg.sources.base import Projection, Shard
from sketchreg.sources.ipc import decoded_pieces
from sketchreg.sources.once import Records, StreamShard, size_of
from sketchreg.storage.roles import ROLES_KEY

PIECE_BYTES = 4 * MIB  # A longer batch is cut, so that our copies of it stay small.


@contextlib.contextmanager
def reading(what: str = "the data as a table") -> Iterator[None]:
    """The batches come from the caller's own code, which may raise anything."""
    try:
        yield
    except (SketchregError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"Cannot read {what}: {type(error).__name__}: {error}") from error


def short_pieces(batch: pa.RecordBatch) -> Records:
    step = max(1, PIECE_BYTES * batch.num_rows // max(size_of(batch), 1))
    for start in range(0, batch.num_rows, step):
        yield batch.slice(start, step)


class LazyShard(StreamShard):
    """It is read once. A query that ran again might give other rows, or another order."""

    format = "table"

    def __init__(self, schema: pa.Schema, first: pa.RecordBatch | None) -> None:
        """`first` has some rows, which show the size of any vectors."""
        Shard.__init__(self, "the table")
        self.schema = schema
        self.fields = describe_schema(schema, None if first is None else first.select)
        self.roles = (schema.metadata or {}).get(ROLES_KEY.encode())
        self._beside: dict[str, pa.Array] = {}

    def add_columns(self, columns: Mapping[str, np.ndarray]) -> None:
        """Each has a value for every row."""
        self._beside = {name: pa.array(values) for name, values in columns.items()}
        self.fields |= describe_schema(pa.schema({k: v.type for k, v in self._beside.items()}))

    def fingerprint(self) -> bytes:
        return hashlib.blake2b(repr(list(self.fields)).encode(), digest_size=16).digest()

    def own_fields(self, projection: Projection) -> list[str]:
        """At least one, so that the rows can be counted."""
        used = [name for name in projection.fields if name not in self._beside]
        return used or self.schema.names[:1]

    @abstractmethod
    def batches(self, projection: Projection) -> Records:
        """Every row of `own_fields`, in short batches whose columns decode to the same types."""

    def records(self, projection: Projection, threads: int) -> Records:
        start, lengths = 0, {len(values) for values in self._beside.values()}
        with reading(), contextlib.closing(self.batches(projection)) as batches:
            for batch in batches:
                low, start = start, start + batch.num_rows
                if start > min(lengths, default=start):
                    break
                for name, values in self._beside.items():
                    batch = batch.append_column(name, values[low:start])
                yield from decoded_pieces(batch, projection)
        if wrong := lengths - {start}:
            raise DataError(
                f"The data do not have {max(wrong):,} rows, as the arrays given with them do."
            )
