"""Iterators of batches, each of which brings its own types."""

import dataclasses
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchreg.core.messages import listing
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError, NoRows, OptionError
from sketchreg.sources.arrays import as_array
from sketchreg.sources.arrow import (
    as_floats,
    decoded,
    describe_schema,
    holds_vectors,
    in_pieces,
    plain_type,
)
from sketchreg.sources.base import Kind, Projection, Scan
from sketchreg.sources.classes import class_labels
from sketchreg.sources.datasets import unmasked
from sketchreg.sources.lazy import PIECE_BYTES, LazyShard, reading, short_pieces
from sketchreg.sources.once import Records, size_of
from sketchreg.sources.tables import to_table

_LOOKAHEAD_BYTES = 16 * MIB  # The most that is held while a column has shown only nulls.
_COLUMN_BYTES = 1024  # Of the objects around a column's values.
_ONE_TYPE = "Give it one type in every batch, as with `dtype` in pandas.read_csv."


def _vectors(matrix: Any) -> pa.Array:
    """A vector for each row. A sparse one is laid out as Spark's are."""
    n_rows, width = matrix.shape
    if not hasattr(matrix, "tocsr"):
        return pa.FixedSizeListArray.from_arrays(unmasked(matrix[:]).ravel(), width)
    indices, values = (
        pa.LargeListArray.from_arrays(matrix.indptr, each)
        for each in (matrix.indices.astype(np.int64), matrix.data.astype(np.float64))
    )
    parts = [np.zeros(n_rows, np.int8), np.full(n_rows, width), indices, values]
    return pa.StructArray.from_arrays(parts, ["type", "size", "indices", "values"])


def _is_table(item: Any) -> bool:
    return isinstance(item, Mapping) or hasattr(item, "columns")


def _from_arrays(item: Any, name: str) -> pa.Table:
    """A matrix, alone or with its target, under the names that arrays in memory get."""
    matrix, *targets = item if isinstance(item, tuple | list) and len(item) == 2 else [item]
    if _is_table(matrix):
        raise OptionError(f"{name} is a pair that holds a table. Make the target a column of it.")
    if len(getattr(matrix, "shape", ())) != 2:
        raise OptionError(
            f"{name} of `data` is of type {type(item).__name__}, and not a table, a matrix or a "
            "pair (X, y). Give files as a list of their paths."
        )
    columns = {"A": _vectors(as_array(matrix, name))}
    for target in targets:
        subject = f"The target in {name.lower()}"
        if (labels := class_labels(target, subject)) is not None:
            columns["b"] = pa.array(labels)
        else:
            b = unmasked(as_array(target, subject)[:])
            columns["b"] = _vectors(b) if b.ndim == 2 and b.shape[1] > 1 else pa.array(b.ravel())
    return pa.table(columns)


def _copied(batch: pa.RecordBatch) -> pa.RecordBatch:
    """An iterator may fill the same arrays again for its next batch."""
    columns = [pa.concat_arrays([column]) for column in batch.columns]
    return pa.RecordBatch.from_arrays(columns, schema=batch.schema)


def _without_nan(array: Any) -> Any:
    return pc.if_else(pc.is_nan(array), None, array) if pa.types.is_floating(array.type) else array


def _is_empty(array: Any) -> bool:
    return _without_nan(array).null_count == len(array)


def _meaning(type_: pa.DataType) -> tuple[Kind, str]:
    field = describe_schema(pa.schema({"": plain_type(type_)}))[""]
    return field.kind, field.unit


def _widened(type_: pa.DataType) -> pa.DataType:
    """Later batches may hold larger integers."""
    is_narrow = pa.types.is_integer(type_) and type_.bit_width < 64
    return pa.int64() if is_narrow else type_


def _conformed(array: pa.Array, wanted: pa.DataType, only_numbers: bool) -> pa.Array | None:
    """The same values as the type `wanted`, or None if it cannot hold them."""
    if array.type == wanted:
        return array
    if _is_empty(array):
        return pa.nulls(len(array), wanted)
    if _meaning(array.type) != _meaning(wanted):
        return None
    if only_numbers:
        return pa.array(as_floats(array))
    array = _without_nan(array)
    try:
        converted = array.cast(wanted)
        return converted if converted.cast(array.type).equals(array) else None
    except pa.ArrowException:
        return None


