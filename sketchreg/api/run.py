"""What every command does first: open the data, choose the columns, and set up the passes."""

import contextlib
import dataclasses
import os
import string
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypedDict, TypeVar

from sketchreg.api import checks
from sketchreg.api.inputs import open_inputs
from sketchreg.api.resources import make_resources
from sketchreg.core import option_values
from sketchreg.core.decoding import is_encoding
from sketchreg.core.notices import Notices
from sketchreg.core.passes import Passes
from sketchreg.design.assign import select
from sketchreg.design.blocks import Design
from sketchreg.design.expressions import Expression
from sketchreg.design.formulas import parse_formula
from sketchreg.design.marks import Marks
from sketchreg.design.selection import ColumnSpec, Selection
from sketchreg.engine.checkpoint import Checkpoint
from sketchreg.engine.engine import Engine
from sketchreg.engine.memory import Resources
from sketchreg.errors import DataError, NoRows, OptionError
from sketchreg.kernels.blas import blas_threads
from sketchreg.sources.base import FormatOptions, Shard
from sketchreg.storage.atomic import check_output, remove_leftovers
from sketchreg.storage.roles import is_summary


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
    no_default_na: bool
    encoding: str | None
    quote: str | None
    memory: int | str | None
    threads: int | None
    temp_dir: checks.Path | None
    scheduler: Any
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


class ResumableOptions(DataOptions, total=False):
    """The same, for work that can be saved and resumed."""

    checkpoint: checks.Path | None


# What may differ when a run resumes. The data are compared by their content and times.
_FREE = {
    "data",
    "output",
    "verbatim",
    "memory",
    "threads",
    "temp_dir",
    "scheduler",
    "progress",
    "checkpoint",
    "options",
}
Choose = Callable[[Sequence[Shard], ColumnSpec, Notices], Selection]
P = TypeVar("P", bound=Passes)


@dataclass
class Run(Generic[P]):
    data: P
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


def _format_options(options: ReadOptions, temp_dir: str | None) -> FormatOptions:
    sep, decimal = options.get("sep"), options.get("decimal")
    sep = {"tab": "\t", r"\t": "\t", "space": " "}.get(sep or "", sep)
    if sep is not None and (
        len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0' or sep.isalnum()
    ):
        raise OptionError(f"--sep {sep!r} is not one punctuation character, `tab` or `space`.")
    checks.one_of("--decimal", decimal, (".", ","))
    checks.whole("--skip-rows", options.get("skip_rows"), 0)
    quote, encoding = options.get("quote"), options.get("encoding")
    if quote not in (None, "none") and (
        not isinstance(quote, str)
        or len(quote) != 1
        or quote not in string.punctuation
        or quote in (sep or ",;|")
    ):
        raise OptionError(
            f"--quote {quote!r} is not `none`, or punctuation other than the separator."
        )
    if encoding is not None and not is_encoding(encoding):
        raise OptionError(f"--encoding {encoding!r} is not known. Try utf-8, cp1252 or shift-jis.")
    return FormatOptions(
        transpose=options.get("transpose", False),
        sep=sep,
        decimal=decimal,
        header=options.get("header"),
        skip_rows=options.get("skip_rows"),
        na=tuple(word.strip() for word in checks.words(options.get("na"))),
        temp_dir=temp_dir,
        default_na=not options.get("no_default_na"),
        encoding=encoding,
        quote="" if quote == "none" else quote,
    )


def _parse_base(base: Any) -> dict[str, str]:
    if isinstance(base, Mapping):
        return {str(name): str(level) for name, level in base.items()}
    for item in checks.words(base):
        if "=" not in item:
            raise OptionError(f"--base {item!r} is not COLUMN=LEVEL.")
    return dict(item.split("=", 1) for item in checks.words(base))


def _has_decimal_comma(shards: Sequence[Shard]) -> bool:
    fields = (f for shard in shards if shard.format == "CSV" for f in shard.fields.values())
    return any(field.spelling and field.spelling.decimal == "," for field in fields)


@dataclass
class Opened:
    shards: list[Shard]
    column_spec: ColumnSpec
    resources: Resources
    notices: Notices
    started: float

    @property
    def summaries(self) -> list[Shard]:
        return [shard for shard in self.shards if is_summary(shard.roles)]

    def check_outputs(self, outputs: Sequence[Any]) -> None:
        for output in outputs:
            if isinstance(output, str):
                check_output(output, (path for shard in self.shards for path in shard.files))


