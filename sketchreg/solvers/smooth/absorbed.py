"""Fits a family with fixed effects.

One pass drops the levels at an edge. Two more make a least-squares fit to start from, which finds
the rank, and takes most of the effects out of the columns. Newton's passes follow.
"""

from collections.abc import Iterator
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
from sketchreg.errors import NoFit, OptionError
from sketchreg.kernels.routines import SPARSE_CODE_BYTES
from sketchreg.losses.base import Family, make_loss
from sketchreg.losses.counts import NegativeBinomial
from sketchreg.solvers.effects.edges import prune_levels
from sketchreg.solvers.effects.levels import level_bytes
from sketchreg.solvers.effects.planning import EffectOptions, effect_needs
from sketchreg.solvers.effects.several import Absorbed, absorb_several
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth import separation
from sketchreg.solvers.smooth.constrained import confined
from sketchreg.solvers.smooth.effect_model import EffectModel
from sketchreg.solvers.smooth.effect_separation import EffectSeparation
from sketchreg.solvers.smooth.effect_theta import EffectThetaSearch
from sketchreg.solvers.smooth.estimates import estimates_of
from sketchreg.solvers.smooth.families import descend, family_facts
from sketchreg.solvers.smooth.penalty import Penalty
from sketchreg.solvers.smooth.problem import Problem, Solved
from sketchreg.solvers.smooth.row_model import RowModel, working_rows
from sketchreg.solvers.smooth.separation import DropSeparated
from sketchreg.solvers.smooth.statistics import FamilyStatistics, NullModel, null_if_better
from sketchreg.solvers.smooth.survey import Columns

_PASSES_TO_START = 3
_LEAST_PART = 1e-4  # Of a term in a direction that separates.
_ROW_BYTES = 60  # For each effect, what the cells and the graph take if they all stay in memory.


@dataclass(frozen=True)
class _Start:
    """A step of a view. Each row's mean is guessed halfway from the overall one to its own."""

    loss: Family
    mean: float

    def __call__(self, block: Block) -> Block:
        y = block.targets[:, 0]
        return working_rows(block, self.loss, self.loss.linked((y + self.mean) / 2), y)


def _kept_bytes(data: Passes, sizes: list[int]) -> int:
    """What a fit, or a step that drops rows, keeps: an index, a table and a vector."""
    return sum(sizes) * level_bytes(data.terms.d + 2)


def _set_aside(data: Passes, sizes: list[int], n_fits: int) -> None:
    """The sums, their effects, three breads and some vectors, and what the fits keep."""
    working = 8 * sum(sizes) * (5 * data.terms.d + 24)
    data.memory.set_aside(SPARSE_CODE_BYTES + working + n_fits * _kept_bytes(data, sizes))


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


@dataclass(frozen=True)
class _Cut:
    """The rows that are gone so far, and why."""

    steps: tuple[Step, ...] = ()
    causes: tuple[str, ...] = ()
    n_singletons: int = 0  # Dropped, or else kept.


