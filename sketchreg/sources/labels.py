"""The label of a stored value. Equal values get one label, whatever their types."""

import decimal
import unicodedata
import uuid
from typing import Any

import numpy as np

from sketchreg.core import times
from sketchreg.core.decoding import from_bytes, python_values


def number_label(value: float) -> str | None:
    """The same for 2 and 2.0."""
    if value != value:
        return None
    return str(int(value)) if value.is_integer() else repr(value)


def _label(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, decimal.Decimal):
        if value == int(value):
            return str(int(value))
        nearest = repr(float(value))
        return nearest if decimal.Decimal(nearest) == value else f"{value:f}".rstrip("0")
    if isinstance(value, float):
        return number_label(value)
    text = from_bytes(value) if isinstance(value, bytes) else str(value)
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def _time_labels(array: Any) -> list[str | None]:
    import pyarrow as pa

    stored = array.type
    counts = array.view(pa.int32() if stored.bit_width == 32 else pa.int64()).to_pylist()
    unit = getattr(stored, "unit", "ms")
    step = times.DAY if pa.types.is_date32(stored) else times.NANOSECONDS[unit]
    write = times.instant_label
    if pa.types.is_duration(stored) or pa.types.is_time(stored):
        write = times.clock_label if pa.types.is_time(stored) else times.duration_label
    return [None if count is None else write(count * step) for count in counts]


def arrow_labels(array: Any, is_uuid: bool = False) -> list[str | None]:
    import pyarrow as pa

    if pa.types.is_temporal(array.type) and not pa.types.is_interval(array.type):
        return _time_labels(array)
    values = python_values(array)
    if is_uuid:
        values = [value and uuid.UUID(bytes=value) for value in values]
    elif array.type == pa.float32():  # By their own shortest digits: 0.1, not 0.10000000149.
        values = [value and float(str(np.float32(value))) for value in values]
    return [_label(value) for value in values]
