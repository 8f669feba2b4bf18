"""Arrow's own file and stream formats, which include Feather."""

import contextlib
import itertools
from collections.abc import Iterator

import pyarrow as pa

from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.sources.arrow import decoded, describe_schema
from sketchreg.sources.base import FormatOptions, Request
from sketchreg.sources.locations import open_for_arrow
from sketchreg.sources.once import Records, StreamShard
from sketchreg.sources.streams import Bytes
from sketchreg.text import MIB


def _empty(schema: pa.Schema) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([pa.nulls(0, item.type) for item in schema], schema=schema)


class IpcShard(StreamShard):
    format = "Arrow"

    def __init__(self, path: str, stream: Bytes, options: FormatOptions, notices: Notices) -> None:
        super().__init__(path, stream)
        self.notices, batches = notices, self._read(stream)
        first = next(batches)
        self.fields = describe_schema(first.schema, lambda names: first.select(names))
        self.buffer_bytes = 4 * MIB + 4 * first.nbytes  # A record batch is read whole.
        self._piped = None if self.path else (first, batches)
        if self.path:
            batches.close()

    def _read(self, stream: Bytes) -> Records:
        """At least one batch, so that there is a schema."""
        try:
            with contextlib.ExitStack() as stack:
                stack.callback(stream.close)
                batches: Iterator[pa.RecordBatch]
                is_file_format = stream.peek(6) == b"ARROW1"
                if is_file_format and self.path and not stream.compression:
                    reader = pa.ipc.open_file(stack.enter_context(open_for_arrow(self.path)))
                    batches = map(reader.get_batch, range(reader.num_record_batches))
                else:
                    stream.read(8 * is_file_format)  # The file format wraps a stream.
                    batches = reader = pa.ipc.open_stream(pa.PythonFile(stream, "r"))
                batches = (batch for batch in batches if batch.num_rows)
                for batch in itertools.chain(
                    [next(batches, None) or _empty(reader.schema)], batches
                ):
                    batch.validate(full=True)
                    yield batch
        except (pa.ArrowException, OSError) as error:
            raise DataError(
                f"{self.label} is damaged or cut short, and cannot be read as Arrow ({error}). "
                "Copy or write it again."
            ) from error

    def records(self, request: Request, threads: int) -> Records:
        piped, self._piped = self._piped, None
        with contextlib.closing(piped[1] if piped else self._read(self.take_stream())) as rest:
            for batch in itertools.chain(piped[:1] if piped else (), rest):
                columns = [decoded(batch.column(name)) for name in request.fields]
                yield pa.RecordBatch.from_arrays(columns, request.fields)
