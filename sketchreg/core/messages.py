"""Pieces of the sentences that users read."""

import difflib
from collections.abc import Collection, Iterable


def count(number: int, noun: str) -> str:
    """`1 row`, `2,000 rows`, `3 passes`."""
    plural = f"{noun}es" if noun.endswith("s") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"


def listing(names: Iterable[str], most: int = 12) -> str:
    """Quoted names, cut short when there are many."""
    names = list(names)
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def first_and_more(first: str, n_items: int) -> str:
    """`a.csv`, or `a.csv and 2 more`."""
    return first if n_items == 1 else f"{first} and {n_items - 1:,} more"


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that helps after `name` was not found among `known`."""
    close = [other for other in known if other.strip().lower() == name.strip().lower()]
    close = close or difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {listing(known) or 'none'}."


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def bound_text(value: float) -> str:
    """Two digits, rounded up, so that what is printed is still a bound."""
    text = f"{value:.1e}"
    return (
        text if float(text) >= value else f"{value + 10.0 ** (int(text.split('e')[1]) - 1) / 2:.1e}"
    )
