"""From the paths, folders and globs that users give to the files that hold data."""

import contextlib
import fnmatch
import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from sketchreg.core.messages import listing
from sketchreg.core.notices import Notices
from sketchreg.errors import DataError
from sketchreg.sources import remote
from sketchreg.sources.locations import absolute, is_file, is_url, open_file
from sketchreg.sources.matrices.sniffing import COMPRESSED, ENDINGS, matrix_format
from sketchreg.sources.streams import STDIN, open_bytes, starts_as_npz

# What lies at the top of a table whose log says which of its files count.
_TABLE_LOGS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "metadata/*.metadata.json*": "an Iceberg table",
    "_spark_metadata": "the output of a Spark stream",
}
_MOST_REQUESTS = 40  # Folders to look for a log in, where each look is a request to a store.
_MAGIC = {b"PAR1": "parquet", b"PARE": "parquet", b"\x93NUMPY": "npy", b"ARROW1": "ipc"}
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# Before Stata 13 a file has no signature. It starts with its format (102 to 115), its byte order
# (0 in format 102) and a 1.
_STATA_MAGIC = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01|\x66\x00\x01\x00")
_DATA_NAME = re.compile(
    r"(^part-.*|\.(parquet|parq|pq|h5|hdf5?|he5|h5ad|nc|npy|arrows?|feather|dta|csv|tsv))"
    + COMPRESSED,
    re.IGNORECASE,
)
_MATRIX_NAME = re.compile(ENDINGS + COMPRESSED, re.IGNORECASE)


def natural_key(path: str) -> list[list[tuple[int, int, str]]]:
    """Sorts `month=2` before `month=10`."""
    return [
        [(0, int(run), run) if i % 2 else (1, 0, run) for i, run in enumerate(runs)]
        for runs in (re.split(r"([0-9]+)", part) for part in path.split(os.sep))
    ]


def format_of(head: bytes) -> str:
    # After a user block, HDF5's signature is at a power of two.
    if any(head.startswith(_HDF5_MAGIC, at) for at in (0, *(1 << bit for bit in range(9, 18)))):
        return "hdf5"
    if _STATA_MAGIC.match(head):
        return "stata"
    if starts_as_npz(head):
        return "npz"
    found = (name for magic, name in _MAGIC.items() if head.startswith(magic))
    name = next(found, "ipc" if head.startswith(b"\xff\xff\xff\xff") else "text")
    is_column_name = name == "parquet" and head[4:5] in b",;\t" and head[4:5]
    return "text" if is_column_name or (head[:4] == b"PARE" and head[4:5].isalpha()) else name


def _is_data(path: str) -> bool:
    """A part that is named like data but is not must be refused, never skipped."""
    if _DATA_NAME.search(os.path.basename(path)):
        return True
    with contextlib.suppress(OSError), open_file(path) as file:
        return format_of(file.read(4096)) not in ("text", "npz")
    return False


def _is_matrix(path: str) -> bool:
    """Whether it is LIBSVM, Matrix Market or .npz."""
    if _MATRIX_NAME.search(path):
        return True
    with contextlib.suppress(DataError), open_bytes(path) as stream:
        return bool(matrix_format(stream.peek(1 << 16)))
    return False


def is_delta_table(argument: str) -> bool:
    log = f"{argument.rstrip('/')}/_delta_log"
    if is_url(argument):
        is_folder = not (glob.has_magic(argument) or _DATA_NAME.search(argument))
        return is_folder and remote.has_match(log)
    return argument != STDIN and os.path.isdir(log)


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


def _is_skipped(path: str, pattern: str) -> bool:
    """Whether a glob reached a side file, or went through such a folder, without naming it."""
    typed = [part for part in pattern.split("/") if part.startswith(("_", "."))]
    sides = filter(_is_side_file, path.split("/"))
    return not all(side in typed or any(fnmatch.fnmatch(side, p) for p in typed) for side in sides)


