"""`sketchreg.solve`."""

from typing import Any

from sketchreg import choices
from sketchreg.api import checks
from sketchreg.api.plans import check_plan, check_restricted, parse_quantiles
from sketchreg.api.restrictions import Bounds, Restrictions, parse_bounds
from sketchreg.api.run import make_resources, open_run, output_path
from sketchreg.design.selection import Choice
from sketchreg.errors import OptionError
from sketchreg.output.fits import FIT_EXTENSIONS, write_fits
from sketchreg.results import Fit, Fits
from sketchreg.solvers.least_squares import fit_least_squares
from sketchreg.solvers.quantile.fit import fit_quantiles
from sketchreg.solvers.settings import Settings
from sketchreg.storage.atomic import extension


def solve(
    data: Any,
    target: Any = None,
    *,
    features: checks.Names = None,
    exclude: checks.Names = None,
    intercept: bool | None = None,
    weights: Any = None,
    missing: str = "drop",
    max_dropped: float | None = None,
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
    nonneg: bool = False,
    bound: Bounds = None,
    l1_ball: float | None = None,
    l2_ball: float | None = None,
    simplex: bool = False,
    collinear: str | None = None,
    se: str | None = None,
    max_passes: int | None = None,
    output: checks.Path | None = None,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    temp_dir: checks.Path | None = None,
    progress: bool | None = False,
) -> Fit | Fits:
    """Fit a regression. Returns a `Fit`, or `Fits` when there are several.

    `data` is a path, folder or glob (or a list of them), a 2-D array, an Arrow table, a data
    frame or a mapping of columns. `target` and `weights` name columns, or with data in memory
    may be arrays themselves. The rest are the options of `sketchreg solve`; docs/commands.md
    describes them. A fit that misses `eps` is returned with `converged` false.

    Raises `DataError` if the data or the system is at fault, and `OptionError` if an option is.
    """
    checks.one_of("--loss", loss, choices.LOSSES)
    quantiles = parse_quantiles(quantile, loss)
    ridges, lassos = checks.number_list("--ridge", ridge), checks.number_list("--lasso", lasso)
    limits = Restrictions(ridges, lassos, nonneg, parse_bounds(bound), l1_ball, l2_ball, simplex)
    limits.check()
    path = output_path(output)
    ending = path and extension(path, FIT_EXTENSIONS)
    choice = Choice(
        features=checks.words(features),
        exclude=checks.words(exclude),
        intercept=intercept,
        missing=missing,
        max_dropped=max_dropped,
        is_penalised=limits.is_penalised,
    )
    resources = make_resources(memory, threads, temp_dir, progress)
    with open_run(data, choice, resources, target=target, weights=weights, output=path) as run:
        selection, terms = run.selection, run.data.terms
        loss = "l1" if quantiles else loss or (selection.roles.loss if selection.roles else "l2")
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
            preconditioner=preconditioner,
            batch_size=batch_size,
            steps=steps,
            schedule=schedule,
            start=start,
        )
        check_plan(loss, method, settings)
        check_restricted(loss, method, settings, limits, collinear)
        restrictions = limits.each(terms)
        if ending == ".json" and max(len(terms.targets), len(quantiles), len(restrictions)) > 1:
            raise OptionError(f"{path} can hold only one fit. End its name in .jsonl instead.")
        if loss == "l2":
            fields = fit_least_squares(run.data, method, restrictions, settings)
        else:
            fields = fit_quantiles(run.data, method, quantiles, limits.region(terms), settings)
        shared: dict[str, Any] = run.totals() | {
            "seed": int(seed),
            "names": list(terms.names),
            "intercept": terms.intercept,
            "constraints": limits.describe(),
            "design": selection.describe(),
            "dropped_by_column": dict(run.data.census.dropped_by_column),
        }
    fits = Fits(Fit(**shared, **each) for each in fields)
    if path:
        write_fits(fits, path)
    return fits[0] if len(fits) == 1 else fits
