"""What every format provides: a shard's fields, and batches of the columns asked for."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from sketchreg.core.messages import suggestion
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError
from sketchreg.sources import locations
from sketchreg.sources.projection import Column as Column
from sketchreg.sources.projection import Projection as Projection

# Small enough to share a file evenly among threads, large enough that starting one is free.
PARTITION_BYTES = 32 * MIB
LONG_TEXT = 100  # Bytes in a value, above which text counts as long.
DECODING_BYTES = 36 * MIB  # What Arrow's allocator keeps after decoding long text, as measured.
LIBSVM_MATRIX = "libsvm"  # A stored model shows by this name that its columns went by index.
# What an array of targets is called, as a column or in the name of its file.
TARGET_WORDS = ("y", "b", "target", "label", "response", "targets", "labels", "responses", "rhs")
_ROUNDOFF = {"float32": 2.0**-24, "float": 2.0**-24, "float16": 2.0**-11, "halffloat": 2.0**-11}


class Kind(enum.Enum):
    NUMBER = "number"
    TEXT = "text"
    TIME = "time"  # A number in its `unit`, when it is asked for by name.
    OTHER = "other"


@dataclass(frozen=True)
class Spelling:
    """How a column is written, where its values are kept as text: in CSV, or in folder names."""

    is_code: bool = False  # Whether its first rows show that cells like 1.10 are not numbers.
    decimal: str = "."
    layout: str = ""  # A pattern for its numbers, if all are printed with the same decimals.
    is_whole: bool = False  # Whether all its first cells are integers.


@dataclass(frozen=True)
class Field:
    """A column of a table, or a dataset."""

    name: str
    kind: Kind
    type: str
    shape: tuple[int, ...] | None = None  # None for a table's column.
    storage: str = ""
    is_index: bool = False
    problem: str = ""  # Why it cannot be read, with the fix.
    stored_type: Any = None  # A numpy or Arrow type.
    n_columns: int | None = None  # Of a table's column that holds a vector in each row.
    is_sparse: bool = False
    unit: str = ""
    column_names: tuple[str, ...] = ()  # A matrix's, where the file gives them.
    spelling: Spelling | None = None
    reads_both: bool = False  # Whether it can be read as numbers and as labels, whatever its kind.
    former_labels: tuple[tuple[str, str], ...] = ()  # Labels that release 0.1 read as others.
    narrowest: float = 0.0  # The largest `roundoff` of any file, if the files differ in it.
    dimension: str = ""  # The name of its rows' dimension, in netCDF.
    first_index: int | None = None  # In LIBSVM: 0 if that index is used, and otherwise 1.
    has_two_codes: bool = False  # Whether it is known to hold two classes, such as -1 and +1.
    is_beside: bool = False  # Whether it comes from --beside.

    @property
    def roundoff(self) -> float:
        """The relative rounding of its numbers, if they are floats narrower than float64."""
        if self.narrowest:
            return self.narrowest
        stored = self.stored_type
        while hasattr(stored, "value_type"):  # Arrow's lists.
            stored = stored.value_type
        name = stored.name if isinstance(stored, np.dtype) else str(stored)
        return _ROUNDOFF.get(name, 0.0) if self.kind is Kind.NUMBER else 0.0

    def rounded(self, value: float) -> float:
        """`value` rounded to this field's floating-point type."""
        if not self.roundoff or abs(value) > (1e38 if self.roundoff < 1e-6 else 65504):
            return value
        return float((np.float32 if self.roundoff < 1e-6 else np.float16)(value))

    @property
    def may_be_wide(self) -> bool:
        """Whether it may hold integers that float64 would round."""
        if self.spelling:
            return self.spelling.is_whole
        return self.type.endswith("int64") or self.type.startswith("decimal")

    @property
    def rows(self) -> int | None:
        return self.shape[0] if self.shape else None

    @property
    def width(self) -> int | None:
        """The number of columns, if it is a matrix."""
        return self.shape[1] if self.shape is not None and len(self.shape) == 2 else self.n_columns


