import sys
from typing import Any

import click

from sketchreg.cli import options
from sketchreg.cli.console import csv_guard, library_options, note, row_format, show
from sketchreg.cli.options import COMMON, option
from sketchreg.core.option_values import INTERVALS, SCALES, STREAM_FORMATS, UNSEEN_RULES
from sketchreg.errors import OptionError

_SUMMARY_ROWS = 10


@options.command(
    "predict",
    """
    sketchreg predict model.json new.parquet --keep id -o predictions.parquet
    sketchreg predict model.json test.csv --metrics
    sketchreg predict model.json new.csv --interval prediction --level 0.9
    sketchreg predict quantiles.jsonl new.csv --fit q=0.9 --format arrow > rows.arrows
    """,
)
@click.argument("model", shell_complete=options.paths)
@options.data
@option(COMMON, "--metrics", "Print each fit's held-out error instead.")
@option(COMMON, "-y --target NAME...", "The target's column, if DATA names it otherwise.")
@option(COMMON, "-x --features NAME", "The matrix to use, if DATA holds several.")
@option(COMMON, "--fit LABEL", "Apply only this one of the model's fits, such as q=0.9.")
@options.choice(
    COMMON,
    "--unseen",
    UNSEEN_RULES,
    "For a level or id that the model has not seen: no prediction (default), or a term of zero.",
)
@options.choice(COMMON, "--scale", SCALES, "For a family. Default: response, the mean.")
@option(COMMON, "--offset EXPR", "Replaces the model's offset; 0 gives rates.")
@option(COMMON, "--effects FILE", "The fixed effects that solve --effects wrote.")
@options.choice(COMMON, "--interval", INTERVALS, "Add low and high. The model needs --vcov.")
@option(COMMON, "--level P", "The intervals' level. Default: the model's, or 0.95.", float)
@options.keep
@option(COMMON, "--head N", "Only the first N rows' predictions.", int)
@options.output("Write the predictions: .parquet, .arrow, .h5, .csv or .npy.")
@options.output_format(
    ("table", "csv", "json", "arrow"), "Default: a table on a terminal, CSV in a pipe."
)
@options.verbatim
@options.missing
@options.formats
@options.resources
def command(model: str, data: tuple[str, ...], format: str | None, **given: Any) -> None:
    """Apply a stored MODEL to each row of DATA, or score it.

    MODEL is what solve wrote with -o. Columns are matched by name. A row with a missing value gets
    no prediction, and by default nor does one with a level that the model has not seen.
    """
    from sketchreg.api.predict import predict
    from sketchreg.output.fits import format_metrics
    from sketchreg.output.result_panels import prediction_panel

    arguments = library_options(given)
    shown = row_format(format)
    if given["metrics"]:
        if format == "arrow":
            raise OptionError("--format arrow is for rows, and --metrics gives none. Use json.")
        result = predict(model, list(data), **arguments)
        show(format_metrics(result.metrics, shown, csv_guard(given, result.warnings)), shown)
    elif format == "json":
        raise OptionError("Here --format json is only for --metrics. Leave it out.")
    elif format and "output" in arguments:
        raise OptionError("-o picks the format by its extension. Drop --format.")
    elif "output" in arguments:
        predict(model, list(data), **arguments)
        note(f"Wrote predictions to {arguments['output']}.")
    elif shown in STREAM_FORMATS:
        predict(model, list(data), output=sys.stdout.buffer, format=shown, **arguments)
    else:
        arguments.setdefault("head", _SUMMARY_ROWS)
        show(prediction_panel(predict(model, list(data), **arguments)).text())
        if not given["head"]:
            note("For every row's prediction, use -o FILE or a pipe.")
