"""`sketchreg.predict`."""

import contextlib
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, Unpack

import numpy as np

from sketchreg.api import checks
from sketchreg.api.data_options import ReadOptions, ResumableOptions
from sketchreg.api.per_row import RowOutput
from sketchreg.api.run import Run, open_data, start_run
from sketchreg.api.within_memory import within_memory
from sketchreg.core.block import Block
from sketchreg.core.labels import Label, joint_keys
from sketchreg.core.messages import count, listing
from sketchreg.core.names import unique_name
from sketchreg.design.for_model import select_for_model
from sketchreg.design.label_keys import keys_of_labels
from sketchreg.design.labels import Coding
from sketchreg.design.selection import ColumnSpec
from sketchreg.engine.engine import Engine
from sketchreg.errors import DataError
from sketchreg.kernels.coded import CodedMatrix
from sketchreg.kernels.key_index import KeyIndex
from sketchreg.output.collect import spread
from sketchreg.output.rows import Columns
from sketchreg.results import Fit, Prediction
from sketchreg.storage.atomic import check_output
from sketchreg.storage.models import Model, parse_model, read_model

_Scored = tuple[Columns, np.ndarray, int]


@dataclass(frozen=True, eq=False)
class _PredictionLines:
    slopes: np.ndarray
    intercepts: np.ndarray
    scored: dict[int, int]  # For each fit whose target is in the data, that target's position.
    row_name: str
    names: list[str]  # Of the predictions, and then the residuals.
    groups: KeyIndex
    group_fits: np.ndarray  # Each group's fits, one for each output.

    def __call__(self, block: Block) -> _Scored:
        """Also `_error_sums` for each fit that is scored, and how many rows' groups have no fit."""
        predictions = self._predictions(block)
        n_unfitted = int(np.isnan(predictions[:, 0]).sum()) if "by" in block.keys else 0
        observed = [block.targets[:, target] for target in self.scored.values()]
        residuals = [each - predictions[:, i] for each, i in zip(observed, self.scored)]
        values = dict(zip(self.names, [*predictions.T, *residuals]))
        sums = np.reshape(list(map(_error_sums, observed, residuals)), (-1, 5)).T
        return spread(block, self.row_name, values), sums, n_unfitted

    def _predictions(self, block: Block) -> np.ndarray:
        if "by" not in block.keys:
            return block.design_times(self.slopes) + self.intercepts
        slots = self.groups.find(block.keys["by"])
        fits = self.group_fits.take(slots, axis=0).T
        predictions = np.column_stack([self._own_predictions(block, each) for each in fits])
        predictions[slots < 0] = np.nan
        return predictions

    def _own_predictions(self, block: Block, fits: np.ndarray) -> np.ndarray:
        """Each row's, by the fit that `fits` gives it."""
        slopes = self.slopes[: block.n_dense].take(fits, axis=1)
        found = np.einsum("ij,ji->i", block.features, slopes) + self.intercepts.take(fits)
        entries: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        if isinstance(block.sparse, CodedMatrix):
            entries = block.sparse.entries()
        elif block.sparse is not None:
            stored = block.sparse.tocoo()
            entries = [(stored.row, stored.col, stored.data)]
        for rows, columns, values in entries:
            parts = values * self.slopes[block.n_dense + columns, fits[rows]]
            found += np.bincount(rows, parts, len(found))
        return found


def _error_sums(observed: np.ndarray, r: np.ndarray) -> tuple[float, ...]:
    """Of the rows with a residual: their number, the sums of |r| and r^2, and the targets' mean and
    sum of squares about it."""
    if np.isnan(squared := r @ r):
        observed, r = observed[~np.isnan(r)], r[~np.isnan(r)]
        squared = r @ r
    mean = observed.sum() / max(len(r), 1)
    apart = observed - mean
    return len(r), np.abs(r).sum(), squared, mean, apart @ apart


class _Errors:
    """Held-out error over the rows that have both a prediction and a target."""

    def __init__(self, labels: list[str]) -> None:
        self.labels, self.n_unfitted = labels, 0
        self.n, self.absolute, self.squared, self.mean, self.spread = np.zeros((5, len(labels)))

    def watch(self, results: Iterable[_Scored]) -> Iterator[Columns]:
        for columns, (n, absolute, squared, mean, about_mean), n_unfitted in results:
            self.n_unfitted += n_unfitted
            share = n / np.maximum(self.n + n, 1)
            self.spread += about_mean + (mean - self.mean) ** 2 * self.n * share
            self.mean += (mean - self.mean) * share
            self.n += n
            self.absolute += absolute
            self.squared += squared
            yield columns

    def value(self) -> list[dict[str, Any]]:
        sums = zip(self.labels, self.n, self.absolute, self.squared, self.spread)
        return [
            {
                "fit": label,
                "n_rows": int(n),
                "rmse": math.sqrt(squared / n),
                "mae": float(absolute / n),
                "r_squared": float(1 - squared / spread) if spread > 0 else None,
            }
            for label, n, absolute, squared, spread in sums
            if n
        ]


def _load(model: Any) -> Model:
    if isinstance(model, str | os.PathLike):
        return read_model(os.fspath(model))
    fits = model if isinstance(model, list | tuple) else [model]
    objects = (fit.to_dict() if isinstance(fit, Fit) else fit for fit in fits)
    return parse_model(objects, "The model")


