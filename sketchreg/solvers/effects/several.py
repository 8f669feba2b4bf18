"""Any number of fixed effects, from one pass and an iteration on the graph of their levels.

Every column of [A B] gets its own effects. Their errors are orthogonal to what the true effects
leave, so they enter its cross products only squared.
Source: Frisch and Waugh, Econometrica 1 (1933); Abowd, Creecy and Kramarz, LEHD TP-2002-06.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sketchreg.accumulators.leftover import N_PROBES
from sketchreg.core.labels import Label
from sketchreg.core.messages import count, listing
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.core.slices import slices
from sketchreg.core.terms import Effect
from sketchreg.dense.factor import UNIT
from sketchreg.errors import NoFit
from sketchreg.kernels.blas import linalg
from sketchreg.kernels.heap import release_freed_memory
from sketchreg.kernels.routines import SPARSE_CODE_BYTES
from sketchreg.kernels.threads import mapped
from sketchreg.solvers.effects import projections
from sketchreg.solvers.effects.graph import LevelGraph
from sketchreg.solvers.effects.iteration import EffectSolver
from sketchreg.solvers.effects.levels import AllLevels, level_bytes
from sketchreg.solvers.effects.leverage import EffectLeverage
from sketchreg.solvers.effects.planning import (
    LEAST_WORK_BYTES,
    PROBE_GOAL,
    PROBE_LIMIT,
    EffectOptions,
    effect_needs,
    random_signs,
    reserve_effects,
    share_out,
    sum_levels,
)
from sketchreg.solvers.effects.singletons import find_singletons
from sketchreg.solvers.effects.within import SubtractEffects, Within
from sketchreg.solvers.parts.factoring import PEAK_COPIES, square_bytes

_PARKED_SHARE = 0.25  # The least gain in room for which a table goes to disk for a while.
_GOAL = 2e-14  # What the effects' errors may leave in a column, relative to its norm.


class Absorbed(Within):
    """It also has the effects themselves."""

    levels: AllLevels
    step: SubtractEffects
    n_projections: int | None = None  # If its leverages are estimates.

    def estimates(self, V: np.ndarray) -> Iterator[tuple[str, list[Label], np.ndarray]]:
        """In pieces, each effect's name, some levels, and their effects on [A B] V."""
        main, emptied = np.argmax(self.levels.sizes), self.step.emptied
        for k, (effect, table) in enumerate(zip(self.terms.effects, self.levels.tables)):
            constant = self.terms.typical @ V if k == main else 0.0
            for slots, labels in self.levels.labelled(k):
                if emptied:
                    kept = np.flatnonzero(~emptied[k][slots])
                    slots, labels = slots[kept], [labels[i] for i in kept.tolist()]
                yield effect.name, labels, table[slots, 1 : 1 + len(V)] @ V + constant


