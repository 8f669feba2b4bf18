"""Stored summaries: HDF5 files with a matrix and a header. docs/summaries.md has the format."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg import choices
from sketchreg.errors import DataError
from sketchreg.storage.atomic import whole_file
from sketchreg.storage.hdf5 import new_hdf5
from sketchreg.storage.roles import ROLES_KEY, is_summary

SUMMARY_FORMAT_VERSION = 1
EXACT = "exact"
_FAULTS = (OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError, RecursionError)


@dataclass(frozen=True)
class ShardRecord:
    name: str
    id: str  # "file:" or "pipe:" and a fingerprint, or "id:" and the name from --shard-id.
    checksum: str  # Of every value that was used.
    stream: str  # With the seed, it keys the sketch's random numbers.
    seed: int
    n_rows: int


@dataclass(frozen=True)
class Model:
    """What the columns are. Summaries can be merged only if they agree on it."""

    features: list[str]
    targets: list[str]
    categorical: list[str]  # The columns that a formula takes as categories without C().
    variables: dict[str, dict[str, str]]  # The kind and unit of each column that was read.
    matrix: str | None
    formula: str | None
    where: str | None
    weights: str | None
    transpose: bool


@dataclass(frozen=True)
class Header:
    sketch: str
    sketch_rows: int | None
    model: Model
    intercept: bool | None  # With `base`, the defaults that `solve` starts from.
    base: dict[str, str]
    levels: dict[str, list[str]]
    columns: list[str]  # Those of the matrix, after its first, which is the column of ones.
    shift: list[float]
    sums: list[float]
    weight: float
    n_rows: int
    n_dropped: int
    n_filtered: int
    dropped_by_column: dict[str, int]
    shards: list[ShardRecord]
    # Of the columns that were stored as float32 or float16. Older summaries lack it.
    roundoff: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def width(self) -> int:
        return 1 + len(self.columns)

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        """Of the matrices. An l1 sketch needs a factor beside it."""
        shapes = {"sketch": (self.sketch_rows, self.width)} if self.sketch_rows else {}
        is_enough = self.sketch in choices.L2_SKETCHES or not self.n_rows
        return shapes | ({} if is_enough else {"factor": (self.width, self.width)})


def check_replaceable(path: str) -> None:
    """Data and summaries both end in .h5, so a slip could cost the data."""
    import h5py

    if os.path.isfile(path) and os.path.getsize(path):
        with contextlib.suppress(*_FAULTS), open(path, "rb") as raw, h5py.File(raw, "r") as file:
            if is_summary(file.attrs[ROLES_KEY]):
                return
        raise DataError(f"Will not replace {path}: it is not a summary. Choose another name.")


def write_summary(path: str, header: Header, matrices: dict[str, np.ndarray]) -> None:
    text = json.dumps(dataclasses.asdict(header)).encode()
    with whole_file(path) as name, new_hdf5(name) as (file, _):
        version = {"kind": "summary", "format_version": SUMMARY_FORMAT_VERSION}
        file.attrs[ROLES_KEY] = json.dumps(version)
        file.create_dataset("header", data=np.frombuffer(text, np.uint8), fletcher32=True)
        for key, matrix in matrices.items():
            step = max(1, min(len(matrix), (1 << 17) // header.width))
            stored = file.create_dataset(
                key, matrix.shape, "<f8", chunks=(step, header.width), fletcher32=True
            )
            for start in range(0, len(matrix), step):
                stored[start : start + step] = matrix[start : start + step]


@contextlib.contextmanager
def _opened(source: Any, label: str) -> Iterator[Any]:
    import h5py

    try:
        with source, h5py.File(source, "r") as file:
            version = json.loads(file.attrs[ROLES_KEY])["format_version"]
            if version > SUMMARY_FORMAT_VERSION:
                raise DataError(
                    f"{label} is a summary in format {version}, and this sketchreg reads formats "
                    f"up to {SUMMARY_FORMAT_VERSION}. Upgrade sketchreg."
                )
            yield file
    except _FAULTS as error:
        raise DataError(
            f"{label} is a damaged summary ({error}). Copy or make it again."
        ) from error


def read_header(source: Any, label: str) -> Header:
    """`source` is an open binary file, which is closed."""
    with _opened(source, label) as file:
        record = json.loads(file["header"][...].tobytes())
        shards = [ShardRecord(**shard) for shard in record["shards"]]
        header = Header(**record | {"model": Model(**record["model"]), "shards": shards})
        if header.sketch not in (EXACT, *choices.SKETCHES) or not shards:
            raise ValueError("its header is wrong")
        if (
            not np.isfinite([header.shift, header.sums]).all()
            or len(header.sums) != header.width - 1
        ):
            raise ValueError("its shift is wrong")
        if any(file[key].shape != shape for key, shape in header.shapes.items()):
            raise ValueError("its matrix has the wrong shape")
        return header


def read_matrices(source: Any, label: str, header: Header) -> dict[str, np.ndarray]:
    with _opened(source, label) as file:
        matrices = {key: file[key].astype("f8")[...] for key in header.shapes}
        if not all(np.isfinite(matrix.sum()) for matrix in matrices.values()):
            raise ValueError("its matrix is not finite")
        return matrices
