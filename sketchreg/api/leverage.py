"""`sketchreg.leverage`."""

import contextlib
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from sketchreg import choices
from sketchreg.api import checks
from sketchreg.api.per_row import RowOutput
from sketchreg.api.run import make_resources, open_run, output_path
from sketchreg.block import Block
from sketchreg.design.selection import Choice
from sketchreg.errors import OptionError
from sketchreg.output.collect import spread
from sketchreg.output.rows import Columns
from sketchreg.results import Leverage
from sketchreg.solvers.leverage import DEFAULT_EPS, Scorer, make_scorer
from sketchreg.text import unique_name


@dataclass(frozen=True)
class _Lines:
    scorer: Scorer
    row_name: str
    score_name: str

    def __call__(self, block: Block) -> Columns:
        return spread(block, self.row_name, {self.score_name: self.scorer(block)})


def leverage(
    data: Any,
    target: Any = None,
    *,
    features: checks.Names = None,
    exclude: checks.Names = None,
    intercept: bool | None = None,
    weights: Any = None,
    missing: str = "drop",
    max_dropped: float | None = None,
    method: str = "auto",
    eps: float | None = None,
    top: int | None = None,
    keep: checks.Names = None,
    output: checks.Path | IO[bytes] | None = None,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    temp_dir: checks.Path | None = None,
    progress: bool | None = False,
) -> Leverage:
    """Give each row's leverage score, or the `top` rows'.

    `data` is as for `solve`; a target that is given or found is left out. With `output` (a path,
    or a binary stream for CSV) the scores are written as they come. Without it they are
    returned, which is refused if they would not fit in `memory`.
    """
    checks.one_of("--method", method, choices.LEVERAGE_METHODS)
    checks.between("--eps", eps, 0)
    checks.whole("--top", top)
    checks.whole("--seed", seed, 0)
    if eps is not None and (eps >= 1 or (eps == 0 and method == "sketch")):
        raise OptionError("--eps for sketched leverage must be above 0 and below 1, such as 0.5.")
    if method == "sketch":
        eps = eps or DEFAULT_EPS
    elif top:
        method = "exact"
    choice = Choice(
        features=checks.words(features),
        exclude=checks.words(exclude),
        intercept=intercept,
        keep=checks.words(keep),
        missing=missing,
        max_dropped=max_dropped,
        uses_target=False,
    )
    resources = make_resources(memory, threads, temp_dir, progress)
    out = RowOutput(output_path(output), top, keeps=bool(choice.keep))
    with open_run(
        data,
        choice,
        resources,
        target=target,
        weights=weights,
        output=out.output,
        writes_arrow=out.uses_arrow,
    ) as run:
        kept = [column.name for column in run.selection.keep]
        row_name, score_name = unique_name("row", kept), unique_name("leverage", kept)
        out.reserve(run, n_values=1)
        scorer = make_scorer(run.data, method, eps, seed)
        lines = run.data.map(_Lines(scorer, row_name, score_name), "scoring")
        with contextlib.closing(lines):
            columns = out.deliver(run, lines, [score_name], rank_by=score_name)
        return Leverage(
            columns=columns,
            row=columns.get(row_name, np.empty(0, np.int64)),
            leverage=columns.get(score_name, np.empty(0)),
            method=scorer.method,
            eps=eps if scorer.method == "sketch" else None,
            rank=scorer.rank,
            dropped_by_column=dict(run.data.census.dropped_by_column),
            **run.totals(),
        )
