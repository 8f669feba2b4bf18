"""`sketchreg.solve`."""

import contextlib
import dataclasses
from functools import partial
from typing import Any, Unpack

import numpy as np

from sketchreg.api import checks, from_summary
from sketchreg.api.methods import (
    check_grouped,
    check_plan,
    check_restricted,
    error_kind,
    least_passes,
    parse_quantiles,
)
from sketchreg.api.run import (
    ResumableOptions,
    Run,
    check_names,
    flattened,
    open_data,
    output_path,
    start_run,
)
from sketchreg.api.within_memory import within_memory
from sketchreg.core import option_values
from sketchreg.core.notices import Notices
from sketchreg.core.randomness import RowRandom
from sketchreg.engine.engine import Engine
from sketchreg.errors import OptionError
from sketchreg.output import plots
from sketchreg.output.fits import FIT_EXTENSIONS, write_fits
from sketchreg.output.spreadsheets import CsvGuard
from sketchreg.results import Fit, Fits
from sketchreg.solvers.groups import fit_groups
from sketchreg.solvers.parts.sampling import draw_by, every_row_alike
from sketchreg.solvers.restrictions import Bounds, Restrictions, parse_bounds
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.constrained import AUTO
from sketchreg.solvers.squares.fit import fit_least_squares
from sketchreg.storage.atomic import extension


def solve(
    data: Any,
    target: Any = None,
    *,
    loss: str | None = None,
    quantile: checks.Numbers = None,
    method: str = "auto",
    eps: float | None = None,
    sketch: str | None = None,
    sketch_rows: int | None = None,
    iteration: str | None = None,
    preconditioner: str | None = None,
    batch_size: int | None = None,
    steps: int | None = None,
    schedule: str | None = None,
    start: str | None = None,
    ridge: checks.Numbers = None,
    lasso: checks.Numbers = None,
    standardize: bool = False,
    nonneg: bool = False,
    bound: Bounds = None,
    l1_ball: float | None = None,
    l2_ball: float | None = None,
    simplex: bool = False,
    collinear: str | None = None,
    se: str | None = None,
    cluster: str | int | None = None,
    by: str | None = None,
    absorb: str | None = None,
    weight_kind: str | None = None,
    vcov: bool = False,
    max_passes: int | None = None,
    plot: checks.Path | None = None,
    output: checks.Path | None = None,
    verbatim: bool = False,
    seed: int = 0,
    **options: Unpack[ResumableOptions],
) -> Fit | Fits:
    """Fit a regression. Returns a `Fit`, or `Fits` when there are several.

    `data` is a path, folder or glob (or a list of them), a 2-D array, an Arrow table, a data
    frame or a mapping of columns. `target` and `weights` name columns, or with data in memory
    may be arrays themselves. The rest are the options of `sketchreg solve`; docs/commands.md
    describes them. A fit that misses `eps` is returned with `converged` false.

    Raises `DataError` if the data or the system is at fault, and `OptionError` if an option is.
    """
    asked = {"command": "solve", **locals()}
    check_names(options, ResumableOptions)
    checks.one_of("--weight-kind", weight_kind, option_values.WEIGHT_KINDS)
    checks.one_of("--loss", loss, option_values.LOSSES)
    quantiles = parse_quantiles(quantile, loss)
    is_auto = isinstance(ridge, str) and ridge == "auto"
    ridges = [AUTO] if is_auto else checks.number_list("--ridge", ridge)
    lassos = checks.number_list("--lasso", lasso)
    limits = Restrictions(
        ridges, lassos, nonneg, parse_bounds(bound), l1_ball, l2_ball, simplex, standardize
    )
    limits.check()
    path = output_path(output)
    ending = path and extension(path, FIT_EXTENSIONS)
    picture, has_frequencies = output_path(plot), weight_kind == "frequency"
    if picture and by:
        raise OptionError("--plot does not go with --by. Choose one group with --where.")
    if absorb and options.get("intercept"):
        raise OptionError("--absorb takes the place of the intercept. Leave out --intercept.")
    if picture:
        plots.check_plot(picture)
    roles: dict[str, Any] = {
        "cluster": None if cluster is None else str(cluster),
        "by": by,
        "absorb": absorb,
        "is_penalised": limits.is_penalised,
        "has_frequencies": has_frequencies,
    }
    with contextlib.ExitStack() as stack:
        opened = stack.enter_context(open_data(data, target, options, Notices(), **roles))
        stored = (
            from_summary.open_summary(opened, flattened(asked), path) if opened.summaries else None
        )
        run: Run[Any] = stored or stack.enter_context(
            start_run(opened, [path, picture], asked=asked)
        )
        selection = run.selection
        if weight_kind and not run.data.describe()["weights"]:
            raise OptionError("--weight-kind describes --weights. Name a column of weights.")
        usual = selection.roles.loss if selection.roles else "l2"
        loss = "l1" if quantiles else loss or (from_summary.loss_of(stored) if stored else usual)
        se = error_kind(loss, se, cluster is not None, vcov)
        if selection.roles and se is None:
            run.notices.note("This is a sample, so standard errors would mislead; giving none.")
            se = "none"
        settings = Settings(
            eps=eps,
            seed=seed,
            sketch=sketch,
            sketch_rows=sketch_rows,
            iteration=iteration,
            max_passes=max_passes,
            se=se,
            collinear=collinear or selection.collinear,
            has_frequencies=has_frequencies,
            vcov=vcov,
            preconditioner=preconditioner,
            batch_size=batch_size,
            steps=steps,
            schedule=schedule,
            start=start,
        )
        if stored:
            method, settings = from_summary.plan(stored, loss, method, settings)
        check_plan(loss, method, settings)
        check_restricted(loss, method, settings, limits, collinear)
        check_grouped(loss, method, settings, limits, bool(by), bool(absorb))
        n_fits = 1 + bool(by), len(selection.targets), len(quantiles), len(ridges), len(lassos)
        if ending == ".json" and max(n_fits) > 1:
            raise OptionError(f"{path} can hold only one fit. End its name in .jsonl instead.")
        if not selection.categorical:  # With categories, the terms are known only after a pass.
            limits.region(run.data.terms)
        job = partial(_fit, loss, method, quantiles, limits, settings, bool(picture))
        fields, terms = within_memory(run, job), run.data.terms
        if ending == ".csv" and not verbatim:
            CsvGuard(run.notices).texts([*terms.names, *(each["fit"] for each in fields)])
        scatter = _scatter(run, fields[0], seed) if picture else None
        shared: dict[str, Any] = run.totals() | {
            "seed": int(seed),
            "names": list(terms.names),
            "intercept": terms.intercept,
            "constraints": limits.describe(),
            "design": {"transpose": options.get("transpose", False), "standardize": standardize}
            | run.data.describe(),
        }
        warnings = shared.pop("warnings")
        fields.reverse()
        fits = Fits(_as_fit(shared, fields.pop(), warnings) for _ in range(len(fields)))
        if path:
            write_fits(fits, path, CsvGuard(run.notices, verbatim))
        if scatter:
            plots.plot_fits(picture, fits, *scatter, run.notices.gaps)
    return fits[0] if len(fits) == 1 and not by else fits


