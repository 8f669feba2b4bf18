"""Arrow's types and record batches, as fields and matrices."""

import contextlib
import dataclasses
import itertools
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sketchreg.core import times
from sketchreg.core.block import Scratch
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError
from sketchreg.sources import vectors
from sketchreg.sources.base import Batch, Field, Kind, Projection, Shard
from sketchreg.sources.datasets import Gatherer, as_arrow

RAW = "\0raw"  # Ends the name of a column's text, where a batch also holds its numbers.
_PIECE_BYTES = 2 * MIB
_PLAIN_OF_VIEW = {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}
_TEXTS = (pa.large_string(), pa.large_binary(), *_PLAIN_OF_VIEW, *_PLAIN_OF_VIEW.values())


def _is_number(type_: pa.DataType) -> bool:
    types = pa.types
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null)
    return any(test(type_) for test in tests)


def _is_encoded(type_: pa.DataType) -> bool:
    """Whether it is only another way to store the values of its `plain_type`."""
    return isinstance(type_, pa.RunEndEncodedType | pa.Bool8Type)


def _kind(type_: pa.DataType) -> tuple[Kind, str]:
    """Its kind and, for a time, the unit in which it is read as a number."""
    types = pa.types
    if _is_encoded(type_):
        return _kind(plain_type(type_))
    if isinstance(type_, pa.BaseExtensionType) and _kind(type_.storage_type)[0] is Kind.TEXT:
        return Kind.TEXT, ""  # Such as UUID and JSON.
    if _is_number(type_):
        return Kind.NUMBER, ""
    if types.is_date(type_):
        return Kind.TIME, times.DATE
    if types.is_timestamp(type_):
        return Kind.TIME, times.INSTANT
    if types.is_duration(type_) or types.is_time(type_):
        return Kind.TIME, times.DURATION
    # A dictionary holds categories, even where its labels are numbers.
    is_text = type_ in _TEXTS or types.is_fixed_size_binary(type_) or types.is_dictionary(type_)
    return (Kind.TEXT if is_text else Kind.OTHER), ""


def _pandas_roles(schema: pa.Schema) -> tuple[set[str], set[str]]:
    """The columns that pandas stored its index in, and its categories.

    Parquet gives back categories with numbers for labels as plain numbers.
    """
    indexes = {name for name in schema.names if name.startswith("__index_level_")}
    metadata, categories = {}, set()
    with contextlib.suppress(KeyError, TypeError, ValueError):
        metadata = json.loads((schema.metadata or {})[b"pandas"])
        indexes |= {name for name in metadata["index_columns"] if isinstance(name, str)}
    with contextlib.suppress(KeyError, TypeError):
        columns = metadata["columns"]
        categories = {c["field_name"] for c in columns if c["pandas_type"] == "categorical"}
    return indexes, categories


def holds_vectors(type_: pa.DataType) -> bool:
    is_number_list = vectors.is_list(type_) and _is_number(type_.value_type)
    return is_number_list or vectors.is_spark_vector(type_)


def describe_schema(
    schema: pa.Schema, head: Callable[[list[str]], Any] | None = None
) -> dict[str, Field]:
    """`head` gives the first rows of some columns, from which the size of vectors is learnt."""
    indexes, categories = _pandas_roles(schema)
    fields, uses = {}, Counter(schema.names)
    for name, stored in zip(schema.names, schema.types):
        kind, unit = _kind(stored)
        type_name = "Spark vector" if vectors.is_spark_vector(stored) else str(stored)
        if name in categories and kind is Kind.NUMBER and type_name != "null":
            kind, type_name = Kind.TEXT, "category"
        problem = "appears more than once. Rename the copies." if uses[name] > 1 else ""
        is_index = name in indexes
        fields[name] = Field(
            name, kind, type_name, is_index=is_index, problem=problem, stored_type=stored, unit=unit
        )
    names = [item.name for item in schema if holds_vectors(item.type) and uses[item.name] == 1]
    if names and head is not None:
        first = head(names)
        for name in names:
            fields[name] = _as_matrix(fields[name], first.column(name)[:256])
    return fields


