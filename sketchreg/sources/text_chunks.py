"""Cuts a stream of text into pieces of whole rows, and parses one with Arrow."""

import codecs
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from sketchreg.errors import DataError
from sketchreg.sources import text_numbers
from sketchreg.sources.arrow import RAW
from sketchreg.sources.base import Kind, Request
from sketchreg.sources.streams import Bytes
from sketchreg.sources.text_dialect import (
    MOST_LINE_BYTES,
    Dialect,
    decode,
    split_rows,
    squeeze_blanks,
)
from sketchreg.text import count, format_size


def as_utf8(stream: Bytes, encoding: str | None) -> Bytes:
    if encoding is None:
        return stream
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")

    def read(most: int) -> bytes:
        while piece := stream.some(most):
            if text := decoder.decode(piece):
                return text.encode()
        return decoder.decode(b"", final=True).encode()

    recoded = Bytes(read, stream.pipe, stream.label)
    recoded.closing.callback(stream.close)
    return recoded


def _has_regular_quotes(data: bytes, sep: str) -> bool:
    """Whether the quotes pair up, each pair around a whole field, as they usually do."""
    codes, edges = np.frombuffer(b"\n" + data + b"\n", np.uint8), [*b'"\r\n', ord(sep)]
    quotes = np.flatnonzero(codes == ord('"'))
    outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
    return len(quotes) % 2 == 0 and bool(np.isin(codes[outside], edges).all())


def _quoted_fields(data: bytes, sep: str) -> Iterator[re.Match[bytes]]:
    """Only a quote that opens a field counts; others, as in 5" disk, are plain characters."""
    return re.finditer(rb'(?<![^%s\r\n])"(?:[^"]++|"")*+"?' % re.escape(sep.encode()), data)


def last_row_end(data: bytes, sep: str) -> int:
    """Where the last whole row ends: after a line break that is not inside quotes."""

    def line_end(before: int) -> int:
        # A final \r may be half of \r\n.
        return (data.rfind(b"\n", 0, before) + 1) or (data.rfind(b"\r", 0, before - 1) + 1)

    end = line_end(len(data))
    if b'"' not in data:
        return end
    if _has_regular_quotes(data[:end], sep):
        return end
    for start, stop in reversed([match.span() for match in _quoted_fields(data, sep)]):
        if stop < end:
            break
        if start < end:
            end = line_end(start) if start else 0
    return end


def too_long(label: str) -> DataError:
    return DataError(
        f"{label} has a line longer than {format_size(MOST_LINE_BYTES)}, the most that is read. "
        "Look for a quote that is never closed, or check that it is a text table."
    )


def chunks(stream: Bytes, dialect: Dialect, size: int) -> Iterator[bytes | None]:
    """The rows after the header. None means that the writer has paused."""
    skip, pending = dialect.skipped_lines, b""
    while not stream.ended or stream.ahead:
        pieces, wanted = [pending], max(size, len(pending))
        while wanted > 0 and (piece := stream.some(wanted)):
            pieces.append(piece)
            wanted -= len(piece)
            if stream.is_idle():
                break
        data, start = b"".join(pieces), 0
        if skip == 0 == dialect.skipped_lines and not pending:
            data = data.removeprefix(codecs.BOM_UTF8)
        while skip and (found := re.compile(rb"\r\n|\n|\r(?=.)", re.DOTALL).search(data, start)):
            skip, start = skip - 1, found.end()
        data = data[start:]
        is_last = stream.ended and not stream.ahead
        end = 0 if skip else len(data) if is_last else last_row_end(data, dialect.sep)
        if is_last and b'"' in data and last_row_end(data + b"\n", dialect.sep) < len(data):
            row = data[last_row_end(data + b"\n", dialect.sep) :][:40].decode(errors="replace")
            raise DataError(
                f"{stream.label} has a quote that is never closed, in the row that starts "
                f"{row!r}. Close it, or check whether the file was cut short."
            )
        if end:
            yield data[:end]
        pending = data[end:]
        if len(pending) > MOST_LINE_BYTES:
            raise too_long(stream.label)
        if wanted > 0 and not is_last:
            yield None


class BadRow(Exception):
    """A fault in a chunk, which does not know how many rows and lines come before it."""

    def __init__(self, row: int, line: int, column: str | None, fault: str) -> None:
        self.row, self.line, self.column, self.fault = row, line, column, fault


