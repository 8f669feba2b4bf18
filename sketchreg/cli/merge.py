from typing import Any

import click

from sketchreg.cli import options
from sketchreg.cli.console import library_options
from sketchreg.cli.options import COMMON, option


@options.command(
    "merge",
    """
    sketchreg merge parts/*.h5 -o all.h5
    sketchreg merge all.h5 today.h5 -o all.h5 --skip-existing
    """,
)
@click.argument("data", nargs=-1, required=True, metavar="FILE...", shell_complete=options.paths)
@options.output("Where to store the result: .h5. It may be one of the inputs.", required=True)
@option(COMMON, "--skip-existing", "Pass over a summary that is already in.")
@options.memory
@options.quiet
def command(data: tuple[str, ...], **given: Any) -> None:
    """Join summaries of different rows."""
    from sketchreg.api.merge import merge

    merge(list(data), **library_options(given))
