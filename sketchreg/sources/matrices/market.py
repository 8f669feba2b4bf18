"""Matrix Market: a banner, a line of sizes, and then entries, or all values column by column.

Source: Boisvert, Pozo and Remington, The Matrix Market Exchange Formats, NIST 1996.
"""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.core.messages import count
from sketchreg.core.notices import Notices
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError
from sketchreg.sources.base import FormatOptions
from sketchreg.sources.datasets import describe_array
from sketchreg.sources.matrices.disk import ArrayWriter
from sketchreg.sources.matrices.shard import MatrixShard, check_shape
from sketchreg.sources.matrices.sorting import Entries, sorted_by_row
from sketchreg.sources.matrices.words import Words, decoded_stream, parsed
from sketchreg.sources.sequential import SequentialShard
from sketchreg.sources.streams import Bytes
from sketchreg.sources.workspace import Advance, Workspace

_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)"
)
_LINE = re.compile(rb"([^\r\n]*)(\r\n|\n|\r(?=.))", re.DOTALL)
_FORTRAN_EXPONENTS = bytes.maketrans(b"Dd", b"ee")
_MOST_HEADER_LINE_BYTES = MIB


@dataclass(frozen=True)
class _Header:
    is_coordinate: bool
    is_pattern: bool
    mirror: int  # What an entry is multiplied by across the diagonal, or 0 if none is implied.
    shape: tuple[int, int]
    n_listed: int  # The lines of entries.
    n_lines: int  # Its own.
    words: str


def _header_lines(stream: Bytes) -> Iterator[str]:
    """Takes no more from the stream than the lines that it has given."""
    size = 256
    while size <= _MOST_HEADER_LINE_BYTES:
        head = stream.peek(size, lambda head: b"\n" in head)
        found = _LINE.match(head + b"\n" if len(head) < size else head)
        if not head:
            return
        if found:
            stream.read(min(found.end(), len(head)))
            yield found[1].decode(errors="replace").strip()
        size = 256 if found else 2 * size


def _read_header(stream: Bytes) -> _Header:
    label, lines = stream.label, (each for each in enumerate(_header_lines(stream), 1) if each[1])
    number, line = next(lines, (1, ""))
    banner = _BANNER.fullmatch(line.lower())
    if not banner or banner.group(1, 2) == ("array", "pattern"):
        if "complex" in line.lower():
            raise DataError(f"{label} holds complex numbers. Only real ones can be fitted.")
        raise DataError(
            f"{label}: line {number}: {line[:80]!r} is not a banner that can be read, such as "
            "'%%MatrixMarket matrix coordinate real general'. Correct it."
        )
    is_coordinate = banner[1] == "coordinate"
    mirror = {"general": 0, "skew-symmetric": -1}.get(banner[3], 1)
    sized = next((each for each in lines if not each[1].startswith("%")), None)
    if sized is None:
        raise DataError(f"{label} has no line of sizes below its banner. Copy it again.")
    number, line = sized
    sizes = line.partition("%")[0].split()
    if len(sizes) != 2 + is_coordinate or not all(re.fullmatch("[0-9]{1,40}", n) for n in sizes):
        wanted = "rows, columns and entries" if is_coordinate else "rows and columns"
        raise DataError(
            f"{label}: line {number:,}: {line[:80]!r} is not the numbers of {wanted}. Correct it."
        )
    m, n, *listed = map(int, sizes)
    if mirror and m != n:
        raise DataError(f"{label}: line {number:,}: a {banner[3]} matrix must be square.")
    n_listed = listed[0] if listed else n * (n + mirror) // 2 if mirror else m * n
    words = " ".join(banner.groups())
    return _Header(is_coordinate, banner[2] == "pattern", mirror, (m, n), n_listed, number, words)


def _parse(header: _Header, text: bytes) -> np.ndarray:
    """A row of numbers for each line."""
    words = Words(text.translate(_FORTRAN_EXPONENTS) if b"D" in text.upper() else text, b"%")
    names = (
        ["row", "column", "value"][: 3 - header.is_pattern] if header.is_coordinate else ["value"]
    )
    if len(wrong := np.flatnonzero(words.counts != len(names))):
        found = count(words.counts[wrong[0]], "field")
        words.refuse(
            words.firsts[wrong[0]],
            f"the line has {found}, where the banner calls for its {', '.join(names)}. Correct "
            "it, or check whether the file was cut short",
        )
    numbers = words.numbers().reshape(-1, len(names))
    for j, size in enumerate(header.shape if header.is_coordinate else ()):
        index = numbers[:, j]
        if not (is_inside := (index >= 1) & (index <= size) & (index == np.floor(index))).all():
            fault = f"the {names[j]} {{}} is not from 1 to {size:,}. Correct it, or the sizes"
            words.refuse(np.argmin(is_inside) * len(names) + j, fault)
    if header.is_coordinate and header.mirror < 0:
        is_bad = (numbers[:, 0] == numbers[:, 1]) & (numbers[:, -1] != 0)
        if is_bad.any():
            fault = "a skew-symmetric matrix has nothing on its diagonal. Correct it, or the banner"
            words.refuse(np.argmax(is_bad) * len(names), fault)
    return numbers


