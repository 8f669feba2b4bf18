"""What `--method auto` chooses, and how the method is run with cross-validation or without."""

import math
import pkgutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sketchreg.api.methods import CHOOSERS, MATRIX_FREE, Auto, Method
from sketchreg.api.refusals import Limit
from sketchreg.core.folds import Folded
from sketchreg.core.passes import Passes
from sketchreg.core.rehearsal import rehearse
from sketchreg.errors import OptionError, TooLittleMemory
from sketchreg.inference.report import set_matrices_aside
from sketchreg.solvers.estimate import Estimate, Stop
from sketchreg.solvers.parts import costs
from sketchreg.solvers.settings import Settings

_LEAST_WIDE = 2000  # With fewer coefficients, a matrix of them is quick, and takes little memory.
_LEAST_SLOW_NEWTON = 250  # Newton's method makes and factors one at every step.
_MOST_TRIAL_PASSES = 3000


def choose(data: Passes, settings: Settings, methods: Sequence[Method]) -> tuple[Method, str]:
    """Among those that hold a matrix, if there are any. Also the reason, if there is a choice."""
    methods = [each for each in methods if each.name != MATRIX_FREE] or methods
    first = methods[0]
    if first.auto is Auto.IF_CONSTRAINED:
        return first, "under constraints the answer is approximate"
    if first.loss not in CHOOSERS and first.name != MATRIX_FREE:
        return first, ""
    if len(methods) == 1:
        return first, "it suits these options"
    name, reason = pkgutil.resolve_name(CHOOSERS[first.loss])(data, settings)
    return next(method for method in methods if method.name == name), reason


def _n_coefficients(data: Passes) -> int:
    return data.terms.d * (len(data.terms.classes) if len(data.terms.classes) > 2 else 1)


def is_wide(data: Passes, settings: Settings, is_rough: bool = False) -> bool:
    """Whether to think of going matrix-free. With no penalty that costs the certificate and the
    standard errors, which is too much where some more memory would do.

    `is_rough` says that the levels were counted roughly, and may be fewer.
    """
    terms, least = data.terms, _LEAST_WIDE * (1.25 if is_rough else 1.0)
    if settings.folds and settings.restrictions.is_penalised:  # Each fold has its own matrices.
        least /= math.sqrt(settings.folds.n_folds)
    is_usual = settings.restrictions.is_penalised or terms.n_sparse > least
    has_few_rows = not data.is_once and data.n_stored < terms.d
    return _n_coefficients(data) > least and (is_usual or has_few_rows)


def lacks_room(data: Passes, settings: Settings, method: Method) -> bool:
    """Whether the matrices of this method do not fit, so that `matrix-free` should be used."""

    def job(rows: Passes) -> None:
        set_matrices_aside(rows, settings)
        run_method(method, rows, settings)

    try:
        rehearse(data, job)
    except TooLittleMemory:
        return True
    return False


def is_slow(data: Passes, settings: Settings) -> bool:
    """Whether `matrix-free` would certify the same fits in much less time."""
    limits, is_smooth = settings.restrictions, bool(settings.minimised.definition)
    is_certified = limits.is_penalised and (all(limits.ridge or [0]) or all(limits.lasso or [0]))
    if not is_certified or data.is_once or settings.max_passes:
        return False
    if limits.is_chosen and not settings.folds:
        return False
    is_path = limits.is_chosen or limits.has_several
    if is_smooth and is_path and settings.folds:  # Each of its fits starts from the last.
        return 3 * costs.data_bytes(data) < data.memory.room()
    if _n_coefficients(data) <= (_LEAST_SLOW_NEWTON if is_smooth else _LEAST_WIDE):
        return False
    return 2 * costs.matrix_free_seconds(data, settings) < costs.penalised_seconds(data, settings)


def try_matrix_free(method: Method, data: Passes, settings: Settings) -> list[Estimate] | None:
    """For a job that another method could do, if this one does not converge."""
    limit = None if settings.folds else data.passes + _MOST_TRIAL_PASSES
    try:
        with data.memory.lent():
            found = run_method(method, data, replace(settings, max_passes=limit))
    except TooLittleMemory:  # It asks before it reads a row.
        return None
    done = (Stop.REACHED, Stop.EXACT_FIT, *([] if settings.eps else [Stop.FLOOR]))
    return found if all(estimate.stop in done for estimate in found) else None


def run_method(
    method: Method, data: Passes, settings: Settings, known: Folded | None = None
) -> list[Estimate]:
    """`known` has each fold's cross products, if the pass that found the levels has summed them."""
    solver, rule = pkgutil.resolve_name(method.solver), settings.folds
    if rule is None:
        return solver(data, settings)
    from sketchreg.inference.cross_validation.choice import cross_validate

    choose_by = partial(cross_validate, data, settings)
    if method.name in ("gram", "qr"):
        from sketchreg.inference.cross_validation.by_factors import FoldFactors

        return choose_by(FoldFactors(data, settings, rule, method.name == "qr", known))
    if settings.max_passes:
        raise OptionError(
            f"--max-passes cannot go with --cv and --method {method.name}. "
            + Limit.FOLD_PASSES.reason
        )
    if method.name == MATRIX_FREE:
        from sketchreg.inference.cross_validation.by_stored_rows import fold_paths

        with fold_paths(data, settings, rule) as fits:
            return choose_by(fits)
    from sketchreg.inference.cross_validation.by_refitting import Refits

    return choose_by(Refits(data, settings, rule, solver))
