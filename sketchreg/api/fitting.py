"""From a `Spec` and open data to fits: the passes that come first, the method, and the report."""

import pkgutil
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sketchreg.api.methods import CHOOSERS, LOSSES, Auto, Method
from sketchreg.api.run import Run
from sketchreg.api.spec import Spec
from sketchreg.core.loss import QUANTILE
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.engine.engine import Engine
from sketchreg.errors import OptionError
from sketchreg.inference.by_group import fit_groups
from sketchreg.inference.report import Report, set_fits_aside
from sketchreg.output import plots
from sketchreg.results import Fit
from sketchreg.solvers.effects import absorb
from sketchreg.solvers.parts.sampling import draw_by, every_row_alike
from sketchreg.solvers.settings import Settings
from sketchreg.summaries.stored import StoredPasses

FitRun = Run[Engine | StoredPasses]
_MOST_SUMMED_COLUMNS = 300  # With more, `auto` may find a sketch quicker than cross products.


class Fitted(NamedTuple):
    fits: list[Fit]  # They lack the totals of the run.
    scatter: tuple[np.ndarray, np.ndarray] | None  # For a plot: fitted values and residuals.


def fit(spec: Spec, run: FitRun) -> Fitted:
    """`spec` has passed its check."""
    settings, methods, selection = _settings(spec, run), spec.methods(), run.selection
    wants_products = _wants_products(run.data, spec, methods)
    if isinstance(run.data, StoredPasses):
        run.data.begin()
    else:
        _begin(run.data, spec, settings, methods, wants_products)
    data: Passes = run.data
    for name in selection.key_names("absorb"):
        data = absorb(data, name, "cluster" in spec.keys, wants_products)
    if isinstance(run.data, Engine):
        _check_passes(settings, data.passes + _later_passes(spec, settings, data))
    set_fits_aside(data, settings)
    solving = settings.leaving_passes(settings.error_passes + bool(spec.plot))
    method = methods[0] if spec.method != "auto" else _choose(data, solving, methods)
    is_sized = method.sized_by in spec.options()
    eps = method.default_eps if settings.eps is None and not is_sized else settings.eps
    solving = replace(solving, default_eps=method.default_eps, promised_eps=eps)

    solver = pkgutil.resolve_name(method.solver)
    asked = {"transpose": spec.transpose, "standardize": settings.restrictions.standardize}
    design = {**asked, **run.data.describe(), "n_absorbed": data.terms.n_absorbed}
    loss = QUANTILE if settings.quantile else LOSSES[spec.loss_name]
    report = Report(loss, method.name, solving, list(data.terms.names), design)

    if by := selection.key_names("by"):
        return Fitted(fit_groups(data, by, solver, report), None)
    fits = report.fits(data, solver(data, solving))
    return Fitted(fits, _scatter(data, fits[0]) if spec.plot else None)


def _settings(spec: Spec, run: FitRun) -> Settings:
    """With the defaults that depend on the data."""
    settings, se, limits = spec.settings, spec.errors, spec.settings.restrictions
    if run.selection.roles and se is None:
        run.notices.note("This is a sample, so standard errors would mislead; giving none.")
        se = "none"
    if run.data.is_dry_run and limits.bound:  # Its levels have no real names to bound.
        limits = replace(limits, bound=(), nonneg=True)
    collinear = None if limits else settings.collinear or run.selection.collinear
    return replace(settings, se=se, collinear=collinear, restrictions=limits)


def _wants_products(data: Passes, spec: Spec, methods: Sequence[Method]) -> bool:
    """Whether a pass that finds levels or their means should sum the cross products too."""
    if not any(method.takes_products for method in methods):
        return False
    return spec.method != "auto" or data.terms.width <= _MOST_SUMMED_COLUMNS


def _later_passes(spec: Spec, settings: Settings, data: Passes) -> int:
    """The fewest that the solver and its report need, from here."""
    return (data.cross_products is None) + settings.error_passes + bool(spec.plot)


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
    own, absorbs = min(method.least_passes for method in methods), "absorb" in spec.keys
    least = own + settings.error_passes + bool(spec.plot) + (absorbs and not wants_products)
    one_pass = least == 1 and any(method.takes_streams for method in methods)
    if settings.eps == 0 and settings.max_passes is None:
        one_pass = False  # The last digits take more.
    if absorbs:  # Its sums have a column for each dummy, and may need another pass.
        one_pass, wants_products = one_pass and wants_products and data.can_repeat, False
    least += data.passes_to_begin(one_pass, wants_products)
    if spec.method == "auto":  # As in release 0.1, its choice may take a pass beyond the limit.
        least = max(least - own + 1, own)
    _check_passes(settings, least)
    if spec.plot:
        data.memory.set_aside(plots.PLOT_BYTES)
    data.begin(one_pass, wants_products)


def _choose(data: Passes, settings: Settings, methods: Sequence[Method]) -> Method:
    first = methods[0]
    if first.auto is Auto.IF_CONSTRAINED:
        name, reason = first.name, "under constraints the answer is approximate"
    elif first.loss not in CHOOSERS:
        return first
    elif len(methods) == 1:
        name, reason = first.name, "it alone takes these options"
    else:
        name, reason = pkgutil.resolve_name(CHOOSERS[first.loss])(data, settings)
    data.notices.note(f"Method {name}: {reason}.")
    return next(method for method in methods if method.name == name)


def _scatter(data: Passes, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """One pass for the fitted values and residuals of some rows, drawn uniformly."""
    terms = data.terms
    size = max(100, min(plots.SCATTER_ROWS, (1 << 20) // terms.width))
    values = draw_by(data, every_row_alike, size, RowRandom(fit.seed, "plot")).values
    coef, p = np.nan_to_num(fit.coef), terms.d - terms.intercept
    fitted = values[:, :p] @ coef[terms.intercept :] + (coef[0] if terms.intercept else 0.0)
    return fitted, values[:, p + terms.targets.index(fit.target)] - fitted
