"""What every command does first: open the data, choose the columns, and set up the passes."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sketchreg import choices
from sketchreg.api import checks
from sketchreg.api.inputs import open_inputs
from sketchreg.design.blocks import Design
from sketchreg.design.selection import Choice, Selection, select
from sketchreg.engine import limits
from sketchreg.engine.local import LocalPasses
from sketchreg.engine.memory import Resources
from sketchreg.engine.threads import blas_threads
from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.storage.atomic import check_output
from sketchreg.text import parse_size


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
    inputs = open_inputs(data, notices, arrays)
    shards = inputs.shards
    given |= inputs.names
    choice = dataclasses.replace(
        choice,
        targets=checks.words(given["target"]),
        weights=",".join(checks.words(given["weights"])) or None,
        exclude=[*choice.exclude, *(name for name in inputs.shadowed if not choice.features)],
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
