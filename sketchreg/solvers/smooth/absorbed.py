"""Fits a family with fixed effects.

One pass drops the levels at an edge. Two more make a least-squares fit to start from, which finds
the rank, and takes most of the effects out of the columns. Newton's passes follow.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sketchreg.accumulators.newton import FittedRows
from sketchreg.accumulators.qr import StreamingQR
from sketchreg.accumulators.survey import Extents
from sketchreg.accumulators.together import Together
from sketchreg.core.block import Block
from sketchreg.core.passes import Passes
from sketchreg.core.view import Step, View
from sketchreg.dense.factor import Factor, qr_rounding
from sketchreg.errors import DataError, OptionError
from sketchreg.losses.base import Family, make_loss
from sketchreg.solvers.effects.edges import prune_levels
from sketchreg.solvers.effects.planning import EffectOptions, effect_needs
from sketchreg.solvers.effects.several import Absorbed, absorb_several
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth import separation
from sketchreg.solvers.smooth.certificates import LocalBound
from sketchreg.solvers.smooth.effect_model import EffectModel
from sketchreg.solvers.smooth.estimates import estimates_of
from sketchreg.solvers.smooth.families import family_facts
from sketchreg.solvers.smooth.newton import Newton
from sketchreg.solvers.smooth.penalty import Penalty
from sketchreg.solvers.smooth.problem import Problem, Solved
from sketchreg.solvers.smooth.row_model import RowModel, working_rows
from sketchreg.solvers.smooth.separation import DropSeparated, SeparationWatch
from sketchreg.solvers.smooth.statistics import FamilyStatistics, NullModel
from sketchreg.solvers.smooth.survey import Columns

PASSES_TO_START = 3
_ASTRAY = 1e-7  # A step that moves no row further from its edge is taken to separate.
_ROW_BYTES = 60  # For each effect, what the cells and the graph take if they all stay in memory.


@dataclass(frozen=True)
class _Start:
    """A step of a view. Each row's mean is guessed halfway from the overall one to its own."""

    loss: Family
    mean: float

    def __call__(self, block: Block) -> Block:
        y = block.targets[:, 0]
        return working_rows(block, self.loss, self.loss.linked((y + self.mean) / 2), y)


def _set_aside(data: Passes, sizes: list[int]) -> None:
    """The sums, their effects, three breads, and a dozen vectors."""
    data.memory.set_aside(8 * sum(sizes) * (6 * data.terms.d + 24))


def _start(
    rows: Passes, options: EffectOptions, loss: Family, mean: float
) -> tuple[Absorbed, Columns, Step, np.ndarray]:
    """The least-squares fit's view and columns, the step that takes its effects out of the
    features, and its coefficients and effects."""
    within, d = absorb_several(View(rows, _Start(loss, mean)), options), rows.terms.d
    factoring.reserve_factor(within)
    dense = replace(within.terms, n_sparse=0)
    make = partial(Together, partial(StreamingQR, d + 1, 0.5), partial(Extents, dense))
    qr, extents = within.fold(make, "QR").parts
    reduced = factoring.reduce(
        within, Factor(qr.value(), rounding=qr_rounding(within.census.n_rows))
    )
    tables = within.levels.tables
    x = np.concatenate([reduced.solve()[:, 0], *(table[:, 1 + d] for table in tables)])
    for table in tables:
        table[:, 1 + d] = 0.0
    subtract = replace(within.step, tables=[table[:, : 2 + d].copy() for table in tables])
    within.levels.tables, within.steps, within.step = [], (), subtract
    return within, Columns(reduced, reduced.factor.R[:d, :d], extents), subtract, x


def _penalty(
    restriction: Restriction, rows: Passes, columns: Columns, subtracted: Passes
) -> Penalty:
    """As for least squares, a standardised one goes by the spread within the levels."""
    scales = np.ones(rows.terms.d)
    if restriction.standardize:
        scales = columns.reduced.spreads(subtracted.census.weight)
    return Penalty.of(restriction, scales)