@dataclass(frozen=True)
class FormatOptions:
    """What the user said about how the files are written."""

    transpose: bool = False
    sep: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    na: tuple[str, ...] = ()
    temp_dir: str | None = None
    default_na: bool = True
    encoding: str | None = None
    quote: str | None = None  # Empty for none.
    is_table: bool = False  # Whether any text is a table, even if it looks like LIBSVM.


@dataclass
class Batch:
    """Consecutive rows, with NaN for what is missing. Valid until the reader's next batch."""

    start: int
    stop: int
    matrices: list[np.ndarray]
    raw: list[Any] = field(default_factory=list)
    sparse: Any = None

    def between(self, start: int, stop: int) -> "Batch":
        if (start, stop) == (self.start, self.stop):
            return self
        rows = slice(start - self.start, stop - self.start)
        sparse = None if self.sparse is None else self.sparse[rows]
        matrices, raw = [m[rows] for m in self.matrices], [r[rows] for r in self.raw]
        return Batch(start, stop, matrices, raw, sparse)

    def starting_at(self, row: int) -> "Batch":
        return self.between(max(row, self.start), self.stop)


@dataclass(frozen=True)
class Reading:
    """How the memory plan wants a shard read."""

    block_rows: int
    spool: bool = False
    threads: int = 1
    temp_dir: str | None = None


