"""Arrow's types and record batches, as fields and matrices."""

import json
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sketchreg.block import Scratch
from sketchreg.sources.base import Batch, Field, Kind, Request


def _kind(type_: pa.DataType) -> Kind:
    types = pa.types
    if types.is_dictionary(type_):
        return Kind.TEXT  # Categories, even where their labels are numbers.
    numbers = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    if types.is_null(type_) or any(test(type_) for test in numbers):
        return Kind.NUMBER
    if types.is_string(type_) or types.is_large_string(type_) or types.is_string_view(type_):
        return Kind.TEXT
    return Kind.OTHER


def _index_columns(schema: pa.Schema) -> set[str]:
    """The columns that pandas stored its index in."""
    names = {name for name in schema.names if name.startswith("__index_level_")}
    try:
        listed = json.loads((schema.metadata or {})[b"pandas"])["index_columns"]
        return names | {name for name in listed if isinstance(name, str)}
    except (KeyError, TypeError, ValueError):
        return names


def describe_schema(schema: pa.Schema) -> dict[str, Field]:
    indexes, uses = _index_columns(schema), Counter(schema.names)
    return {
        item.name: Field(
            item.name,
            _kind(item.type),
            str(item.type),
            is_index=item.name in indexes,
            problem="appears more than once. Rename the copies." * (uses[item.name] > 1),
            stored_type=item.type,
        )
        for item in schema
    }


def _copy_as_float(array: pa.Array, out: np.ndarray) -> None:
    """Put a column into `out`, with NaN for null.

    Reads the buffers directly: `to_numpy` refuses nulls, and imports pandas where it can.
    """
    if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        array = array.cast(pa.float64(), safe=False)
    if array.null_count == len(array):
        out[:] = np.nan
        return
    validity, data = array.buffers()
    signed = "i" if pa.types.is_signed_integer(array.type) else "u"
    letter, size = "f" if pa.types.is_floating(array.type) else signed, array.type.bit_width // 8
    out[:] = np.frombuffer(data, f"{letter}{size}", len(out), array.offset * size)
    if array.null_count:
        first, skipped = divmod(array.offset, 8)
        bits = np.frombuffer(validity, np.uint8)[first:]
        valid = np.unpackbits(bits, count=skipped + len(out), bitorder="little")[skipped:]
        out[valid == 0] = np.nan


class Converter:
    """Turns record batches of one schema into batches."""

    def __init__(self, request: Request, schema: pa.Schema) -> None:
        self.request = request
        self.scratch = Scratch()
        self.types = dict(zip(schema.names, schema.types))
        self.names = [[column.field for column in group] for group in request.groups]
        self.uniform = [self.is_uniform(names) for names in self.names]

    def is_uniform(self, names: Sequence[str]) -> bool:
        """Whether Arrow can make the matrix in one call."""
        types = {self.types[name] for name in names}
        return len(names) > 1 and types in ({pa.float64()}, {pa.float32()})

    def matrix(
        self, records: pa.RecordBatch, names: Sequence[str], uniform: bool, buffer: str
    ) -> np.ndarray:
        """The named columns, column-major."""
        if uniform:
            return records.select(names).to_tensor(null_to_nan=True, row_major=False).to_numpy()
        matrix = self.scratch.matrix(buffer, records.num_rows, len(names), "F")
        for j, name in enumerate(names):
            _copy_as_float(records.column(name), matrix[:, j])
        return matrix

    def raw(self, records: pa.RecordBatch) -> list[pa.Array]:
        arrays = [records.column(column.field) for column in self.request.raw]
        # Dictionary codes differ from one row group to the next; values do not.
        return [a.dictionary_decode() if pa.types.is_dictionary(a.type) else a for a in arrays]

    def batch(self, records: pa.RecordBatch, start: int) -> Batch:
        matrices = [
            self.matrix(records, names, uniform, f"group {i}")
            for i, (names, uniform) in enumerate(zip(self.names, self.uniform))
        ]
        return Batch(start, start + records.num_rows, matrices, self.raw(records))
