"""`sketchreg.sample`."""

from typing import IO, Any

from sketchreg import choices
from sketchreg.api import checks
from sketchreg.api.plans import check_sketch
from sketchreg.api.run import make_resources, open_run, output_path
from sketchreg.design.selection import Choice
from sketchreg.output.rows import WRITER_BYTES, row_writer, to_table
from sketchreg.results import Sample
from sketchreg.solvers import sampling
from sketchreg.solvers.quantile import sketched
from sketchreg.solvers.settings import Settings
from sketchreg.storage.atomic import extension
from sketchreg.storage.roles import Roles
from sketchreg.text import count, unique_name


def sample(
    data: Any,
    target: Any = None,
    *,
    rows: int,
    features: checks.Names = None,
    exclude: checks.Names = None,
    intercept: bool | None = None,
    weights: Any = None,
    missing: str = "drop",
    max_dropped: float | None = None,
    loss: str | None = None,
    sketch: str | None = None,
    sketch_rows: int | None = None,
    output: checks.Path | IO[bytes] | None = None,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    temp_dir: checks.Path | None = None,
    progress: bool | None = False,
) -> Sample:
    """Draw `rows` distinct rows whose weighted loss stands in for the data's, for any fit.

    `data` and `target` are as for `solve`. `output` is a path, or a binary stream for CSV.
    """
    checks.whole("--rows", rows)
    checks.one_of("--loss", loss, choices.LOSSES)
    loss, settings = loss or "l2", Settings(seed=seed, sketch=sketch, sketch_rows=sketch_rows)
    check_sketch(loss, settings)
    out = output_path(output)
    if isinstance(out, str):
        extension(out, (".parquet", ".h5", ".csv"))
    choice = Choice(
        features=checks.words(features),
        exclude=checks.words(exclude),
        intercept=intercept,
        missing=missing,
        max_dropped=max_dropped,
    )
    resources = make_resources(memory, threads, temp_dir, progress)
    with open_run(
        data, choice, resources, target=target, weights=weights, output=out, writes_arrow=True
    ) as run:
        selection, d = run.selection, run.data.terms.d
        run.data.set_aside(WRITER_BYTES)
        drawn = (sampling.draw if loss == "l2" else sketched.draw)(run.data, rows, settings)[1]
        if len(drawn.rows) < min(10 * d, run.data.census.n_rows):
            run.notices.warn(
                "small-sample",
                f"{count(len(drawn.rows), 'row')} cannot stand in for {count(d, 'column')}. "
                f"Ask for --rows {100 * d} or more.",
            )
        names = [column.name for column in (*selection.features, *selection.targets)]
        roles = Roles(
            features=names[: len(selection.features)],
            targets=names[len(selection.features) :],
            weights=unique_name("_weight", names),
            row=unique_name("_row", names),
            intercept=selection.intercept,
            collinear=selection.collinear,
            loss=loss,
        )
        columns = {name: drawn.values[:, j].copy() for j, name in enumerate(names)}
        columns |= {roles.row: drawn.rows, roles.weights: drawn.weights}
        if out is not None:
            with row_writer(out, names, roles.to_json()) as write:
                write(columns)
        run.notices.note(f"Drew {len(drawn.rows):,} of {count(run.data.census.n_rows, 'row')}.")
        table = to_table(columns, roles.to_json())
        return Sample(table=table, row=drawn.rows, weight=drawn.weights, **run.totals())
