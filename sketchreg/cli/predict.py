import sys
from typing import Any

import click

from sketchreg.cli import options
from sketchreg.cli.console import csv_guard, library_options, note, show
from sketchreg.cli.options import COMMON, option
from sketchreg.core.option_values import INTERVALS, SCALES
from sketchreg.errors import OptionError

_SUMMARY_ROWS = 10


@options.command(
    "predict",
    """
    sketchreg predict model.json new.parquet --keep id -o predictions.parquet
    sketchreg predict model.json test.csv --metrics
    sketchreg predict model.json new.csv --interval prediction --level 0.9
    """,
)
@click.argument("model", shell_complete=options.paths)
@options.data
@option(COMMON, "--metrics", "Print each fit's held-out error instead.")
@options.choice(COMMON, "--scale", SCALES, "For a family. Default: response, the mean.")
@option(COMMON, "--offset EXPR", "In place of the model's own. 0 gives rates.")
@option(COMMON, "--effects FILE", "The fixed effects that solve --effects wrote.")
@options.choice(COMMON, "--interval", INTERVALS, "Add low and high. The model needs --vcov.")
@option(COMMON, "--level P", "The intervals' level. Default: the model's, or 0.95.", float)
@options.keep
@option(COMMON, "--head N", "Only the first N rows' predictions.", int)
@options.output("Write the predictions: .parquet, .h5, .csv or .npy.")
@options.output_format(("table", "csv", "json"), "Default: a table on a terminal, CSV in a pipe.")
@options.verbatim
@options.missing
@options.formats
@options.resources
def command(model: str, data: tuple[str, ...], format: str | None, **given: Any) -> None:
    """Apply the fits in MODEL, which solve wrote with -o, to each row of DATA.

    Columns are matched by name. A row with a missing value or an unseen level gets no prediction.
    """
    from sketchreg.api.predict import predict
    from sketchreg.output.fits import format_metrics
    from sketchreg.output.tables import format_predictions

    arguments = library_options(given)
    shown = format or ("table" if sys.stdout.isatty() else "csv")
    if given["metrics"]:
        result = predict(model, list(data), **arguments)
        show(format_metrics(result.metrics, shown, csv_guard(given, result.warnings)), shown)
    elif format == "json" or (format and "output" in arguments):
        raise OptionError(f"Here --format {format} is only for --metrics. Leave it out.")
    elif "output" in arguments:
        predict(model, list(data), **arguments)
        note(f"Wrote predictions to {arguments['output']}.")
    elif shown == "csv":
        predict(model, list(data), output=sys.stdout.buffer, **arguments)
    else:
        arguments.setdefault("head", _SUMMARY_ROWS)
        show(format_predictions(predict(model, list(data), **arguments)))
        if not given["head"]:
            note("For every row's prediction, use -o FILE or a pipe.")