@contextlib.contextmanager
def open_data(
    data: Any, target: Any, options: Any, notices: Notices, **roles: Any
) -> Iterator[Opened]:
    """`roles` are the fields of `ColumnSpec` that the command itself sets."""
    started = time.perf_counter()
    resources, missing = make_resources(options), options.get("missing", "drop")
    checks.one_of("--missing", missing, option_values.MISSING)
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
        column_spec = ColumnSpec(
            targets=checks.words(given["target"]),
            features=features,
            exclude=[*checks.words(options.get("exclude")), *([] if features else inputs.shadowed)],
            categorical=checks.words(options.get("categorical")),
            base=base,
            weights=",".join(checks.words(given["weights"])) or None,
            intercept=options.get("intercept"),
            missing=missing,
            max_dropped=options.get("max_dropped"),
            marks=Marks(formats.na, _has_decimal_comma(inputs.shards), formats.default_na),
            **roles,
        )
        if options.get("scheduler") is None and not all(s.is_lasting for s in inputs.shards):
            resources = dataclasses.replace(resources, scheduler=None)  # The environment's.
        with blas_threads(resources.threads):
            yield Opened(inputs.shards, column_spec, resources, notices, started)


@contextlib.contextmanager
def start_run(
    opened: Opened,
    outputs: Sequence[Any] = (),
    writes_arrow: bool = False,
    choose: Choose = select,
    asked: Mapping[str, Any] | None = None,
) -> Iterator[Run[Engine]]:
    """Reads no rows yet. `run.data.begin` must come before the first pass.

    `asked` is every argument of the command. A checkpoint is removed when the block ends
    normally, so the outputs must be written within it.
    """
    shards, column_spec, resources, notices = (
        opened.shards,
        opened.column_spec,
        opened.resources,
        opened.notices,
    )
    for shard in opened.summaries:
        raise DataError(f"{shard.label} is a summary, and this command needs rows. Give the data.")
    opened.check_outputs(outputs)
    if all(shard.n_rows == 0 for shard in shards):
        raise NoRows(f"{shards[0].label} has no rows.")
    selection = choose(shards, column_spec, notices)
    engine = Engine(shards, Design(selection, column_spec), resources, notices, writes_arrow)
    with contextlib.closing(engine):
        engine.checkpoint = checkpoint = _checkpoint(opened, outputs, flattened(asked or {}))
        is_done = False
        try:
            yield Run(engine, selection, notices, opened.started)
            is_done = True
        finally:
            if checkpoint:
                checkpoint.close(is_done)


def flattened(asked: Mapping[str, Any]) -> dict[str, Any]:
    return {**asked, **asked.get("options", {})}


def _checkpoint(
    opened: Opened, outputs: Sequence[Any], asked: Mapping[str, Any]
) -> Checkpoint | None:
    if asked.get("checkpoint") is None:
        return None
    path, written = os.fspath(asked["checkpoint"]), [o for o in outputs if isinstance(o, str)]
    opened.check_outputs([path])
    if os.path.realpath(path) in map(os.path.realpath, written):
        raise OptionError(f"--checkpoint {path} is also an output. Give it another name.")
    options = {name: value for name, value in asked.items() if name not in _FREE}
    checkpoint = Checkpoint(path, options, opened.shards, opened.resources.temp_dir, opened.notices)
    for each in (path, *written):
        remove_leftovers(each)
    return checkpoint


@contextlib.contextmanager
def open_run(
    data: Any,
    target: Any,
    options: Any,
    *,
    outputs: Sequence[Any] = (),
    writes_arrow: bool = False,
    choose: Choose = select,
    asked: Mapping[str, Any] | None = None,
    **roles: Any,
) -> Iterator[Run[Engine]]:
    """`open_data`, and then `start_run`."""
    with (
        open_data(data, target, options, Notices(), **roles) as opened,
        start_run(opened, outputs, writes_arrow, choose, asked) as run,
    ):
        yield run


def output_path(output: Any) -> Any:
    return os.fspath(output) if isinstance(output, os.PathLike) else output
