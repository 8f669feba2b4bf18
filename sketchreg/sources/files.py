"""Opens each file as a shard of its format."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any

from sketchreg.core.notices import Notices
from sketchreg.errors import DataError, NoRows, OptionError
from sketchreg.sources.base import FormatOptions, Projection, Scan, Shard, damaged
from sketchreg.sources.listing import (
    expand,
    format_of,
    is_delta_table,
    logged_table,
    warn_of_table_log,
)
from sketchreg.sources.locations import is_file, is_url
from sketchreg.sources.matrices.sniffing import is_bare_column, matrix_format
from sketchreg.sources.streams import STDIN, open_bytes
from sketchreg.sources.workspace import Workspace
from sketchreg.storage.temporary import temporary_space

# Each format's class, imported only when a file needs it. Some formats need a file to seek in,
# and the others are read from start to end.
_SEEKING = {
    "parquet": "parquet.shard:ParquetShard",
    "hdf5": "hdf5.shard:Hdf5Shard",
    "npy": "npy:NpyShard",
    "stata": "stata.shard:StataShard",
    "npz": "matrices.npz:NpzShard",
}
_STREAMING = {
    "ipc": "ipc:IpcShard",
    "text": "text.shard:TextShard",
    "libsvm": "matrices.libsvm:LibsvmShard",
    "market": "matrices.market:MarketShard",
}
_USING_WORKSPACE = ("npz", "libsvm", "market")
_BINARY_ENDINGS = (".parquet", ".h5", ".hdf5", ".dta", ".npz")


class _EmptyShard(Shard):
    """Text with nothing below its header, as a day without events leaves."""

    format, n_rows = "CSV", 0

    def __init__(self, label: str, path: str | None) -> None:
        super().__init__(label, path)
        self.fields = {}

    def fingerprint(self) -> bytes:
        return super().fingerprint() if self.path else b""

    def scan(self, projection: Projection) -> Scan:
        raise NoRows(f"{self.label} has no rows.")


def _open(
    path: str, options: FormatOptions, notices: Notices, workspace: Workspace, is_beside: bool
) -> Shard:
    stack = workspace.stack
    stream = stack.enter_context(open_bytes(path))
    head = stream.peek(1 << 18, lambda head: len(head) >= 12)
    if not head:
        raise DataError(f"{stream.label} is empty.")
    name = format_of(head)
    if name == "text" and path.lower().endswith(_BINARY_ENDINGS) and b"\0" in head:
        raise DataError(f"{path} is damaged: it does not start as its format does. Copy it again.")
    if name == "text" and path.lower().endswith(".dta") and len(head) < len("<stata_dta>"):
        raise damaged(path, "Stata", "it ends within its header")
    if head.startswith(b"FEA1") and b"\0" in head:
        raise DataError(f"{stream.label} is Feather version 1. Write it again as version 2.")
    if name == "text" and not options.is_table:
        name = matrix_format(head, path) or name
    # The guess is safe here, since a wrong one makes the numbers of rows differ.
    if name == "text" and is_beside and options.header is None and is_bare_column(head):
        options = replace(options, header=False)
    shard_type = resolve_name(f"sketchreg.sources.{(_SEEKING | _STREAMING)[name]}")
    if name in _USING_WORKSPACE:
        shard_type = partial(shard_type, workspace=workspace)
    # An Arrow file should wrap a stream, but those that Polars writes need their footer.
    needs_footer = head.startswith(b"ARROW1") and head[8:12] != b"\xff" * 4
    is_in_place = is_file(path) and not stream.compression
    if name in _STREAMING and (is_in_place or not needs_footer):
        try:
            return shard_type(path, stream, options, notices)
        except NoRows as found:
            stream.close()
            notices.note(str(found))
            return _EmptyShard(stream.label, path if is_file(path) else None)
    if not is_in_place or (name in ("npy", "npz") and is_url(path)):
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
        shard.is_copy, shard.array_name = True, stream.member.removesuffix(".npy")
        if is_file(path):
            shard.watch(path)
    else:
        shard = shard_type(path, path, options, notices)
    stream.close()
    return shard


def check_stdin(arguments: Sequence[str]) -> None:
    if arguments.count(STDIN) > 1:
        raise OptionError("Standard input can be read only once. Give - once.")


def open_files(
    arguments: Sequence[str],
    options: FormatOptions,
    notices: Notices,
    stack: contextlib.ExitStack,
    warns_of_repeats: bool = True,
    workspace: Workspace | None = None,
    is_beside: bool = False,
) -> list[Shard]:
    """`stack` holds the pipes and temporary copies until the run ends."""
    check_stdin(arguments)
    workspace = workspace or Workspace(stack, options.temp_dir)
    tables = set(filter(is_delta_table, arguments))
    paths = [p for each in arguments for p in ([each] if each in tables else expand(each, notices))]
    if len(named := [path for path in arguments if path in paths and path not in tables]) > 1:
        warn_of_table_log(logged_table(filter(is_file, named)), notices)
    seen = set()
    for path in paths if warns_of_repeats else ():
        if os.path.realpath(path) in seen:
            notices.warn("repeated-file", f"{path} is given more than once; its rows count again.")
        seen.add(os.path.realpath(path))
    shards: list[Shard] = []
    for path in paths:
        if path in tables:
            from sketchreg.sources.delta import open_table

            shards += open_table(path, options, notices)
        else:
            shards.append(_open(path, options, notices, workspace, is_beside))
    _complete_fields(shards, options)
    return shards


def _complete_fields(shards: Sequence[Any], options: FormatOptions) -> None:
    """With what only all the files together can show."""
    parts = [shard for shard in shards if shard.format == "Parquet"]
    if any("=" in os.path.dirname(part.label) for part in parts):
        from sketchreg.sources.folders import folder_columns

        for part, values in zip(parts, folder_columns([part.label for part in parts], options)):
            part.add_constants(values)
    if parts := [shard for shard in shards if shard.format == "LIBSVM"]:
        from sketchreg.sources.matrices.libsvm import unite

        unite(parts)
