"""Delta tables. `deltalake` reads the log, and the files that it lists are read as any Parquet."""

import os
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from sketchreg.core.messages import count, listing
from sketchreg.core.notices import Notices
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError, NoRows
from sketchreg.sources.arrow import describe_schema
from sketchreg.sources.base import Field, FormatOptions, Kind, Shard
from sketchreg.sources.folders import Constant
from sketchreg.sources.listing import natural_key
from sketchreg.sources.locations import is_url
from sketchreg.sources.parquet.shard import ParquetShard
from sketchreg.sources.renamed import RenamedShard, renamed_fields
from sketchreg.sources.versions import require

_LIBRARY_BYTES = 64 * MIB  # Importing deltalake and reading a short log took 54 MiB.
_FILE_BYTES = 8192  # What reading the log leaves allocated for each file.
_NEWEST_READER = 3
_EXPORT = "Export the table as plain Parquet."
# These either change only the log, which is deltalake's business, or are dealt with below.
_KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}


class _Snapshot(NamedTuple):
    version: int
    schema: pa.Schema
    files: pa.Table  # The log's `add` actions.
    partitioned: list[str]
    mapping: str
    features: set[str]


def _load(folder: str) -> _Snapshot:
    require("deltalake", f"{folder} is a Delta table")
    import deltalake

    try:
        table = deltalake.DeltaTable(folder if is_url(folder) else os.path.abspath(folder))
        protocol, metadata = table.protocol(), table.metadata()
        features = set(protocol.reader_features or ())
        if protocol.min_reader_version > _NEWEST_READER:
            features.add(f"reader version {protocol.min_reader_version}")
        return _Snapshot(
            table.version(),
            pa.schema(table.schema().to_arrow()),
            pa.table(table.get_add_actions()),
            metadata.partition_columns,
            metadata.configuration.get("delta.columnMapping.mode", "none").lower(),
            features,
        )
    except Exception as error:  # It raises plain exceptions too.
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise DataError(
            f"{folder} is a Delta table whose log cannot be read ({cause}). Check that all of "
            "_delta_log is there, and that deltalake is recent enough for it."
        ) from error


def _check_features(folder: str, snapshot: _Snapshot) -> None:
    if unknown := sorted(snapshot.features - _KNOWN_FEATURES):
        raise DataError(f"{folder} is a Delta table that needs {listing(unknown)}. {_EXPORT}")
    if snapshot.mapping not in ("none", "name"):
        raise DataError(f"{folder} is a Delta table with column mapping by id. {_EXPORT}")
    files = snapshot.files
    if "deletion_vector" in files.column_names:
        if n_files := len(files) - files["deletion_vector"].null_count:
            raise DataError(
                f"{folder} is a Delta table with deletion vectors for {count(n_files, 'file')}, "
                "which are not read. Apply them first, with REORG TABLE ... APPLY (PURGE) or "
                "by writing the table again."
            )
    elif "deletionVectors" in snapshot.features:
        raise DataError(
            f"{folder} is a Delta table that may have deletion vectors, and this deltalake does "
            "not tell. Upgrade it with: pip install --upgrade deltalake"
        )


def _stored_names(snapshot: _Snapshot) -> dict[str, str]:
    """With column mapping, a column keeps its first name in the files when it is renamed."""
    if snapshot.mapping == "none":
        return {name: name for name in snapshot.schema.names}
    key = b"delta.columnMapping.physicalName"
    return {f.name: (f.metadata or {}).get(key, f.name.encode()).decode() for f in snapshot.schema}


def _location(folder: str, logged: str) -> str:
    """The log holds a URI, which is usually relative to the table."""
    if logged.startswith("file:"):
        return "/" + unquote(logged.removeprefix("file:")).lstrip("/")
    is_absolute = is_url(logged) or logged.startswith("/")
    return unquote(logged) if is_absolute else f"{folder.rstrip('/')}/{unquote(logged)}"


def _open_part(folder: str, path: str, options: FormatOptions, notices: Notices) -> ParquetShard:
    if not (is_url(path) or os.path.isfile(path)):
        raise DataError(
            f"{path} is missing, though the log of the Delta table {folder} lists it. "
            "Copy the whole table again."
        )
    return ParquetShard(path, path, options, notices)


def _names_in(part: ParquetShard, physical: dict[str, str]) -> dict[str, str]:
    """Delta ignores letter case."""
    folded = {name.casefold(): name for name in part.fields}
    return {name: folded.get(own.casefold(), own) for name, own in physical.items()}


def _checked_unit(own: Field, declared: Field) -> Field:
    """Widening a date to a timestamp leaves the older files as they are."""
    if own.kind is not Kind.TIME or own.unit == declared.unit:
        return own
    problem = f"holds {own.type}, which the table has widened to {declared.type}. {_EXPORT}"
    return replace(own, problem=problem)


def open_table(folder: str, options: FormatOptions, notices: Notices) -> list[Shard]:
    """A shard for each file of the current version, in the order that they were written."""
    snapshot = _load(folder)
    _check_features(folder, snapshot)
    files, physical = snapshot.files, _stored_names(snapshot)
    if not len(files):
        raise NoRows(f"{folder} has no rows.")
    declared, times = describe_schema(snapshot.schema), files["modification_time"].to_pylist()
    paths = [_location(folder, logged) for logged in files["path"].to_pylist()]
    order = sorted(range(len(paths)), key=lambda i: (times[i], natural_key(paths[i])))
    parts = [_open_part(folder, paths[i], options, notices) for i in order]
    for part in parts:  # Only rows show the size of a vector.
        for name, own_name in _names_in(part, physical).items():
            if own_name in part.fields and part.fields[own_name].width:
                declared[name] = part.fields[own_name]
    shards: list[Shard] = []
    fields: dict[str, Field] = {}
    for i, part in zip(order, parts):
        stored = _names_in(part, physical)
        values = {name: files["partition"][i][name] for name in snapshot.partitioned}
        for name in declared:  # A file has nulls for the columns that were added after it.
            if name not in values and stored[name] not in part.fields:
                values[name] = pa.nulls(1, declared[name].stored_type)[0]
        part.set_constants(
            {
                stored[name]: Constant(replace(declared[name], name=stored[name]), value, None)
                for name, value in values.items()
            }
        )
        part.format, part.roles = "Delta", None
        part.storage = f"version {snapshot.version}, {part.storage}"
        part.library_bytes = _LIBRARY_BYTES + _FILE_BYTES * len(paths)
        own = {n: _checked_unit(f, declared[n]) for n, f in renamed_fields(part, stored).items()}
        fields = fields if own == fields else own  # Parts that are alike share one description.
        shards.append(RenamedShard(part, fields, stored))
    notices.note(
        f"{folder}: version {snapshot.version} of a Delta table, {count(len(paths), 'file')}."
    )
    return shards
