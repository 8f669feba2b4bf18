"""The 64-bit keys of labels, computed down a whole Arrow column from its buffers.

A label that spells a 64-bit integer has that integer as its key, so such ids never collide. Any
other has a hash of its bytes. Among n different labels, two share one with chance n^2 / 2^65.
"""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchreg.core.randomness import scrambled

_LOW_BYTES = np.array([256**n - 1 for n in range(9)], np.uint64)
_LOOPED_WORDS = 5  # Longer labels are hashed all at once, since they may be very long.
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)


def is_bytes(array: Any) -> bool:
    return str(array.type) in ("string", "large_string", "binary", "large_binary")


def fixed_values(array: Any, dtype: Any) -> np.ndarray:
    """The values of a column of fixed width, in place. Those of nulls may be anything."""
    size = np.dtype(dtype).itemsize
    return np.frombuffer(array.buffers()[1] or b"", dtype, len(array), array.offset * size)


def integers(array: Any) -> np.ndarray:
    letter = "u" if str(array.type).startswith("u") else "i"
    return fixed_values(array, f"{letter}{array.type.bit_width // 8}")


def bits(buffer: Any, array: Any) -> np.ndarray:
    """One of an array's bitmaps, as booleans."""
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(buffer or b"", np.uint8)[first:]
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def null_mask(array: Any) -> np.ndarray:
    if array.null_count in (0, len(array)):
        return np.full(len(array), array.null_count > 0)
    return ~bits(array.buffers()[0], array)


