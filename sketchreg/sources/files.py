"""From the paths, folders and globs that users give to open shards."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from importlib import import_module

from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.sources.base import Shard
from sketchreg.text import listing

_SHARD_TYPES = {"parquet": "ParquetShard", "hdf5": "Hdf5Shard"}
_ENDINGS = (".parquet", ".parq", ".pq", ".h5", ".hdf5", ".hdf", ".he5")


def natural_key(path: str) -> list[list[tuple[int, int, str]]]:
    """Sorts `month=2` before `month=10`."""
    return [
        [(0, int(run), run) if i % 2 else (1, 0, run) for i, run in enumerate(runs)]
        for runs in (re.split(r"([0-9]+)", part) for part in path.split(os.sep))
    ]


def sniff(path: str) -> str | None:
    """The file's format, from its content."""
    try:
        with open(path, "rb") as file:
            if file.read(4) in (b"PAR1", b"PARE"):
                return "parquet"
            # After a user block, HDF5's signature is at a power of two.
            size = os.fstat(file.fileno()).st_size
            for offset in (0, *(1 << bit for bit in range(9, size.bit_length()))):
                file.seek(offset)
                if file.read(8) == b"\x89HDF\r\n\x1a\n":
                    return "hdf5"
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error
    return None


def _is_side_file(name: str) -> bool:
    """Hidden files, and the markers that Spark and Hive leave. `_a=1` is a partition."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _folder_files(folder: str, parents: tuple[str, ...] = ()) -> Iterator[str]:
    real = os.path.realpath(folder)
    if real in parents:
        return
    try:
        names = os.listdir(folder)
    except OSError as error:
        raise DataError(f"Cannot list {folder}: {error.strerror}.") from error
    for name in names:
        path = os.path.join(folder, name)
        if not _is_side_file(name):
            yield from _folder_files(path, (*parents, real)) if os.path.isdir(path) else [path]


def _expand(argument: str, notices: Notices) -> list[str]:
    if os.path.exists(argument) and not os.path.isdir(argument):
        return [argument]
    matches = [argument]
    if not os.path.isdir(argument):
        found = glob.glob(os.path.expanduser(argument), recursive=True)
        literal = os.path.basename(argument).startswith(("_", "."))
        matches = [path for path in found if literal or not _is_side_file(os.path.basename(path))]
    if not matches:
        cause = "matches no file" if glob.has_magic(argument) else "does not exist"
        raise DataError(f"{argument} {cause}. Check the path.")
    files = {f for m in matches for f in (_folder_files(m) if os.path.isdir(m) else [m])}
    # A part that is named like data but is not must be refused, never skipped.
    named = {f for f in files if f.lower().endswith(_ENDINGS) or "part-" in os.path.basename(f)}
    data = named | {path for path in files - named if sniff(path)}
    if not data:
        raise DataError(f"{argument} holds no HDF5 or Parquet file.")
    if files - data:
        notices.note(f"Skipping files that are not data: {listing(sorted(files - data), 5)}.")
    return sorted(data, key=natural_key)


def open_files(arguments: Sequence[str], notices: Notices) -> list[Shard]:
    paths = [path for argument in arguments for path in _expand(argument, notices)]
    shards, seen = [], set()
    for path in paths:
        if os.path.realpath(path) in seen:
            notices.warn("repeated-file", f"{path} is given more than once; its rows count again.")
        seen.add(os.path.realpath(path))
        if not os.path.isfile(path):
            raise DataError(f"{path} is not a regular file. Save the data to a file first.")
        module = sniff(path)
        if module is None:
            cause = "is neither HDF5 nor Parquet" if os.path.getsize(path) else "is empty"
            raise DataError(f"{path} {cause}. Convert it, or write it again.")
        shard_type = getattr(import_module(f"sketchreg.sources.{module}"), _SHARD_TYPES[module])
        shards.append(shard_type(path, notices))
    return shards