def _as_fit(shared: dict[str, Any], own: dict[str, Any], warnings: list[str]) -> Fit:
    return Fit(**shared | own | {"warnings": warnings + own.get("warnings", [])})


def _fit(
    loss: str,
    method: str,
    quantiles: list[float],
    limits: Restrictions,
    settings: Settings,
    plots_fit: bool,
    run: Run[Any],
) -> list[dict[str, Any]]:
    """The fields of every fit."""
    data = run.data
    if data.has_rows:
        settings = _begin(run, loss, method, settings, plots_fit)
    else:
        data.begin()
    if data.is_dry_run and limits.bounds:  # Its levels have no real names to bound.
        limits = dataclasses.replace(limits, bounds=[], nonneg=True)
    if run.selection.by:
        return fit_groups(data, run.selection.by[0].name, settings)
    if loss == "l2":
        return fit_least_squares(data, method, limits.each(data.terms), settings)
    from sketchreg.solvers.quantile.fit import fit_quantiles  # Least squares starts sooner.

    return fit_quantiles(data, method, quantiles, limits.region(data.terms), settings)


def _begin(
    run: Run[Engine], loss: str, method: str, settings: Settings, plots_fit: bool
) -> Settings:
    """Run the passes that come first. Gives the settings, less the pass that a plot takes."""
    sketches = settings.sketch or settings.sketch_rows or settings.iteration
    least = least_passes(method, settings) + plots_fit
    one_pass = loss == "l2" and method in ("auto", "qr") and not sketches and least == 1
    if settings.eps == 0 and settings.max_passes is None:
        one_pass = False  # The last digits take more.
    least += run.data.passes_to_begin(one_pass)
    if settings.max_passes is not None and settings.max_passes < least:
        raise OptionError(
            f"This job takes at least {least} passes, counting any to parse text, find levels, "
            "sum standard errors or draw. Raise --max-passes."
        )
    run.data.set_aside(plots.PLOT_BYTES * plots_fit)
    run.data.begin(one_pass)
    return settings.leaving_passes(plots_fit)


def _scatter(run: Run[Engine], fit: dict[str, Any], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """One pass for the fitted values and residuals of some rows, drawn uniformly."""
    terms = run.data.terms
    size = max(100, min(plots.SCATTER_ROWS, (1 << 20) // terms.width))
    values = draw_by(run.data, every_row_alike, size, RowRandom(seed, "plot")).values
    coef, p = np.nan_to_num(fit["coef"]), terms.d - terms.intercept
    fitted = values[:, :p] @ coef[terms.intercept :] + coef[0] * terms.intercept
    return fitted, values[:, p + terms.targets.index(fit["target"])] - fitted
