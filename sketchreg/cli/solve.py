from typing import Any

import click

import sketchreg
from sketchreg import choices
from sketchreg.cli import options
from sketchreg.cli.console import library_options, show
from sketchreg.cli.options import COMMON, METHOD, choice, option

NOT_CONVERGED = 3


@click.command(
    cls=options.Command,
    epilog="""
    sketchreg solve data.h5 --eps 1e-8
    sketchreg solve flights.parquet -y arr_delay -x dep_delay,distance
    sketchreg solve wages.parquet -y wage --quantile 0.1,0.5,0.9 --se kernel
    sketchreg solve 'parts/*.parquet' -y price --memory 1G -o model.json
    """,
)
@options.data
@options.columns
@option(
    COMMON,
    "--eps",
    type=float,
    metavar="E",
    help="Ask for a loss within 1 + E of the best; 0 asks for all that double precision allows. "
    "Default: eight correct digits, or 0.01 for the approximate methods.",
)
@choice(COMMON, "--loss", choices.LOSSES, "Squares or absolute values. Default: l2.")
@option(COMMON, "--quantile", metavar="LIST", help="Fit these quantiles, such as 0.1,0.5,0.9.")
@options.output("Also write the fit: .json, .jsonl, .csv or .npy.")
@options.output_format(("table", "csv", "json"), "What to print. Default: table.")
@options.missing
@choice(
    METHOD,
    "--method",
    choices.METHODS,
    f"For l2: {', '.join(choices.L2_METHODS)}. For l1 and quantiles: "
    f"{', '.join(choices.L1_METHODS)}. Default: auto, the cheapest exact one.",
    metavar="NAME",
)
@options.sketch
@choice(METHOD, "--iteration", choices.ITERATIONS, "For precondition. Default: cg.")
@choice(
    METHOD,
    "--collinear",
    choices.COLLINEAR,
    "For dependent columns. Default: drop in a table, min-norm in a matrix.",
)
@choice(
    METHOD,
    "--se",
    choices.STANDARD_ERRORS,
    "Standard errors. Default: classic where they cost no extra pass. Quantiles have kernel.",
)
@option(METHOD, "--max-passes", type=int, metavar="N", help="Stop early with the best so far.")
@options.seed
@options.resources
def solve(data: tuple[str, ...], format_: str | None, **given: Any) -> None:
    """Fit a regression to DATA: files, folders or globs.

    Exits with 3 if the fit is not certified to --eps; the best one is still written.
    """
    result = sketchreg.solve(list(data), **library_options(given))
    fits = result if isinstance(result, tuple) else [result]
    from sketchreg.output.fits import to_csv, to_json

    formats = {"table": sketchreg.format_table, "csv": to_csv, "json": to_json}
    show(formats[format_ or "table"](fits))
    if not result.converged:
        raise SystemExit(NOT_CONVERGED)
