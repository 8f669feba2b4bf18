from typing import Any

from sketchreg.cli import options
from sketchreg.cli.console import library_options
from sketchreg.cli.options import COMMON, METHOD, choice, option
from sketchreg.core.option_values import STORED_LOSSES


@options.command(
    "sample",
    """
    sketchreg sample data.h5 --rows 20000 -o sample.parquet
    sketchreg solve sample.parquet
    """,
)
@options.data
@option(COMMON, "--rows N", "How many rows to draw.", int, required=True)
@options.output("Where to write them: .parquet, .h5 or .csv.", required=True)
@options.verbatim
@options.columns
@options.missing
@options.formats
@choice(METHOD, "--loss", STORED_LOSSES, "The loss that the sample preserves. Default: l2.")
@options.sketch
@options.seed
@options.resources
@options.checkpoint
def command(data: tuple[str, ...], **given: Any) -> None:
    """Write a small weighted sample that stands in for DATA.

    It holds the used columns, _row and _weight. As Parquet or HDF5 it also records the model.
    """
    from sketchreg.api.sample import sample

    sample(list(data), **library_options(given))
