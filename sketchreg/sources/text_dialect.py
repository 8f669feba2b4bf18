"""Works out how a text table is written, from its first lines."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from sketchreg.errors import DataError, NoRows
from sketchreg.sources import text_numbers
from sketchreg.sources.base import Field, FormatOptions, Kind
from sketchreg.text import MIB, listing

MOST_LINE_BYTES = 8 * MIB
MOST_COLUMNS = 20_000
_SNIFFED_CELLS = 100_000
_SEPARATORS = "\t;|,"  # A comma comes last, since it may be a decimal mark.
_PLACEHOLDERS = (".", "..", "-", "--", "?")  # Likely to mark missing numbers; --na says so.
_BOOLEAN = re.compile(r"true|false", re.IGNORECASE)
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_ISO_TIME = re.compile(_ISO_DATE.pattern + r"([T ][0-9]{2}:[0-9:.]+(Z|[+-][0-9:]{2,5})?)?")
_OTHER_DATE = re.compile(r"[0-9]{1,4}([./ -])([0-9]{1,2}|[A-Za-z]{3,9})\1[0-9]{1,4}([ T].*)?")
_WITH_UNIT = re.compile(r"[+-]?[0-9][0-9.,]*( ?[%°]| [^\W\d]{1,6}|(?<=[.,][0-9])[^\W\d]{1,3})")


def _only_decimal(mark: str, other: str) -> re.Pattern[str]:
    """Matches numbers in which `mark` cannot be a thousands separator."""
    shapes = [r"M[0-9]{1,2}", r"M[0-9]{4,}", r"(?<![0-9])0M[0-9]+", r"[0-9]{4}M[0-9]+"]
    pattern = rf"[^.,]*({'|'.join(shapes)})([eE].*)?|.*O[0-9]{{3}}M[0-9]+"
    return re.compile(pattern.replace("M", f"[{mark}]").replace("O", f"[{other}]"))


_ONLY_COMMA, _ONLY_POINT = _only_decimal(",", "."), _only_decimal(".", ",")


@dataclass(frozen=True)
class Dialect:
    sep: str  # A space stands for any run of blanks.
    decimal: str
    nulls: tuple[str, ...]
    skipped_lines: int  # Up to the first row of data.
    names: tuple[str, ...]
    header: str  # Its line, as written.
    fields: dict[str, Field]
    plain: frozenset[str]  # Columns that Arrow can parse as numbers without help.
    line_bytes: int
    title_lines: int


def find_encoding(head: bytes) -> str | None:
    """None for UTF-8, or Windows-1252 wherever the bytes are not that."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if head.startswith(mark):
            return encoding
    even, odd = (head[start:2000:2].count(0) / max(len(head[start:2000:2]), 1) for start in (0, 1))
    if min(even, odd) < 0.05 and max(even, odd) > 0.6:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def squeeze_blanks(text: str) -> str:
    """One space between fields, outside quotes, and none at a line's ends."""
    if '"' in text:
        text = re.sub(r'("[^"]*")|[ \t]+', lambda match: match[1] or " ", text)
    else:
        text = re.sub(r"[ \t]+", " ", text)
    return re.sub(r"(?m)^ | (?=\r?$)", "", text)


