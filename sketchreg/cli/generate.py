from typing import Any

import click

from sketchreg.cli import options
from sketchreg.cli.console import library_options, note
from sketchreg.cli.options import COMMON, choice, option
from sketchreg.core import option_values


@options.command(
    "generate",
    """
    sketchreg generate data.h5 --rows 5000000 --cols 100
    sketchreg generate hard.parquet --rows 100000 --cols 20 --cond 1e8 --design spiky
    """,
)
@click.argument("file", shell_complete=options.paths)
@option(COMMON, "--rows N", "Observations.", int, required=True)
@option(COMMON, "--cols D", "Features.", int, required=True)
@option(COMMON, "--cond C", "The condition number of A. Default: 100.", float)
@option(COMMON, "--noise S", "The scale of the noise in b. Default: 1.", float)
@choice(COMMON, "--design", option_values.DESIGNS, "How the rows are drawn. Default: gaussian.")
@options.seed
@options.memory
@options.chatter
def command(file: str, **given: Any) -> None:
    """Write a test problem b = Ax + noise to FILE (.h5 or .parquet)."""
    from sketchreg.api.generate import generate

    generate(file, **library_options(given))
    note(f"Wrote {given['rows']:,} x {given['cols']:,} to {file}.")
