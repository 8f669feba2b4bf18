from typing import Any

import click

from sketchreg.cli import options
from sketchreg.cli.console import library_options, note, show
from sketchreg.cli.options import COMMON, option


@options.command(
    "table",
    """
    sketchreg table ols.json effects.json iv.json
    sketchreg table quantiles.jsonl --keep 'educ,year[*]' -o table.tex
    """,
)
@click.argument("models", nargs=-1, required=True, metavar="MODEL...", shell_complete=options.paths)
@option(COMMON, "--keep TERMS...", "The terms to show, in order (comma list, * and ?).")
@option(COMMON, "--digits N", "Significant digits. Default: 3, and in CSV all.", int)
@option(COMMON, "--exponentiate", "Show odds or rate ratios, for fits with a --family.")
@options.output("Write the table instead: .txt, .md, .tex, .html or .csv.")
@option(COMMON, "--format NAME", "What to print: text, md, tex, html or csv. Default: text.")
@options.verbatim
@options.quiet
def command(models: tuple[str, ...], **given: Any) -> None:
    """Lay stored fits side by side, as a table for a paper.

    Each file is one that solve wrote with -o.
    """
    from sketchreg.api.table import table

    text = table(models, **library_options(given))
    if given["output"]:
        note(f"Wrote the table to {given['output']}.")
    if given["format"] or not given["output"]:
        # All but plain text are files' formats, so they are printed in UTF-8, as CSV is.
        show(text, None if given["format"] in (None, "text", "table") else "csv")
