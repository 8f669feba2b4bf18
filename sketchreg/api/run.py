"""What every command does first: open the data, choose the columns, and set up the passes."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

from sketchreg import choices
from sketchreg.api import checks
from sketchreg.api.inputs import Inputs, open_inputs
from sketchreg.design.assign import select
from sketchreg.design.blocks import Design
from sketchreg.design.expressions import Expression
from sketchreg.design.formulas import parse_formula
from sketchreg.design.selection import Choice, Selection
from sketchreg.engine import limits
from sketchreg.engine.local import LocalPasses
from sketchreg.engine.memory import Resources
from sketchreg.engine.threads import blas_threads
from sketchreg.errors import DataError, OptionError
from sketchreg.notices import Notices
from sketchreg.sources.base import FormatOptions, Shard
from sketchreg.storage.atomic import check_output
from sketchreg.text import parse_size


class ReadOptions(TypedDict, total=False):
    """How the files are read. docs/commands.md describes each option."""

    where: str | None
    missing: str
    max_dropped: float | None
    transpose: bool
    sep: str | None
    decimal: str | None
    header: bool | None
    skip_rows: int | None
    na: str | Sequence[str] | None
    memory: int | str | None
    threads: int | None
    temp_dir: checks.Path | None
    progress: bool | None


class DataOptions(ReadOptions, total=False):
    """The same, and which columns make the model."""

    formula: str | None
    features: checks.Names
    exclude: checks.Names
    categorical: checks.Names
    base: str | Sequence[str] | Mapping[str, Any] | None
    intercept: bool | None
    weights: Any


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
            "n_filtered": self.data.census.n_filtered,
            "dropped_by_column": dict(self.data.census.dropped_by_column),
            "passes": self.data.passes,
            "seconds": time.perf_counter() - self.started,
            "warnings": list(self.notices.warnings),
        }


def check_names(options: Mapping[str, Any], allowed: Any) -> None:
    for name in options.keys() - allowed.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {name!r}")


def make_resources(options: ReadOptions) -> Resources:
    memory, threads, folder = options.get("memory"), options.get("threads"), options.get("temp_dir")
    checks.whole("--threads", threads)
    if folder is not None and not os.path.isdir(folder):
        raise DataError(f"--temp-dir {os.fspath(folder)} is not a folder. Create it first.")
    return Resources(
        limits.default_memory() if memory is None else parse_size(memory),
        threads or limits.default_threads(),
        None if folder is None else os.fspath(folder),
        options.get("progress", False),
    )


def _format_options(options: ReadOptions, temp_dir: str | None) -> FormatOptions:
    sep, decimal = options.get("sep"), options.get("decimal")
    sep = {"tab": "\t", r"\t": "\t", "space": " "}.get(sep or "", sep)
    if sep is not None and (
        len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0' or sep.isalnum()
    ):
        raise OptionError(f"--sep {sep!r} is not one punctuation character, `tab` or `space`.")
    checks.one_of("--decimal", decimal, (".", ","))
    checks.whole("--skip-rows", options.get("skip_rows"), 0)
    na = tuple(word.strip() for word in checks.words(options.get("na")))
    header, skip_rows = options.get("header"), options.get("skip_rows")
    return FormatOptions(
        options.get("transpose", False), sep, decimal, header, skip_rows, na, temp_dir
    )


def _parse_base(base: Any) -> dict[str, str]:
    if isinstance(base, Mapping):
        return {str(name): str(level) for name, level in base.items()}
    for item in checks.words(base):
        if "=" not in item:
            raise OptionError(f"--base {item!r} is not COLUMN=LEVEL.")
    return dict(item.split("=", 1) for item in checks.words(base))


@contextlib.contextmanager
def open_data(
    data: Any, target: Any, options: Any, notices: Notices, **roles: Any
) -> Iterator[tuple[Inputs, Choice, Resources]]:
    """`roles` are the fields of `Choice` that the command itself sets."""
    resources, missing = make_resources(options), options.get("missing", "drop")
    checks.one_of("--missing", missing, choices.MISSING)
    checks.between("--max-dropped", options.get("max_dropped"), 0, 1)
    formats, base = _format_options(options, resources.temp_dir), _parse_base(options.get("base"))
    formula, where = options.get("formula"), options.get("where")
    if formula is not None:
        if target is not None or any(
            options.get(k) is not None for k in ("features", "exclude", "intercept")
        ):
            raise OptionError(
                "--formula replaces -y, -x, --exclude and --intercept. Leave them out."
            )
        roles["formula"] = parse_formula(formula)
    roles["where"] = None if where is None else Expression(where, "--where")
    given = {"target": target, "weights": options.get("weights")}
    arrays = {role: value for role, value in given.items() if not checks.is_names(value)}
    with contextlib.ExitStack() as stack:
        inputs = open_inputs(data, arrays, formats, notices, stack)
        given |= inputs.names
        features = checks.words(options.get("features"))
        choice = Choice(
            targets=checks.words(given["target"]),
            features=features,
            exclude=[*checks.words(options.get("exclude")), *([] if features else inputs.shadowed)],
            categorical=checks.words(options.get("categorical")),
            base=base,
            weights=",".join(checks.words(given["weights"])) or None,
            intercept=options.get("intercept"),
            missing=missing,
            max_dropped=options.get("max_dropped"),
            **roles,
        )
        yield inputs, choice, resources


@contextlib.contextmanager
def open_run(
    data: Any,
    target: Any,
    options: Any,
    *,
    outputs: Sequence[Any] = (),
    writes_arrow: bool = False,
    choose: Callable[[Sequence[Shard], Choice, Notices], Selection] = select,
    **roles: Any,
) -> Iterator[Run]:
    """Reads no rows yet. `run.data.begin` must come before the first pass."""
    started, notices = time.perf_counter(), Notices()
    with open_data(data, target, options, notices, **roles) as (inputs, choice, resources):
        shards = inputs.shards
        selection = choose(shards, choice, notices)
        for output in outputs:
            if isinstance(output, str):
                check_output(output, (path for shard in shards for path in shard.files))
        passes = LocalPasses(shards, Design(selection, choice), resources, notices, writes_arrow)
        with contextlib.closing(passes), blas_threads(resources.threads):
            yield Run(passes, selection, notices, started)


def output_path(output: Any) -> Any:
    return os.fspath(output) if isinstance(output, os.PathLike) else output
