"""The separator, the header and the first row of a text table, from its first lines.

A guess is made only where the evidence is clear. Otherwise the error names the option that
settles it.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from sketchreg.core.decoding import from_bytes
from sketchreg.core.messages import count
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError
from sketchreg.sources.base import FormatOptions
from sketchreg.sources.matrices.sniffing import matrix_format
from sketchreg.sources.text.quotes import Syntax

MOST_LINE_BYTES = 8 * MIB
SEPARATORS = "\t;|,"  # A comma comes last, since it may be a decimal mark.
_QUOTED = "\ud800"  # No bytes decode to it, so it can mark the cells that were quoted.
_NUMBER = re.compile(r"[(+\u2212-]?[0-9.,]*[0-9][0-9.,]*([eEdD][+-]?[0-9]+)?\)?")
_KEY_NAME = re.compile(r"(.*[\W_])?(id|key|name|date|time|year|day|index|row|no|n)", re.IGNORECASE)


class Row(NamedTuple):
    line: int  # Its line number, from 0.
    cells: list[str]
    quoted: list[bool]


def split_rows(data: bytes, syntax: Syntax) -> Iterator[Row]:
    """Each row that is not blank."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MOST_LINE_BYTES))
    data = syntax.squeezed(data)
    # Latin-1 gives each byte a character, so the cells can be cut out before they are decoded.
    lines: io.TextIOBase = io.TextIOWrapper(io.BytesIO(data), "latin-1", newline="")
    if syntax.has_quotes(data):
        cuts = [0, *(field.start() + 1 for field in syntax.quoted_fields(data)), len(data)]
        pieces = (data[i:j].decode("latin-1") for i, j in itertools.pairwise(cuts))
        lines = io.StringIO(_QUOTED.join(pieces), newline="")
    reader = csv.reader(
        lines,
        delimiter=syntax.sep,
        quotechar=syntax.quote or None,
        quoting=csv.QUOTE_MINIMAL if syntax.quote else csv.QUOTE_NONE,
    )
    before = 0
    for marked in reader:
        cells = [cell if cell.isascii() else _decoded(cell) for cell in marked]
        if any(cell.strip() for cell in cells):
            yield Row(before, cells, [cell.startswith(_QUOTED) for cell in marked])
        before = reader.line_num


def _decoded(cell: str) -> str:
    return from_bytes(cell.replace(_QUOTED, "").encode("latin-1"))


def looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def usual_width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of fields, preferring the later rows', and its share."""
    if not rows:
        return 0, 0.0
    width, n = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0]
    return width, n / len(rows)


def refuse_other_formats(label: str, data: bytes) -> None:
    """These are text too, and could be read as a table that means something else."""
    lines = [line for line in data[:65536].splitlines()[:30] if line.strip() and line[:1] != b"#"]
    if name := matrix_format(b"\n".join(lines), least_share=1):
        raise DataError(
            f"{label} is in {'LIBSVM' if name == 'libsvm' else 'Matrix Market'} format. Leave out "
            "the options for text tables, such as --no-header, and remove any lines above its data."
        )
    if lines and all(re.match(rb'\s*\[?\{\s*"[^"]*"\s*:', line) for line in lines[:2]):
        raise DataError(f"{label} is in JSON, which is not read. Convert it to CSV or Parquet.")


def find_separator(label: str, data: bytes, quote: str) -> str:
    rows = {}
    for sep in SEPARATORS + " ":
        first = itertools.islice(split_rows(data, Syntax(sep, quote)), 60)
        rows[sep] = [row for row in first if not row.cells[0].startswith("#")]

    def share(sep: str) -> float:
        width, part = usual_width(rows[sep])
        return part if width > 1 else 0.0

    def numbers(sep: str) -> int:
        return sum(map(looks_numeric, rows[sep][-1].cells)) if rows[sep] else 0

    best = max(SEPARATORS, key=lambda sep: (share(sep), numbers(sep) > 0))
    if share(best) < 0.3 and share(" ") > 0.9:
        return " "
    if share(" ") == 1 and _has_runs_of_numbers(rows[best]):
        named = "tab" if best == "\t" else repr(best)
        raise DataError(
            f"{label} has numbers with blanks between them, and {named} between other fields. "
            f"Say which separates the columns with --sep space or --sep {named}."
        )
    return best if share(best) else ","