class BatchShard(LazyShard):
    """Each column has the type of its first values, and later batches are converted to that."""

    def __init__(self, items: Iterable[Any]) -> None:
        self._rest = self._tables(items)
        self._held: deque[tuple[int, pa.Table]] = deque()
        types, held_bytes = self._look_ahead()
        tables = [table for _, table in self._held]
        schema = pa.schema(types, tables[0].schema.metadata)
        heads = {
            name: next((t[name] for t in tables if t[name].type == type_), pa.nulls(0, type_))
            for name, type_ in types.items()
            if holds_vectors(type_)
        }
        super().__init__(schema, None)
        for name, head in heads.items():
            first = pa.table({name: head})
            self.fields |= describe_schema(first.schema, first.select)
        # An iterator's batch is alive beside the one before it, and its copy in Arrow.
        copies = 1 if isinstance(items, Sequence) else 3
        self.buffer_bytes = 4 * PIECE_BYTES + held_bytes + copies * size_of(tables[-1])
        if not self.is_table:
            self._as_datasets()

    def _tables(self, items: Iterable[Any]) -> Iterator[tuple[int, pa.Table]]:
        """Those that have rows, with their places."""
        iterator, end, number, names = iter(items), object(), 0, None
        while True:
            with reading(f"batch {number:,} (from 0)"):
                if (item := next(iterator, end)) is end:
                    return
                name = f"Batch {number:,} (from 0)"
                table = to_table(item) if _is_table(item) else _from_arrays(item, name)
                table.validate(full=True)
            if table.num_rows:
                # pandas adds these for some indexes and not for others.
                found = [n for n in table.column_names if not n.startswith("__index_level_")]
                if names is None:
                    names, self.is_table = found, _is_table(item)
                if sorted(found) != sorted(names):
                    odd = sorted(set(found) ^ set(names)) or found
                    raise DataError(
                        f"{name} and the first differ in the columns {listing(odd)}. "
                        "Give every batch the same columns."
                    )
                if len(set(names)) < len(names):
                    twice = {each for each in names if names.count(each) > 1}
                    raise DataError(f"{name} has several columns {listing(twice)}. Rename them.")
                yield number, table.select(names)
            number += 1

    def _look_ahead(self) -> tuple[dict[str, pa.DataType], int]:
        """Hold batches until each column has shown a value. Gives the types and the bytes held."""
        types: dict[str, pa.DataType] = {}
        unknown, n_bytes = [], 0
        for number, table in self._rest:
            if not self._held:
                unknown = table.column_names
            types |= {name: table[name].type for name in unknown}
            unknown = [name for name in unknown if _is_empty(table[name])]
            size = size_of(table) + _COLUMN_BYTES * table.num_columns
            if not unknown or n_bytes + size > _LOOKAHEAD_BYTES:
                self._held.append((number, table))
                # Taken for numbers, a column is not left out of the features unseen.
                types |= {name: pa.float64() for name in unknown if pa.types.is_null(types[name])}
                break
            n_bytes += size
            self._held.append((number, pa.Table.from_batches(map(_copied, table.to_batches()))))
        if not self._held:
            raise NoRows("The batches hold no rows. An iterator can be read only once.")
        return types, n_bytes

    def _as_datasets(self) -> None:
        """So that the conventions for a matrix hold, such as that it gets no intercept."""
        self.label, self.format = "the arrays", "arrays"
        for name, field in self.fields.items():
            shape = (0, field.n_columns) if field.n_columns else (0,)
            self.fields[name] = dataclasses.replace(field, shape=shape)

    def add_columns(self, columns: Mapping[str, np.ndarray]) -> None:
        super().add_columns(columns)
        if not self.is_table:
            self._as_datasets()

    def scan(self, projection: Projection) -> Scan:
        for column in projection.raw:
            if column.position is not None:
                raise DataError(
                    f"{column.name!r} is a column of a matrix that comes in batches, so it cannot "
                    "be kept or used as labels. Give the batches as tables."
                )
        return super().scan(projection)

    def _all_tables(self) -> Iterator[tuple[int, pa.Table]]:
        while self._held:
            yield self._held.popleft()
        yield from self._rest

    def batches(self, projection: Projection) -> Records:
        names, raw = self.own_fields(projection), {column.field for column in projection.raw}
        types = {name: _widened(plain_type(self.fields[name].stored_type)) for name in names}
        numbers = {n for n in names if n not in raw and _meaning(types[n])[0] is Kind.NUMBER}
        types |= dict.fromkeys(numbers, pa.float64())
        for name in names:
            if pa.types.is_fixed_size_list(types[name]):  # A wrong size is reported with its row.
                types[name] = pa.large_list(pa.float64())

        def conform(piece: pa.RecordBatch, number: int) -> Iterator[pa.Array]:
            for name, array in zip(names, map(decoded, piece.columns)):
                if (found := _conformed(array, types[name], name in numbers)) is None:
                    raise DataError(
                        f"Column {name!r} holds {array.type} in batch {number:,} (from 0), but "
                        f"{self.fields[name].type} before it. {_ONE_TYPE}"
                    )
                yield pa.concat_arrays([found]) if name in raw else found  # As in `_copied`.

        for number, table in self._all_tables():
            for batch in table.select(names).to_batches():
                for piece in (each for part in short_pieces(batch) for each in in_pieces(part)):
                    yield pa.RecordBatch.from_arrays(list(conform(piece, number)), names)
