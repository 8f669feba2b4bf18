"""Cuts a stream of text into pieces of whole rows."""

import codecs
import re
from collections.abc import Iterator

from sketchreg.core.sizes import format_size
from sketchreg.errors import DataError
from sketchreg.sources.streams import Bytes
from sketchreg.sources.text.dialect import Dialect
from sketchreg.sources.text.layout import MOST_LINE_BYTES

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def wide_encoding(head: bytes) -> str | None:
    """The encoding, if it is UTF-16 or UTF-32. Others have no zero byte and are split as bytes."""
    if b"\0" not in head:
        return None
    import charset_normalizer

    found = charset_normalizer.from_bytes(head, cp_isolation=_WIDE_ENCODINGS, threshold=1.0).best()
    # Stray zeros in other text would pass for UTF-16 too, but give no plain character.
    return found.encoding.replace("_", "-") if found and min(str(found), default="") < "@" else None


def as_utf8(stream: Bytes, encoding: str | None) -> Bytes:
    if encoding is None:
        return stream
    decoder = codecs.getincrementaldecoder(encoding)()

    def read(most: int) -> bytes:
        try:
            while piece := stream.read_some(most):
                if text := decoder.decode(piece):
                    return text.encode()
            return decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            raise DataError(
                f"{stream.label} is not all in {encoding} ({error}). Name its encoding with "
                "--encoding, or check whether it was cut short."
            ) from None

    recoded = Bytes(read, stream.pipe, stream.label)
    recoded.closing.callback(stream.close)
    return recoded


def too_long(label: str) -> DataError:
    return DataError(
        f"{label} has a line longer than {format_size(MOST_LINE_BYTES)}, the most that is read. "
        "Look for a quote that is never closed (see --quote), or check that it is a text table."
    )


def split(stream: Bytes, dialect: Dialect, size: int) -> Iterator[bytes | None]:
    """The rows after the header. None means that the writer has paused."""
    skip, pending, syntax = dialect.skipped_lines, b"", dialect.syntax
    while not stream.ended or stream.ahead:
        pieces, wanted = [pending], max(size, len(pending))
        while wanted > 0 and (piece := stream.read_some(wanted)):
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
        end = 0
        if not skip:
            end = len(data) if is_last else syntax.last_row_end(data)
        may_be_open = is_last and syntax.has_quotes(data)
        if may_be_open and (last := syntax.last_row_end(data + b"\n")) < len(data):
            row = data[last:][:40].decode(errors="replace")
            raise DataError(
                f"{stream.label} has a quote that is never closed, in the row that starts "
                f"{row!r}. Close it, check whether the file was cut short, or pass --quote none."
            )
        if end:
            yield data[:end]
        pending = data[end:]
        if len(pending) > MOST_LINE_BYTES:
            raise too_long(stream.label)
        if wanted > 0 and not is_last:
            yield None
