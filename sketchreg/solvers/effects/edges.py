"""Drops the levels that a family fits perfectly: those whose rows all lie at one edge.

Such a level's outcomes are all 0, or for a binomial all 1. Once its rows are gone, the same may be
true of a level of another effect.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketchreg.accumulators.level_tables import Cells
from sketchreg.core.block import Block
from sketchreg.core.passes import Passes
from sketchreg.core.terms import Effect, Terms
from sketchreg.core.view import View
from sketchreg.kernels.key_index import KeyIndex
from sketchreg.losses.base import Family
from sketchreg.solvers.effects.levels import AllLevels
from sketchreg.solvers.effects.planning import EffectOptions, sum_levels
from sketchreg.solvers.effects.singletons import find_singletons

_EDGE = Effect("", "edge")  # Its keys are 0 at the lower edge, 1 at neither and 2 at the upper.


@dataclass(frozen=True)
class _OnlyKeys:
    loss: Family

    def __call__(self, block: Block) -> Block:
        edges = (self.loss.edges(block.targets[:, 0]) + 1).astype(np.uint64)
        none, keys = block.targets[:, :0], block.keys | {_EDGE.role: edges}
        return replace(block, features=none, targets=none, sparse=None, keys=keys)


@dataclass(frozen=True, eq=False)
class DropLevels:
    """A step of a view."""

    roles: Sequence[str]
    gone: Sequence[KeyIndex]

    def __call__(self, block: Block) -> Block:
        found = [
            index.find(block.keys[role]) for role, index in zip(self.roles, self.gone) if index
        ]
        return block.taking(np.flatnonzero(np.max(found, axis=0) < 0)) if found else block


class _Remaining(AllLevels):
    """The cells that have no level that is `gone`."""

    def __init__(self, whole: AllLevels) -> None:
        vars(self).update(vars(whole), whole=whole, sizes=whole.sizes[:-1])
        self.whole = whole
        self.gone = [np.zeros(size, bool) for size in self.sizes]

    def _with_edges(self) -> Iterator[tuple[Cells, np.ndarray]]:
        edges = self.indexes[-1].keys().astype(np.intp)
        for cells in self.whole.cells():
            if (is_gone := np.any([*map(np.take, self.gone, cells.slots)], axis=0)).any():
                rows = np.flatnonzero(~is_gone)
                cells = Cells(*(each.take(rows, -1) if each.size else each for each in cells))
            yield cells._replace(slots=cells.slots[:-1]), edges.take(cells.slots[-1])

    def cells(self, batch: int = 0) -> Iterator[Cells]:
        return (cells for cells, _ in self._with_edges())

    def drop_edges(self) -> list[bool]:
        """Gives whether each effect lost any level."""
        seen = [np.zeros((3, size), bool) for size in self.sizes]
        for cells, edges in self._with_edges():
            for table, slots in zip(seen, cells.slots):
                table[edges, slots] = True
        for gone, (low, neither, high) in zip(self.gone, seen):
            gone |= ~neither & ~(low & high)
        return [bool((~neither & (low ^ high)).any()) for low, neither, high in seen]


class Pruned(NamedTuple):
    step: DropLevels
    sizes: list[int]  # Of the effects, in the levels that are left.
    causes: list[str]  # The effects that lost levels at an edge.
    n_singletons: int


def prune_levels(data: Passes, options: EffectOptions, loss: Family) -> Pruned:
    """One pass. It drops singletons too, if they are to go."""
    view = View(data, _OnlyKeys(loss), terms=Terms((), (), False, np.zeros(0)))
    causes, n_singletons = list[str](), 0
    with data.memory.temporary_folder() as folder:
        levels = _Remaining(
            sum_levels(view, replace(options, effects=[*options.effects, _EDGE]), folder)
        )
        while True:
            if options.drops_singletons:
                more, levels.gone = find_singletons(levels, has_weights=True)
                n_singletons += more
            has_lost = levels.drop_edges()
            causes += [effect.name for effect, lost in zip(options.effects, has_lost) if lost]
            if not any(has_lost):
                break
        if not options.drops_singletons:
            n_singletons = find_singletons(levels, has_weights=True)[0]
        levels.forget_cells()
    gone = [KeyIndex(index.keys(mask)) for index, mask in zip(levels.indexes, levels.gone)]
    sizes = [size - len(each) for size, each in zip(levels.sizes, gone)]
    return Pruned(DropLevels([e.role for e in options.effects], gone), sizes, causes, n_singletons)
