"""`sketchreg.leverage`."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, Unpack

import numpy as np

from sketchreg.accumulators.sandwich import LEVERAGE_ONE
from sketchreg.api import checks
from sketchreg.api.data_options import ResumableOptions
from sketchreg.api.per_row import RowOutput
from sketchreg.api.run import Run, open_data, start_run
from sketchreg.api.within_memory import within_memory
from sketchreg.core import option_values
from sketchreg.core.block import Block
from sketchreg.core.names import unique_name
from sketchreg.design.selection import ColumnSpec
from sketchreg.engine.engine import Engine
from sketchreg.errors import OptionError
from sketchreg.inference.covariance import warn_leverage_one
from sketchreg.inference.influence import Influence, make_influence
from sketchreg.output import plots
from sketchreg.output.collect import TopRows, spread
from sketchreg.output.rows import Columns
from sketchreg.results import Leverage
from sketchreg.solvers.leverage.scorer import Scorer
from sketchreg.solvers.leverage.scores import DEFAULT_EPS, make_scorer


@dataclass(frozen=True)
class _ScoreLines:
    scorer: Scorer | Influence
    row_name: str
    names: list[str]

    def __call__(self, block: Block) -> Columns:
        return spread(block, self.row_name, dict(zip(self.names, self.scorer(block))))


class _ScoreCounts:
    """Watches the scores go by, for a warning and a plot."""

    def __init__(self, row_name: str, name: str, for_plot: bool) -> None:
        self.row_name, self.name, self.for_plot = row_name, name, for_plot
        self.counts, self.top = np.zeros(len(plots.LEVERAGE_BINS) - 1, int), TopRows(8, name)
        self.n_ones = 0

    def watch(self, lines: Iterable[Columns]) -> Iterator[Columns]:
        for columns in lines:
            scores = columns[self.name]
            self.n_ones += int(np.count_nonzero(scores > LEVERAGE_ONE))
            if self.for_plot:
                shown = np.maximum(scores[~np.isnan(scores)], plots.LEVERAGE_BINS[0])
                self.counts += np.histogram(shown, plots.LEVERAGE_BINS)[0]
                self.top.add({self.row_name: columns[self.row_name], self.name: scores})
            yield columns


def leverage(
    data: Any,
    target: Any = None,
    *,
    method: str = "auto",
    eps: float | None = None,
    top: int | None = None,
    influence: bool = False,
    rank_by: str | None = None,
    keep: checks.Names = None,
    output: checks.Path | IO[bytes] | None = None,
    plot: checks.Path | None = None,
    verbatim: bool = False,
    seed: int = 0,
    **options: Unpack[ResumableOptions],
) -> Leverage:
    """Give each row's leverage score, or the `top` rows'.

    data, options: as for `solve`.
    target, influence: the column to predict, and whether to add residuals and Cook's distances.
    method, eps, seed: "exact", or "sketch" for scores that are each within 1 +/- eps.
    top, rank_by: how many rows to give, and the measure that ranks them.
    keep: columns to copy beside the scores.
    output: a path, or a binary stream for CSV, that gets the scores as they come. Without it
        they are returned, which is refused if they would not fit in `memory`.
    plot, verbatim: as for `solve`.
    """
    checks.keywords(options, ResumableOptions)
    checks.one_of("--method", method, option_values.LEVERAGE_METHODS)
    checks.one_of("--rank-by", rank_by, option_values.INFLUENCE)
    checks.between("--eps", eps, 0)
    checks.whole("--top", top)
    checks.whole("--seed", seed, 0)
    if eps is not None and (eps >= 1 or (eps == 0 and method == "sketch")):
        raise OptionError("--eps for sketched leverage must be above 0 and below 1, such as 0.5.")
    if rank_by and not top:
        raise OptionError("--rank-by chooses the rows for --top. Add --top 20, say.")
    influence = influence or rank_by not in (None, "leverage")
    if influence and method == "sketch":
        raise OptionError("--influence needs exact scores. Leave out --method sketch.")
    if method == "sketch":
        eps = eps or DEFAULT_EPS
    elif top:
        method = "exact"
    kept, picture = checks.words(keep), checks.path_of(plot)
    out = RowOutput(output, top, keeps=bool(kept), verbatim=verbatim)
    if picture:
        plots.check_plot(picture)
    asked: dict[str, object] = {"command": "leverage", "method": method, "eps": eps, "seed": seed}
    asked |= {"top": top, "influence": influence, "rank_by": rank_by, "keep": kept, "plot": picture}
    with (
        open_data(data, target, options, ColumnSpec(keep=kept, uses_target=influence)) as opened,
        start_run(opened, [out.output, picture], asked, out.uses_arrow) as run,
    ):
        if len(run.selection.targets) > 1:
            raise OptionError("--influence is for one target. Name one with -y.")
        taken = [column.name for column in run.selection.keep]
        ours = {name: unique_name(name, taken) for name in ("row", *option_values.INFLUENCE)}
        row_name, *names = list(ours.values())[: 5 if influence else 2]
        out.describe(run, len(names))

        def score(run: Run[Engine]) -> tuple[Scorer | Influence, _ScoreCounts, Columns]:
            run.data.begin(wants_products=not eps or method == "exact" or influence)
            if picture:
                run.data.memory.set_aside(plots.PLOT_BYTES)
            out.reserve(run)
            leverage_alone = partial(make_scorer, method=method, eps=eps, seed=seed, top=top)
            scorer = make_influence(run.data) if influence else leverage_alone(run.data)
            seen = _ScoreCounts(row_name, names[0], bool(picture))
            work = _ScoreLines(scorer, row_name, names)
            with contextlib.closing(run.data.map(work, "scoring")) as lines:
                ranking = ours[rank_by or "leverage"]
                return scorer, seen, out.deliver(run, seen.watch(lines), names, ranking)

        scorer, seen, columns = within_memory(run, score)
        if influence:
            consequence = "their studentized residuals and Cook's distances are left empty"
            warn_leverage_one(run.data, seen.n_ones, consequence)
        if picture:
            mean = scorer.rank / run.data.census.n_rows
            marked = columns if top else seen.top.value()
            plots.plot_leverage(picture, seen.counts, mean, marked[row_name], marked[names[0]])
        return Leverage(
            columns=columns,
            row=columns.get(row_name, np.empty(0, np.int64)),
            leverage=columns.get(names[0], np.empty(0)),
            method=scorer.method,
            eps=eps if scorer.method == "sketch" else None,
            rank=scorer.rank,
            **vars(run.totals()),
        )
