"""How much memory pyarrow holds while it reads a Parquet file, predicted from the footer."""

from collections.abc import Sequence
from typing import IO

import pyarrow.parquet as pq

from sketchreg.sources.locations import open_file
from sketchreg.text import MIB


def footer_bytes(footer: pq.FileMetaData) -> int:
    """The parsed footer (about 1 KiB for each column chunk) and the allocator's slack."""
    return 16 * MIB + footer.num_columns * (1024 * footer.num_row_groups + 4096)


def open_column_bytes(path: str, footer: pq.FileMetaData, names: Sequence[str]) -> list[int]:
    """For each column, what it holds while open: its dictionary, a page, and their buffers."""
    if not footer.num_row_groups:
        return []
    groups = (footer.row_group(i) for i in range(footer.num_row_groups))
    largest = max(groups, key=lambda group: group.total_byte_size)
    wanted = set(names)
    chunks = (largest.column(j) for j in range(footer.num_columns))
    sizes = []
    with open_file(path) as file:
        for chunk in chunks:
            if not wanted & {chunk.path_in_schema, chunk.path_in_schema.split(".")[0]}:
                continue
            dictionary = 0
            if chunk.has_dictionary_page and chunk.dictionary_page_offset:
                dictionary = _page_bytes(file, chunk.dictionary_page_offset)
            rest = max(chunk.total_uncompressed_size - dictionary, 0)
            # Most writers end a page at 1 MiB; some put a whole column chunk in one.
            page = rest if rest <= MIB else max(MIB, _page_bytes(file, chunk.data_page_offset))
            # The dictionary is held as read and as decoded, and the read buffer grows to the
            # largest page. The factor covers the allocator's size classes.
            sizes.append(int(1.4 * (dictionary + max(dictionary, page) + page + (96 << 10))))
    return sizes


def _page_bytes(file: IO[bytes], offset: int) -> int:
    """A page's uncompressed size: the second field of its header, a zigzag varint in Thrift."""
    file.seek(max(offset, 0))
    header = file.read(8)
    if header[:1] != b"\x15" or header[2:3] != b"\x15":
        return MIB
    value = 0
    for position, byte in enumerate(header[3:]):
        value |= (byte & 0x7F) << (7 * position)
        if byte < 0x80:
            break
    return value >> 1


def densest_row_values(footer: pq.FileMetaData, names: set[str]) -> float:
    """The values in a row of the named nested columns, in the row group where they are most."""
    leaves = range(footer.num_columns if names else 0)
    inside = [j for j in leaves if footer.schema.column(j).path.split(".")[0] in names]
    groups = (footer.row_group(i) for i in range(footer.num_row_groups))
    counts = (sum(g.column(j).num_values for j in inside) / max(g.num_rows, 1) for g in groups)
    return max(counts, default=0) / 2  # Each has an index beside it.


def stored_row_bytes(footer: pq.FileMetaData, names: set[str]) -> int:
    """The mean size of a row of the named text columns, in the row group where it is largest."""
    leaves = (footer.schema.column(j) for j in range(footer.num_columns if names else 0))
    inside = [
        j
        for j, leaf in enumerate(leaves)
        if leaf.physical_type == "BYTE_ARRAY" and names & {leaf.path, leaf.path.split(".")[0]}
    ]
    groups = (footer.row_group(i) for i in range(footer.num_row_groups if inside else 0))
    sizes = (
        sum(group.column(j).total_uncompressed_size for j in inside) // max(group.num_rows, 1)
        for group in groups
    )
    return max(sizes, default=0)