def _has_runs_of_numbers(rows: list[Row]) -> bool:
    def is_run(cell: str) -> bool:
        is_grouped = re.fullmatch(r"-?[0-9]{1,3}( [0-9]{3})+([.,][0-9]+)?", cell.strip())
        return not is_grouped and sum(map(looks_numeric, cell.split())) > 1

    runs = (any(is_run(c) and not q for c, q in zip(row.cells, row.quoted)) for row in rows)
    return 2 * sum(runs) > len(rows)


def find_header(
    label: str, rows: list[Row], width: int, options: FormatOptions
) -> tuple[int, list[str] | None]:
    """The position of the first row of data, and the names above it."""
    has_skip_rows = options.skip_rows is not None
    if options.header is False:
        return (0 if has_skip_rows else _first_row(label, rows, width)), None
    for i, row in enumerate(rows):
        cells, below = row.cells, rows[i + 1].cells if i + 1 < len(rows) else []
        is_above_data = any(map(looks_numeric, below)) and len(below) == width
        if cells[0].startswith("#"):  # A comment, unless numpy's savetxt wrote the names in it.
            is_own_cell = cells[0] == "#" and len(cells) != width
            cells = cells[1:] if is_own_cell else [cells[0].lstrip("# "), *cells[1:]]
            if not (is_above_data or has_skip_rows):
                continue
        if len(cells) == width - 1 > 1 and is_above_data and not any(map(looks_numeric, cells)):
            return i + 1, _padded_header(label, row._replace(cells=cells), rows[i + 1 :], options)
        if len(cells) == width:
            named, under = (sum(bool(cell.strip()) for cell in each) for each in (cells, below))
            if not has_skip_rows and named >= under and _is_short_header(below, width):
                raise _width_mismatch(label, rows[i + 1], width, options)
            if has_skip_rows or is_above_data or named >= under:
                return i + 1, cells
        elif has_skip_rows:
            raise _width_mismatch(label, row._replace(cells=cells), width, options)
    return len(rows), None


def _is_short_header(cells: list[str], width: int) -> bool:
    """Then the row above it may be a title that happens to be as wide as the table."""
    are_names = all(cell.strip() and not looks_numeric(cell) for cell in cells)
    return 1 < len(cells) < width and are_names and not cells[0].startswith("#")


def _width_mismatch(label: str, header: Row, width: int, options: FormatOptions) -> DataError:
    line = (options.skip_rows or 0) + header.line + 1
    return DataError(
        f"{label}: line {line:,} has {count(len(header.cells), 'name')}, but the rows have "
        f"{count(width, 'field')}. Mend the header, or pass --skip-rows {line}, with --no-header "
        "if the data come next."
    )


def _padded_header(label: str, header: Row, body: list[Row], options: FormatOptions) -> list[str]:
    """A header that is one name short, if it is clear which column has none."""
    width = len(header.cells) + 1
    body = [row for row in body if len(row.cells) == width]
    if all(not row.cells[-1].strip() for row in body):
        return [*header.cells, ""]  # Each row of data ends in a separator.
    # R's write.table gives no heading to the row names, which are distinct.
    first = [row.cells[0].strip() for row in body]
    is_counting = first == [str(i + 1) for i in range(len(first))]
    # With commas, only quoted cells count as row names: R's write.csv writes an empty name itself.
    is_blank = options.sep in (" ", "\t")
    are_words = all(row.quoted[0] or (is_blank and not looks_numeric(row.cells[0])) for row in body)
    is_as_r_writes = header.quoted[0] and is_counting and body[0].quoted[0]
    may_be_named = _KEY_NAME.fullmatch(header.cells[0].strip()) and not is_as_r_writes
    if len(set(first)) == len(first) and (is_counting or are_words) and not may_be_named:
        return ["", *header.cells]
    raise _width_mismatch(label, header, width, options)


def _first_row(label: str, rows: list[Row], width: int) -> int:
    """Where a table with no header starts. Only clear titles and comments are skipped."""
    for i, row in enumerate(rows):
        is_comment = row.cells[0].startswith("#")
        if len(row.cells) == width and not is_comment:
            return i
        values = row.cells[1:] if is_comment else row.cells
        fits = len(row.cells) == width and any(map(looks_numeric, values))
        if fits or (not is_comment and all(map(looks_numeric, values)) and len(values) > 1):
            raise DataError(
                f"{label}: line {row.line + 1:,}, which starts {row.cells[0][:40]!r}, may be data "
                "or a note. Say how many lines come before the data with --skip-rows."
            )
    return len(rows)
