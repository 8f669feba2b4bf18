"""Categories and cluster ids. They go by value, and never pass through floating point."""

import contextlib
import datetime
import hashlib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sketchreg.block import Block
from sketchreg.errors import DataError
from sketchreg.state import Stateful
from sketchreg.text import from_bytes, python_values

BASE, MISSING, UNSEEN = -1, -2, -3


def _label(value: Any, is_numeric: bool) -> str | None:
    """The same for 2, 2.0 and, in a numeric column of text, "2.0". Likewise for dates."""
    if isinstance(value, float):
        return None if value != value else str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, bytes):
        return from_bytes(value)
    text = str(value)
    if is_numeric or isinstance(value, datetime.date):
        if re.fullmatch(r"[+-]?([0-9]{0,15}\.[0-9]*|[0-9.]+[eE][+-]?[0-9]+)", text):
            with contextlib.suppress(ValueError):
                return _label(float(text), False)
        if re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ]", text):
            with contextlib.suppress(ValueError, OverflowError):
                if re.search(r":.*[+-][0-9]{2}(:?[0-9]{2})?$", text):  # One instant, in any zone.
                    text = str(datetime.datetime.fromisoformat(text).astimezone(datetime.UTC))
            return re.sub(
                r"( 00:00(:00)?)?(\.0+)?(Z|\+00:00)?$", "", text.replace("T", " "), count=1
            )
        text = {"true": "True", "false": "False"}.get(text.lower(), text)
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def distinct(array: Any, is_numeric: bool) -> tuple[list[str | None], np.ndarray]:
    """An Arrow array's labels, of which the last is None, and each row's position among them."""
    import pyarrow as pa

    from sketchreg.sources.arrow import as_floats

    if pa.types.is_null(array.type):
        return [None], np.zeros(len(array), int)
    is_uuid = getattr(array.type, "extension_name", "") == "arrow.uuid"
    array = array.storage if isinstance(array, pa.ExtensionArray) else array
    try:
        encoded = array.dictionary_encode()
    except pa.ArrowNotImplementedError:
        raise DataError(
            f"A column of {array.type} cannot be a category or an id. Store it as text."
        ) from None
    values = python_values(encoded.dictionary)
    if is_uuid:
        import uuid

        values = [uuid.UUID(bytes=value) for value in values]
    elif array.type == pa.float32():  # By their own shortest digits: 0.1, not 0.10000000149.
        values = [float(str(np.float32(value))) for value in values]
    labels = [_label(value, is_numeric) for value in values]
    return [*labels, None], np.nan_to_num(as_floats(encoded.indices), nan=len(labels)).astype(int)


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
    if re.fullmatch(r"0|-?[1-9][0-9]{0,19}", label) and -(2**63) <= int(label) < 2**64:
        return int(label) % 2**64
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest(), "little")


def cluster_keys(array: Any, is_numeric: bool) -> tuple[np.ndarray, np.ndarray]:
    """A 64-bit key for each row, and whether its id is missing. A whole number is its own key."""
    import pyarrow as pa

    if array.type in (pa.int64(), pa.int32()) and not array.null_count:
        size = array.type.bit_width // 8
        ids = np.frombuffer(array.buffers()[1], f"i{size}", len(array), array.offset * size)
        return ids.astype(np.int64).view(np.uint64), np.zeros(len(array), bool)
    labels, codes = distinct(array, is_numeric)
    keys = np.array([0 if label is None else _key(label) for label in labels], np.uint64)
    return keys[codes], np.array([label is None for label in labels])[codes]


class Levels(Stateful):
    """An accumulator of each category's levels in the rows that count."""

    STATE = ("found",)

    nbytes = 0
    takes_sparse = True

    def __init__(self, names: Sequence[str], most: int) -> None:
        self.names, self.most = names, most
        self.found: list[set[str]] = [set() for _ in names]

    def update(self, block: Block) -> None:
        counts = slice(None) if block.weights is None else block.weights > 0
        self._add(
            {names[i] or "" for i in np.unique(codes[counts])} for names, codes in block.labels
        )

    def merge(self, other: "Levels") -> None:
        self._add(other.found)

    def _add(self, found: Iterable[set[str]]) -> None:
        for name, levels, more in zip(self.names, self.found, found):
            levels |= more
            if len(levels) > self.most:
                raise DataError(
                    f"{name!r} has over {self.most:,} levels, more than --memory can fit as "
                    "columns. If it is an identifier, leave it out; otherwise raise --memory."
                )
