"""From a `Spec` and open data to fits: the passes that come first, the method, and the report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sketchreg.api import absorbing
from sketchreg.api.choosing import choose, is_slow, is_wide, lacks_room, run_method, try_matrix_free
from sketchreg.api.methods import DEFAULT_FOLDS, LOSSES, MATRIX_FREE, Method
from sketchreg.api.run import Run
from sketchreg.api.scatter import draw_residuals
from sketchreg.api.spec import Spec
from sketchreg.core.folds import FOLD_ROLE, FoldRule
from sketchreg.core.loss import LP, QUANTILE
from sketchreg.core.passes import Passes
from sketchreg.core.roles import roles_among
from sketchreg.design.selection import Selection
from sketchreg.engine.engine import Engine
from sketchreg.errors import OptionError
from sketchreg.inference.by_group import fit_groups
from sketchreg.inference.hypotheses import parse_hypothesis
from sketchreg.inference.report import Report, set_fits_aside, set_matrices_aside
from sketchreg.inference.riding import ride_along
from sketchreg.output import plots
from sketchreg.output.effects import EFFECT_WRITER_BYTES
from sketchreg.results import Fit
from sketchreg.solvers.effects.within import Within
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.two_stage import check_count
from sketchreg.summaries.stored import StoredPasses

FitRun = Run[Engine | StoredPasses]
_MOST_SUMMED_COLUMNS = 300  # With more, `auto` may find a sketch quicker than cross products.
_ABSORBED_FAMILY_PASSES = 4  # Three to start, and one of Newton's.
_MOST_WAYS = 6  # Of clustering. Each set of them takes a table of sums.


class Fitted(NamedTuple):
    fits: list[Fit]  # They lack the totals of the run.
    scatter: tuple[np.ndarray, np.ndarray] | None  # For a plot: fitted values and residuals.
    data: Passes  # As the solver saw them.


def fit(spec: Spec, run: FitRun) -> Fitted:
    """`spec` has passed its check."""
    settings, methods, selection = _settings(spec, run), spec.methods(), run.selection
    has_tables = absorbing.needs_tables(selection, settings, bool(spec.effects))
    by = selection.key_names("by")
    wants_products = _wants_products(run.data, spec, methods) and not (has_tables or by)
    if isinstance(run.data, StoredPasses):
        run.data.begin()
    else:
        _begin(run.data, spec, settings, methods, wants_products)
    terms, known = run.data.terms, None
    if settings.folds and isinstance(run.data, Engine):  # The levels have added to the width.
        settings = replace(settings, folds=(rule := settings.folds.for_width(terms.width)))
        if (known := run.data.fold_products) and known.folds.n_dealt > rule.n_cells:
            known = None
    names = [terms.names[j] for j in terms.shown] if terms.instruments else list(terms.names)
    if not names and settings.absorbed:
        settings = replace(settings, se="none")
    elif not names:
        settings, methods = (
            replace(settings, se="none", errors_ride=False),
            _without_terms(spec, methods),
        )
    hypotheses = [
        parse_hypothesis(text, names) for text in settings.test if not run.data.is_dry_run
    ]
    if not run.data.is_dry_run:
        check_count(len(terms.endogenous), len(terms.instruments))
    data: Passes = run.data
    effects = absorbing.effects_of(selection)
    if effects and spec.intercept:
        data.notices.note("The fixed effects take the place of the intercept.")
    if not by:
        data = absorbing.absorb(data, selection, settings, bool(spec.effects), wants_products)
    draws_rows, n_after = _draws_rows(spec, run.data), _passes_after(spec, settings, run.data)
    if isinstance(run.data, Engine):
        own = _ABSORBED_FAMILY_PASSES if settings.absorbed else data.cross_products is None
        own += _group_passes(spec, methods) + bool(by and effects and not settings.absorbed)
        _check_passes(settings, data.passes + own + n_after)
    set_fits_aside(data, settings)
    _ride_along(data, settings)
    solving = settings.leaving_passes(n_after)
    method, estimates = _solve(spec, run, data, solving, methods)
    if method.name != MATRIX_FREE:
        set_matrices_aside(data, settings)
    is_sized = method.sized_by in spec.options()
    eps = method.default_eps if settings.eps is None and not is_sized else settings.eps
    solving = replace(solving, default_eps=method.default_eps, promised_eps=eps)
    # Whether --ridge auto needs folds depends on the method that `auto` has chosen.
    solving = replace(
        solving, folds=solving.folds or _folds(replace(spec, method=method.name), data)
    )

    asked = {"transpose": spec.transpose, "standardize": settings.restrictions.standardize}
    design = {**asked, **run.data.describe(), "n_absorbed": data.terms.n_absorbed}
    if effects:
        design["singletons"] = settings.singletons or "keep"
    loss = QUANTILE if settings.quantile else LP if spec.is_l1_norm else settings.minimised
    report = Report(loss, method.name, solving, names, design, hypotheses)

    if by:
        job, roles = partial(_fit_group, selection, method, solving), [*selection.keys]
        roles.remove("by")
        fits = fit_groups(data, by, job, report, roles, has_tables or bool(settings.absorbed))
        return Fitted(fits, None, data)
    estimates = estimates or run_method(method, data, solving, known)
    design["n_absorbed"] = (estimates[0].rows or data).terms.n_absorbed
    fits, model = report.fits(data, estimates), estimates[0].row_model
    scatter = draw_residuals(data, fits[0], model if loss.family else None) if draws_rows else None
    if settings.absorbed and spec.effects and model:
        data = absorbing.with_estimates(data, model, settings)
    return Fitted(fits, scatter, data)


def _ride_along(data: Passes, settings: Settings) -> None:
    if isinstance(data, Within):
        ride_along(data, settings)


def _fit_group(
    selection: Selection, method: Method, settings: Settings, group: Passes
) -> tuple[Passes, list[Estimate]]:
    _ride_along(rows := absorbing.absorb(group, selection, settings, False, False), settings)
    return rows, run_method(method, rows, settings)


def _group_passes(spec: Spec, methods: Sequence[Method]) -> int:
    """The pass that finds the groups is one more, unless it is the solver's own QR."""
    is_plain = "--absorb" not in spec.options() and not spec.is_cross_validated
    return "by" in spec.keys and not (is_plain and any(each.name == "qr" for each in methods))


