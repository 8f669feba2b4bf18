"""What a column of text holds, judged from some of its cells."""

import re
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa

from sketchreg.core import times
from sketchreg.errors import DataError
from sketchreg.sources.base import Field, Kind, Spelling
from sketchreg.sources.text.layout import looks_numeric

PLACEHOLDERS = (".", "..", "-", "--", "?")  # Likely to mark missing numbers; --na says so.
_BOOLEAN = re.compile(r"true|false", re.IGNORECASE)
_OTHER_DATE = re.compile(r"[0-9]{1,4}([./ -])([0-9]{1,2}|[A-Za-z]{3,9})\1[0-9]{1,4}([ T].*)?")
_WITH_UNIT = re.compile(r"[+-]?[0-9][0-9.,]*( ?[%°]| [^\W\d]{1,6}|(?<=[.,][0-9])[^\W\d]{1,3})")
_DECIMAL = re.compile(r"-?[0-9]+\.([0-9]+)([eE][+-][0-9]+)?")
_ORNAMENTS = re.compile(r"[\s'$€£]")


def _only_decimal(mark: str, other: str) -> re.Pattern[str]:
    """Matches numbers in which `mark` cannot be a thousands separator."""
    shapes = [r"M[0-9]{1,2}", r"M[0-9]{4,}", r"(?<![0-9])0M[0-9]+", r"[0-9]{4}M[0-9]+"]
    pattern = rf"[^.,]*({'|'.join(shapes)})([eE].*)?|.*O[0-9]{{3}}M[0-9]+"
    return re.compile(pattern.replace("M", f"[{mark}]").replace("O", f"[{other}]"))


_ONLY_COMMA, _ONLY_POINT = _only_decimal(",", "."), _only_decimal(".", ",")


def unclear_mark(cell: str) -> str:
    return (
        f"{cell!r} could have a decimal mark or a thousands separator. "
        "Say which mark is decimal with --decimal . or --decimal ,"
    )


def find_decimal(label: str, cells: list[str], sep: str) -> str | None:
    """The decimal mark, or None if no cell shows it."""
    marked = [cell.strip(" ()") for cell in cells if "," in cell or "." in cell]
    counts = Counter(marked[:20_000])
    marked = [cell for cell in counts if looks_numeric(_ORNAMENTS.sub("", cell))]
    commas = sum(counts[cell] for cell in marked if "," in cell and _ONLY_COMMA.fullmatch(cell))
    points = sum(counts[cell] for cell in marked if "." in cell and _ONLY_POINT.fullmatch(cell))
    if points >= max(commas, 1):
        return "."
    is_comma = commas > max(points, 2)  # A stray "1,2" proves nothing.
    if is_comma and sep != ",":
        return ","
    # In a comma-separated file a quoted "1,2" may be a list, so it is no proof that another
    # column's 1.500 means 1500.
    suspects = ",." if sep == ";" else ","
    ambiguous = re.compile(rf"-?[0-9]+[{'.' if is_comma else suspects}][0-9]{{3}}")
    if unclear := next(filter(ambiguous.fullmatch, marked), None):
        raise DataError(f"{label}: {unclear_mark(unclear)}")
    if commas:
        return ","
    return "." if marked else None


def _spelling(cells: Sequence[str], has_words: bool, is_quoted: bool, decimal: str) -> Spelling:
    distinct = {cell.replace(decimal, ".") for cell in cells}
    found = [match for match in map(_DECIMAL.fullmatch, distinct) if match]
    shapes = {(len(match[1]), bool(match[2])) for match in found}
    layout = ""
    if len(shapes) == 1 and len(found) == len(distinct):
        decimals, has_power = shapes.pop()
        power = "[eE][+-][0-9]+" if has_power else ""
        layout = rf"-?(0|[1-9][0-9]*)\.[0-9]{{{decimals}}}{power}"
    # Two spellings of one number, such as 1.1 and 1.10, show that the cells are codes.
    has_aliases = len({float(match[0]) for match in found}) < len(found) and not layout
    is_whole = all(cell.lstrip("-").isdecimal() for cell in distinct)
    is_code = is_quoted or has_aliases or (has_words and bool(found))
    return Spelling(is_code, decimal, layout, is_whole)


def describe_cells(
    name: str, cells: Sequence[str], numbers: Sequence[bool], decimal: str, is_quoted: bool = False
) -> Field:
    """A mostly numeric column is numeric, so that a bad cell is an error and not a lost column.

    No cell is missing. `numbers` says which are numbers, and `is_quoted` that the writer has marked
    them all as text.
    """
    counts = Counter(cells)

    def mostly(*patterns: re.Pattern[str]) -> bool:
        matching = {cell for pattern in patterns for cell in filter(pattern.fullmatch, counts)}
        return 2 * sum(counts[cell] for cell in matching) > len(cells)

    words = [cell for cell, is_number in zip(cells, numbers) if not is_number]
    real_words = [word for word in words if word not in PLACEHOLDERS]
    kind, type_name, unit = Kind.TEXT, "text", ""
    spelling = _spelling(list(counts), bool(real_words), is_quoted, decimal)
    is_numeric = not cells or sum(numbers) >= max(len(real_words), 1)
    if is_numeric:
        is_long = any(len(cell) > 15 and cell.lstrip("-").isdigit() for cell in counts)
        is_padded = is_quoted and any(re.match(r"0[0-9]", cell) for cell in cells)
        # One word among quoted numbers is likelier a mark of missing than a code.
        if not (is_padded or (is_quoted and len(set(real_words)) > 1)):
            kind, type_name = Kind.NUMBER, "int64" if is_long else "number"
        if mostly(_BOOLEAN):
            type_name, spelling = "boolean", Spelling()
    elif all(map(times.ISO_DATE.fullmatch, counts)):
        kind, type_name, unit = Kind.TIME, "date", times.DATE
    elif mostly(times.ISO_TIME):
        kind, type_name, unit = Kind.TIME, "time", times.INSTANT
    elif mostly(times.CLOCK, times.WHOLE_DAYS):
        kind, type_name, unit = Kind.TIME, "duration", times.DURATION
    elif mostly(_OTHER_DATE):
        kind = Kind.OTHER
        type_name = f"dates that are not written as 2024-01-31, such as {cells[0]!r}"
    elif mostly(_WITH_UNIT):
        kind, type_name = Kind.OTHER, f"numbers with a unit, such as {cells[0]!r}"
    elif len(set(words)) <= 2 and len({c for c in cells if decimal in c} - {*words}) > 8:
        kind, type_name = Kind.OTHER, f"numbers among many {words[0]!r} (see --na)"
    if kind is Kind.TIME:
        return Field(name, kind, type_name, stored_type=pa.string(), unit=unit, spelling=Spelling())
    return Field(
        name, kind, type_name, stored_type=pa.string(), spelling=spelling, reads_both=is_numeric
    )