def _local_files(argument: str) -> tuple[set[str], list[str]]:
    """Every file that a folder or glob holds, and what it matches itself."""
    matches = [argument]
    if not os.path.isdir(argument):
        pattern = os.path.expanduser(argument)
        matches = [p for p in glob.glob(pattern, recursive=True) if not _is_skipped(p, pattern)]
    return {f for m in matches for f in (_folder_files(m) if os.path.isdir(m) else [m])}, matches


def _remote_files(url: str) -> tuple[set[str], list[str]]:
    files = [path for path in remote.expand(url) if not _is_skipped(path, url)]
    return set(files), files if glob.has_magic(url) or files == [url] else [url]


def _has_log(folder: str, log: str) -> bool:
    if is_url(folder):
        return remote.has_match(f"{folder}/{log}")
    return bool(glob.glob(f"{glob.escape(folder)}/{log}"))


def _folders_above(paths: Iterable[str]) -> list[str]:
    """The outermost first."""
    folders: set[str] = set()
    for path in paths:
        least = 2 if is_url(path) else 0  # The slashes of `s3://bucket`.
        while (path := os.path.dirname(path)) and path.count("/") >= least and path not in folders:
            folders.add(path)
    return sorted(folders, key=len)


def _first_log(folders: Iterable[str], has_log: Callable[[str, str], bool]) -> str | None:
    for folder in folders:
        for log, kind in _TABLE_LOGS.items():
            if has_log(folder, log):
                return f"{folder} is {kind}, whose log says which of its files count"
    return None


def logged_table(paths: Iterable[str]) -> str | None:
    """Describes a table with a log that holds any of these files."""
    parents = {os.path.dirname(absolute(path)) for path in paths}
    parents |= {os.path.realpath(each) for each in parents if not is_url(each)}
    folders = _folders_above(f"{parent}/." for parent in parents)
    return _first_log(folders[: _MOST_REQUESTS if any(map(is_url, parents)) else None], _has_log)


def logged_dataset(dataset: Any) -> str | None:
    """The same for an Arrow dataset, whose paths mean something only to its own file system."""
    from pyarrow.fs import FileSelector, FileType, LocalFileSystem

    if not hasattr(dataset, "files"):
        return next(filter(None, map(logged_dataset, getattr(dataset, "children", ()))), None)
    system = dataset.filesystem
    if system is None or isinstance(system, LocalFileSystem):
        return system and logged_table(dataset.files)

    def has_log(folder: str, log: str) -> bool:
        inner, _, pattern = f"{folder}/{log}".rpartition("/")
        with contextlib.suppress(OSError):
            if not glob.has_magic(pattern):
                return bool(system.get_file_info(f"{inner}/{pattern}").type != FileType.NotFound)
            found = system.get_file_info(FileSelector(inner, allow_not_found=True))
            return any(fnmatch.fnmatch(each.base_name, pattern) for each in found)
        return False

    # deltalake's own datasets are rooted at their table, and that root is never looked at.
    return _first_log(_folders_above(dataset.files)[:_MOST_REQUESTS], has_log)


def warn_of_table_log(found: str | None, notices: Notices) -> None:
    """Files that were chosen elsewhere may be the log's own list, so they are not refused."""
    if found:
        notices.warn("table-log", f"{found}. Others may hold rows that were deleted or replaced.")


def expand(argument: str, notices: Notices) -> list[str]:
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
    # These count only where there is nothing else, since they are often kept beside a table.
    data = data or {path for path in files if is_file(path) and _is_matrix(path)}
    if not data:
        raise DataError(f"{argument} holds no data file. To read text, name it, as in '*.txt'.")
    if found := logged_table(data):
        fix = "Export the table as plain Parquet, or name its current files one by one"
        if _TABLE_LOGS["_delta_log"] in found:
            fix = "Give that folder itself, and choose among its rows with --where"
        raise DataError(f"{found}; the others hold deleted or replaced rows. {fix}.")
    if files - data:
        notices.note(f"Skipping files that are not data: {listing(sorted(files - data), 5)}.")
    return sorted(data, key=natural_key)