def split_rows(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, after the number of lines before it."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MOST_LINE_BYTES))
    text = squeeze_blanks(text) if sep == " " else text
    reader, before = csv.reader(io.StringIO(text, newline=""), delimiter=sep), 0
    for row in reader:
        if any(cell.strip() for cell in row):
            yield before, row
        before = reader.line_num


def _usual_width(rows: list[list[str]]) -> tuple[int, float]:
    """The commonest number of fields, preferring the later rows', and its share."""
    width, n = Counter(len(row) for row in reversed(rows)).most_common(1)[0]
    return width, n / len(rows)


def _find_separator(text: str) -> str:
    def share(sep: str) -> float:
        rows = [row for _, row in itertools.islice(split_rows(text, sep), 60) if row[0][:1] != "#"]
        width, part = _usual_width(rows) if rows else (0, 0.0)
        return part * (width > 1)

    best = max(_SEPARATORS, key=share)
    return " " if share(best) < 0.3 and share(" ") > 0.9 else best if share(best) else ","


def _looks_numeric(cell: str) -> bool:
    return bool(
        re.fullmatch(r"\s*[(+\u2212-]?[0-9.,]*[0-9][0-9.,]*([eEdD][+-]?[0-9]+)?\)?\s*", cell)
    )


def _find_header(
    rows: list[list[str]], width: int, options: FormatOptions
) -> tuple[int, list[str] | None]:
    """The position of the first row of data, and the names above it."""
    for i, row in enumerate(rows):
        below = rows[i + 1] if i + 1 < len(rows) else []
        is_above_data = any(map(_looks_numeric, below)) and len(below) == width
        if row[0].startswith("#"):  # A comment, unless numpy's savetxt wrote the names in it.
            row = [row[0].lstrip("# "), *row[1:]] if row[0] != "#" or len(row) == width else row[1:]
            if not is_above_data or options.header is False:
                continue
        if options.header is False:
            if len(row) == width:
                return i, None
        elif len(row) == width - 1 > 1 and is_above_data and not any(map(_looks_numeric, row)):
            if all(not cells[-1].strip() for cells in rows[i + 1 :]):
                return i + 1, [*row, ""]  # Each row of data ends in a separator.
            return i + 1, ["", *row]  # R's write.table gives the row names no heading.
        elif len(row) == width:
            named, under = (sum(bool(cell.strip()) for cell in cells) for cells in (row, below))
            if options.skip_rows is not None or is_above_data or named >= under:
                return i + 1, row
    return len(rows), None


def _find_decimal(label: str, cells: list[str], sep: str) -> str:
    marked = [cell.strip(" ()") for cell in cells if ("," in cell or "." in cell)]
    marked = [cell for cell in marked[:20_000] if _looks_numeric(re.sub(r"[\s'$€£]", "", cell))]
    commas, points = (
        sum(map(bool, map(rule.fullmatch, marked))) for rule in (_ONLY_COMMA, _ONLY_POINT)
    )
    if points >= max(commas, 1) or commas > max(points, 2):  # A stray "1,2" proves nothing.
        return "," if commas > points else "."
    unclear = (
        c for c in marked if re.fullmatch(r"-?[0-9]+[,.][0-9]{3}", c) and ("," in c or sep == ";")
    )
    if cell := next(unclear, None):
        raise DataError(
            f"{label}: {cell!r} could have a decimal mark or a thousands separator. "
            "Say which mark is decimal with --decimal . or --decimal ,"
        )
    return "," if commas else "."


def _describe(name: str, cells: list[str], numbers: list[bool], is_whole: bool) -> Field:
    """A mostly numeric column is numeric, so that a bad cell is an error and not a lost column."""

    def mostly(pattern: re.Pattern[str]) -> bool:
        return 2 * sum(bool(pattern.fullmatch(cell)) for cell in cells) > len(cells)

    kind, type_name, unit = Kind.TEXT, "text", ""
    if not cells:
        kind, type_name = Kind.NUMBER, "null" if is_whole or not name else "number"
    elif 2 * sum(numbers) >= max(sum(cell not in _PLACEHOLDERS for cell in cells), 1):
        is_long = any(len(cell) > 15 and cell.lstrip("-").isdigit() for cell in cells)
        kind, type_name = (
            Kind.NUMBER,
            "boolean" if mostly(_BOOLEAN) else "int64" if is_long else "number",
        )
    elif all(map(_ISO_DATE.fullmatch, cells)):
        kind, type_name, unit = Kind.TIME, "date", "days since 1970-01-01"
    elif mostly(_ISO_TIME):
        kind, type_name, unit = Kind.TIME, "time", "seconds since 1970-01-01 UTC"
    elif mostly(_OTHER_DATE):
        kind, type_name = (
            Kind.OTHER,
            f"dates that are not written as 2024-01-31, such as {cells[0]!r}",
        )
    elif mostly(_WITH_UNIT):
        kind, type_name = Kind.OTHER, f"numbers with a unit, such as {cells[0]!r}"
    return Field(name, kind, type_name, stored_type=pa.string(), unit=unit)


def _names(label: str, header: list[str] | None, width: int) -> list[str]:
    if header is None:
        return [f"x{j}" for j in range(width)]
    names = [unicodedata.normalize("NFC", cell.strip()) for cell in header]
    if repeated := [name for name, n in Counter(names).items() if name and n > 1]:
        raise DataError(f"{label}: the header repeats {listing(repeated)}. Rename the copies.")
    return names


def sniff(label: str, text: str, is_whole: bool, options: FormatOptions) -> Dialect:
    """`text` is the start of the table, ending at a line's end; `is_whole` if there is no more."""
    lines = io.StringIO(text.removeprefix("\ufeff"), newline="").readlines()
    skipped, sep = options.skip_rows or 0, options.sep
    if hint := re.fullmatch(r'"?sep=(.)"?\s*', "".join(lines[skipped : skipped + 1])):
        skipped, sep = skipped + 1, sep or (hint[1] if hint[1] in _SEPARATORS else None)
    text = "".join(lines[skipped:])
    if max(map(text[: MIB // 2].partition("\n")[0].count, _SEPARATORS)) >= MOST_COLUMNS:
        raise DataError(f"{label} has more than {MOST_COLUMNS:,} columns, the most that is read.")
    sep = sep or _find_separator(text)
    numbered: list[tuple[int, list[str]]] = []
    n_cells = 0
    for before, row in split_rows(text, sep):
        if n_cells > _SNIFFED_CELLS and len(numbered) > 20:
            is_whole = False
            break
        numbered.append((before, row))
        n_cells += len(row)
    rows = [row for _, row in numbered]
    width = _usual_width(rows)[0] if rows else 0
    if width > MOST_COLUMNS:
        raise DataError(f"{label} has more than {MOST_COLUMNS:,} columns, the most that is read.")
    first, header = _find_header(rows, width, options)
    body = [row for row in rows[first:] if len(row) == width]
    if first >= len(rows) and (header is None or is_whole):
        raise NoRows(f"{label} has no rows. Check the file, and any --skip-rows or --sep.")

    nulls = (*text_numbers.NULLS, *options.na)
    cells = [cell.strip() for column in zip(*body) for cell in column]
    decimal = options.decimal or _find_decimal(label, cells, sep)
    cleaned, valid = text_numbers.as_plain_numbers(text_numbers.texts(cells), decimal)
    as_written = [cell.lower().replace(decimal, ".") for cell in cells]
    is_number, is_plain = (
        valid.to_pylist(),
        [a == b for a, b in zip(cleaned.to_pylist(), as_written)],
    )
    names, fields, plain = _names(label, header, width), {}, set()
    absent = set(nulls)
    for j, name in enumerate(names):
        present = [i for i in range(j * len(body), (j + 1) * len(body)) if cells[i] not in absent]
        field = _describe(
            name, [cells[i] for i in present], [is_number[i] for i in present], is_whole
        )
        if not name:
            names[j] = name = f"(column {j})"
            field = Field(name, field.kind, field.type, is_index=True, stored_type=pa.string())
        fields[name] = field
        if field.kind is Kind.NUMBER and all(is_plain[i] for i in present):
            plain.add(name)
    if header is not None and options.header is None:
        _check_is_header(label, header, [fields[name] for name in names], absent)

    start = numbered[first][0] if first < len(rows) else len(lines) - skipped
    top = numbered[first - 1][0] if header is not None else start
    return Dialect(
        sep=sep,
        decimal=decimal,
        nulls=nulls,
        skipped_lines=skipped + start,
        names=tuple(names),
        header="" if header is None else lines[skipped + top].strip("\r\n"),
        fields=fields,
        plain=frozenset(plain),
        line_bytes=len(text) // max(len(lines), 1),
        title_lines=first - (header is not None),
    )


def _check_is_header(label: str, header: list[str], fields: list[Field], nulls: set[str]) -> None:
    above = [cell.strip() for cell, field in zip(header, fields) if field.kind is Kind.NUMBER]
    above = [cell for cell in above if cell not in nulls]
    counts_up = len(above) > 2 and above == [str(j) for j in range(len(above))]  # As pandas does.
    if above and all(_looks_numeric(c) or _BOOLEAN.fullmatch(c) for c in above) and not counts_up:
        raise DataError(
            f"{label} seems to have no header: it starts {listing(header, 4)}. Pass --no-header, "
            "which names the columns x0, x1, ..., or --header if these are names."
        )
