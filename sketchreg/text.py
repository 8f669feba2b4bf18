"""Values as text: sizes, lists of names, stored bytes, and what is safe for a terminal."""

import difflib
import functools
import math
import re
from collections.abc import Collection, Iterable
from typing import Any

from sketchreg.errors import OptionError

MIB = 1 << 20


def parse_size(size: int | str) -> int:
    """Bytes from `512M`, `4GiB` or a number of bytes. All units are binary, as in Slurm."""
    match = re.fullmatch(r"([0-9]{1,18}\.?[0-9]*)\s*(?:([kmgt])i?)?b?", str(size).strip().lower())
    if not match or float(match[1]) == 0:
        raise OptionError(f"--memory {size!r} is not a size. Write it like 512M or 4G.")
    return int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " "))


def format_size(n_bytes: float) -> str:
    """A size that `parse_size` reads back as at least `n_bytes`."""
    for unit, step, start in (("G", 1 << 30, 10 << 30), ("M", MIB, MIB), ("K", 1024, 1024)):
        if n_bytes >= start:
            return f"{math.ceil(n_bytes / step)}{unit}"
    return f"{math.ceil(n_bytes)}B"


def count(number: int, noun: str) -> str:
    """`1 row`, `2,000 rows`, `3 passes`."""
    ending = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending}"


def listing(names: Iterable[str], most: int = 12) -> str:
    """Quoted names, cut short when there are many."""
    names = list(names)
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that helps after `name` was not found among `known`."""
    close = [other for other in known if other.strip().lower() == name.strip().lower()]
    close = close or difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {listing(known) or 'none'}."


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def unique_name(name: str, taken: Collection[str]) -> str:
    """`name`, with as many leading underscores as keep it apart from the user's columns."""
    while name in taken:
        name = "_" + name
    return name


def in_order(labels: Iterable[str]) -> tuple[str, ...]:
    """By value if all are numbers, and otherwise by code point."""
    labels, number = sorted(labels), re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
    return tuple(sorted(labels, key=float) if all(map(number.fullmatch, labels)) else labels)


def is_encoding(name: str) -> bool:
    """Whether Python knows it, and it turns bytes into text."""
    try:
        "a".encode(name)
    except (LookupError, ValueError, TypeError):
        return False
    return True


def from_bytes(data: bytes) -> str:
    """One name or label. Each is decoded alone, so that no other's bytes can change it."""
    return data.decode() if data.isascii() else _decoded(data)


@functools.lru_cache(maxsize=1024)
def _decoded(data: bytes) -> str:
    from bs4.dammit import UnicodeDammit

    # Latin-1 has a character for every byte, so that ids which differ stay different.
    return str(UnicodeDammit(data, ["utf-8", "windows-1252", "latin-1"]).unicode_markup)


def python_values(array: Any) -> list[Any]:
    """An Arrow array's. Times that Python cannot hold, such as `infinity`, become text."""

    def one(value: Any) -> Any:
        try:
            return value.as_py()
        except (OverflowError, ValueError):
            return str(value.cast("string"))

    try:
        return array.to_pylist()
    except (OverflowError, ValueError):
        return [one(value) for value in array]
