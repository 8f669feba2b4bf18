"""Works out how a text table is written, from its first lines."""

import codecs
import dataclasses
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from sketchreg.core.messages import listing
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError, NoRows
from sketchreg.sources.base import Field, FormatOptions, Kind
from sketchreg.sources.text import layout as text_layout
from sketchreg.sources.text import numbers as text_numbers
from sketchreg.sources.text.columns import PLACEHOLDERS, describe_cells, find_decimal
from sketchreg.sources.text.layout import SEPARATORS, Row
from sketchreg.sources.text.quotes import Syntax

MOST_COLUMNS = 20_000
_SNIFFED_CELLS = 100_000


@dataclass(frozen=True)
class Dialect:
    syntax: Syntax
    is_quote_told: bool
    decimal: str
    is_decimal_sure: bool
    nulls: tuple[str, ...]
    told_nulls: tuple[str, ...]  # Those that mean "missing" even in quoted text.
    skipped_lines: int  # Up to the first row of data.
    names: tuple[str, ...]
    header: bytes  # Its line, as written.
    fields: dict[str, Field]
    plain: frozenset[str]  # Columns that Arrow can parse as numbers without help.
    quoted: frozenset[str]  # Columns whose quotes mark them as text, since numbers have none.
    line_bytes: int
    title_lines: int


def _names(label: str, header: list[str] | None, width: int) -> list[str]:
    if header is None:
        return [f"x{j}" for j in range(width)]
    names = [unicodedata.normalize("NFC", cell.strip()) for cell in header]
    if repeated := [name for name, n in Counter(names).items() if name and n > 1]:
        raise DataError(f"{label}: the header repeats {listing(repeated)}. Rename the copies.")
    return names


def _too_wide(label: str) -> DataError:
    return DataError(f"{label} has more than {MOST_COLUMNS:,} columns, the most that is read.")


def _first_rows(data: bytes, syntax: Syntax) -> tuple[list[Row], bool]:
    """And whether they are all that `data` holds."""
    rows, n_cells = list[Row](), 0
    for row in text_layout.split_rows(data, syntax):
        if n_cells > _SNIFFED_CELLS and len(rows) > 20:
            return rows, False
        rows.append(row)
        n_cells += len(row.cells)
    return rows, True