def _plan_lines(run: Run[Engine], model: Model) -> tuple[_PredictionLines, list[str]]:
    """Also the label of each column of predictions. Groups share the columns."""
    codings = [Coding(c.name, *model.categories[c.name]) for c in run.selection.categorical]
    run.data.design.set_codings(codings)
    terms, taken = run.data.terms, [column.name for column in run.selection.keep]
    if set(terms.names) != set(model.slopes):
        raise DataError("The model is not a stored fit: its terms and coefficients do not match.")
    if model.dropped:
        run.notices.warn(
            "rank-deficient",
            f"{'a group' if model.by else 'the model'} has no coefficient for "
            f"{listing(model.dropped)}. Predictions hold only for rows like those that it was "
            "fitted on, and so not for a level that it lacked.",
        )
    labels, targets = model.labels, model.targets
    by_group: dict[Label, list[int]] = {}
    if model.by:
        outputs = dict(zip(model.outputs, model.targets))
        labels, targets = list(outputs), list(outputs.values())
        for i, group in enumerate(model.groups):
            by_group.setdefault(group, []).append(i)
        if any([model.outputs[i] for i in fits] != labels for fits in by_group.values()):
            raise DataError("The model's groups have different fits. Apply them one at a time.")
        by = ",".join(model.by)
        run.notices.note(f"Each row gets the fit for its {by!r}, or none if there is none.")
    scored = {i: terms.targets.index(t) for i, t in enumerate(targets) if t in terms.targets}
    suffixes = [f"[{label}]" if len(labels) > 1 else "" for label in labels]
    names = [f"prediction{s}" for s in suffixes] + [f"residual{suffixes[i]}" for i in scored]
    slopes = np.reshape([model.slopes[name] for name in terms.names], (terms.d, len(model.labels)))
    row_name, *names = (unique_name(name, taken) for name in ("row", *names))
    keys = [keys_of_labels(values) for values in zip(*by_group)]
    groups, fits = KeyIndex(joint_keys(keys) if keys else None), np.array([*by_group.values()])
    work = _PredictionLines(slopes, model.intercepts, scored, row_name, names, groups, fits)
    return work, labels


def predict(
    model: checks.Path | Fit | Sequence[Fit],
    data: Any,
    *,
    metrics: bool = False,
    head: int | None = None,
    keep: checks.Names = None,
    output: checks.Path | IO[bytes] | None = None,
    verbatim: bool = False,
    **options: Unpack[ReadOptions],
) -> Prediction:
    """Apply fits, or the file that `solve` stored them in, to each row of `data`.

    Columns are matched by name. Where the data have a fit's target, its residuals and held-out
    error come too.

    data, options: as for `solve`, less the options that choose the model's columns.
    metrics: give only the held-out error.
    head: give only this many rows, from the start.
    keep, output, verbatim: as for `leverage`.
    """
    checks.keywords(options, ReadOptions)
    checks.whole("--head", head)
    stored, kept = _load(model), checks.words(keep)
    marks = [*stored.na, *checks.words(options.get("na"))]
    out = RowOutput(output, head, keeps=bool(kept), holds_all=not metrics, verbatim=verbatim)
    if isinstance(out.output, str) and isinstance(model, str | os.PathLike):
        check_output(out.output, [os.fspath(model)])
    reading = ResumableOptions(transpose=stored.transpose, no_default_na=stored.no_default_na)
    roles = ColumnSpec(keep=kept, is_target_optional=True)
    choose = partial(select_for_model, stored)
    with (
        open_data(data, None, {**reading, **options, "na": marks}, roles) as opened,
        start_run(opened, [out.output], writes_arrow=out.uses_arrow, choose=choose) as run,
    ):
        lines, labels = _plan_lines(run, stored)
        if metrics and not lines.scored:
            raise DataError(f"--metrics needs {listing(set(stored.targets))}, which the data lack.")
        errors, n_fits = _Errors([labels[i] for i in lines.scored]), len(labels)
        out.describe(run, len(lines.names))

        def apply(run: Run[Engine]) -> dict[str, np.ndarray]:
            run.data.begin(one_pass=not out.holds_all)
            run.data.memory.set_aside(stored.nbytes + 2 * lines.slopes.nbytes)
            out.reserve(run)
            run.data.memory.reserve("Predicting")
            with contextlib.closing(run.data.map(lines, "predicting", len(lines.names))) as results:
                return out.deliver(run, errors.watch(results), lines.names[:n_fits])

        columns = within_memory(run, apply)
        if unfitted := errors.n_unfitted:
            run.data.census.n_rows -= unfitted
            by = ",".join(stored.by)
            run.data.census.count_dropped(unfitted, {by: unfitted})
            text = f"the model has no fit for the {by!r} of {count(unfitted, 'row')}."
            run.notices.warn("unseen-level", text)
        for found in errors.value()[: 0 if metrics else 5]:
            run.notices.note(
                f"{found['fit']!r} on {count(found['n_rows'], 'row')}: "
                f"rmse {found['rmse']:.6g}, mae {found['mae']:.6g}."
            )
        values = [columns.get(name, np.empty(0)) for name in lines.names[:n_fits]]
        return Prediction(
            columns=columns,
            row=columns.get(lines.row_name, np.empty(0, np.int64)),
            prediction=values[0] if n_fits == 1 else np.column_stack(values),
            metrics=errors.value(),
            **vars(run.totals()),
        )
