"""What is asked of several fixed effects, the memory that it takes, and their first pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from sketchreg.accumulators.leftover import N_PROBES
from sketchreg.accumulators.level_tables import LevelTables, TablePlan
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.core.sizes import MIB
from sketchreg.core.terms import Effect
from sketchreg.dense.factor import check_finite
from sketchreg.solvers.effects import projections
from sketchreg.solvers.effects.iteration import VECTOR_BYTES
from sketchreg.solvers.effects.levels import AllLevels, level_bytes
from sketchreg.solvers.effects.singletons import singleton_bytes
from sketchreg.solvers.parts.factoring import PEAK_COPIES, square_bytes

LEAST_WORK_BYTES = 12 * MIB
_MOST_TABLE_BYTES, _MOST_BATCH = 512 * MIB, 1 << 20
_BATCHES, _MOST_THREADS = 16, 8  # For the work on the graph.
# What the effects' errors should leave in a probe, whose variance is 1 in each direction, and may.
PROBE_GOAL, PROBE_LIMIT = 1e-8, 1e-5


@dataclass(frozen=True)
class EffectOptions:
    effects: Sequence[Effect]
    has_weights: bool  # Other than frequencies.
    seed: int = 0
    has_frequencies: bool = False
    drops_singletons: bool = False
    wants_estimates: bool = False
    wants_draft: bool = False
    wants_leverage: bool = False
    n_projections: int | None = projections.N_PROJECTIONS  # None for exact leverage.

    @property
    def n_probes(self) -> int:
        is_weighted = self.has_weights or self.has_frequencies
        return N_PROBES + (is_weighted and len(self.effects) > 1)

    def projections_for(self, sizes: list[int]) -> int | None:
        k = self.n_projections
        return None if k is None or projections.is_exact_cheap(sizes, k) else k


def effect_needs(sizes: list[int], width: int, options: EffectOptions) -> tuple[int, int]:
    """The bytes that are held from here on, and the least that finding the effects adds."""
    held = sum(sizes) * level_bytes(width + options.n_probes)
    vectors = (sum(sizes) - max(sizes)) * (2 * VECTOR_BYTES + 8 * (width + options.n_probes))
    work = max(vectors, sum(sizes) * singleton_bytes(len(sizes)), held // 4)
    if options.wants_leverage:
        tables, more = projections.leverage_bytes(sizes, options.projections_for(sizes))
        held, work = held + tables, work + more
    return held, work


def reserve_effects(data: Passes, sizes: list[int], options: EffectOptions) -> int:
    """Gives the room that is left for the graph."""
    held, work = effect_needs(sizes, data.terms.width, options)
    squares = PEAK_COPIES * square_bytes(data)
    what = f"Absorbing {count(sum(sizes), 'level')}"
    data.memory.reserve(what, state=held + work + squares + LEAST_WORK_BYTES)
    data.memory.set_aside(held)
    return data.memory.room() - work - squares


def sum_levels(data: Passes, options: EffectOptions, folder: str | None) -> AllLevels:
    width, roles = data.terms.width, [effect.role for effect in options.effects]
    room = data.memory.room() - PEAK_COPIES * square_bytes(data)
    share = min(max(room // 8, MIB), _MOST_TABLE_BYTES)
    plan = TablePlan(
        roles=roles,
        width=width,
        capacity=max(share // LevelTables.level_bytes(width), 16 * len(roles)),
        shelf_bytes=share // 2,
        folder=folder,
        has_frequencies=options.has_frequencies,
        wants_labels=options.wants_estimates,
        wants_products=options.wants_draft,
        random=random_signs(options) if options.wants_leverage else None,
    )
    found = data.fold(partial(LevelTables, plan), "levels of the effects")
    check_finite(found.squares)
    each = level_bytes(width + options.n_probes) * 5 // 4  # A table is copied as it grows.
    return AllLevels(found, options.n_probes, (room - 2 * share) // each, share // 4)


def random_signs(options: EffectOptions) -> RowRandom:
    return RowRandom(options.seed, "signs")


def share_out(data: Passes, levels: AllLevels, room: int) -> None:
    """The batches of all the threads together take at most a quarter of the room."""
    n_cells = room // (200 * len(levels.sizes))
    even = min(max(data.census.n_rows // _BATCHES, 1 << 16), _MOST_BATCH)
    levels.batch = min(max(n_cells // 2, 1024), even)
    fitting = min(n_cells // levels.batch, data.census.n_rows // levels.batch, _MOST_THREADS)
    levels.threads = max(min(data.memory.threads(), fitting), 1)
