import json
from typing import Any

from sketchreg.cli import options
from sketchreg.cli.console import library_options, show
from sketchreg.cli.options import METHOD, option


@options.command(
    "info",
    """
    sketchreg info data.h5
    sketchreg info flights.parquet -y arr_delay --format json
    """,
)
@options.data
@options.columns
@options.output_format(("table", "json"), "What to print. Default: table.")
@option(METHOD, "--eps E", "The accuracy to choose a method for.", float)
@options.formats
@options.memory
def command(data: tuple[str, ...], format: str | None, **given: Any) -> None:
    """List what DATA holds, and what solve would pick. Reads little but metadata."""
    from sketchreg.api.info import info
    from sketchreg.output.tables import format_info

    described = info(list(data), **library_options(given))
    show(json.dumps(described) if format == "json" else format_info(described))
