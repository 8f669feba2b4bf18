"""The headers of a Parquet column's pages, which pyarrow does not show. They are compact Thrift."""

import io
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

_HEADER_BYTES = 20_000  # Enough for a header with statistics.


class Page(NamedTuple):
    is_dictionary: bool
    n_bytes: int  # Uncompressed.
    n_values: int


def _varint(stream: IO[bytes]) -> int:
    value = shift = 0
    while (byte := stream.read(1)[0]) & 0x80 and shift < 63:
        value, shift = value | (byte & 0x7F) << shift, shift + 7
    return value | byte << shift


def _struct(stream: IO[bytes]) -> dict[int, Any]:
    """By field number. A page's header holds only booleans, integers, bytes and structs."""
    fields: dict[int, Any] = {}
    number = 0
    while byte := stream.read(1)[0]:
        number, kind = number + (byte >> 4) if byte >> 4 else _varint(stream) >> 1, byte & 15
        if kind in (4, 5, 6):
            fields[number] = _varint(stream) >> 1  # Zigzag, and never negative here.
        elif kind == 8:
            stream.seek(min(_varint(stream), _HEADER_BYTES), io.SEEK_CUR)
        elif kind == 12:
            fields[number] = _struct(stream)
        elif kind not in (1, 2):
            raise IndexError(kind)
    return fields


def pages(file: IO[bytes], chunk: Any) -> Iterator[Page]:
    """Those of one column chunk, for as long as they can be understood."""
    has_dictionary = chunk.has_dictionary_page and chunk.dictionary_page_offset
    offset = chunk.dictionary_page_offset if has_dictionary else chunk.data_page_offset
    end = offset + chunk.total_compressed_size
    while 0 <= offset < end:
        file.seek(offset)
        stream = io.BytesIO(file.read(min(_HEADER_BYTES, end - offset)))
        try:
            header = _struct(stream)
            inner = header.get(5) or header.get(7) or header[8]
            page = Page(header[1] == 2, header[2], inner[1])
            offset += stream.tell() + header[3]
        except (LookupError, TypeError, RecursionError):
            return
        yield page
