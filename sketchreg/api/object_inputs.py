"""From the arrays, frames and streams that the library is handed to shards."""

import contextlib
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchreg.core.names import unique_name
from sketchreg.core.notices import Notices
from sketchreg.errors import DataError, OptionError
from sketchreg.sources.arrays import ArrayShard, AsColumn, as_array
from sketchreg.sources.base import Shard
from sketchreg.sources.classes import class_labels
from sketchreg.sources.listing import logged_dataset, warn_of_table_log

_QUERY_MODULES = {
    "LazyFrame": "polars",
    "DuckDBPyRelation": "duckdb",
    "Dataset": "pyarrow.dataset",
    "Scanner": "pyarrow.dataset",
}


@dataclass
class Inputs:
    shards: list[Shard]
    names: dict[str, list[str]] = field(default_factory=dict)  # Of the roles given by value.
    shadowed: list[str] = field(default_factory=list)  # Columns that those were made from.


def query_kind(data: Any) -> str | None:
    """Whoever has such an object has imported its library, so we need not."""
    for name, module in _QUERY_MODULES.items():
        if isinstance(data, getattr(sys.modules.get(module), name, ())):
            return name
    return None


def is_frame(data: Any) -> bool:
    """Whether it is a table in memory: a mapping of columns, or Arrow's, pandas' or Polars'."""
    if query_kind(data) or hasattr(data, "tocsr") or hasattr(data, "divisions"):
        return False  # They can pass for tables, and asking a query for its shape would run it.
    is_held = any(hasattr(type(data), name) for name in ("nbytes", "iloc", "n_chunks"))
    return isinstance(data, Mapping) or (is_held and _is_arrow_stream(data))


def _is_arrow_stream(data: Any) -> bool:
    return hasattr(data, "__arrow_c_stream__") and len(getattr(data, "shape", (0, 0))) == 2


def _is_batches(data: Any) -> bool:
    """A list of matrices is not: it is an array with a matrix in each row."""
    if not isinstance(data, Sequence):
        is_array = any(hasattr(data, name) for name in ("shape", "dtype", "__array__"))
        return isinstance(data, Iterable) and not is_array
    first: Any = data[0] if len(data) else None
    is_pair = isinstance(first, tuple | list) and len(first) == 2
    if is_pair and len(getattr(first[0], "shape", ())) == 2:
        return len(getattr(first[1], "shape", ())) < 2 or first[0].shape != first[1].shape
    return is_frame(first)


def is_lazy(data: Any) -> bool:
    """Whether its rows are made as they are read."""
    if query_kind(data):
        return True
    return not is_frame(data) and (_is_arrow_stream(data) or _is_batches(data))


def same_index(objects: Iterable[Any]) -> bool:
    """Whether those that are pandas' have one index. Dask's would have to compute theirs."""
    indexes = [
        each.index for each in objects if hasattr(each, "iloc") and not hasattr(each, "divisions")
    ]
    return all(indexes[0].equals(index) for index in indexes[1:])


def object_inputs(
    data: Any, by_value: Mapping[str, Any], transpose: bool, notices: Notices
) -> Inputs:
    if is_lazy(data):
        return _lazy_inputs(data, by_value, transpose, notices)
    if hasattr(data, "tocsr") or hasattr(data, "divisions"):
        data = as_array(data, "The data")
    for role, values in by_value.items():
        if not same_index([data, values]):
            raise DataError(
                f"The index of the {role} differs from the data's. Align them, or pass an array."
            )
    if isinstance(data, Mapping) and not same_index([*data.values(), *by_value.values()]):
        text = "the columns' indexes differ, and their rows are matched by position."
        notices.warn("row-order", f"{text} To match them by index, make a data frame of them.")
    if fields := getattr(getattr(data, "dtype", None), "names", None):
        data = {name: data[name] for name in fields}
    return _table_inputs(data, by_value) if is_frame(data) else _matrix(data, by_value, transpose)


def _rows(values: Any, name: str) -> Any:
    array = as_array(values, name)
    if not array.shape:
        raise OptionError(f"{name} is a single value, and not an array with one for each row.")
    return array


