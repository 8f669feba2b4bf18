"""How much memory pyarrow holds while it reads a Parquet file, predicted from the footer."""

import heapq
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import pyarrow.parquet as pq

from sketchreg.core.sizes import MIB
from sketchreg.sources.base import DECODING_BYTES, LONG_TEXT
from sketchreg.sources.locations import is_url, open_file
from sketchreg.sources.parquet.pages import Page, pages

_UNEVEN_BYTES = 4 * MIB  # Less text than this does no harm, however it is spread among the rows.


def footer_bytes(footer: pq.FileMetaData) -> int:
    """The parsed footer (about 1 KiB for each column chunk) and the allocator's slack."""
    chunks = footer.num_columns * (1024 * footer.num_row_groups + 4096)
    return int(16 * MIB + chunks + 2 * footer.serialized_size)  # Statistics of text may be long.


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
            found = pages(file, chunk)
            first = next(found, Page(False, MIB, 0))
            dictionary = first.n_bytes if first.is_dictionary else 0
            page = rest = max(chunk.total_uncompressed_size - dictionary, 0)
            # Most writers end a page at 1 MiB; some put a whole column chunk in one.
            if rest > MIB:
                page = max(MIB, (next(found, first) if first.is_dictionary else first).n_bytes)
            if chunk.physical_type == "BYTE_ARRAY":
                dictionary *= 2  # Batches have copies of their own.
                if rest > _UNEVEN_BYTES and not is_url(path):
                    page = max(page, *(each.n_bytes for each in pages(file, chunk)))
            # The dictionary is held as read and as decoded, and the read buffer grows to the
            # largest page. The factor covers the allocator's size classes.
            sizes.append(int(1.4 * (dictionary + max(dictionary, page) + page + (96 << 10))))
    return sizes


def densest_row_values(footer: pq.FileMetaData, names: set[str]) -> float:
    """The values in a row of the named nested columns, in the row group where they are most."""
    leaves = range(footer.num_columns if names else 0)
    inside = [j for j in leaves if footer.schema.column(j).path.split(".")[0] in names]
    groups = (footer.row_group(i) for i in range(footer.num_row_groups))
    counts = (sum(g.column(j).num_values for j in inside) / max(g.num_rows, 1) for g in groups)
    return max(counts, default=0) / 2  # Each has an index beside it.


class TextPlan(NamedTuple):
    row_bytes: int  # As decoded, where the rows are longest.
    coded: list[str]  # The columns to read as codes, and to decode a few rows at a time.
    buffer_bytes: int


def plan_text(path: str, footer: pq.FileMetaData, names: set[str]) -> TextPlan:
    """Stored sizes say little here: a code of four bits can stand for a page of text."""
    row_bytes, coded, entry_bytes = 0, [], 0
    for j in range(footer.num_columns if names and footer.num_rows else 0):
        leaf = footer.schema.column(j)
        if leaf.physical_type != "BYTE_ARRAY" or not names & {leaf.path, leaf.path.split(".")[0]}:
            continue
        groups = (footer.row_group(i) for i in range(footer.num_row_groups))
        chunks = [(group.column(j), group.num_rows) for group in groups if group.num_rows]
        largest = heapq.nlargest(8, (c for c, _ in chunks), lambda c: c.total_uncompressed_size)
        is_coded = leaf.path in names and all(_is_mostly_codes(chunk) for chunk, _ in chunks)
        most_pages = 1 if is_coded or is_url(path) else None  # The first is any dictionary.
        with open_file(path) as file:
            densest = max(_densest_text(islice(pages(file, c), most_pages)) for c in largest)
        if is_coded:
            coded.append(leaf.path)
            entry_bytes += densest
        else:
            row_bytes += max(densest, *(c.total_uncompressed_size // n for c, n in chunks))
    return TextPlan(row_bytes, coded, DECODING_BYTES if entry_bytes > LONG_TEXT else 0)


def _is_mostly_codes(chunk: Any) -> bool:
    """Read as codes, text that is stored as it is piles up in the dictionary until the row group
    ends. So there must be little of it."""
    most_bytes = _UNEVEN_BYTES + 2 * chunk.num_values
    return bool(chunk.has_dictionary_page and chunk.total_uncompressed_size <= most_bytes)


def _densest_text(found: Iterable[Page]) -> int:
    """The bytes in a row: of the dictionary's entries, or of the fullest run of pages."""
    most = n_bytes = n_values = 0
    for page in found:
        n_bytes, n_values = n_bytes + page.n_bytes, n_values + page.n_values
        if page.is_dictionary or n_bytes >= _UNEVEN_BYTES:
            most, n_bytes, n_values = max(most, n_bytes // max(n_values, 1)), 0, 0
    return most
