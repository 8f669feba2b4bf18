from typing import Any

from sketchreg.api.methods import METHOD_NAMES, methods_of
from sketchreg.cli import options
from sketchreg.cli.console import csv_guard, library_options, show_pieces
from sketchreg.cli.options import COMMON, ERRORS, LIMITS, LOSS, METHOD, PANEL, SGD, choice, option
from sketchreg.core import option_values

NOT_CONVERGED = 3


@options.command(
    "solve",
    """
    sketchreg solve data.h5 --eps 1e-8
    sketchreg solve flights.parquet -y arr_delay -x dep_delay,distance
    sketchreg solve panel.dta --formula 'wage ~ union | worker + year' --cluster worker
    sketchreg solve clicks.csv -y clicked -x user,item --family binomial --ridge auto
    sketchreg solve wages.parquet -y wage --quantile 0.1,0.5,0.9 --se kernel
    zcat sales.csv.gz | sketchreg solve - -y price --format json
    sketchreg solve 'parts/*.parquet' -y price --memory 1G -o model.json
    """,
)
@options.data
@options.columns
@option(
    COMMON,
    "--eps E",
    "Accept a loss within a factor 1 + E of the best. Default: eight correct digits, "
    "or 0.01 for the approximate methods.",
    float,
)
@options.losses
@option(COMMON, "--quantile LIST", "Fit these quantiles, such as 0.1,0.5,0.9.")
@option(LOSS, "--exponentiate", "Print a family's odds or rate ratios.")
@options.absorb
@option(COMMON, "--cluster NAMES...", "Cluster the standard errors, in one way or several.")
@options.output("Also store the fit: .json, .jsonl, .csv or .npy.")
@choice(COMMON, "--format KIND", ("table", "csv", "json"), "Print a table (default), csv or json.")
@options.plot
@option(PANEL, "--effects FILE", "Write the fixed effects, for predict: .csv or .parquet.")
@option(PANEL, "--endogenous NAMES...", "Features to instrument, by two-stage least squares.")
@option(PANEL, "--instruments NAMES...", "Their instruments.")
@option(PANEL, "--by NAMES...", "A separate fit for each group of these columns.")
@options.missing
@options.formats
@options.verbatim
@choice(
    METHOD,
    "--method NAME",
    METHOD_NAMES,
    "".join(
        f"For {loss}: {', '.join(row.name for row in methods_of(loss))}. " for loss in ("l2", "l1")
    )
    + "Quantiles take those of l1; families, huber and lp take newton or matrix-free. Default: "
    "auto, the cheapest exact one.",
)
@options.sketch
@choice(METHOD, "--iteration", option_values.ITERATIONS, "For precondition. Default: cg.")
@choice(
    METHOD,
    "--collinear",
    option_values.COLLINEAR,
    "For dependent columns. Default: drop in a table, min-norm in a matrix.",
)
@option(
    ERRORS,
    "--se KIND",
    f"{', '.join(option_values.STANDARD_ERRORS)} (for quantiles), or robust (hc1). "
    "Default: classic, if that costs no extra pass.",
    options.LenientChoice(option_values.STANDARD_ERRORS),
)
@option(ERRORS, "--test TEXT...", "A joint Wald test, such as 'a = 0, b = 2*c'. Repeatable.")
@option(ERRORS, "--level P", "The confidence intervals' level. Default: 0.95.", float)
@option(ERRORS, "--vcov", "Add the covariance matrix to the JSON.")
@choice(
    ERRORS,
    "--weight-kind KIND",
    option_values.WEIGHT_KINDS,
    "Whether --weights are analytic (default) or frequency.",
)
@option(METHOD, "--max-passes N", "Stop early with the best so far.", int)
@option(
    LIMITS,
    "--ridge LIST",
    "Add L ||x||^2 / 2 to ||Ax - b||^2 / 2. A list gives a fit for each L; auto chooses one.",
)
@option(LIMITS, "--lasso LIST", "Add L ||x||_1 likewise. With --ridge, the elastic net.")
@option(LIMITS, "--cv K", "Cross-validate in K folds, and choose among the penalties.", int)
@option(LIMITS, "--cv-by NAMES...", "Keep each group of these columns within one fold.")
@option(LIMITS, "--all-levels", "Under a penalty, give each base level a term too.")
@option(LIMITS, "--hash BITS", "Hash the categories into 2^BITS columns.", int)
@option(LIMITS, "--standardize", "Penalise as if columns had unit variance.")
@option(LIMITS, "--nonneg", "No coefficient is negative.")
@option(LIMITS, "--bound NAME=LO:HI...", "Bound a coefficient, such as price=:0. Repeatable.")
@option(LIMITS, "--l1-ball R", "||x||_1 is at most R.", float)
@option(LIMITS, "--l2-ball R", "||x||_2 is at most R.", float)
@option(LIMITS, "--simplex", "Coefficients are non-negative and sum to 1.")
@choice(SGD, "--preconditioner", option_values.PRECONDITIONERS, "Default: full.")
@option(SGD, "--batch-size B", "Rows in each step. Default: from --eps.", int)
@option(SGD, "--steps N", "Default: from --eps.", int)
@choice(SGD, "--schedule", option_values.SCHEDULES, "Of the step size. Default: decaying.")
@choice(SGD, "--start", option_values.STARTS, "Default: the sketch's solution.")
@options.seed
@options.resources
@options.checkpoint
def command(data: tuple[str, ...], format: str | None, **given: Any) -> None:
    """Fit a regression to DATA: by default, least squares.

    DATA is files, folders, globs, or - for standard input. Exits with 3 if the fit is not
    certified to --eps; the best one is still written.
    """
    from sketchreg.api.solve import solve
    from sketchreg.output.fits import csv_pieces
    from sketchreg.output.json_lines import json_pieces
    from sketchreg.output.tables import fit_tables

    result = solve(list(data), **library_options(given))
    fits = result if isinstance(result, tuple) else [result]
    if format == "csv":
        show_pieces(csv_pieces(fits, csv_guard(given, fits[0].warnings)), format)
    elif format == "json":
        show_pieces(json_pieces(fits))
    else:
        show_pieces(("\n" if i else "") + text + "\n" for i, text in enumerate(fit_tables(fits)))
    if not result.converged:
        raise SystemExit(NOT_CONVERGED)