def _labels(role: str, values: Any) -> np.ndarray | None:
    """Text that spells many numbers is read as them. Two, such as "1" and "2", are classes."""
    labels = class_labels(values, "The target") if role == "target" else None
    if labels is not None and len(distinct := set(labels) - {None}) > 2:
        with contextlib.suppress(ValueError):
            if len(set(map(float, distinct))) == len(distinct):
                return None
    return labels


def _matrix(data: Any, by_value: Mapping[str, Any], transpose: bool) -> Inputs:
    if transpose and not hasattr(data, "T"):
        raise OptionError("This matrix cannot be transposed in place. Pass its file's path.")
    matrix = _rows(data.T if transpose else data, "The data")
    arrays = {"A": AsColumn(matrix) if len(matrix.shape) == 1 else matrix}
    names = {role: ["b" if role == "target" else role] for role in by_value}
    for role, values in by_value.items():
        if (labels := _labels(role, values)) is not None:  # Here, empty text is missing.
            values = np.array([label or "" for label in labels])
        arrays[names[role][0]] = _rows(values, f"The {role}")
    return Inputs([ArrayShard(arrays)], names)


def _table_inputs(data: Any, by_value: Mapping[str, Any]) -> Inputs:
    import pyarrow as pa

    from sketchreg.sources.lazy import reading
    from sketchreg.sources.tables import TableShard, to_table

    inputs = Inputs([])
    with reading():
        table = to_table(data)
        for name, column in _extra_columns(table.column_names, by_value, inputs).items():
            table = table.append_column(name, pa.array(column))
        inputs.shards.append(TableShard(table))
    return inputs


def _lazy_inputs(
    data: Any, by_value: Mapping[str, Any], transpose: bool, notices: Notices
) -> Inputs:
    from sketchreg.sources.batches import BatchShard
    from sketchreg.sources.lazy import LazyShard, reading
    from sketchreg.sources.queries import QUERIES, QueryShard, stream_query

    if transpose:
        raise OptionError("--transpose is not for rows that come in batches.")
    shard: LazyShard
    with reading():
        if kind := query_kind(data):
            shard = QueryShard(QUERIES[kind](data))
            warn_of_table_log(logged_dataset(data) if kind == "Dataset" else None, notices)
        else:
            shard = QueryShard(stream_query(data)) if _is_arrow_stream(data) else BatchShard(data)
        inputs, shard.notices = Inputs([shard]), notices
        if "target" in by_value and "b" in shard.fields and not shard.is_table:
            raise OptionError("The batches are pairs that hold the target. Leave out `target`.")
        shard.add_columns(_extra_columns(list(shard.fields), by_value, inputs))
    return inputs


def _extra_columns(
    taken: list[str], by_value: Mapping[str, Any], inputs: Inputs
) -> dict[str, np.ndarray]:
    """The roles that were given as arrays, under new names, which are recorded in `inputs`."""
    found: dict[str, np.ndarray] = {}
    for role, values in by_value.items():
        if (classes := _labels(role, values)) is not None:
            columns = classes[None]
        else:
            array = _rows(values, f"The {role}")[:]
            if array.dtype.kind not in "biufmMSU" or hasattr(array, "tocsr"):
                raise DataError(f"The {role} must be a dense array of real numbers. Convert it.")
            matrix: np.ndarray = np.ma.asarray(array, float)
            columns = np.ma.filled(matrix, np.nan).reshape(len(matrix), -1).T
        labels = list(getattr(values, "columns", [getattr(values, "name", None)]))
        if len(labels) != len(columns) or not all(isinstance(n, str) for n in labels):
            labels = [role] if len(columns) == 1 else [f"{role}[{j}]" for j in range(len(columns))]
        else:
            inputs.shadowed += [label for label in labels if label in taken]
        for label, column in zip(labels, columns):
            found[name := unique_name(label, [*taken, *found])] = column
            inputs.names.setdefault(role, []).append(name)
    return found