def _folds(spec: Spec, data: Passes) -> FoldRule | None:
    if not spec.is_cross_validated:
        return None
    n_folds, by_group = int(spec.settings.cv or DEFAULT_FOLDS), FOLD_ROLE in spec.keys
    return FoldRule(n_folds, spec.settings.seed, by_group).for_width(data.terms.width)


def _settings(spec: Spec, run: FitRun) -> Settings:
    """With the defaults that depend on the data."""
    settings, se, limits = spec.settings, spec.errors, spec.settings.restrictions
    if run.selection.roles and se is None:
        run.notices.note("This is a sample, so standard errors would mislead; giving none.")
        se = "none"
    if (spec.hash or spec.all_levels) and limits.is_penalised:
        run.notices.expected.add("rank-deficient")
    if run.data.is_dry_run and limits.bound:  # Its levels have no real names to bound.
        limits = replace(limits, bound=(), nonneg=True)
    collinear = None if limits else settings.collinear or run.selection.collinear
    clusters = tuple(roles_among(run.selection.keys, "cluster"))
    if len(clusters) > _MOST_WAYS:
        raise OptionError(f"--cluster names {len(clusters)} ways. Give at most {_MOST_WAYS}.")
    settings = replace(settings, se=se, collinear=collinear, restrictions=limits, clusters=clusters)
    settings = replace(settings, folds=_folds(spec, run.data))
    has_tables = absorbing.needs_tables(run.selection, settings, bool(spec.effects))
    loss = LOSSES[spec.loss_name]
    if loss.family:  # Its effects are a part of its iteration.
        return replace(
            settings, minimised=loss, absorbed=tuple(absorbing.effects_of(run.selection))
        )
    return replace(settings, minimised=loss, errors_ride=has_tables and settings.has_robust_errors)


def _passes_after(spec: Spec, settings: Settings, data: Engine | StoredPasses) -> int:
    """Those that follow the solver's."""
    return (
        settings.error_passes + _draws_rows(spec, data) + bool(settings.absorbed and spec.effects)
    )


