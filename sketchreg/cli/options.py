"""Options that several commands share, and help that shows them in groups."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import click

from sketchreg.api.methods import loss_names
from sketchreg.core import option_values
from sketchreg.errors import DataError

Decorator = Callable[[Any], Any]
_SECTIONS = (
    "Common options",
    "Families and losses",
    "Standard errors and tests",
    "Fixed effects, instruments and groups",
    "Penalties and constraints",
    "Choosing the data",
    "Text files",
    "Method",
    "For --method sgd",
    "Resources",
)
COMMON, LOSS, ERRORS, PANEL, LIMITS, DATA, TEXT, METHOD, SGD, RESOURCES = _SECTIONS
_ONCE = {
    "--where": "Join the conditions with `and`",
    "--formula": "Give one",
    "--weights": "It takes one column",
    "--offset": "Add them up in one expression",
    **dict.fromkeys(("--quantile", "--ridge", "--lasso"), "Give one list, with commas"),
}


class SectionOption(click.Option):
    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class Command(click.Command):
    """Shows its options by section, and its epilog as examples, unwrapped."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """click keeps the last of a repeated option, which for these would fit another model."""
        flags = [word.partition("=")[0] for word in args[: [*args, "--"].index("--")]]
        for flag, fix in _ONCE.items():
            if flags.count(flag) > 1 and not ctx.resilient_parsing:
                raise click.UsageError(f"{flag} is given more than once. {fix}.", ctx)
        rest = super().parse_args(ctx, list(args))
        if not ctx.resilient_parsing:
            self._check_lists(args, ctx.params.get("data", ()))
        return rest

    def _check_lists(self, args: list[str], data: Sequence[str]) -> None:
        """Explains `-x a b`, in which b is taken for a file."""
        lists = {flag for each in self.params if each.metavar == "NAMES" for flag in each.opts}
        for flag, names, word in zip(args, args[1:], args[2:]):
            is_name = len(data) > 1 and word in data and word.replace(",", "").isidentifier()
            if flag in lists and is_name and not os.path.exists(word):
                raise DataError(
                    f"{word} does not exist. To list columns, use commas and no spaces: "
                    f"{flag} {names.rstrip(',')},{word}"
                )

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {name: [] for name in _SECTIONS}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections[getattr(parameter, "section", COMMON)].append(record)
        for name, records in sections.items():
            if records:
                with formatter.section(name):
                    formatter.write_dl(records, col_max=24)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for line in (self.epilog or "").strip().splitlines():
                formatter.write(f"  {line.strip()}\n")


def command(name: str, examples: str) -> Callable[[Callable[..., None]], Command]:
    return click.command(name, cls=Command, epilog=examples)


def option(section: str, usage: str, help: str, type: Any = None, **more: Any) -> Decorator:
    """`usage` is as in "-y --target NAME". With no value it is a switch; "NAME..." may repeat."""
    flags = [word for word in usage.split() if word.startswith("-")]
    value = usage.split()[-1].removesuffix("...")
    if "/" in value:
        more["default"] = None
    elif value in flags:
        more["is_flag"] = True
    else:
        more |= {"metavar": value, "multiple": usage.endswith("..."), "type": type}
    if value in ("FILE", "FOLDER", "DATA"):
        more["shell_complete"] = paths
    return click.option(*flags, cls=SectionOption, section=section, help=help, **more)


class LenientChoice(click.Choice[str]):
    """The shell completes its values. The library judges them, since it knows other spellings."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return str(value)


def choice(section: str, usage: str, values: Sequence[str], help: str, **more: Any) -> Decorator:
    """The help shows the values, unless `usage` names them."""
    usage = usage if " " in usage else f"{usage} [{'|'.join(values)}]"
    return option(section, usage, help, click.Choice(values), **more)


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def paths(ctx: click.Context, parameter: click.Parameter, typed: str) -> list[Any]:
    """Leaves completion to the shell's own, of file names."""
    from click.shell_completion import CompletionItem

    return [CompletionItem(typed, type="dir" if parameter.metavar == "FOLDER" else "file")]


data = click.argument("data", nargs=-1, required=True, shell_complete=paths)

columns = together(
    option(
        COMMON,
        "-y --target NAME...",
        "The response: a column, its number (-1 is the last), or a dataset. Default: y, b, ...",
    ),
    option(
        COMMON,
        "-x --features NAMES...",
        "The predictors, such as size,town or 'x*'. Text becomes a category. "
        "Default: every other numeric column.",
    ),
    option(COMMON, "--formula TEXT", "In place of -y and -x: 'log(wage) ~ educ*sex | firm'."),
    option(DATA, "--exclude NAMES...", "Columns to leave out."),
    option(DATA, "--intercept/--no-intercept", "Default: yes for a table, no for a matrix."),
    option(DATA, "--categorical NAMES...", "Numeric columns to treat as categories."),
    option(DATA, "--base COLUMN=LEVEL...", "The level with no term. Default: the first, sorted."),
    option(
        DATA, "--weights EXPR", "Each row's weight: a column, or an expression like 1/variance."
    ),
)