def fit_absorbed(data: Passes, settings: Settings, restriction: Restriction) -> list[Estimate]:
    loss: Family = make_loss(settings.minimised, **settings.loss_options)
    options = EffectOptions(settings.absorbed, True, settings.seed, settings.has_frequencies)
    pruning = replace(options, drops_singletons=settings.singletons == "drop")
    options, target = replace(options, has_frequencies=False), data.terms.targets[0]
    if data.key_counts:  # A dry run, which the least-squares fit ends.
        _set_aside(data, [data.key_counts[each.role].levels for each in options.effects])
        _start(data, options, loss, 0.5)
    steps, causes, n_singletons, n_gone = list[Step](), list[str](), 0, 0
    while True:
        if not settings.allows_pass(data, PASSES_TO_START + 1):
            raise OptionError("Dropping separated rows takes more passes. Raise --max-passes.")
        before = View(data, *steps) if steps else data
        pruned = prune_levels(before, pruning, loss)
        if not pruned.sizes[0]:
            if causes or pruned.causes:
                raise separation.all_separated(target, has_effects=True)
            raise DataError("Every row is a singleton, so none is left. Absorb fewer effects.")
        if not steps:
            data.terms.typical[-1] = 0.0  # The target is taken as it stands.
            _set_aside(data, pruned.sizes)
            needed = 2 * sum(effect_needs(pruned.sizes, data.terms.width, options))
            data.keep_rows(needed + _ROW_BYTES * len(pruned.sizes) * data.census.n_rows)
        steps, causes = [*steps, pruned.step], causes + pruned.causes
        n_singletons = pruned.n_singletons + n_gone
        n_gone = n_singletons * pruning.drops_singletons
        mean = float(before.census.target_means[0])
        found = _fit_or_separate(
            data, settings, restriction, loss, options, steps, mean, n_singletons
        )
        if isinstance(found, tuple):
            steps, causes = [*steps, found[0]], causes + found[1]
            continue
        n_separated = data.census.n_rows - found.problem.rows.census.n_rows - n_gone
        if causes:
            separation.warn_separated(data, target, n_separated, causes)
        found.facts["n_separated"] = n_separated
        estimates = estimates_of(data, found)
        if estimates[0].gap_kind and len(options.effects) > 1:
            estimates[0].gap_kind = "probable"
        return estimates


def _fit_or_separate(
    data: Passes,
    settings: Settings,
    restriction: Restriction,
    loss: Family,
    options: EffectOptions,
    steps: list[Step],
    mean: float,
    n_singletons: int,
) -> Solved | tuple[Step, list[str]]:
    """Or else the step that drops some separated rows, and what separates them."""
    kept, d = View(data, *steps), data.terms.d
    within, columns, subtract, x = _start(kept, options, loss, mean)
    terms = replace(within.terms, n_singletons=n_singletons, n_sparse=0)
    rows = View(kept, subtract, terms=terms, census=kept.census)
    penalty = _penalty(restriction, rows, columns, within)
    problem = Problem(rows, rows, columns, 0, penalty, settings, steps=tuple(steps))
    linear, goal = problem.model(), problem.goal()
    room = data.memory.room() - effect_needs(within.levels.sizes, terms.width, options)[1]
    model = EffectModel(rows, linear, within.levels, room, goal.reach, settings.seed)
    x[:d] *= not penalty  # The columns are centred, so this is a fair start.

    def confirm(step: np.ndarray) -> np.ndarray | None:
        """Under a penalty only the effects can go to infinity."""
        return None if penalty and columns.extents.reach(step[:d]) > _ASTRAY else step

    statistics = FamilyStatistics(NullModel(rows, loss, 0), settings)
    watch, bound = SeparationWatch(confirm, _ASTRAY), LocalBound(loss, model, goal)
    descent = Newton(rows, 0, model, bound, settings, [statistics, watch]).descend(x)
    if watch.found is not None:
        sizes = np.abs(watch.found[:d]) * columns.extents.dense
        causes = [name for name, size in zip(terms.names, sizes) if size > 1e-4]
        moved = FittedRows(loss, model.predictor, watch.found, 0, subtract)
        return DropSeparated(moved), [*causes, *(effect.name for effect in terms.effects)]
    fitted = FittedRows(loss, model.predictor, descent.x, 0)
    statistics.null.settle(rows, fitted, settings)
    solved = Solved(
        problem, loss, linear, descent, RowModel(tuple(steps), replace(fitted, prepare=subtract))
    )
    solved.facts.update(family_facts(solved, statistics))
    return solved