def _as_matrix(field: Field, first: Any) -> Field:
    first = first.combine_chunks() if isinstance(first, pa.ChunkedArray) else first
    sizes, is_sparse = vectors.sizes(first, as_floats)
    known = sizes[sizes > 0]
    if not len(known):
        return field
    if vectors.is_list(first.type) and np.mean(sizes[~np.isnan(sizes)] == known[0]) < 0.9:
        return dataclasses.replace(field, type=f"ragged {field.type}")
    sparse = bool(is_sparse.any())
    return dataclasses.replace(field, kind=Kind.NUMBER, n_columns=int(known[0]), is_sparse=sparse)


def decoded(array: pa.Array) -> pa.Array:
    """Dictionary codes differ from one row group to the next; values do not."""
    if pa.types.is_dictionary(array.type):
        return decoded(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(array.type):
        import pyarrow.compute as pc

        return decoded(pc.run_end_decode(array))
    plain = plain_type(array.type)
    return array if plain == array.type else array.cast(plain)


def in_pieces(records: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Runs of rows whose text is a few megabytes once decoded, however small its codes are."""
    most, holding_text = 0, []
    for column in records.columns:
        if pa.types.is_dictionary(column.type) and _kind(column.type.value_type)[0] is Kind.TEXT:
            most += int(_text_lengths(column.dictionary).max(initial=0)) * len(column)
            holding_text.append(column)
        elif column.type in _TEXTS:
            most += _text_lengths(column).sum() if column.type in _PLAIN_OF_VIEW else column.nbytes
            holding_text.append(column)
    if most <= _PIECE_BYTES:
        return iter([records])
    total: Any = 0
    for column in holding_text:
        if pa.types.is_dictionary(column.type):
            codes = np.nan_to_num(as_floats(column.indices)).astype(int)
            total = total + _text_lengths(column.dictionary)[codes]
        else:
            total = total + _text_lengths(column)
    pieces = np.cumsum(total) // _PIECE_BYTES
    cuts = [0, *(np.flatnonzero(np.diff(pieces)) + 1).tolist(), records.num_rows]
    return (records.slice(low, high - low) for low, high in itertools.pairwise(cuts))


def _text_lengths(texts: pa.Array) -> np.ndarray:
    if texts.type not in _TEXTS or not len(texts):
        return np.full(max(len(texts), 1), 16)
    places = texts.buffers()[1]
    if texts.type in _PLAIN_OF_VIEW:  # Each view is 16 bytes, and starts with its length.
        return np.frombuffer(places, np.int32, 4 * len(texts), 16 * texts.offset)[::4].clip(0)
    size = 4 if texts.type in _PLAIN_OF_VIEW.values() else 8
    return np.diff(np.frombuffer(places, f"i{size}", len(texts) + 1, size * texts.offset))


def plain_type(type_: pa.DataType) -> pa.DataType:
    """The type that `decoded` gives."""
    if pa.types.is_dictionary(type_) or pa.types.is_run_end_encoded(type_):
        return plain_type(type_.value_type)
    if isinstance(type_, pa.Bool8Type):
        return pa.bool_()
    return next((plain for view, plain in _PLAIN_OF_VIEW.items() if type_ == view), type_)


def _nearest_floats(decimals: pa.Array) -> np.ndarray:
    """Arrow's own cast makes 0.35000000000000003 of 0.35, which a filter would tell apart."""
    unit = 10.0**decimals.type.scale
    whole = np.rint(as_floats(decimals.cast(pa.float64(), safe=False)) * unit)
    if 0 <= decimals.type.scale <= 22 and not (abs(whole) > 1e14).any():
        return whole / unit  # Both are exact.
    return as_floats(decimals.cast(pa.string()).cast(pa.float64()))


def as_floats(array: pa.Array, out: np.ndarray | None = None) -> np.ndarray:
    """A column's numbers, with NaN for null.

    Reads the buffers directly: `to_numpy` refuses nulls, and imports pandas where it can.
    """
    array = decoded(array) if _is_encoded(array.type) else array
    out, stored = np.empty(len(array)) if out is None else out, array.type
    if pa.types.is_temporal(stored):
        array = array.view(pa.int32() if array.type.bit_width == 32 else pa.int64())
    elif pa.types.is_decimal(array.type):
        out[:] = _nearest_floats(array)
        return out
    elif not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        array = array.cast(pa.float64(), safe=False)
    if array.null_count == len(array):
        out[:] = np.nan
        return out
    validity, data = array.buffers()
    signed = "i" if pa.types.is_signed_integer(array.type) else "u"
    letter, size = "f" if pa.types.is_floating(array.type) else signed, array.type.bit_width // 8
    values = np.frombuffer(data, f"{letter}{size}", len(out), array.offset * size)
    out[:] = times.seconds(values, stored.unit) if hasattr(stored, "unit") else values
    if pa.types.is_date64(stored):
        out /= 86_400_000
    if array.null_count:
        first, skipped = divmod(array.offset, 8)
        bits = np.frombuffer(validity, np.uint8)[first:]
        valid = np.unpackbits(bits, count=skipped + len(out), bitorder="little")[skipped:]
        out[valid == 0] = np.nan
    return out


class Converter:
    """Turns record batches of one schema into batches."""

    def __init__(self, projection: Projection, schema: pa.Schema, shard: Shard) -> None:
        self.projection, self.label = projection, shard.label
        self.scratch, self.gatherer = Scratch(), Gatherer.of(projection)
        self.types = dict(zip(schema.names, schema.types))
        self.names = [[column.field for column in group] for group in projection.groups]
        self.uniform = [self.is_uniform(names) for names in self.names]
        self.sparse = {name for name, _ in projection.sparse_runs}
        parts = (c.field for group in projection.groups for c in group if c.position is not None)
        self.widths = {name: shard.fields[name].width or 0 for name in {*parts, *self.sparse}}
        self.numeric = projection.numeric_fields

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
            as_floats(records.column(name), matrix[:, j])
        return matrix

    def raw(self, records: pa.RecordBatch) -> list[pa.Array]:
        """A dictionary stays one, since labels are read quickest from that."""
        fields = (column.field for column in self.projection.raw)
        names = (name + RAW if name + RAW in self.types else name for name in fields)
        columns = (records.column(name) for name in names)
        return [each if pa.types.is_dictionary(each.type) else decoded(each) for each in columns]

    def batches(self, records: pa.RecordBatch, start: int) -> Iterator[Batch]:
        for piece in in_pieces(records) if self.projection.raw else [records]:
            yield self._batch(piece, start)
            start += piece.num_rows

    def _batch(self, records: pa.RecordBatch, start: int) -> Batch:
        stop = start + records.num_rows
        if self.widths:
            tables = {name: self._table(records, name, start) for name in self.numeric}
            return self.gatherer.batch(tables, start, stop, self.raw(records))
        matrices = [
            self.matrix(records, names, uniform, f"group {i}")
            for i, (names, uniform) in enumerate(zip(self.names, self.uniform))
        ]
        return Batch(start, stop, matrices, self.raw(records))

    def _table(self, records: pa.RecordBatch, name: str, start: int) -> Any:
        array = records.column(name)
        if name not in self.widths:
            return as_floats(array)[:, None]
        try:
            return vectors.to_matrix(array, self.widths[name], as_floats, name in self.sparse)
        except vectors.BadVector as bad:
            raise DataError(
                f"{self.label}: column {name!r}, row {start + bad.row:,} (from 0): the vector "
                f"{bad.fault}. Make them all one size, or leave the column out."
            ) from None


def raw_type(field: Field) -> Any:
    """The Arrow type in which a field is read raw."""
    stored = field.stored_type
    if isinstance(stored, np.dtype):
        return as_arrow(np.empty(0, stored)).type
    return plain_type(stored)