def sniff(label: str, head: bytes, is_whole: bool, options: FormatOptions) -> Dialect:
    """`head` is the start of the table, ending at a line's end; `is_whole` if there is no more."""
    lines = head.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    skipped, sep = options.skip_rows or 0, options.sep
    if hint := re.fullmatch(rb'"?sep=([ -~\t])"?\s*', b"".join(lines[skipped : skipped + 1])):
        skipped, sep = (
            skipped + 1,
            sep or (hint[1].decode() if hint[1].decode() in SEPARATORS else None),
        )
    data = b"".join(lines[skipped:])
    if max(map(data[: MIB // 2].partition(b"\n")[0].count, SEPARATORS.encode())) >= MOST_COLUMNS:
        raise _too_wide(label)
    if not options.sep:
        text_layout.refuse_other_formats(label, data)
    quote = '"' if options.quote is None else options.quote
    syntax = Syntax(sep or text_layout.find_separator(label, data, quote), quote)
    rows, has_all = _first_rows(data, syntax)
    is_whole, width = is_whole and has_all, text_layout.usual_width(rows)[0]
    if width > MOST_COLUMNS:
        raise _too_wide(label)
    first, header = text_layout.find_header(
        label, rows, width, dataclasses.replace(options, sep=syntax.sep)
    )
    if first >= len(rows) and (header is None or is_whole):
        raise NoRows(f"{label} has no rows. Check the file, and any --skip-rows or --sep.")
    body = [row for row in rows[first:] if len(row.cells) == width and row.cells != header]
    told_nulls = ("", *options.na)
    nulls = (*text_numbers.NULLS, *options.na) if options.default_na else told_nulls
    cells = [cell.strip() for column in zip(*(row.cells for row in body)) for cell in column]
    decimal = options.decimal or find_decimal(label, cells, syntax.sep)
    columns = _Columns(body, cells, {*nulls}, decimal or ".")
    fields = {}
    for j, name in enumerate(_names(label, header, width)):
        field = columns.describe(j, name or f"(column {j})")
        if not columns.present(j) and (is_whole or not name):
            field = dataclasses.replace(field, type="null")
        fields[field.name] = dataclasses.replace(field, is_index=not name)
    if header is not None:
        numeric = [j for j, field in enumerate(fields.values()) if field.kind is Kind.NUMBER]
        line = skipped + rows[first - 1].line + 1
        _check_header(label, header, columns, numeric, line, first > 1, options)
        if options.skip_rows is None:
            is_doubtful = first > 1 or not all(cell.strip() for cell in header[1:])
            _check_no_later_header(
                label, body[: 10 if is_doubtful else 1], columns, numeric, skipped, is_doubtful
            )
    start = rows[first].line if first < len(rows) else len(lines) - skipped
    return Dialect(
        syntax=syntax,
        is_quote_told=options.quote is not None,
        decimal=decimal or ".",
        is_decimal_sure=decimal is not None,
        nulls=nulls,
        told_nulls=told_nulls,
        skipped_lines=skipped + start,
        names=tuple(fields),
        header=b"" if header is None else lines[skipped + rows[first - 1].line].strip(b"\r\n"),
        fields=fields,
        plain=frozenset(
            k for j, k in enumerate(fields) if fields[k].reads_both and columns.is_plain(j)
        ),
        quoted=frozenset(
            name
            for j, (name, field) in enumerate(fields.items())
            if columns.is_quoted(j) and (field.kind is Kind.TEXT or not columns.present(j))
        ),
        line_bytes=len(data) // max(len(lines), 1),
        title_lines=first - (header is not None),
    )


class _Columns:
    """The first rows' cells, column after column."""

    def __init__(self, body: list[Row], cells: list[str], nulls: set[str], decimal: str) -> None:
        self.cells, self.n_rows, self.nulls, self.decimal = cells, len(body), nulls, decimal
        self.quoted = [each for column in zip(*(row.quoted for row in body)) for each in column]
        cleaned, valid = text_numbers.as_plain_numbers(text_numbers.texts(cells), decimal)
        self.cleaned, self.is_number = cleaned.to_pylist(), valid.to_pylist()
        self.has_bare_numbers = any(n and not q for n, q in zip(self.is_number, self.quoted))

    def _places(self, j: int) -> range:
        return range(j * self.n_rows, (j + 1) * self.n_rows)

    def present(self, j: int) -> list[int]:
        return [i for i in self._places(j) if self.cells[i] not in self.nulls]

    def is_quoted(self, j: int) -> bool:
        """Whether every cell is, and not merely for holding a comma, where numbers are not."""
        places = self._places(j)
        if not (self.has_bare_numbers and any(self.quoted[i] for i in places)):
            return False
        needless = any(
            self.quoted[i] and "," not in self.cells[i] and self.cells[i] for i in places
        )
        return needless and all(self.quoted[i] for i in self.present(j))

    def is_plain(self, j: int) -> bool:
        cells = self.cells
        return all(
            self.cleaned[i] == cells[i].lower().replace(self.decimal, ".") for i in self.present(j)
        )

    def describe(self, j: int, name: str) -> Field:
        present = self.present(j)
        cells, numbers = [self.cells[i] for i in present], [self.is_number[i] for i in present]
        return describe_cells(name, cells, numbers, self.decimal, self.is_quoted(j))


def _check_header(
    label: str,
    header: list[str],
    columns: _Columns,
    numeric: list[int],
    line: int,
    has_titles: bool,
    options: FormatOptions,
) -> None:
    """Refuse a header that looks like data."""
    ignored = columns.nulls | {*PLACEHOLDERS}
    above = [cell for j in numeric if (cell := header[j].strip()) not in ignored]
    valid = text_numbers.as_plain_numbers(text_numbers.texts(above), columns.decimal)[1].to_pylist()
    is_data = all(v or text_layout.looks_numeric(cell) for v, cell in zip(valid, above))
    counts_up = len(above) > 2 and above == [str(j) for j in range(len(above))]  # As pandas does.
    is_settled = options.header and (options.skip_rows is not None or not has_titles)
    if above and is_data and not (counts_up or is_settled):
        where = f"line {line:,}, below lines of another width, is" if has_titles else "it starts"
        raise DataError(
            f"{label} seems to have no header: {where} {listing(header, 4)}. Pass --no-header, "
            "which names the columns x0, x1, ..., or --header if these are names"
            + (", with --skip-rows." if has_titles else ".")
        )


def _check_no_later_header(
    label: str,
    rows: list[Row],
    columns: _Columns,
    numeric: list[int],
    skipped: int,
    is_doubtful: bool,
) -> None:
    """A title that is padded to the table's width passes for its header."""
    for i, row in enumerate(rows):
        places = [j * columns.n_rows + i for j in numeric]
        places = [at for at in places if columns.cells[at] not in {*columns.nulls, *PLACEHOLDERS}]
        if len(places) > (not is_doubtful) and not any(columns.is_number[at] for at in places):
            raise DataError(
                f"{label}: line {skipped + row.line + 1:,} holds {listing(row.cells, 4)} where "
                f"there should be numbers. If those are the names, pass --skip-rows "
                f"{skipped + row.line}. Otherwise remove that line, or see --na."
            )