class MarketShard(MatrixShard, SequentialShard):
    format = "Matrix Market"
    is_parsed, has_names = True, False

    def __init__(
        self,
        path: str,
        stream: Bytes,
        options: FormatOptions,
        notices: Notices,
        workspace: Workspace,
    ) -> None:
        SequentialShard.__init__(self, path, stream)
        self.workspace, self.arrays = workspace, {}
        text = decoded_stream(stream)
        self.header = header = _read_header(text)
        if self.path:
            text.close()
        else:
            self._stream = text
        self.is_transposed = options.transpose and header.shape[1] != 1
        self.shape = header.shape[::-1] if self.is_transposed else header.shape
        self.n_rows, self.n_entries = self.shape[0], header.n_listed * (2 if header.mirror else 1)
        subject = f"{self.label}: line {header.n_lines:,}"
        check_shape(subject, *self.shape, self.n_entries, workspace.memory)
        if self.size is not None and not stream.compression and 2 * header.n_listed > self.size:
            raise DataError(
                f"{subject} calls for {count(header.n_listed, 'value')}, but the file has only "
                f"{count(self.size, 'byte')}. Correct it, or check whether it was cut short."
            )
        field = describe_array("A", self.shape, np.dtype(float), header.words)
        is_sparse = header.is_coordinate or bool(header.mirror)
        self.fields = {"A": dataclasses.replace(field, is_sparse=is_sparse)}

    def unpack(self, name: str) -> Any:
        with (
            self.workspace.copying(self.label) as advance,
            contextlib.closing(self._lines(advance)) as lines,
        ):
            if self.fields[name].is_sparse:
                entries = self._mirrored(self._entries(lines))
                return sorted_by_row(entries, self.shape, self.workspace, self.label)
            writer = ArrayWriter(self.workspace, self.label, np.float64)
            for numbers in lines:
                writer.add(numbers[:, 0])
        array = dataclasses.replace(writer.array(), shape=self.header.shape, by_columns=True)
        return array.transposed() if self.is_transposed else array

    def _lines(self, advance: Advance) -> Any:
        """The numbers below the header, a chunk at a time."""
        header, n_found = self.header, 0
        with decoded_stream(self.take_stream()) if self.path else self.take_stream() as text:
            if self.path:
                _read_header(text)
            chunks = parsed(text, lambda each: _parse(header, each), self.workspace, header.n_lines)
            for numbers in chunks:
                if (n_found := n_found + len(numbers)) > header.n_listed:
                    break
                yield numbers
                advance(len(numbers) * self.shape[0] // max(header.n_listed, 1))
        if n_found != header.n_listed:
            found = "more follow" if n_found > header.n_listed else f"only {n_found:,} follow"
            raise DataError(
                f"{self.label}: line {header.n_lines:,} calls for {count(header.n_listed, 'value')}"
                f", but {found}. Correct it, or check whether the file was cut short."
            )

    def _entries(self, lines: Iterator[np.ndarray]) -> Iterator[Entries]:
        header, n_before = self.header, 0
        if not header.is_coordinate:  # It lists the lower triangle, column by column.
            lengths = np.arange(header.shape[0], 0, -1) - (header.mirror < 0)
            column_ends = np.cumsum(lengths)
        for numbers in lines:
            if header.is_coordinate:
                rows, columns = (numbers[:, j].astype(np.int64) - 1 for j in (0, 1))
            else:
                places = np.arange(n_before, n_before := n_before + len(numbers))
                columns = np.searchsorted(column_ends, places, "right")
                rows = header.shape[0] - (column_ends[columns] - places)
            values = np.ones(len(numbers)) if header.is_pattern else numbers[:, -1].copy()
            yield (columns, rows, values) if self.is_transposed else (rows, columns, values)

    def _mirrored(self, entries: Iterator[Entries]) -> Iterator[Entries]:
        sides: set[int] = set()
        for rows, columns, values in entries:
            yield rows, columns, values
            if self.header.mirror:
                off = rows != columns
                sides.update(np.unique(rows[off] > columns[off]).tolist())
                if len(sides) > 1:
                    raise DataError(
                        f"{self.label} has entries on both sides of its diagonal, but line 1 says "
                        "that one side implies the other. Change its last word to 'general'."
                    )
                yield columns[off], rows[off], self.header.mirror * values[off]
