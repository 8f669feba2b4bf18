"""`sketchreg.predict`."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import IO, Any, Unpack

import numpy as np

from sketchreg.api import checks
from sketchreg.api.arguments import checked
from sketchreg.api.data_options import ModelOptions, ReadOptions
from sketchreg.api.per_row import RowOutput
from sketchreg.api.predict_intervals import (
    check_interval,
    plan_intervals,
    uses_weights,
    warn_of_rounding,
)
from sketchreg.api.predict_lines import PredictionLines, PredictionTotals
from sketchreg.api.predict_plan import plan_lines
from sketchreg.api.predict_targets import check_scored, with_matrix, with_targets
from sketchreg.api.run import Run, open_data, start_run
from sketchreg.api.within_memory import within_memory
from sketchreg.core.loss import BINOMIAL
from sketchreg.core.messages import count, listing
from sketchreg.core.option_values import INTERVALS, SCALES, UNSEEN_RULES
from sketchreg.design.for_model import select_for_model
from sketchreg.design.selection import ColumnSpec
from sketchreg.design.stored_effects import EffectLoader, EffectTable
from sketchreg.engine.engine import Engine
from sketchreg.errors import DataError, OptionError
from sketchreg.inference.intervals import TILE_BYTES
from sketchreg.inference.metrics import RANKING_BYTES
from sketchreg.results import Fit, Prediction
from sketchreg.storage.atomic import check_output
from sketchreg.storage.effects import EffectsFile
from sketchreg.storage.models import Model, parse_model, read_model

_DASK_COPIES = 6  # Of the effects: ours, pickled, and on their way to the scheduler.
_NORM_TOLERANCE = 1e-9  # The norm is summed in another order, and in plain arithmetic.


def _load(model: Any, with_errors: bool, only: str | None) -> Model:
    if only is not None and not isinstance(only, str):
        raise OptionError(f"--fit takes a fit's label as text, such as 'q=0.9', not {only!r}.")
    if isinstance(model, str | os.PathLike):
        return read_model(os.fspath(model), with_errors, only)
    fits = model if isinstance(model, list | tuple) else [model]
    objects = (fit.to_dict() if isinstance(fit, Fit) else fit for fit in fits)
    return parse_model(objects, "The model", with_errors, only)


def _check_options(metrics: bool, interval: str | None, level: float | None) -> None:
    checks.one_of("--interval", interval, INTERVALS)
    checks.level(level)
    if level is not None and not interval:
        raise OptionError(
            "--level is that of an interval. Add --interval confidence or prediction."
        )
    if interval and metrics:
        raise OptionError("--metrics prints no rows for --interval to add to. Leave one out.")


def _open_effects(model: Model, path: checks.Path | None) -> EffectsFile | None:
    if model.absorbed and model.by:
        raise DataError(
            "A model with --by and --absorb holds no fixed effects to predict with. Fit each group "
            "with --where and --effects."
        )
    if model.absorbed and path is None:
        raise DataError(
            "The model was fitted with --absorb, and holds no fixed effects to predict with. "
            "Store them with `solve --effects FILE`, and give predict the same --effects FILE."
        )
    if path is None:
        return None
    if not model.absorbed:
        raise DataError("The model was fitted without --absorb, so leave out --effects.")
    if not isinstance(path, str | os.PathLike):
        raise OptionError("--effects must be the path of the file that `solve --effects` wrote.")
    return EffectsFile(os.fspath(path), model.labels)


def _load_effects(run: Run[Engine], loader: EffectLoader) -> EffectTable | None:
    """After all else has been set aside, so that a refusal comes before the file is read."""
    data, path = run.data, loader.file.path
    copies = 1 if data.resources.scheduler is None else _DASK_COPIES
    data.memory.set_aside(loader.needed_bytes(copies))
    data.memory.reserve(f"Predicting with the levels in {path}")
    if data.is_dry_run:
        return None
    table, labellers, n_bytes = loader.load(data.memory.room())
    data.memory.set_aside(n_bytes)
    data.design.effects = table
    run.selection.labellers.update(labellers)
    norms = loader.model.effects_norms
    if (np.abs(table.norms() - norms) > _NORM_TOLERANCE * norms).any():
        run.notices.warn(
            "other-effects",
            f"{path} does not hold the effects that were stored with this model. Unless you "
            "changed them on purpose, the predictions are wrong.",
        )
    return table


def _review_levels(run: Run[Engine], model: Model, n_unfitted: int, is_chosen: bool) -> None:
    """Say what became of rows whose group has no fit, or which lack the model's constant."""
    census, effects = run.data.census, run.data.design.effects
    if n_unfitted:
        census.n_rows -= n_unfitted
        by = ",".join(model.by)
        census.count_dropped(n_unfitted, {by: n_unfitted})
        subject = "--fit leaves" if is_chosen else "the model has"
        text = f"{subject} no fit for the {by!r} of {count(n_unfitted, 'row')}."
        run.notices.warn("unseen-level", text)
    if effects and effects.unseen_is_zero and effects.main in census.unseen:
        run.notices.warn(
            "unseen-level",
            f"the effects of {effects.main!r} include the model's constant, so a row with a new "
            "level is predicted without it. Its prediction is not that of a typical level.",
        )