def absorb_several(data: Passes, options: EffectOptions) -> Absorbed:
    """One pass. Gives the rows less the effects."""
    width, memory = data.terms.width, data.memory
    linalg()
    memory.set_aside(SPARSE_CODE_BYTES)
    memory.widen_rows(16 * (width + len(options.effects)))
    memory.lengthen_blocks()
    terms = replace(data.terms.for_view(), coded=())
    if counts := [
        data.key_counts.get(effect.role) for effect in options.effects if data.key_counts
    ]:
        # A dry run. The first pass and its shelves keep a quarter of the room from the levels.
        sizes = [each.levels for each in counts if each]
        memory.set_aside(sum(effect_needs(sizes, width, options)) * 2 // 5)
        reserve_effects(data, sizes, options)
        return Absorbed(data, terms)
    memory.reserve("Absorbing", state=PEAK_COPIES * square_bytes(data) + LEAST_WORK_BYTES)
    with memory.temporary_folder() as folder:
        levels = sum_levels(data, options, folder)
        room = reserve_effects(data, levels.sizes, options) - levels.nbytes
        share_out(data, levels, room)
        n_singletons, emptied = find_singletons(levels, options.has_weights)
        effects = _review(data, options, n_singletons, emptied)
        graph = LevelGraph(levels, room // 4, folder)
        room = room * 7 // 8 - graph.S.nbytes
        leverage = _leverage(levels, graph, room, options) if options.wants_leverage else None
        is_sound, explained = _solve(data, levels, graph, room, options)
        graph.S.close()
    del graph
    release_freed_memory()
    memory.set_aside(levels.nbytes)

    # Each subtraction rounds in proportion to what it is made from.
    norms = np.sqrt(levels.squares) + sum(_norms(table, width) for table in levels.tables)
    terms = replace(
        terms,
        effects=effects,
        n_singletons=n_singletons,
        absorbed_norms=np.hypot(np.sqrt(levels.squares), terms.typical * data.census.weight**0.5),
        leftover=np.full(width, 0.0 if is_sound else np.inf),
        subtraction_rounding=(len(effects) + 1) * UNIT * norms,
    )
    roles, is_dropping = [each.role for each in effects], options.drops_singletons and n_singletons
    dropped = emptied if is_dropping else None
    step = SubtractEffects(roles, levels.indexes, levels.tables, dropped, leverage)
    view = Absorbed(data, terms, step)
    view.levels, view.step = levels, step
    view.shows_rows = options.wants_estimates or options.wants_leverage
    view.n_projections = options.projections_for(levels.sizes) if leverage else None
    if explained is not None:
        view.draft = levels.products - explained, levels.squares
    return view


def _norms(table: np.ndarray, width: int) -> np.ndarray:
    """Of an effect on each column, over all the rows."""
    effects = table[:, 1 : 1 + width]
    return np.sqrt(np.einsum("i,ij,ij->j", table[:, 0], effects, effects))


def _review(
    data: Passes, options: EffectOptions, n_singletons: int, emptied: list[np.ndarray]
) -> tuple[Effect, ...]:
    """The effects with their counts of levels, which the user is told."""
    effects = []
    for effect, is_empty in zip(options.effects, emptied):
        n_levels = len(is_empty) - options.drops_singletons * int(is_empty.sum())
        effects.append(effect._replace(n_levels=n_levels, n_slots=len(is_empty)))
    if not effects[0].n_levels:
        names = listing(effect.name for effect in effects)
        raise NoFit(
            f"Every row is a singleton under {names}, so none is left. Absorb fewer effects."
        )
    data.notices.note(" ".join(f"{e.name!r} has {count(e.n_levels, 'level')}." for e in effects))
    if n_singletons:
        fate = "Dropping" if options.drops_singletons else "Keeping"
        data.notices.note(f"{fate} {count(n_singletons, 'singleton')}.")
    return tuple(effects)


def _leverage(
    levels: AllLevels, graph: LevelGraph, room: int, options: EffectOptions
) -> EffectLeverage:
    if k := options.projections_for(levels.sizes):
        with contextlib.closing(EffectSolver(graph, room)) as solver:
            return projections.sketched_leverage(levels, solver, k, random_signs(options))
    return projections.exact_leverage(graph, levels.sizes)


def _iterate(
    data: Passes, levels: AllLevels, graph: LevelGraph, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """The effects of the rest, and their errors."""
    X = graph.eliminate([table[:, 1:] for table in levels.tables])
    goals = np.append(_GOAL * np.sqrt(levels.squares), np.full(N_PROBES, PROBE_GOAL))
    if levels.n_probes > N_PROBES:
        goals = np.append(goals, _GOAL * data.census.weight**0.5)
    limits = np.full(len(goals), np.inf)
    limits[len(levels.squares) :][:N_PROBES] = PROBE_LIMIT
    # The main effect has no part in the iteration, and may hold most of the memory.
    idle = levels.sizes[graph.main] * level_bytes(len(goals))
    is_parked = bool(graph.size) and idle > _PARKED_SHARE * room
    with levels.parked(graph.main) if is_parked else contextlib.nullcontext():
        solver = EffectSolver(graph, room + idle * is_parked)
        X, errors = solver.solve(X, goals, limits)
        solver.close()
        note = f"The effects took {count(solver.steps, 'step')} ({solver.system.kind})."
        del solver
    if graph.size:
        data.notices.note(note)
    return X, errors


def _solve(
    data: Passes, levels: AllLevels, graph: LevelGraph, room: int, options: EffectOptions
) -> tuple[bool, np.ndarray | None]:
    """Turn the tables' sums into effects. Gives whether the probes can be trusted, and for a
    draft, the part of the cross products that the effects explain."""
    width = len(levels.squares)
    levels.add_probes(RowRandom(options.seed, "probes"))
    held = levels.nbytes
    levels.forget_cells()
    X, errors = _iterate(data, levels, graph, room + held - levels.nbytes)
    sums = [table[:, 1:] for table in levels.tables]
    if options.wants_estimates and graph.size:
        _centre(data, graph, X, options.effects)
    explained = graph.of_rest(sums).T @ X if options.wants_draft else None
    step = math.ceil(levels.batch / X.shape[1])

    def substitute(strip: tuple[slice, Any]) -> Any:
        (rows, C), products = strip, 0.0
        own = sums[graph.main][rows]
        for part in slices(len(own), step):
            found = own[part] - (C[part] if len(own) > step else C) @ X
            found /= graph.main_weights[rows][part]
            products += own[part].T @ found if options.wants_draft else 0.0
            own[part] = found
        return products

    products = sum(mapped(substitute, graph.S.strips(), graph.threads))
    for k, effects in zip(graph.rest, np.split(X, graph.firsts[1:-1])):
        sums[k][:] = effects
    levels.subtract_known_effects()
    is_sound = bool((errors[width : width + N_PROBES] <= PROBE_LIMIT).all())
    return is_sound, None if explained is None else (explained + products)[:width, :width]


def _centre(data: Passes, graph: LevelGraph, X: np.ndarray, effects: Sequence[Effect]) -> None:
    """Give each of the rest a mean of zero in each connected set. The main effect makes up."""
    sets = graph.components()
    weights = np.bincount(sets, graph.weights)
    for column in X.T:
        column -= (np.bincount(sets, graph.weights * column) / weights)[sets]
    for k, own in zip(graph.rest, np.split(sets, graph.firsts[1:-1])):
        if 1 < (n_sets := len(np.unique(own))) < len(own):
            data.notices.warn(
                "disconnected-effects",
                f"the levels of {effects[k].name!r} and {effects[graph.main].name!r} fall into "
                f"{n_sets:,} sets that share no row. Compare or add effects only within a set.",
            )
