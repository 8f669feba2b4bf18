"""Names of columns and of levels."""

import re
from collections.abc import Collection, Iterable


def unique_name(name: str, taken: Collection[str]) -> str:
    """`name`, with as many leading underscores as keep it apart from the user's columns."""
    while name in taken:
        name = "_" + name
    return name


def sorted_labels(labels: Iterable[str]) -> tuple[str, ...]:
    """By value if all are numbers, and otherwise by code point."""
    labels, number = sorted(labels), re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
    return tuple(sorted(labels, key=float) if all(map(number.fullmatch, labels)) else labels)
