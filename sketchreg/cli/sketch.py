from typing import Any

from sketchreg.cli import options
from sketchreg.cli.console import library_options
from sketchreg.cli.options import COMMON, METHOD, choice, option
from sketchreg.core import option_values


@options.command(
    "sketch",
    """
    sketchreg sketch monday.parquet -y price -o monday.h5
    sketchreg solve monday.h5 -x size,age
    """,
)
@options.data
@options.output("Where to store the summary: .h5.", required=True)
@option(COMMON, "--shard-id NAME", "Tells this pipe or file from others like it.")
@options.columns
@options.missing
@options.formats
@choice(
    METHOD,
    "--sketch KIND",
    option_values.SKETCHES,
    f"Store a random sketch, not the exact factor: {', '.join(option_values.SKETCHES)}.",
)
@option(METHOD, "--eps E", "The accuracy that sizes an l2 sketch. Default: 0.01.", float)
@options.sketch_rows
@options.seed
@options.resources
@options.checkpoint
def command(data: tuple[str, ...], **given: Any) -> None:
    """Store a summary that stands in for DATA.

    solve fits any of its columns with no pass, and merge joins it to summaries of other rows.
    """
    from sketchreg.api.sketch import sketch

    sketch(list(data), **library_options(given))
