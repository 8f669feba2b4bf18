"""Writes a generated problem: `A` and `b` in HDF5, or x0, x1, ... and `y` in Parquet."""

import json
from collections.abc import Iterator

import numpy as np

from sketchreg.output.rows import to_table
from sketchreg.storage.atomic import extension, whole_file
from sketchreg.storage.hdf5 import new_hdf5

Runs = Iterator[tuple[np.ndarray, np.ndarray]]
_COEF_KEY = "true_coef"


def write_problem(path: str, runs: Runs, n_rows: int, coef: np.ndarray, group_bytes: int) -> None:
    with whole_file(path) as partial:
        if extension(path, (".h5", ".parquet")) == ".h5":
            _write_hdf5(partial, runs, n_rows, coef)
        else:
            _write_parquet(partial, runs, coef, group_bytes)


def _write_hdf5(path: str, runs: Runs, n_rows: int, coef: np.ndarray) -> None:
    with new_hdf5(path) as (file, check):
        file[_COEF_KEY] = coef
        A = file.create_dataset("A", (n_rows, len(coef)), np.float64)
        b = file.create_dataset("b", (n_rows,), np.float64)
        start = 0
        for features, target in runs:
            A[start : start + len(target)], b[start : start + len(target)] = features, target
            start += len(target)
            check()


def _write_parquet(path: str, runs: Runs, coef: np.ndarray, group_bytes: int) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    names = [*(f"x{j}" for j in range(len(coef))), "y"]
    metadata = {_COEF_KEY: json.dumps(coef.tolist())}
    schema = pa.schema([(name, pa.float64()) for name in names], metadata)
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        pending: list[np.ndarray] = []

        def flush() -> None:
            columns = np.concatenate(pending, axis=1)
            pending.clear()
            writer.write_table(to_table(dict(zip(names, columns))), row_group_size=columns.shape[1])

        for features, target in runs:
            pending.append(np.ascontiguousarray(np.column_stack([features, target]).T))
            if len(pending) * pending[0].nbytes >= group_bytes:
                flush()
        if pending:
            flush()
