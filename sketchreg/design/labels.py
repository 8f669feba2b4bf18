"""Categories and cluster ids. They go by value, and never pass through floating point."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.state import Stateful
from sketchreg.design.marks import Marks
from sketchreg.design.spellings import TEXT, VALUE, WRITTEN, Matcher, meaning, value_label
from sketchreg.errors import DataError, TooLittleMemory
from sketchreg.sources.base import Field, Kind
from sketchreg.sources.labels import arrow_labels

BASE, MISSING, UNSEEN = -1, -2, -3


@dataclass(frozen=True)
class Labeller:
    """Gives the labels of one column."""

    reading: str = TEXT
    layouts: tuple[str, ...] = ()  # With `has_comma`, how numbers are written in its text.
    has_comma: bool = False
    marks: frozenset[str] = frozenset()
    fill: str | None = None  # The label of a missing value, if it has one.
    matcher: Matcher | None = None  # A stored model's levels.

    @classmethod
    def of(cls, fields: Sequence[Field], marks: Marks, fill: str | None = None) -> "Labeller":
        """`fields` describe it in each file. If one holds codes, all are taken as written."""
        spellings = [field.spelling for field in fields if field.spelling]
        reading = VALUE
        if any(field.kind is Kind.TEXT and not field.spelling for field in fields):
            reading = TEXT
        elif any(each.is_code for each in spellings) or all(f.kind is Kind.TEXT for f in fields):
            reading = WRITTEN
        if fill is not None and reading == VALUE:
            is_boolean = fields[0].type == "boolean" or str(fields[0].stored_type) == "bool"
            fill = {"0": "False", "1": "True"}.get(fill, fill) if is_boolean else value_label(fill)
        layouts = tuple(sorted({spelling.layout for spelling in spellings} - {""}))
        has_comma = any(spelling.decimal == "," for spelling in spellings)
        missing = frozenset([*marks.texts, *(marks.labels() if reading == VALUE else ())])
        return cls(reading, layouts, has_comma, missing, fill)

    @property
    def is_plain(self) -> bool:
        return not (self.marks or self.fill or self.matcher)

    def _is_marked_number(self, label: str) -> bool:
        """Whether it is an --na value in another spelling, such as -999.00 for -999."""
        has_value_marks = bool(self.marks) and self.reading == VALUE
        return has_value_marks and meaning(label) in self.marks and "." in label

    def _finished(self, label: str | None, is_text: bool) -> str | None:
        if label is None:
            return self.fill
        if self.matcher and label in self.matcher.levels and label not in self.marks:
            return label
        if is_text and self.reading == VALUE:
            label = value_label(label, self.layouts, self.has_comma)
        if label in self.marks or self._is_marked_number(label):
            return self.fill
        return self.matcher(label) if self.matcher else label

    def distinct(self, array: Any) -> tuple[list[str | None], np.ndarray]:
        """An Arrow array's labels, with None for missing, and each row's position among them.

        Two may be equal.
        """
        import pyarrow as pa

        from sketchreg.sources.arrow import as_floats

        if pa.types.is_null(array.type):
            return [self.fill], np.zeros(len(array), int)
        is_uuid = getattr(array.type, "extension_name", "") == "arrow.uuid"
        array = array.storage if isinstance(array, pa.ExtensionArray) else array
        try:
            array = array.cast(pa.float32()) if array.type == pa.float16() else array
            encoded = array.dictionary_encode()
        except pa.ArrowNotImplementedError:
            raise DataError(
                f"A column of {array.type} cannot be a category or an id. Store it as text."
            ) from None
        labels = [*arrow_labels(encoded.dictionary, is_uuid), None]
        is_text = array.type in (pa.string(), pa.large_string())
        if not self.is_plain or (is_text and self.reading == VALUE):
            labels = [self._finished(label, is_text) for label in labels]
        return labels, np.nan_to_num(as_floats(encoded.indices), nan=len(labels) - 1).astype(int)

    def keys(self, array: Any) -> tuple[np.ndarray, np.ndarray]:
        """A 64-bit key for each row, and whether its id is missing. An integer is its own key."""
        import pyarrow as pa

        if array.type in (pa.int64(), pa.int32()) and not array.null_count and self.is_plain:
            size = array.type.bit_width // 8
            ids = np.frombuffer(array.buffers()[1], f"i{size}", len(array), array.offset * size)
            return ids.astype(np.int64).view(np.uint64), np.zeros(len(array), bool)
        labels, codes = self.distinct(array)
        keys = np.array([0 if label is None else _key(label) for label in labels], np.uint64)
        return keys[codes], np.array([label is None for label in labels])[codes]


@dataclass(frozen=True)
class Coding:
    """A dummy column for each level but the base."""

    column: str
    levels: tuple[str, ...]
    base: str | None

    @cached_property
    def coded(self) -> list[str]:
        return [level for level in self.levels if level != self.base]

    @cached_property
    def _positions(self) -> dict[str | None, int]:
        return {self.base: BASE, None: MISSING} | {lv: j for j, lv in enumerate(self.coded)}

    def positions(self, labels: Sequence[str | None]) -> np.ndarray:
        return np.array([self._positions.get(label, UNSEEN) for label in labels])


def _key(label: str) -> int:
    if re.fullmatch(r"0|-?[1-9][0-9]{0,19}", label) and -(2**63) <= int(label) < 2**63:
        return int(label) % 2**64
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest(), "little")


class Levels(Stateful):
    """An accumulator of each category's levels in the rows that count."""

    STATE = ("found",)
    nbytes = 0
    takes_sparse = True

    def __init__(self, names: Sequence[str], most: int, most_bytes: int) -> None:
        self.names, self.most, self.most_bytes = names, most, most_bytes
        self.found: list[set[str]] = [set() for _ in names]

    def update(self, block: Block) -> None:
        used = slice(None) if block.weights is None else block.weights > 0
        self._add({names[i] or "" for i in np.unique(codes[used])} for names, codes in block.labels)

    def merge(self, other: "Levels") -> None:
        self._add(other.found)

    def _add(self, found: Iterable[set[str]]) -> None:
        is_grown = False
        for name, levels, more in zip(self.names, self.found, found):
            is_grown |= not more <= levels
            levels |= more
            if len(levels) > self.most:
                raise TooLittleMemory(
                    f"{name!r} has over {self.most:,} levels, too many columns for --memory",
                    hint="If it is an identifier, leave it out, or see --absorb.",
                )
        lengths = (len(level) for levels in self.found for level in levels)
        if is_grown and sum(lengths) > self.most_bytes:
            raise TooLittleMemory("The categories' labels are too long for --memory")