def byte_ranges(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """A column's bytes with eight zeros after them, and the edges of its values there."""
    if is_bytes(array):
        size = 8 if str(array.type).startswith("large") else 4
        edges = np.frombuffer(array.buffers()[1], f"i{size}", len(array) + 1, size * array.offset)
    else:
        edges = (array.offset + np.arange(len(array) + 1)) * array.type.byte_width
    data = np.zeros(edges[-1] - edges[0] + 8, np.uint8)
    data[:-8] = np.frombuffer(array.buffers()[-1] or b"", np.uint8)[edges[0] : edges[-1]]
    return data, edges.astype(np.intp) - int(edges[0])


def hashed_bytes(data: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The sum of a hash of each eight bytes, salted by their place, and one of the length."""
    starts, lengths = edges[:-1], np.diff(edges)
    words = np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))  # One begins at every byte.

    def hashed_words(starts: np.ndarray, lengths: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        salts = scrambled(offsets.astype(np.uint64) + np.uint64(1))
        found = words[np.minimum(starts + offsets, len(words) - 1)]
        found &= _LOW_BYTES.take(lengths - offsets, mode="clip")
        return scrambled(found ^ salts) - scrambled(salts)  # So that zeros add nothing.

    keys, longest = scrambled(~lengths.view(np.uint64)), int(lengths.max(initial=0))
    for offset in range(0, min(longest, 8 * _LOOPED_WORDS), 8):
        keys += hashed_words(starts, lengths, np.array([offset]))
    if len(long := np.flatnonzero(lengths > 8 * _LOOPED_WORDS)):
        n_words = (lengths[long] + 7) // 8 - _LOOPED_WORDS
        firsts, rows = np.cumsum(n_words) - n_words, np.repeat(long, n_words)
        offsets = 8 * (np.arange(len(rows)) - np.repeat(firsts, n_words) + _LOOPED_WORDS)
        keys[long] += np.add.reduceat(hashed_words(starts[rows], lengths[rows], offsets), firsts)
    return keys


def _whole_numbers(data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[Any, Any]:
    """The texts that spell a 64-bit integer as Python would, and those integers."""
    firsts = data.take(starts)
    rows = np.flatnonzero(((firsts - np.uint8(48) < 10) | (firsts == 45)) & (ends - starts <= 20))
    is_negative = firsts[rows] == 45
    at, ends = starts[rows] + is_negative, ends[rows]
    n_digits, values = ends - at, np.zeros(len(rows), np.uint64)
    is_whole = (n_digits > 0) & (n_digits < 20)
    is_whole &= (data.take(at) != 48) | ((n_digits == 1) & ~is_negative)
    for place in range(int(n_digits[is_whole].max(initial=0)), 0, -1):
        digits = (data.take(ends - place, mode="clip") - np.uint8(48)) * (place <= n_digits)
        is_whole &= digits < 10
        values *= np.uint64(10)
        values += digits
    is_whole &= values < np.uint64(2**63) + is_negative
    return rows[is_whole], np.where(is_negative, -values, values)[is_whole]


def _text_keys(data: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Also the rows that are whole numbers."""
    rows, values = _whole_numbers(data, edges[:-1], edges[1:])
    if len(rows) == len(edges) - 1:
        return values, rows
    keys = hashed_bytes(data, edges)
    keys[rows] = values
    return keys, rows


def keys_of_labels(labels: Sequence[str]) -> np.ndarray:
    encoded = [label.encode(errors="surrogatepass") for label in labels]
    data = np.frombuffer(b"".join([*encoded, bytes(8)]), np.uint8)
    return _text_keys(data, np.cumsum([0, *map(len, encoded)]))[0]


def is_normal_text(array: Any, data: np.ndarray) -> bool:
    """Whether every value is its own label: ASCII, or text in Unicode's composed form."""
    if data.max() < 128:
        return True
    if not str(array.type).endswith("string"):
        return False
    try:  # Any part of a composed text is composed too, so one test serves the whole column.
        return unicodedata.is_normalized("NFC", data.tobytes().decode())
    except UnicodeDecodeError:
        return False


def _uuid_bytes(array: Any) -> tuple[np.ndarray, np.ndarray]:
    stored = byte_ranges(array)[0][:-8].reshape(-1, 16)
    digits = _HEX[np.stack([stored >> 4, stored & 15], axis=2).reshape(-1, 32)]
    text = np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1)
    return np.append(text, np.zeros(8, np.uint8)), 36 * np.arange(len(text) + 1)


def direct_keys(array: Any, is_uuid: bool, by_value: bool) -> tuple[np.ndarray, np.ndarray]:
    """Keys, and a mask of those that hold. The other values must be spelled in Python first.

    With `by_value`, text stands for the value that it spells, as 2.0 does for 2.
    """
    name, is_known = str(array.type), np.ones(len(array), bool)
    if name.startswith(("int", "uint")):
        values = integers(array)
        return values.astype(np.int64).view(np.uint64), values <= np.iinfo(np.int64).max
    if name in ("double", "float"):
        values = fixed_values(array, np.float64 if name == "double" else np.float32)
        with np.errstate(invalid="ignore"):
            # Beyond 2^24, a float32 is labelled by its shortest digits and not by its value.
            is_known = np.abs(values) < (2.0**63 if name == "double" else 2.0**24)
            is_known &= values == np.rint(values)
        return np.where(is_known, values, 0).astype(np.int64).view(np.uint64), is_known
    if is_uuid:
        return hashed_bytes(*_uuid_bytes(array)), is_known
    if not (is_bytes(array) or name.startswith("fixed_size_binary")):
        return np.zeros(len(array), np.uint64), ~is_known
    data, edges = byte_ranges(array)
    keys, whole = _text_keys(data, edges)
    if by_value and name.endswith("string"):
        is_known[:] = False
        is_known[whole] = True
        if len(whole) < len(array):
            _add_point_zero(data, edges, keys, is_known)
    elif not is_normal_text(array, data):
        is_known[np.searchsorted(edges, np.flatnonzero(data >= 128), "right") - 1] = False
    return keys, is_known


def _add_point_zero(
    data: np.ndarray, edges: np.ndarray, keys: np.ndarray, is_known: np.ndarray
) -> None:
    """Ids such as 123.0, which pandas writes where a column has a missing value."""
    ends, lengths = edges[1:], np.diff(edges)
    last = data.take(ends - 2, mode="clip"), data.take(ends - 1, mode="clip")
    found = np.flatnonzero((lengths > 2) & (lengths <= 17) & (last[0] == 46) & (last[1] == 48))
    rows, values = _whole_numbers(data, edges[found], ends[found] - 2)
    keys[found[rows]], is_known[found[rows]] = values, True
