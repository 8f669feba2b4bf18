"""Arrow columns that hold a vector in each row: lists, tensors and Spark's vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

ToFloats = Callable[[pa.Array], np.ndarray]

_LISTS = (
    *(pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.FixedShapeTensorType),
    *(pa.ListViewType, pa.LargeListViewType),
)


class BadVector(Exception):
    def __init__(self, row: int, fault: str) -> None:
        self.row, self.fault = row, fault


def is_spark_vector(type_: pa.DataType) -> bool:
    names = [item.name for item in type_] if pa.types.is_struct(type_) else []
    return names == ["type", "size", "indices", "values"]


def is_list(type_: pa.DataType) -> bool:
    return isinstance(type_, _LISTS)


def _flat(array: pa.Array) -> pa.Array:
    """A tensor's axes are flattened, as it stores them."""
    return array.storage if isinstance(array, pa.FixedShapeTensorArray) else array


def _lengths(lists: pa.Array, floats: ToFloats) -> np.ndarray:
    import pyarrow.compute as pc

    return floats(pc.list_value_length(lists))


def sizes(array: pa.Array, floats: ToFloats) -> tuple[np.ndarray, np.ndarray]:
    """Each row's size, NaN if it is null, and whether it is stored sparse."""
    if is_list(array.type):
        return _lengths(_flat(array), floats), np.zeros(len(array), bool)
    kinds, size, _, values = array.flatten()
    is_sparse = floats(kinds) == 0
    return np.where(is_sparse, floats(size), _lengths(values, floats)), is_sparse


def to_matrix(array: pa.Array, width: int, floats: ToFloats, keep_sparse: bool) -> Any:
    """Row-major, or CSR. A null row holds a NaN."""
    found, is_sparse = sizes(array, floats)
    is_null = np.isnan(found)
    if len(wrong := np.flatnonzero(~is_null & (found != width))):
        row = int(wrong[0])
        raise BadVector(row, f"holds {found[row]:.0f} values, not {width:,} as at first")
    lists = _flat(array) if is_list(array.type) else array.flatten()[3]
    values = floats(lists.flatten())
    if not (keep_sparse or is_sparse.any()):
        if not is_null.any():
            return values.reshape(len(array), width)
        matrix = np.full((len(array), width), np.nan)
        matrix[~is_null] = values.reshape(-1, width)
        return matrix

    from scipy.sparse import csr_array

    counts = np.nan_to_num(_lengths(lists, floats)).astype(int)
    starts = np.concatenate([[0], np.cumsum(counts)])
    columns = np.arange(len(values)) - np.repeat(starts[:-1], counts)
    if is_sparse.any():
        indices = array.flatten()[2]
        given, listed = np.nan_to_num(_lengths(indices, floats)), floats(indices.flatten())
        if len(wrong := np.flatnonzero(given != counts * is_sparse)):
            raise BadVector(int(wrong[0]), "has more or fewer indices than values")
        if len(wrong := np.flatnonzero(~((listed >= 0) & (listed < width)))):
            row = np.searchsorted(np.cumsum(given), wrong[0], "right")
            raise BadVector(int(row), f"has an index outside its size of {width:,}")
        columns[np.repeat(is_sparse, counts)] = listed
    matrix = csr_array((values, columns, starts), (len(array), width))
    if is_null.any():
        matrix += csr_array(np.where(is_null, np.nan, 0)[:, None]) @ csr_array(np.ones((1, width)))
    return matrix if keep_sparse else matrix.toarray()
