"""From the paths, folders and globs that users give to open shards."""

import contextlib
import glob
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

from sketchreg.errors import DataError, NoRows, OptionError
from sketchreg.notices import Notices
from sketchreg.sources import remote
from sketchreg.sources.base import FormatOptions, Request, Scan, Shard
from sketchreg.sources.folders import folder_columns
from sketchreg.sources.locations import is_file, is_url, open_file
from sketchreg.sources.streams import STDIN, open_bytes
from sketchreg.storage.temporary import temporary_space
from sketchreg.text import listing

# Formats that need a file to seek in, and those that are read from start to end.
_SEEKING = {"parquet": "ParquetShard", "hdf5": "Hdf5Shard", "npy": "NpyShard"}
_STREAMING = {"ipc": "IpcShard", "text": "TextShard"}
_MAGIC = {b"PAR1": "parquet", b"PARE": "parquet", b"\x93NUMPY": "npy", b"ARROW1": "ipc"}
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_DATA_NAME = re.compile(
    r"(^part-.*|\.(parquet|parq|pq|h5|hdf5?|he5|h5ad|nc|npy|arrows?|feather|csv|tsv))"
    r"(\.(gz|bz2|xz|zst|lz4|zip))?$",
    re.IGNORECASE,
)


def natural_key(path: str) -> list[list[tuple[int, int, str]]]:
    """Sorts `month=2` before `month=10`."""
    return [
        [(0, int(run), run) if i % 2 else (1, 0, run) for i, run in enumerate(runs)]
        for runs in (re.split(r"([0-9]+)", part) for part in path.split(os.sep))
    ]


def _format_of(head: bytes) -> str:
    # After a user block, HDF5's signature is at a power of two.
    if any(head.startswith(_HDF5_MAGIC, at) for at in (0, *(1 << bit for bit in range(9, 18)))):
        return "hdf5"
    found = (name for magic, name in _MAGIC.items() if head.startswith(magic))
    name = next(found, "ipc" if head.startswith(b"\xff\xff\xff\xff") else "text")
    is_column_name = name == "parquet" and head[4:5] in b",;\t" and head[4:5]
    return "text" if is_column_name or (head[:4] == b"PARE" and head[4:5].isalpha()) else name


def _is_data(path: str) -> bool:
    """A part that is named like data but is not must be refused, never skipped."""
    if _DATA_NAME.search(os.path.basename(path)):
        return True
    with contextlib.suppress(OSError), open_file(path) as file:
        return _format_of(file.read(4096)) != "text"
    return False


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


def _local_files(argument: str) -> tuple[set[str], list[str]]:
    """Every file that a folder or glob holds, and what it matches itself."""
    matches = [argument]
    if not os.path.isdir(argument):
        found = glob.glob(os.path.expanduser(argument), recursive=True)
        literal = os.path.basename(argument).startswith(("_", "."))
        matches = [path for path in found if literal or not _is_side_file(os.path.basename(path))]
    return {f for m in matches for f in (_folder_files(m) if os.path.isdir(m) else [m])}, matches


def _remote_files(url: str) -> tuple[set[str], list[str]]:
    found, root = remote.expand(url)
    below = (path[len(root) - (not root.endswith("/")) :].split("/") for path in found)
    # The first part continues a name that the user typed, unless the root ends with a folder.
    skipped = (any(map(_is_side_file, parts[not root.endswith("/") :])) for parts in below)
    files = [path for path, is_skipped in zip(found, skipped) if not is_skipped]
    return set(files), files if glob.has_magic(url) or files == [url] else [url]