class _AbsorbedFit:
    def __init__(self, data: Passes, settings: Settings, n_fits: int) -> None:
        """It takes the first pass."""
        self.data, self.settings, self.n_fits = data, settings, n_fits
        self.loss: Family = make_loss(settings.minimised, **settings.loss_options)
        self.options = EffectOptions(settings.absorbed, has_weights=True, seed=settings.seed)
        self.drops_singletons, self.mean = settings.singletons == "drop", 0.5
        if data.key_counts:  # A dry run, which the least-squares fit ends.
            _set_aside(data, [data.key_counts[e.role].levels for e in settings.absorbed], n_fits)
            _start(data, self.options, self.loss, self.mean)
        self.first_cut = self._pruned(_Cut())

    def run(self, restriction: Restriction) -> list[Estimate]:
        data, settings, cut = self.data, self.settings, self.first_cut

        while True:
            with data.memory.lent():
                found = self._fit(cut, restriction)
            if isinstance(found, Solved):
                break
            cut = self._pruned(found)
        n_left = found.problem.rows.census.n_rows + self.drops_singletons * cut.n_singletons
        found.facts["n_separated"] = n_separated = data.census.n_rows - n_left
        if cut.causes:
            separation.warn_separated(data, data.terms.targets[0], n_separated, cut.causes)
        estimates = estimates_of(data, found)
        if estimates[0].gap_kind and len(settings.absorbed) > 1:
            estimates[0].gap_kind = "probable"
        return estimates

    def _pruned(self, cut: _Cut) -> _Cut:
        data, settings = self.data, self.settings
        if not settings.allows_pass(data, _PASSES_TO_START + 1):
            raise OptionError("Dropping separated rows takes more passes. Raise --max-passes.")
        rows = View(data, *cut.steps) if cut.steps else data
        options = replace(self.options, has_frequencies=settings.has_frequencies)
        pruned = prune_levels(
            rows, replace(options, drops_singletons=self.drops_singletons), self.loss
        )
        causes = (*cut.causes, *pruned.causes)
        if not pruned.sizes[0]:
            if causes:
                raise separation.all_separated(data.terms.targets[0], has_effects=True)
            raise NoFit("Every row is a singleton, so none is left. Absorb fewer effects.")
        if not cut.steps:
            data.terms.typical[-1] = 0.0  # The target is taken as it stands.
            self.mean = float(data.census.target_means[0])
            _set_aside(data, pruned.sizes, self.n_fits)
            needed = 2 * sum(effect_needs(pruned.sizes, data.terms.width, options))
            data.keep_rows(needed + _ROW_BYTES * len(pruned.sizes) * data.census.n_rows)
        else:
            data.memory.set_aside(_kept_bytes(data, pruned.sizes))
        n_singletons = pruned.n_singletons + self.drops_singletons * cut.n_singletons
        return _Cut((*cut.steps, pruned.step), causes, n_singletons)

    def _fit(self, cut: _Cut, restriction: Restriction) -> Solved | _Cut:
        """Or else a further cut."""
        settings, loss, kept = self.settings, self.loss, View(self.data, *cut.steps)
        # As for least squares, a standardised penalty goes by the spread within the levels.
        scales = _spreads(kept, self.options) if restriction.standardize else 1.0
        within, columns, subtract, x = _start(kept, self.options, loss, self.mean)
        terms, d = replace(within.terms, n_singletons=cut.n_singletons, n_sparse=0), kept.terms.d
        rows = View(kept, subtract, terms=terms, census=kept.census)
        penalty = Penalty.of(restriction, scales * np.ones(d))
        problem = confined(Problem(rows, rows, columns, 0, penalty, settings, steps=cut.steps))
        linear, goal, penalty = problem.model(), problem.goal(), problem.penalty
        room = rows.memory.room() - effect_needs(within.levels.sizes, d + 1, self.options)[1]
        model = EffectModel(rows, linear, within.levels, room, goal.reach, settings.seed)
        x[:d] *= not penalty  # The columns are centred, so this is a fair start.
        x = model.moved(x, np.zeros(len(x)))  # Into any constraints.

        fitted = FittedRows(loss, model.predictor, x, 0, subtract)
        watch = EffectSeparation(kept, fitted, self.options, settings, uses_terms=not penalty)
        statistics = FamilyStatistics(NullModel(rows, loss, 0), settings)
        flat, search = np.zeros(len(x)), None
        flat[d : d + within.levels.sizes[0]] = statistics.null.constant
        is_expected = settings.se in (None, "classic") and not (loss.is_canonical or penalty)
        if isinstance(loss, NegativeBinomial) and settings.theta is None:
            search = EffectThetaSearch(loss.theta, model.predictor, self.mean)
        limited = replace(problem, settings=settings.leaving_passes(is_expected))
        riders, restart = (statistics, watch), partial(null_if_better, model.moved(flat, 0 * flat))
        descent, loss = descend(limited, rows, model, loss, x, goal, search, riders, restart)
        watch.review(descent, x)
        if watch.found is not None:
            sizes = np.abs(watch.found[:d]) * columns.extents.dense
            causes = [name for name, size in zip(terms.names, sizes) if size > _LEAST_PART]
            causes += [effect.name for effect in terms.effects]
            drop = DropSeparated(replace(fitted, x=watch.found))
            return _Cut((*cut.steps, drop), (*cut.causes, *causes), cut.n_singletons)
        if is_expected and (point := descent.point):
            found = replace(point.direction, bread=model.expected_bread(rows, loss, descent.x))
            descent = replace(descent, point=replace(point, direction=found))
        statistics.null.settle(
            rows, fitted := FittedRows(loss, model.predictor, descent.x, 0), settings
        )
        row_model = RowModel(cut.steps, replace(fitted, prepare=subtract))
        if search:
            search.review(rows)
        solved = Solved(problem, loss, linear, descent, row_model, n_shapes=bool(search))
        solved.facts.update(family_facts(solved, statistics))
        return solved


def _spreads(rows: Passes, options: EffectOptions) -> np.ndarray:
    """Two passes."""
    with rows.memory.lent():
        within = absorb_several(rows, options)
        return factoring.reduce(within, factoring.qr_factor(within)).spreads(within.census.weight)


def fit_absorbed(
    data: Passes, settings: Settings, restrictions: list[Restriction]
) -> Iterator[list[Estimate]]:
    """For each of the restrictions."""
    return map(_AbsorbedFit(data, settings, len(restrictions)).run, restrictions)