class Parser:
    """Gives numbers under their column's name, and text as written under the name plus `RAW`."""

    def __init__(self, dialect: Dialect, request: Request) -> None:
        self.dialect = dialect
        self.numeric = list(dict.fromkeys(column.field for column in request.numeric))
        self.raw = list(dict.fromkeys(column.field for column in request.raw))
        self.wanted = list(dict.fromkeys(self.numeric + self.raw))
        self.plain = dialect.plain.intersection(self.numeric).difference(self.raw)
        self.bare = dialect.sep.encode() * (len(dialect.names) - 1)

    def __call__(self, data: bytes) -> pa.RecordBatch:
        if not data.isascii():
            data = decode(data).encode()
        if self.dialect.sep == " ":
            data = squeeze_blanks(data.decode()).encode()
        self._check_quotes(data)
        try:
            table = self._read(data, self.plain)
            # A row of bare separators is no row. If there is one, every column has a null.
            if not all(c.null_count for c in table.columns) or self.bare not in data:
                return self._finish(table, data)
        except (pa.ArrowInvalid, BadRow):
            pass
        cleaned = self._without_empty_rows(data)
        try:
            return self._finish(self._read(cleaned, frozenset()), data)
        except pa.ArrowInvalid as error:
            raise self._misshapen_row(data, str(error)) from error

    def _check_quotes(self, data: bytes) -> None:
        """Two stray quotes on different lines would swallow the rows between them."""
        sep = self.dialect.sep
        if b'"' not in data or _has_regular_quotes(data, sep):
            return
        for field in _quoted_fields(data, sep):
            after = data[field.end() : field.end() + 20].lstrip(b" " * (sep != " "))[:1]
            if re.search(rb"[\r\n]", field[0]) and after not in b"\r\n" + sep.encode():
                before = data[: field.start()].count(b"\n")
                fault = "a quote opens here and closes inside a later line. Remove it, or double it"
                raise BadRow(before, before, None, fault)

    def _read(self, data: bytes, plain: frozenset[str]) -> pa.Table:
        dialect = self.dialect
        types = {name: pa.float64() if name in plain else pa.string() for name in self.wanted}
        return pa.csv.read_csv(
            pa.BufferReader(data or b"\n"),
            pa.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 2, column_names=dialect.names
            ),
            pa.csv.ParseOptions(delimiter=dialect.sep, newlines_in_values=True),
            pa.csv.ConvertOptions(
                column_types=types,
                include_columns=self.wanted,
                null_values=dialect.nulls,
                strings_can_be_null=True,
                decimal_point=dialect.decimal,
            ),
        )

    def _is_row(self, cells: list[str]) -> bool:
        """A copy of the header, as `cat` leaves between files, is not."""
        header = self.dialect.header
        return not header or cells != next(split_rows(header, self.dialect.sep))[1]

    def _without_empty_rows(self, data: bytes) -> bytes:
        sep, header = re.escape(self.dialect.sep.encode()), self.dialect.header.encode()
        again = rb"|(?:\xef\xbb\xbf)?" + re.escape(header) if header else b""
        empty = rb'(?<![^\r\n])(?:(?:[ \t%s]|"")++%s)(?=[\r\n]|\Z)' % (sep, again)
        return re.sub(empty, b"", data)

    def _finish(self, table: pa.Table, data: bytes) -> pa.RecordBatch:
        columns = dict(zip(self.wanted, (column.combine_chunks() for column in table.columns)))
        for name, cells in columns.items():
            if cells.type == pa.string():
                columns[name] = text_numbers.tidy(cells, self.dialect.nulls)
        arrays = [self._numbers(name, columns[name], data) for name in self.numeric]
        arrays += [columns[name] for name in self.raw]
        return pa.RecordBatch.from_arrays(arrays, self.numeric + [name + RAW for name in self.raw])

    def _numbers(self, name: str, cells: pa.Array, data: bytes) -> pa.Array:
        field = self.dialect.fields[name]
        if cells.type != pa.string():
            return cells
        if field.kind is Kind.TIME:
            try:
                return text_numbers.as_times(cells, field.type == "date")
            except pa.ArrowInvalid:
                valid = [self._is_time(cells[i : i + 1], field.type) for i in range(len(cells))]
        else:
            if self.dialect.decimal == "." and name in self.dialect.plain:
                try:
                    return cells.cast(pa.float64())
                except pa.ArrowInvalid:
                    pass
            plain, is_number = text_numbers.as_plain_numbers(cells, self.dialect.decimal)
            if not is_number.false_count:
                return plain.cast(pa.float64())
            valid = is_number.to_pylist()
        row = valid.index(False)
        cell, what = cells[row].as_py()[:80], field.type if field.kind is Kind.TIME else "number"
        lines = (
            n for n, cells in split_rows(decode(data), self.dialect.sep) if self._is_row(cells)
        )
        line = next((n for i, n in enumerate(lines) if i == row), row)
        raise BadRow(
            row,
            line,
            name,
            f"{cell!r} is not a {what}. Correct it, or pass --na {cell!r} if it marks a missing "
            "value. See also --exclude, --categorical, --decimal and --skip-rows",
        )

    @staticmethod
    def _is_time(cell: pa.Array, type_name: str) -> bool:
        try:
            text_numbers.as_times(cell, type_name == "date")
        except pa.ArrowInvalid:
            return False
        return True

    def _misshapen_row(self, data: bytes, message: str) -> BadRow:
        width = len(self.dialect.names)
        for row, (line, cells) in enumerate(split_rows(decode(data), self.dialect.sep)):
            if len(cells) != width:
                return BadRow(
                    row,
                    line,
                    None,
                    f"it starts {cells[0][:40]!r} and has {count(len(cells), 'field')}, not "
                    f"{width:,}. The file may be cut short or end in a note, or it needs another "
                    "--sep or --skip-rows",
                )
        return BadRow(0, 0, None, f"this row or one soon after cannot be parsed ({message[:200]})")