class Reader(ABC):
    """One worker's open view of a shard."""

    @abstractmethod
    def batches(self, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        """The rows of one partition, or its first rows."""

    def close(self) -> None:  # noqa: B027
        """Let go of files and buffers."""


@dataclass
class Scan(ABC):
    """A checked plan for reading some columns of a shard. It holds nothing open."""

    projection: Projection
    n_rows: int
    partitions: list[tuple[int, int]]
    speed: float  # Bytes of float64 a second that this storage typically gives from the cache.
    buffer_bytes: int = 0  # What a reader holds besides its batches.
    spooled_bytes: int | None = None  # The same when going through a temporary file, if it can.
    thread_bytes: int = 0  # What a reader takes for each thread that decodes, if it has several.
    why_buffers: str = ""  # How the storage explains `buffer_bytes`, and the fix.
    batch_rows: int = 1  # Smaller batches are slow.
    row_bytes: int = 0  # As read, where that is more than the dense columns asked for.
    skipped: frozenset[int] = frozenset()  # The starts of partitions that no filter can match.
    is_once = False  # Whether it can be read only from start to end, and its rows are uncounted.
    starts_anywhere = False  # Whether a reader can begin within a partition.

    @abstractmethod
    def open(self) -> Reader: ...

    def files_beside(self) -> dict[str, list[tuple[int, str]]]:
        """For each field that comes from other files: the row that each starts at, and its name."""
        return {}

    def counted(self, n_rows: int) -> "Scan":
        """A scan that can be repeated with no temporary file, now that its rows are counted."""
        return self

    def spooled(self, file: IO[bytes], threads: int, advance: Callable[[int], None]) -> "Scan":
        """A scan that can be repeated, by way of the temporary `file` if need be."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A cluster's worker is told its own partitions, and has no use for the whole list."""
        return vars(self) | {"partitions": [], "skipped": frozenset()}


class Shard(ABC):
    """One file, or one set of arrays."""

    format: str
    is_table: bool = True
    n_rows: int | None = None  # None unless it is a table whose rows are counted.
    storage: str = ""
    roles: str | bytes | None = None  # A stored sample's or summary's record.
    given_id = ""  # A name given by the user, which replaces the fingerprint.
    is_copy = False  # Whether `path` is a temporary copy of the data.
    library_bytes = 0  # What the library that reads it takes, beyond numpy, h5py and Arrow.
    is_parsed = False  # Whether it needs Arrow, though it is not a table.
    has_names = True  # False if the names of its fields are made up, as for a bare matrix.
    array_name = ""  # That of a bare matrix which is the only file in a zip.
    fields: dict[str, Field]

    def __init__(self, label: str, path: str | None = None) -> None:
        self.label = label
        self.path = path and locations.absolute(path)
        self._stamps: dict[str, tuple[Any, ...] | None] = {}
        self._fingerprint = b""
        if self.path:
            self.watch(self.path)

    @abstractmethod
    def scan(self, projection: Projection) -> Scan:
        """Check that the request can be read, without reading rows."""

    def read_as_stored(self, name: str, unit: str) -> None:  # noqa: B027
        """Give a time as the numbers that the file holds, if they are in `unit`.

        Release 0.1 read some times so, and the models that it stored expect that.
        """

    def fingerprint(self) -> bytes:
        """A digest of some of the content."""
        assert self.path is not None
        self._fingerprint = self._fingerprint or locations.fingerprint(self.path)
        return self._fingerprint

    @property
    def parts(self) -> list["Shard"]:
        """The files that its columns come from."""
        return [self]

    @property
    def is_lasting(self) -> bool:
        """Whether another process can open `path`."""
        return bool(self.path) and not self.is_copy

    @property
    def size(self) -> int | None:
        stamp = self._stamps.get(self.path or "")
        return stamp[0] if stamp else None

    def versions(self) -> list[Any]:
        """For each file that the data come from, what any write to it would change."""
        stamps = self._stamps.items()
        return [s and s[:2] for path, s in stamps if self.is_lasting or path != self.path]

    @property
    def files(self) -> list[str]:
        return list(self._stamps)

    def watch(self, path: str) -> None:
        if path not in self._stamps:
            self._stamps[path] = locations.stamp(path)

    def check_unchanged(self) -> None:
        for path, stamp in self._stamps.items():
            if locations.stamp(path) != stamp:
                raise DataError(
                    f"{path} changed while it was being read. Run again once nothing writes to it."
                )

    def check_fields(self, projection: Projection) -> None:
        noun = "column" if self.is_table else "dataset"
        numeric = set(projection.numeric_fields)
        for name in projection.fields:
            found = self.fields.get(name)
            if found is None:
                raise DataError(
                    f"{self.label} has no {noun} {name!r}. {suggestion(name, self.fields)} "
                    "Every file must have each column that is used."
                )
            if found.problem:
                raise DataError(f"{self.label}: {noun} {name!r} {found.problem}")
            if name in numeric and not (found.kind in (Kind.NUMBER, Kind.TIME) or found.reads_both):
                raise DataError(
                    f"{self.label}: {noun} {name!r} holds {found.type}, not real numbers. "
                    "Convert it, leave it out, or name it in --categorical."
                )


def damaged(label: str, format_name: str, cause: object) -> DataError:
    return DataError(
        f"{label} is damaged or cut short, and cannot be read as {format_name} ({cause}). "
        "Copy or write it again."
    )


def even_partitions(n_rows: int, row_bytes: int, multiple: int = 4096) -> list[tuple[int, int]]:
    """Ranges of about `PARTITION_BYTES` that start at multiples of `multiple`."""
    step = max(1, round(PARTITION_BYTES / row_bytes / multiple)) * multiple
    return [(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def common_length(label: str, fields: Sequence[Field]) -> int:
    """The number of rows that the datasets share."""
    first = fields[0]
    assert first.shape
    for other in fields[1:]:
        assert other.shape
        if other.shape[0] != first.shape[0]:
            fix = "They must hold the same observations."
            if first.width in other.shape:
                fix = f"{first.name!r} looks transposed: see --transpose."
            raise DataError(
                f"{label}: {first.name!r} has {first.shape[0]:,} rows (shape {first.shape}) but "
                f"{other.name!r} has {other.shape[0]:,} (shape {other.shape}). {fix}"
            )
    along = {field.dimension: field.name for field in fields if field.dimension}
    if len(along) > 1:
        (one, name), (another, other_name) = list(along.items())[:2]
        raise DataError(
            f"{label}: {name!r} runs along the dimension {one!r}, but {other_name!r} along "
            f"{another!r}. Choose variables that share their first dimension, or see --transpose."
        )
    return first.shape[0]
