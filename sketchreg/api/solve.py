"""`sketchreg.solve`."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from sketchreg.api import checks, effects_file, fitting, from_summary
from sketchreg.api.arguments import checked
from sketchreg.api.data_options import ModelOptions
from sketchreg.api.methods import LOSSES
from sketchreg.api.refusals import Limit
from sketchreg.api.run import Opened, open_data, start_run
from sketchreg.api.spec import Spec, check
from sketchreg.api.spec_parts import (
    Bounds,
    implied_options,
    parse_bounds,
    parse_errors,
    parse_keys,
    parse_penalty,
)
from sketchreg.api.within_memory import within_memory
from sketchreg.core.folds import FOLD_ROLE
from sketchreg.design.selection import ColumnSpec, Selection
from sketchreg.errors import OptionError
from sketchreg.output import plots
from sketchreg.output.fits import FIT_EXTENSIONS, write_fits
from sketchreg.output.spreadsheets import CsvGuard
from sketchreg.results import Fit, Fits, Totals
from sketchreg.solvers.restrictions import RestrictionSpec
from sketchreg.solvers.settings import Settings
from sketchreg.storage.atomic import extension
from sketchreg.storage.effects import EFFECT_EXTENSIONS


@checked
def solve(
    data: Any,
    target: Any = None,
    *,
    loss: str | None = None,
    quantile: checks.Numbers = None,
    family: str | None = None,
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    delta: float | None = None,
    exponentiate: bool = False,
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
    cv: int | None = None,
    cv_by: checks.Names = None,
    hash: int | None = None,
    all_levels: bool = False,
    nonneg: bool = False,
    bound: Bounds = None,
    l1_ball: float | None = None,
    l2_ball: float | None = None,
    simplex: bool = False,
    collinear: str | None = None,
    se: str | None = None,
    cluster: checks.Names = None,
    test: str | Sequence[str] | None = None,
    level: float | None = None,
    by: checks.Names = None,
    absorb: checks.Names = None,
    singletons: str | None = None,
    effects: checks.Path | None = None,
    endogenous: checks.Names = None,
    instruments: checks.Names = None,
    weight_kind: str | None = None,
    vcov: bool = False,
    max_passes: int | None = None,
    plot: checks.Path | None = None,
    output: checks.Path | None = None,
    verbatim: bool = False,
    seed: int = 0,
    **options: Unpack[ModelOptions],
) -> Fit | Fits:
    """Fit a regression. Returns a `Fit`, or `Fits` when there are several or `by` is given.

    Each argument is the option of `sketchreg solve` with that name; see docs/commands.md.
    data: a path, folder or glob (or a list of them), a 2-D array, a table or a mapping of columns.
    target: the column or columns to predict. With data in memory, it may be an array.
    loss, quantile: "l2", "l1", "huber", "lp" or "linf"; or quantiles, each between 0 and 1.
    family, link: a generalised linear model, such as "binomial" or "poisson", and its link.
    power, theta, delta: of "lp" or "tweedie"; of "negative-binomial"; of "huber".
    exponentiate: have the printed table show odds or rate ratios.
    method, eps, max_passes: how to solve, to within 1 + eps of the best loss, in how many passes.
    sketch, sketch_rows, iteration, seed: the kind, size and use of a random sketch.
    preconditioner, batch_size, steps, schedule, start: for the method "sgd".
    ridge, lasso, standardize: the weights of penalties, with a fit for each; or "auto".
    cv, cv_by: the number of folds for a held-out loss, which chooses among the penalties; and a
        column whose groups stay whole.
    hash, all_levels: hash categories into 2^hash columns; or keep their base levels too.
    nonneg, bound, l1_ball, l2_ball, simplex: constraints. `bound` maps names to (low, high).
    collinear: "drop" or "min-norm", for columns that depend on others.
    se, cluster, vcov, weight_kind: which standard errors to give, and whether their covariance.
    test, level: hypotheses to test, such as "a = 0, b = 2*c"; the level of the intervals.
    by: columns whose groups each get a fit.
    absorb, singletons, effects: fixed effects, such as ["firm", "state^year"]; whether to "keep"
        or "drop" rows that are alone in a level; a file for the effects' estimates.
    endogenous, instruments: columns for two-stage least squares.
    output, plot, verbatim: files for the fits and a picture; whether CSV text goes unescaped.
    options: which rows and columns to read, and how, such as `features`, `offset` and `memory`.

    A fit that misses `eps` is returned with `converged` false. Raises `DataError` if the data or
    the system is at fault, and `OptionError` if an option is.
    """
    limits = RestrictionSpec(
        ridge=parse_penalty("--ridge", ridge), lasso=parse_penalty("--lasso", lasso),
        standardize=bool(standardize), nonneg=bool(nonneg), bound=parse_bounds(bound),
        l1_ball=l1_ball, l2_ball=l2_ball, simplex=bool(simplex),
    )  # fmt: skip
    settings = Settings(
        quantile=checks.number_list("--quantile", quantile), restrictions=limits,
        eps=eps, max_passes=max_passes, collinear=collinear,
        sketch=sketch, sketch_rows=sketch_rows, iteration=iteration, seed=seed,
        se=parse_errors(se), vcov=bool(vcov), weight_kind=weight_kind,
        test=tuple(checks.words(test)), level=level, singletons=singletons,
        preconditioner=preconditioner, batch_size=batch_size, steps=steps,
        schedule=schedule, start=start, cv=cv,
        link=link, power=power, theta=theta, delta=delta, exponentiate=bool(exponentiate),
    )  # fmt: skip
    keys = parse_keys(cluster=cluster, by=by, absorb=absorb, **{FOLD_ROLE: cv_by})
    intercept, transpose = options.get("intercept"), options.get("transpose", False)
    spec = Spec(
        loss, method, settings, keys, intercept, checks.path_of(plot), transpose,
        endogenous=tuple(checks.words(endogenous)), instruments=tuple(checks.words(instruments)),
        effects=checks.path_of(effects), implied=implied_options(options), family=family,
        hash=hash, all_levels=bool(all_levels),
    )  # fmt: skip
    fits = solve_spec(spec, data, target, options, checks.path_of(output), verbatim)
    return fits[0] if len(fits) == 1 and "by" not in keys else fits


def solve_spec(
    spec: Spec,
    data: Any,
    target: Any,
    options: ModelOptions,
    output: str | None,
    verbatim: bool,
) -> Fits:
    check(spec, may_be_stored=True)
    if spec.family == "multinomial" and checks.is_names(target) and len(checks.words(target)) > 1:
        raise OptionError(f"Classes must be the only target. {Limit.CLASS_TARGETS.reason}")
    ending = output and extension(output, FIT_EXTENSIONS)
    if spec.effects:
        extension(spec.effects, EFFECT_EXTENSIONS)
    if spec.plot:
        plots.check_plot(spec.plot)
    penalised, frequencies = spec.settings.restrictions.is_penalised, spec.settings.has_frequencies
    roles = ColumnSpec(keys=spec.keys, is_penalised=penalised, has_frequencies=frequencies)
    roles = replace(roles, endogenous=spec.endogenous, instruments=spec.instruments)
    roles = replace(roles, target_range=LOSSES[spec.loss_name].targets)
    roles = replace(roles, hash_bits=spec.hash, keeps_all_levels=spec.all_levels)
    with open_data(data, target, options, roles) as opened, contextlib.ExitStack() as stack:
        spec, run = _start(spec, opened, output, stack)
        _check_on_data(spec, run, output if ending == ".json" else None)
        fits, scatter, fitted_data = within_memory(run, partial(fitting.fit, spec))
        if ending == ".csv" and not verbatim:  # Now, so that the fits carry its warning.
            CsvGuard(run.notices).texts([*fits[0].names, *(fit.fit for fit in fits)])
        if spec.effects:
            effects_file.write(spec.effects, fitted_data, fits, CsvGuard(run.notices, verbatim))
        totals = run.totals()
        for fit in fits:
            _add_totals(fit, totals)
        if output:
            write_fits(fits, output, CsvGuard(run.notices, verbatim))
        if spec.plot:
            fitted, residuals = scatter or (None, None)
            plots.plot_fits(spec.plot, fits, fitted, residuals, run.notices.gaps)
    return Fits(fits)


def _start(
    spec: Spec, opened: Opened, output: str | None, stack: contextlib.ExitStack
) -> tuple[Spec, fitting.FitRun]:
    """Also the request as a summary or a sample completes it."""
    if opened.summaries:
        opened.check_outputs([output] if output else [])
        return from_summary.start(spec, opened)
    asked = {
        "command": "solve",
        "loss": spec.loss_option,
        "method": spec.method,
        **spec.by_option(),
    }
    run = stack.enter_context(start_run(opened, [output, spec.plot, spec.effects], asked))
    if run.selection.roles and not (spec.loss or spec.family or spec.settings.quantile):
        spec = replace(spec, loss=run.selection.roles.loss)
    return spec, run


def _check_on_data(spec: Spec, run: fitting.FitRun, json_path: str | None) -> None:
    """What can be refused from the metadata alone."""
    check(spec)
    settings, limits = spec.settings, spec.settings.restrictions
    if settings.weight_kind and not run.data.describe()["weights"]:
        raise OptionError("--weight-kind describes --weights. Name a column of weights.")
    penalties = () if spec.is_cross_validated else (limits.ridge, limits.lasso)
    variants = (run.selection.targets, settings.quantile, *penalties)
    is_several = max(map(len, variants)) > 1
    if LOSSES[spec.loss_name].family and "--absorb" in spec.options():
        reason = Limit.ABSORBED_FITS.reason
        if len(run.selection.targets) > 1:
            raise OptionError(f"{spec.loss_option} with --absorb takes one target. {reason}")
        if is_several and spec.effects:
            raise OptionError(f"--effects with {spec.loss_option} takes one penalty. {reason}")
    if spec.is_cross_validated and not run.data.has_rows:
        raise OptionError("--ridge auto needs the rows or an exact summary. Give it a number.")
    if spec.hash and _hashes_a_stage(run.selection):
        raise OptionError(
            "--hash cannot go with a category that is endogenous or an instrument. "
            + Limit.HASHED_STAGES.reason
        )
    if json_path and (is_several or "by" in spec.keys or spec.family == "multinomial"):
        raise OptionError(f"{json_path} can hold only one fit. End its name in .jsonl instead.")
    if not run.selection.categorical:  # With categories, the terms are known only after a pass.
        limits.region(run.data.terms)


def _hashes_a_stage(selection: Selection) -> bool:
    places, stages = selection.derived.places[len(selection.features) :], selection.two_stage
    staged = {**stages.endogenous, **stages.instruments}
    if selection.derived.formula:
        return not staged.keys().isdisjoint(places)
    return any(column.name in staged.values() for column in selection.hashed)


def _add_totals(fit: Fit, totals: Totals) -> None:
    """In place, since there may be a great many, and nobody else has them yet."""
    vars(fit).update(vars(totals), n_rows=fit.n_rows, warnings=totals.warnings + fit.warnings)
