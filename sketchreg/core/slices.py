"""Cuts work into pieces, so that its temporary arrays stay small."""

from collections.abc import Iterator


def slices(length: int, step: int) -> Iterator[slice]:
    """The last may reach past the end."""
    return (slice(start, start + step) for start in range(0, length, step))