def _draws_rows(spec: Spec, data: Engine | StoredPasses) -> bool:
    """Whether a plot takes a pass."""
    has_one_mean, limits = spec.family != "multinomial", spec.settings.restrictions
    is_path = limits.has_several or (spec.is_cross_validated and limits.is_chosen)
    return (
        bool(spec.plot)
        and not is_path
        and has_one_mean
        and plots.needs_rows(data.describe(), len(spec.settings.quantile))
    )


def _wants_products(data: Passes, spec: Spec, methods: Sequence[Method]) -> bool:
    """Whether a pass that finds levels or their means should sum the cross products too."""
    if not any(method.takes_products for method in methods):
        return False
    return spec.method != "auto" or data.terms.width <= _MOST_SUMMED_COLUMNS


def _without_terms(spec: Spec, methods: Sequence[Method]) -> list[Method]:
    """For a model of fixed effects alone, whose residual is all that is left to find."""
    direct = [method for method in methods if method.name == "qr"]
    if not direct or spec.settings.eps == 0 or spec.plot:
        raise OptionError(
            "The model has only fixed effects, so it takes no --method, --eps 0 or --plot. "
            "Add a feature, or leave those out."
        )
    return direct


def _check_passes(settings: Settings, least: int) -> None:
    if settings.max_passes is not None and settings.max_passes < least:
        raise OptionError(
            f"This job takes at least {least} passes, counting any to parse text, find levels, "
            "sum standard errors or draw. Raise --max-passes."
        )


def _begin(
    data: Engine, spec: Spec, settings: Settings, methods: Sequence[Method], wants_products: bool
) -> None:
    """Run the passes that come before any solver's, if --max-passes leaves enough."""
    own = min(method.least_passes for method in methods)
    absorbs = "absorb" in data.design.selection.keys
    least = own + _passes_after(spec, settings, data) + (absorbs and not wants_products)
    least += _group_passes(spec, methods)
    one_pass = least == 1 and any(method.takes_streams for method in methods)
    if methods[0].name == MATRIX_FREE:  # It keeps its own copy of the rows.
        one_pass = least == own and FOLD_ROLE not in spec.keys
    if settings.eps == 0 and settings.max_passes is None:
        one_pass = False  # The last digits take more.
    if absorbs:  # Its sums have a column for each dummy, and may need another pass.
        one_pass, wants_products = one_pass and wants_products and data.can_repeat, False
    least += data.passes + data.passes_to_begin(one_pass, wants_products)
    if spec.method == "auto":  # As in release 0.1, its choice may take a pass beyond the limit.
        least = max(least - own + 1, own)
    _check_passes(settings, least)
    if spec.plot:
        data.memory.set_aside(plots.PLOT_BYTES)
    if spec.effects:
        data.memory.set_aside(EFFECT_WRITER_BYTES)
    data.may_be_wide = any(method.name == MATRIX_FREE for method in methods)
    data.fold_rule = settings.folds
    data.begin(one_pass, wants_products)


def _solve(
    spec: Spec, run: FitRun, data: Passes, settings: Settings, methods: Sequence[Method]
) -> tuple[Method, list[Estimate] | None]:
    """Settles the method. `auto` tries `matrix-free` first if that should be much quicker, and
    then this also gives its estimates."""
    if "by" in spec.keys:  # The pass that finds the groups takes their QR factors.
        methods = [each for each in methods if each.name == "qr"] or methods
    method, reason = (methods[0], "") if spec.method != "auto" else choose(data, settings, methods)
    lean = next((each for each in methods if each.name == MATRIX_FREE and each != method), None)
    is_rough = run.data.is_dry_run and bool(run.selection.levelled)
    is_local = isinstance(run.data, Engine) and run.data.is_local and not run.data.is_dry_run
    if lean and is_wide(data, settings, is_rough) and lacks_room(data, settings, method):
        method, reason = lean, f"a {data.terms.d:,} by {data.terms.d:,} matrix would not fit"
    elif lean and is_local and is_slow(data, settings):
        data.notices.note(f"Method {lean.name}: it is quickest for these columns and penalties.")
        if found := try_matrix_free(lean, data, settings):
            return lean, found
        reason = f"{lean.name} did not succeed"
    if reason:
        data.notices.note(f"Method {method.name}: {reason}.")
    return method, None