def _expand(argument: str, notices: Notices) -> list[str]:
    if argument == STDIN or (os.path.exists(argument) and not os.path.isdir(argument)):
        return [argument]
    files, matches = _remote_files(argument) if is_url(argument) else _local_files(argument)
    if not matches:
        cause = "matches no file" if glob.has_magic(argument) else "does not exist"
        raise DataError(f"{argument} {cause}. Check the path.")
    if files == {argument}:
        return [argument]
    data = {path for path in files if is_file(path) and _is_data(path)}
    data = data or files.intersection(matches)  # A glob such as *.txt means what it matches.
    if not data:
        raise DataError(f"{argument} holds no data file. To read text, name it, as in '*.txt'.")
    if files - data:
        notices.note(f"Skipping files that are not data: {listing(sorted(files - data), 5)}.")
    return sorted(data, key=natural_key)


class _Blank(Shard):
    """Text with nothing below its header, as a day without events leaves."""

    format, n_rows = "CSV", 0

    def __init__(self, label: str, path: str | None) -> None:
        super().__init__(label, path)
        self.fields = {}

    def fingerprint(self) -> bytes:
        return super().fingerprint() if self.path else b""

    def scan(self, request: Request) -> Scan:
        raise NoRows(f"{self.label} has no rows.")


def _open(
    path: str, options: FormatOptions, notices: Notices, stack: contextlib.ExitStack
) -> Shard:
    stream = stack.enter_context(open_bytes(path))
    head = stream.peek(1 << 18, lambda head: len(head) >= 12)
    if not head:
        raise DataError(f"{stream.label} is empty.")
    name = _format_of(head)
    if name == "text" and path.lower().endswith((".parquet", ".h5", ".hdf5")) and b"\0" in head:
        raise DataError(f"{path} is damaged: it does not start as its format does. Copy it again.")
    if head.startswith(b"FEA1") and b"\0" in head:
        raise DataError(f"{stream.label} is Feather version 1. Write it again as version 2.")
    shard_type = getattr(import_module(f"sketchreg.sources.{name}"), (_SEEKING | _STREAMING)[name])
    # An Arrow file should wrap a stream, but those that Polars writes need their footer.
    needs_footer = head.startswith(b"ARROW1") and head[8:12] != b"\xff" * 4
    is_in_place = is_file(path) and not stream.compression
    if name in _STREAMING and (is_in_place or not needs_footer):
        try:
            return shard_type(path, stream, options, notices)
        except NoRows as found:
            stream.close()
            notices.note(str(found))
            return _Blank(stream.label, path if is_file(path) else None)
    if not is_in_place or (name == "npy" and is_url(path)):
        with temporary_space(options.temp_dir):
            copy = stack.enter_context(
                tempfile.NamedTemporaryFile(dir=options.temp_dir, prefix="sketchreg-")  # noqa: SIM115
            )
            shutil.copyfileobj(stream, copy, 1 << 20)
            copy.flush()
        if needs_footer:
            copied = stack.enter_context(open_bytes(copy.name))
            copied.label = stream.label
        shard = shard_type(copy.name, copied if needs_footer else stream.label, options, notices)
        shard.is_copy = True
        if is_file(path):
            shard.watch(path)
    else:
        shard = shard_type(path, path, options, notices)
    stream.close()
    return shard


def open_files(
    arguments: Sequence[str],
    options: FormatOptions,
    notices: Notices,
    stack: contextlib.ExitStack,
    warns_of_repeats: bool = True,
) -> list[Shard]:
    """`stack` holds the pipes and temporary copies until the run ends."""
    if arguments.count(STDIN) > 1:
        raise OptionError("Standard input can be read only once. Give - once.")
    paths = [path for argument in arguments for path in _expand(argument, notices)]
    seen = set()
    for path in paths if warns_of_repeats else ():
        if os.path.realpath(path) in seen:
            notices.warn("repeated-file", f"{path} is given more than once; its rows count again.")
        seen.add(os.path.realpath(path))
    shards = [_open(path, options, notices, stack) for path in paths]
    parts: list[Any] = [shard for shard in shards if shard.format == "Parquet"]
    for part, values in zip(parts, folder_columns([part.label for part in parts])):
        part.add_constants(values)
    return shards
