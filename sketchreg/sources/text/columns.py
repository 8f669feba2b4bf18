"""What a column of text holds, judged from some of its cells."""

import re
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
    """None if no cell shows it."""
    marked = [cell.strip(" ()") for cell in cells if ("," in cell or "." in cell)]
    marked = [cell for cell in marked[:20_000] if looks_numeric(re.sub(r"[\s'$€£]", "", cell))]
    commas, points = (
        sum(map(bool, map(rule.fullmatch, marked))) for rule in (_ONLY_COMMA, _ONLY_POINT)
    )
    if points >= max(commas, 1):
        return "."
    is_comma = commas > max(points, 2)  # A stray "1,2" proves nothing.
    if is_comma and sep != ",":
        return ","
    # Between commas, "1,2" may be a list, and must not make thousands of another column's 1.500.
    marks = "." if is_comma else ",." if sep == ";" else ","
    for cell in (cell for cell in marked if re.fullmatch(rf"-?[0-9]+[{marks}][0-9]{{3}}", cell)):
        raise DataError(f"{label}: {unclear_mark(cell)}")
    return "," if commas else "." if marked else None


def _spelling(cells: Sequence[str], has_words: bool, is_quoted: bool, decimal: str) -> Spelling:
    distinct = {cell.replace(decimal, ".") for cell in cells}
    found = [match for match in map(_DECIMAL.fullmatch, distinct) if match]
    shapes = {(len(match[1]), bool(match[2])) for match in found}
    layout = ""
    if len(shapes) == 1 and len(found) == len(distinct):
        decimals, has_power = shapes.pop()
        power = "[eE][+-][0-9]+" if has_power else ""
        layout = rf"-?(0|[1-9][0-9]*)\.[0-9]{{{decimals}}}{power}"
    has_twins = len({float(match[0]) for match in found}) < len(found) and not layout
    is_whole = all(cell.lstrip("-").isdecimal() for cell in distinct)
    return Spelling(
        is_quoted or has_twins or (has_words and bool(found)), decimal, layout, is_whole
    )


def describe_cells(
    name: str, cells: Sequence[str], numbers: Sequence[bool], decimal: str, is_quoted: bool = False
) -> Field:
    """A mostly numeric column is numeric, so that a bad cell is an error and not a lost column.

    No cell is missing. `numbers` says which are numbers, and `is_quoted` that the writer has marked
    them all as text.
    """

    def mostly(*patterns: re.Pattern[str]) -> bool:
        return 2 * sum(any(p.fullmatch(cell) for p in patterns) for cell in cells) > len(cells)

    words = [cell for cell, is_number in zip(cells, numbers) if not is_number]
    real_words = [word for word in words if word not in PLACEHOLDERS]
    kind, type_name, unit = Kind.TEXT, "text", ""
    spelling = _spelling(cells, bool(real_words), is_quoted, decimal)
    is_numeric = not cells or sum(numbers) >= max(len(real_words), 1)
    if is_numeric:
        is_long = any(len(cell) > 15 and cell.lstrip("-").isdigit() for cell in cells)
        is_padded = is_quoted and any(re.match(r"0[0-9]", cell) for cell in cells)
        # One word among quoted numbers is likelier a mark of missing than a code.
        if not (is_padded or (is_quoted and len(set(real_words)) > 1)):
            kind, type_name = Kind.NUMBER, "int64" if is_long else "number"
        if mostly(_BOOLEAN):
            type_name, spelling = "boolean", Spelling()
    elif all(map(times.ISO_DATE.fullmatch, cells)):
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
    return Field(
        name,
        kind,
        type_name,
        stored_type=pa.string(),
        unit=unit,
        spelling=Spelling() if kind is Kind.TIME else spelling,
        reads_both=is_numeric,
    )
