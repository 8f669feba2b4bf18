"""Finds the quoted fields in a piece of text, which decide where its rows end."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


def count_byte(data: bytes, byte: bytes) -> int:
    """`bytes.count` is slower, and would keep the other threads waiting."""
    codes, step = np.frombuffer(data, np.uint8), 1 << 18  # Each piece stays in the cache.
    pieces = (codes[start : start + step] for start in range(0, len(codes), step))
    return sum(int(np.count_nonzero(piece == byte[0])) for piece in pieces)


def n_lines(data: bytes) -> int:
    return count_byte(data, b"\n") or count_byte(data, b"\r")


@dataclass(frozen=True)
class Syntax:
    sep: str  # A space stands for any run of blanks.
    quote: str  # Empty if there is none.

    def has_quotes(self, data: bytes) -> bool:
        return bool(self.quote) and self.quote.encode() in data

    def regular_quotes(self, data: bytes) -> np.ndarray | None:
        """The offsets of the quotes, if each pair encloses a whole field, as is usual."""
        codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
        quotes = np.flatnonzero(codes == ord(self.quote))
        outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
        edges = [*b"\r\n", ord(self.quote), ord(self.sep)]
        return quotes - 1 if len(quotes) % 2 == 0 and np.isin(codes[outside], edges).all() else None

    def quoted_fields(self, data: bytes) -> Iterator[re.Match[bytes]]:
        """Only a quote that opens a field counts; others, as in 5" disk, are plain characters."""
        sep, q = (re.escape(mark.encode()) for mark in (self.sep, self.quote))
        return re.finditer(rb"(?<![^%s\r\n])%s(?:[^%s]++|%s%s)*+%s?" % (sep, *[q] * 5), data)

    def broken_fields(self, data: bytes) -> list[tuple[int, int]]:
        """The start and end of each quoted field that holds a line break."""
        if (quotes := self.regular_quotes(data)) is None:
            found = self.quoted_fields(data)
            return [field.span() for field in found if re.search(rb"[\r\n]", field[0])]
        breaks = np.flatnonzero(np.frombuffer(data, np.uint8) == (10 if b"\n" in data else 13))
        before = np.unique(np.searchsorted(quotes, breaks))
        closing = before[before % 2 == 1]
        return list(zip(quotes[closing - 1].tolist(), (quotes[closing] + 1).tolist()))

    def _ends_unquoted(self, data: bytes, end: int) -> bool:
        """Whether the last few quotes before `end` show that no field is open there.

        An even run of quotes changes nothing. An odd one that does not begin a field either closes
        one or is a plain character.
        """
        quote = self.quote.encode()
        for _ in range(200):
            if not quote or (last := data.rfind(quote, 0, end)) < 0:
                return True
            end = last
            while end and data[end - 1] == quote[0] and last - end < 200:
                end -= 1
            if (last - end) % 2 == 0:
                return data[max(end - 1, 0) : end] not in b"\r\n\t" + quote + self.sep.encode()
        return False

    def last_row_end(self, data: bytes) -> int:
        """Where the last whole row ends: after a line break that is not inside quotes."""

        def line_end(before: int) -> int:
            # A final \r may be half of \r\n.
            return (data.rfind(b"\n", 0, before) + 1) or (data.rfind(b"\r", 0, before - 1) + 1)

        end = line_end(len(data))
        if self._ends_unquoted(data, end) or self.regular_quotes(data[:end]) is not None:
            return end
        for start, stop in reversed([match.span() for match in self.quoted_fields(data)]):
            if stop < end:
                break
            if start < end:
                end = line_end(start) if start else 0
        return end

    def squeezed(self, data: bytes) -> bytes:
        """Where blanks separate fields: one space between them, and none at a line's ends."""
        if self.sep != " ":
            return data
        if self.has_quotes(data):
            q = re.escape(self.quote.encode())
            quoted = rb"((?<![^ \t\r\n])%s[^%s]*%s)|[ \t]+" % (q, q, q)
            data = re.sub(quoted, lambda match: match[1] or b" ", data)
        else:
            data = re.sub(rb"[ \t]+", b" ", data)
        return re.sub(rb"(?m)^ | (?=\r?$)", b"", data)
