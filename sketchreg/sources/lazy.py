"""Arrow streams that the library is handed, whose batches are made as they are asked for."""

import hashlib
import itertools
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from sketchreg.core.notices import Notices
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError
from sketchreg.sources.arrow import describe_schema
from sketchreg.sources.base import Projection, Shard
from sketchreg.sources.ipc import checked_batches, decoded_pieces
from sketchreg.sources.once import Records, StreamShard
from sketchreg.storage.roles import ROLES_KEY


class LazyShard(StreamShard):
    format = "table"

    def __init__(
        self, reader: pa.RecordBatchReader, extra: Mapping[str, np.ndarray], notices: Notices
    ) -> None:
        """`extra` holds more columns, with a value for each of the stream's rows."""
        Shard.__init__(self, "the table")
        self.notices, self._rest = notices, self._joined(reader, extra)
        self._first = [first := next(self._rest)]
        self.fields = describe_schema(first.schema, first.select)
        self.roles = (reader.schema.metadata or {}).get(ROLES_KEY.encode())
        self.buffer_bytes = 4 * MIB + 4 * first.nbytes
        self._digest = hashlib.blake2b(repr(first.schema.names).encode(), digest_size=16).digest()

    def _joined(self, reader: pa.RecordBatchReader, extra: Mapping[str, np.ndarray]) -> Records:
        start, lengths = 0, {len(values) for values in extra.values()}
        try:
            for batch in checked_batches(reader, reader.schema):
                stop = start + batch.num_rows
                if stop > min(lengths, default=stop):
                    break
                for name, values in extra.items():
                    batch = batch.append_column(name, pa.array(values[start:stop]))
                yield batch
                start = stop
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"Cannot read the data as a table: {error}") from error
        if lengths - {start} or (lengths and stop != start):
            raise DataError(
                f"The data do not have {max(lengths):,} rows, as the arrays given with them do."
            )

    def records(self, projection: Projection, threads: int) -> Records:
        first, self._first = self._first, []
        for batch in itertools.chain(first, self._rest):
            yield from decoded_pieces(batch, projection)
