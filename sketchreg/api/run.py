"""What every command does first: open the data, choose the columns, and set up the passes."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sketchreg import choices
from sketchreg.api import checks
from sketchreg.design.blocks import Design
from sketchreg.design.selection import Choice, Selection, select
from sketchreg.engine import limits
from sketchreg.engine.local import LocalPasses
from sketchreg.engine.memory import Resources
from sketchreg.engine.threads import blas_threads
from sketchreg.errors import DataError, OptionError
from sketchreg.notices import Notices
from sketchreg.sources.arrays import ArrayShard, as_array
from sketchreg.sources.base import Shard
from sketchreg.sources.files import open_files
from sketchreg.storage.atomic import check_output
from sketchreg.text import parse_size, unique_name


@dataclass
class Run:
    data: LocalPasses
    selection: Selection
    notices: Notices
    started: float

    def totals(self) -> dict[str, Any]:
        """The fields that every result has."""
        return {
            "n_rows": self.data.census.n_rows,
            "n_dropped": self.data.census.n_dropped,
            "passes": self.data.passes,
            "seconds": time.perf_counter() - self.started,
            "warnings": list(self.notices.warnings),
        }


def make_resources(
    memory: int | str | None,
    threads: int | None,
    temp_dir: checks.Path | None,
    progress: bool | None,
) -> Resources:
    checks.whole("--threads", threads)
    if temp_dir is not None and not os.path.isdir(temp_dir):
        raise DataError(f"--temp-dir {os.fspath(temp_dir)} is not a folder. Create it first.")
    return Resources(
        limits.default_memory() if memory is None else parse_size(memory),
        threads or limits.default_threads(),
        None if temp_dir is None else os.fspath(temp_dir),
        progress,
    )


def open_shards(
    data: Any, notices: Notices, arrays: Mapping[str, Any] | None = None
) -> tuple[list[Shard], dict[str, str]]:
    """The data as shards. `arrays` are a target or weights given by value; gives their names."""
    arrays = {role: as_array(values, f"The {role}") for role, values in (arrays or {}).items()}
    paths = list(data) if isinstance(data, list | tuple) else [data]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        if not paths or arrays:
            raise OptionError("Give one or more files, and name their target and weights columns.")
        return open_files([os.fspath(path) for path in paths], notices), {}
    if isinstance(data, Mapping) or (hasattr(data, "__arrow_c_stream__") and _is_table(data)):
        from sketchreg.sources.tables import TableShard

        taken = list(data) if isinstance(data, Mapping) else getattr(data, "column_names", None)
        taken = list(getattr(data, "columns", ())) if taken is None else taken
        names = {role: unique_name(role, taken) for role in arrays}
        return [TableShard(data, {names[role]: arrays[role] for role in arrays})], names
    matrix = as_array(data, "The data")
    if len(matrix.shape) == 1:
        matrix = matrix[:][:, None]
    names = {role: "b" if role == "target" else role for role in arrays}
    return [ArrayShard({"A": matrix} | {names[role]: arrays[role] for role in arrays})], names


def _is_table(data: Any) -> bool:
    return len(getattr(data, "shape", (0, 0))) == 2


@contextlib.contextmanager
def open_run(
    data: Any,
    choice: Choice,
    resources: Resources,
    *,
    target: Any,
    weights: Any,
    output: Any = None,
    writes_arrow: bool = False,
) -> Iterator[Run]:
    started, notices = time.perf_counter(), Notices()
    checks.one_of("--missing", choice.missing, choices.MISSING)
    checks.between("--max-dropped", choice.max_dropped, 0, 1)
    given = {"target": target, "weights": weights}
    arrays = {role: value for role, value in given.items() if not checks.is_names(value)}
    shards, names = open_shards(data, notices, arrays)
    given |= names
    weight_names = checks.words(given["weights"])
    choice = dataclasses.replace(
        choice, targets=checks.words(given["target"]), weights=",".join(weight_names) or None
    )
    selection = select(shards, choice, notices)
    uses_arrow = writes_arrow or bool(selection.keep) or any(shard.is_table for shard in shards)
    passes = LocalPasses(shards, Design(selection, choice), resources, notices, uses_arrow)
    if isinstance(output, str):
        check_output(output, (path for shard in shards for path in shard.files))
    with contextlib.closing(passes), blas_threads(resources.threads):
        yield Run(passes, selection, notices, started)


def output_path(output: Any) -> Any:
    return os.fspath(output) if isinstance(output, os.PathLike) else output
