"""Arrow's own file and stream formats, which include Feather."""

import contextlib
import itertools
from collections.abc import Collection, Iterable, Iterator

import pyarrow as pa

from sketchreg.core.notices import Notices
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError
from sketchreg.sources.arrow import decoded, describe_schema, in_pieces
from sketchreg.sources.base import FormatOptions, Projection, Scan, damaged
from sketchreg.sources.locations import open_for_arrow
from sketchreg.sources.once import Records, StreamShard, size_of
from sketchreg.sources.streams import Bytes
from sketchreg.storage.roles import ROLES_KEY

_MAGIC = b"ARROW1"
_MESSAGE = b"\xff" * 4  # Then its length, which is zero for the end of a stream.


def checked_batches(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Records:
    """At least one batch, so that there is a schema."""
    is_empty = True
    for batch in batches:
        if batch.num_rows:
            batch.validate(full=True)
            is_empty = False
            yield batch
    if is_empty:
        yield pa.RecordBatch.from_arrays([pa.nulls(0, f.type) for f in schema], schema=schema)


def _row_bytes(type_: pa.DataType) -> int:
    """The size of one value, or 0 if it varies."""
    try:
        return 0 if pa.types.is_dictionary(type_) else -(-type_.bit_width // 8)
    except ValueError:
        return 0


class IpcShard(StreamShard):
    """A record batch is read whole, though from a file only the columns that are used."""

    format = "Arrow"

    def __init__(self, path: str, stream: Bytes, options: FormatOptions, notices: Notices) -> None:
        super().__init__(path, stream)
        self.notices, self._piped = notices, None
        self._has_footer = bool(self.path) and not stream.compression and stream.peek(6) == _MAGIC
        if self._has_footer:
            stream.close()
            with self._reading(), open_for_arrow(self.path or "") as file:
                self.schema = pa.ipc.open_file(file).schema
            self.fields = describe_schema(self.schema, self._first)
            self.roles = (self.schema.metadata or {}).get(ROLES_KEY.encode())
            return
        batches = self._from_stream(stream)
        first = next(batches)
        self.fields = describe_schema(first.schema, first.select)
        self.roles = (first.schema.metadata or {}).get(ROLES_KEY.encode())
        self.buffer_bytes = 4 * MIB + 4 * size_of(first)
        self._piped = None if self.path else (first, batches)
        if self.path:
            batches.close()

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            raise damaged(self.label, "Arrow", error) from error

    def _from_stream(self, stream: Bytes) -> Records:
        with self._reading(), stream:
            readers = self._readers(stream)
            first = next(readers)

            def batches() -> Records:
                yield from first
                for reader in readers:
                    if reader.schema != first.schema:
                        raise DataError(
                            f"{self.label} holds several Arrow streams, whose columns differ. "
                            "Give each a file of its own."
                        )
                    yield from reader

            yield from checked_batches(batches(), first.schema)

    def _readers(self, stream: Bytes) -> Iterator[pa.RecordBatchReader]:
        """One for each of the streams that follow one another, as `cat` leaves them."""
        while True:
            is_file = stream.peek(6) == _MAGIC  # The file format wraps a stream.
            stream.read(8 * is_file)
            yield pa.ipc.open_stream(pa.PythonFile(stream, "r"))
            if is_file:
                self._check_footer(stream)
            head = stream.peek(8)
            if not (head.startswith(_MAGIC) or (head.startswith(_MESSAGE) and any(head[4:]))):
                return

    def _check_footer(self, stream: Bytes) -> None:
        """A file ends with its footer, the footer's length and the magic."""
        n_bytes, tail = 0, b""
        while piece := stream.read_some(MIB):
            n_bytes, tail = n_bytes + len(piece), (tail + piece)[-10:]
        if not tail.endswith(_MAGIC):
            raise OSError("it has no footer")
        if n_bytes - int.from_bytes(tail[:4], "little") > 128:  # More than padding.
            raise DataError(f"{self.label} is several Arrow files in one. Give them one by one.")

    def _from_file(self, names: Collection[str]) -> Records:
        wanted = [j for j, name in enumerate(self.schema.names) if name in names]
        with self._reading(), open_for_arrow(self.path or "") as file:
            reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=wanted))
            batches = map(reader.get_batch, range(reader.num_record_batches))
            yield from checked_batches(batches, self.schema)

    def _first(self, names: Collection[str]) -> pa.RecordBatch:
        with contextlib.closing(self._from_file(names)) as batches:
            return next(batches)

    def scan(self, projection: Projection) -> Scan:
        self.check_fields(projection)
        if self._has_footer:
            sizes = {name: _row_bytes(self.fields[name].stored_type) for name in projection.fields}
            varying = [name for name, size in sizes.items() if not size]
            fixed = [name for name, size in sizes.items() if size]
            row_bytes = float(sum(sizes.values()))
            if varying:
                first = self._first(varying)
                row_bytes += size_of(first) / max(first.num_rows, 1)
            # The footer does not give the batches' lengths, but any one column does.
            narrow = sorted(fixed, key=lambda name: sizes[name])[:1] or varying[:1]
            longest = max(batch.num_rows for batch in self._from_file(narrow))
            self.buffer_bytes = 4 * MIB + int(3 * longest * row_bytes)
        scan = super().scan(projection)
        scan.why_buffers = f"{self.label} has long record batches; shorter ones would need less"
        return scan

    def records(self, projection: Projection, threads: int) -> Records:
        piped, self._piped = self._piped, None
        if self._has_footer:
            rest = self._from_file(set(projection.fields))
        else:
            rest = piped[1] if piped else self._from_stream(self.take_stream())
        with contextlib.closing(rest):
            for batch in itertools.chain(piped[:1] if piped else (), rest):
                yield from decoded_pieces(batch, projection)


def decoded_pieces(batch: pa.RecordBatch, projection: Projection) -> Records:
    for piece in in_pieces(batch.select(projection.fields)):
        yield pa.RecordBatch.from_arrays(list(map(decoded, piece.columns)), projection.fields)