def _review_targets(
    run: Run[Engine],
    model: Model,
    lines: PredictionLines,
    totals: PredictionTotals,
    is_needed: bool,
) -> None:
    """Say which rows could not be scored."""
    cause = "no row has both a prediction and a target"
    for each, sums in zip(lines.scored, totals.sums):
        if sums.n_strange and each.loss.targets:
            wanted = (
                f"one of {listing(model.classes)}"
                if model.classes
                else each.loss.targets.wanted.split(". ")[0]
            )
            cause = f"in {count(sums.n_strange, 'row')} the target is not {wanted}"
            run.notices.warn(
                "unscored-rows", f"{cause}. They have no residual, and count in no metric."
            )
    if is_needed and not totals.metrics():
        raise DataError(f"--metrics has no row to score: {cause}. Code it as it was for the fit.")


@checked
def predict(
    model: checks.Path | Fit | Sequence[Fit],
    data: Any,
    target: Any = None,
    *,
    features: str | None = None,
    fit: str | None = None,
    unseen: str | None = None,
    scale: str | None = None,
    offset: Any = None,
    effects: checks.Path | None = None,
    interval: str | None = None,
    level: float | None = None,
    metrics: bool = False,
    head: int | None = None,
    keep: checks.Names = None,
    output: checks.Path | IO[bytes] | None = None,
    format: str | None = None,
    verbatim: bool = False,
    **options: Unpack[ReadOptions],
) -> Prediction:
    """Apply fits, or the file that `solve` stored them in, to each row of `data`.

    Columns are matched by name. Where the data have a fit's target, its residuals and held-out
    error come too.

    data, options: as for `solve`, less the options that choose the model's columns.
    target: the column to score against, if the data name it otherwise than the model does. With
        data in memory, it may be an array. For several targets, give one for each, in order.
    features: the matrix to use, if the data hold several.
    fit: the label of the only fit to apply, as in `Fit.fit`.
    unseen: what a new level of a category or of a fixed effect gives: "missing" for no
        prediction, which is the default, or "zero" for a term of zero.
    scale: "response" for the mean, which is the default, or "link" for the linear predictor.
    offset: takes the place of the model's own. With data in memory, it may be an array.
    effects: the file of fixed effects that `solve` wrote, for a model fitted with `absorb`.
    interval, level: add `low` and `high`, for the mean ("confidence") or for a new observation
        ("prediction"). The model needs `vcov`. The level is the model's unless it is given.
    metrics: give only the held-out error.
    head: give only this many rows, from the start.
    keep, output, format, verbatim: as for `leverage`.
    """
    checks.whole("--head", head)
    checks.one_of("--scale", scale, SCALES)
    checks.one_of("--unseen", unseen, UNSEEN_RULES)
    _check_options(metrics, interval, level)
    stored, kept = _load(model, bool(interval), fit), checks.words(keep)
    if interval:
        check_interval(stored, interval)
    effects_file, with_weights = _open_effects(stored, effects), uses_weights(stored, interval)
    marks = [*stored.na, *checks.words(options.get("na"))]
    out = RowOutput(output, head, bool(kept), not metrics, verbatim, format)
    if isinstance(out.output, str):
        paths = (each for each in (model, effects) if isinstance(each, str | os.PathLike))
        check_output(out.output, [os.fspath(path) for path in paths])
    reading = ModelOptions(
        transpose=stored.transpose, no_default_na=stored.no_default_na, offset=offset
    )
    reading = ModelOptions({**reading, **options, "na": marks})
    roles = ColumnSpec(keep=kept, is_target_optional=True, unseen_is_zero=unseen == "zero")
    roles = replace(roles, hash_bits=stored.hash_bits)
    with open_data(data, target, reading, roles) as opened, contextlib.ExitStack() as stack:
        targets = opened.column_spec.targets
        renamed = with_matrix(stored, opened.shards, features, bool(targets), opened.notices)
        renamed = with_targets(renamed, opened.shards, targets)
        choose = partial(select_for_model, renamed, with_weights)
        uses_arrow = out.uses_arrow or bool(stored.classes)
        run = stack.enter_context(start_run(opened, [out.output], None, uses_arrow, choose))
        if targets:
            check_scored(renamed, run.selection)
        kinds = ["prediction", "low", "high"] if interval else ["prediction"]
        lines, labels = plan_lines(run, stored, renamed.targets, kinds, scale == "link")
        if metrics and not lines.scored:
            raise DataError(
                f"--metrics needs {listing(set(stored.targets))}, which the data lack, or hold "
                "as another type. If it has another name, give that with -y."
            )
        if with_weights and not run.selection.weights:
            run.notices.warn(
                "no-weights",
                f"the data have no weights {stored.weights!r}, so each prediction interval is for "
                "a row of weight 1.",
            )
        totals, n_fits = PredictionTotals([each.label for each in lines.scored]), len(labels)
        loader = None
        if effects_file:
            loader = EffectLoader(effects_file, stored, run.selection, roles.unseen_is_zero)
        predicted = lines.names[: len(kinds) * n_fits]
        n_texts = sum(each.has_classes for each in lines.responses)
        longest = max((len(name.encode()) for name in stored.classes), default=0)
        n_values = len(lines.names) + n_texts * (longest // 8)
        out.describe(run, n_values)

        def apply(run: Run[Engine]) -> dict[str, np.ndarray]:
            memory, terms, work = run.data.memory, run.data.terms, lines
            memory.set_aside(stored.nbytes + 2 * lines.slopes.nbytes)
            memory.require("Reading the model", stored.reading_bytes)
            run.data.begin(one_pass=not out.holds_all)
            memory.keep_sparse()
            memory.set_aside(RANKING_BYTES * sum(e.loss == BINOMIAL for e in lines.scored))
            if interval:  # A worker may gather a whole covariance matrix for one row.
                memory.set_aside(8 * (len(stored.errors) + 1) * (terms.d + 2) ** 2)
                memory.tile_bytes += TILE_BYTES + 8 * terms.n_sparse * terms.d
            out.reserve(run)
            if loader:
                work = replace(work, effects=_load_effects(run, loader))
            memory.reserve("Predicting")
            if interval:
                intervals = plan_intervals(stored, terms.names, interval, level, run.notices)
                work = replace(work, intervals=intervals)
            with contextlib.closing(run.data.map(work, "predicting", n_values)) as results:
                return out.deliver(run, totals.watch(results), predicted)

        columns = within_memory(run, apply)
        warn_of_rounding(run.notices, totals.n_lost, totals.worst_width)
        _review_levels(run, stored, totals.n_unfitted, fit is not None)
        _review_targets(run, stored, lines, totals, metrics)
        for found in totals.metrics()[: 0 if metrics else 5]:
            names = ["loss", "accuracy"] if "accuracy" in found else ["rmse", "mae"]
            figures = ", ".join(f"{name} {found[name] or 0:.6g}" for name in names)
            run.notices.note(f"{found['fit']!r} on {count(found['n_rows'], 'row')}: {figures}.")
        values = [columns.get(name, np.empty(0)) for name in predicted]
        by_kind = (values[i : i + n_fits] for i in range(0, len(values), n_fits))
        arrays = [each[0] if n_fits == 1 else np.column_stack(each) for each in by_kind]
        return Prediction(
            columns=columns,
            row=columns.get(lines.row_name, np.empty(0, np.int64)),
            prediction=arrays[0],
            low=arrays[1] if interval else None,
            high=arrays[2] if interval else None,
            metrics=totals.metrics(),
            _has_only_metrics=metrics and not columns,
            **vars(run.totals()),
        )


def predicted_values(model: Fit | Sequence[Fit], data: Any, options: dict[str, Any]) -> np.ndarray:
    """For `Fit.predict` and `Fits.predict`."""
    for name in ("target", "metrics", "interval", "level", "keep", "output", "format"):
        if name in options:
            raise OptionError(
                f"This method returns only the predictions. For `{name}`, call "
                f"sketchreg.predict(fit, data, {name}=...)."
            )
    return predict(model, data, **options).prediction