losses = together(
    choice(
        COMMON,
        "--family NAME",
        option_values.FAMILIES,
        f"A generalised linear model: {', '.join(option_values.FAMILIES[1:])}. "
        "Logistic is binomial.",
    ),
    choice(
        LOSS,
        "--loss NAME",
        loss_names(),
        f"What to minimise: {', '.join(loss_names())}. Default: l2, least squares.",
    ),
    choice(
        LOSS,
        "--link NAME",
        option_values.LINKS,
        f"{', '.join(option_values.LINKS)}. Default: logit for classes, and otherwise log.",
    ),
    option(LOSS, "--offset EXPR", "Added to each row's predictor, such as 'log(exposure)'."),
    option(
        LOSS, "--power P", "For lp, 1 or more. For tweedie, between 1 and 2; default: 1.5.", float
    ),
    option(LOSS, "--theta T", "The negative binomial's shape. Default: estimated.", float),
    option(
        LOSS, "--delta D", "Huber's threshold. Default: 1.345 robust standard deviations.", float
    ),
)

formats = together(
    option(
        DATA, "--beside DATA...", "More columns, row for row, such as labels in their own file."
    ),
    option(DATA, "--where TEST", "Use only rows that meet this, such as 'month >= 6'."),
    option(DATA, "--transpose/--no-transpose", "The matrix holds one observation in each column."),
    option(TEXT, "--sep CHAR", "The separator, or tab or space. Default: detected."),
    option(TEXT, "--decimal MARK", "A point or a comma. Default: detected."),
    option(TEXT, "--header/--no-header", "Whether names come first. If not, they are x0, x1, ..."),
    option(TEXT, "--skip-rows N", "Lines above the table. Default: detected.", int),
    option(TEXT, "--na TEXT...", "Another mark of a missing value, in any format. Repeatable."),
    option(
        TEXT,
        "--no-default-na",
        "Only empty cells and --na marks are missing, not NA, NULL and the like.",
        default=None,
    ),
    option(TEXT, "--encoding NAME", "Such as shift-jis. Default: detected."),
    option(TEXT, "--quote CHAR", 'What encloses a cell, or none. Default: ".'),
)

keep = option(COMMON, "--keep NAMES...", "Columns to copy through; _file is the source file.")

verbatim = option(TEXT, "--verbatim", "In CSV output, do not escape spreadsheet formulas.")
plot = option(COMMON, "--plot FILE", "Draw the result: .png, .svg or .pdf.")

missing = together(
    choice(DATA, "--missing", option_values.MISSING, "A row with a null or NaN. Default: drop."),
    option(DATA, "--max-dropped FRACTION", "Fail if a larger share of the rows is dropped.", float),
)

absorb = together(
    option(COMMON, "--absorb NAMES...", "Fixed effects, such as worker,firm,state^year."),
    choice(
        PANEL, "--singletons", option_values.SINGLETONS, "Rows alone in a level. Default: keep."
    ),
)

sketch_rows = option(METHOD, "--sketch-rows K", "Overrides the sketch's size.", int)

sketch = together(
    choice(
        METHOD,
        "--sketch KIND",
        option_values.SKETCHES,
        f"For l2: {', '.join(option_values.L2_SKETCHES)}. "
        f"For l1: {', '.join(option_values.L1_SKETCHES)}. "
        "The first of each is the default.",
    ),
    sketch_rows,
)

seed = option(METHOD, "--seed N", "The same seed gives the same run. Default: 0.", int)

memory = option(
    COMMON,
    "--memory SIZE",
    "Cap on the whole process, such as 512M or 4G. Default: half the machine's, or three "
    "quarters of the job's limit.",
)

quiet = option(RESOURCES, "-q --quiet", "Print only warnings and errors.")

chatter = together(
    option(RESOURCES, "--progress", "Report progress in plain lines, for logs."),
    quiet,
)

resources = together(
    memory,
    option(RESOURCES, "--threads N", "Default: the job's cores.", int),
    option(RESOURCES, "--temp-dir FOLDER", "Where temporary files go."),
    option(
        RESOURCES,
        "--scheduler ADDRESS",
        "Run the passes on Dask: tcp://HOST:PORT, a scheduler file, local, or none.",
    ),
    chatter,
)

checkpoint = option(RESOURCES, "--checkpoint FILE", "Save progress here; rerun to resume.")


def output(help: str, **more: Any) -> Decorator:
    return option(COMMON, "-o --output FILE", help, **more)


def output_format(values: Sequence[str], help: str) -> Decorator:
    return choice(COMMON, "--format", values, help)
