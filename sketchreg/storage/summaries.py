"""Stored summaries: HDF5 files with a matrix and a header. docs/internals.md has the format."""

import contextlib
import dataclasses
import json
import math
import os
import types
import typing
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchreg.core import option_values
from sketchreg.errors import DataError
from sketchreg.storage.atomic import whole_file
from sketchreg.storage.hdf5 import new_hdf5
from sketchreg.storage.roles import ROLES_KEY, is_summary

SUMMARY_FORMAT_VERSION = 1
EXACT = "exact"
_DETAILS = ("roundoff", "widths", "labels", "former_labels", "na", "no_default_na", "written")
_FAULTS = (OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError, OverflowError)


@dataclass(frozen=True)
class ShardRecord:
    name: str
    id: str  # "file:" or "pipe:" and a fingerprint, or "id:" and the name from --shard-id.
    checksum: str  # Of every value that was used.
    stream: str  # With the seed, it keys the sketch's random numbers.
    seed: int
    n_rows: int
    content: str = ""  # As `checksum`, whatever the order of the rows.


@dataclass(frozen=True)
class SummarisedModel:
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
    model: SummarisedModel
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
    # The rest, and each shard's `content`, are stored apart. Release 0.1 wrote none of them.
    roundoff: dict[str, float] = field(default_factory=dict)  # Of narrow floats.
    widths: dict[str, int] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  # How levels were read.
    former_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    na: list[str] = field(default_factory=list)
    no_default_na: bool = False
    written: list[str] = field(default_factory=list)  # The features, as given.

    @property
    def width(self) -> int:
        return 1 + len(self.columns)

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        """Of the matrices. An l1 sketch needs a factor beside it."""
        shapes = {"sketch": (self.sketch_rows, self.width)} if self.sketch_rows else {}
        is_enough = self.sketch in option_values.L2_SKETCHES or not self.n_rows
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
    record = dataclasses.asdict(header)
    details = {key: record.pop(key) for key in _DETAILS}
    details["contents"] = [shard.pop("content") for shard in record["shards"]]
    with whole_file(path) as name, new_hdf5(name) as (file, _):
        version = {"kind": "summary", "format_version": SUMMARY_FORMAT_VERSION}
        file.attrs[ROLES_KEY] = json.dumps(version)
        for key, value in (("header", record), ("details", details)):
            text = json.dumps(value).encode()
            file.create_dataset(key, data=np.frombuffer(text, np.uint8), fletcher32=True)
        for key, matrix in matrices.items():
            step = max(1, min(len(matrix), (1 << 17) // header.width))
            chunks = step, header.width
            stored = file.create_dataset(key, matrix.shape, "<f8", chunks=chunks, fletcher32=True)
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
        message = f"{label} is a damaged summary ({error}). Copy or make it again."
        raise DataError(message) from error


def read_header(source: Any, label: str) -> Header:
    """`source` is an open binary file, which is closed."""
    with _opened(source, label) as file:
        record = _json_in(file["header"])
        details = _json_in(file["details"]) if "details" in file else {}
        contents = details.get("contents", [""] * len(record["shards"]))
        pairs = zip(record["shards"], contents, strict=True)
        record |= {key: details[key] for key in _DETAILS if key in details}
        record["shards"] = [ShardRecord(**shard, content=content) for shard, content in pairs]
        header = Header(**record | {"model": SummarisedModel(**record["model"])})
        _check_types("header", header, Header)
        for name, is_sound in _soundness(header):
            if not is_sound:
                raise ValueError(f"its {name} is wrong")
        if any(file[key].shape != shape for key, shape in header.shapes.items()):
            raise ValueError("its matrix has the wrong shape")
        return header


def _json_in(dataset: Any) -> Any:
    if dataset.nbytes > dataset.id.get_storage_size():
        raise ValueError("its header is cut short")
    return json.loads(dataset[...].tobytes())


def _check_types(name: str, value: Any, wanted: Any) -> None:
    """Against the annotations, all the way down."""
    kind, inner = typing.get_origin(wanted) or wanted, typing.get_args(wanted)
    allowed = {types.UnionType: inner, float: (int, float)}.get(kind, (kind,))
    if type(value) not in allowed:
        raise TypeError(f"its {name} is wrong")
    if kind in (list, dict):
        for item in value.values() if kind is dict else value:
            _check_types(name, item, inner[-1])
    for part in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        _check_types(part.name, getattr(value, part.name), part.type)


def _soundness(header: Header) -> Iterator[tuple[str, bool]]:
    """Whether each part agrees with the others."""
    model, columns, is_empty = header.model, header.columns, not header.n_rows
    yield "sketch", header.sketch in (EXACT, *option_values.SKETCHES)
    rows = header.sketch_rows
    yield "sketch_rows", rows is None if header.sketch == EXACT else (rows or 0) > 0
    yield "list of shards", bool(header.shards) and min(s.n_rows for s in header.shards) >= 0
    yield "n_rows", header.n_rows == sum(shard.n_rows for shard in header.shards)
    counts = header.n_dropped, header.n_filtered, *header.dropped_by_column.values()
    yield "count of rows left out", min(counts) >= 0
    yield "weight", header.weight == 0 if is_empty else 0 < header.weight < math.inf
    for name, values in (("shift", header.shift), ("list of sums", header.sums)):
        yield name, len(values) == len(columns) and all(map(math.isfinite, values))
    yield "list of columns", len(set(columns)) == len(columns)
    ends_in_targets = bool(model.targets) and columns[-len(model.targets) :] == model.targets
    yield "list of targets", is_empty or ends_in_targets
    yield "list of features", {*model.features} <= {*columns, *header.levels}
    yield "list of levels", all(0 < len(set(v)) == len(v) for v in header.levels.values())
    named = {f"{name}[{level}]" for name, levels in header.levels.items() for level in levels}
    expected = {*model.features, *model.targets, *named} - {*header.levels}
    yield "list of levels", bool(model.formula) or {*columns} == expected
    yield "list of variables", all({"kind", "unit"} <= {*v} for v in model.variables.values())
    yield "roundoff", all(0 <= unit < 1 for unit in header.roundoff.values())


def read_matrices(source: Any, label: str, header: Header) -> dict[str, np.ndarray]:
    with _opened(source, label) as file:
        matrices = {key: file[key].astype("f8")[...] for key in header.shapes}
        if not all(np.isfinite(matrix.sum()) for matrix in matrices.values()):
            raise ValueError("its matrix is not finite")
        return matrices
