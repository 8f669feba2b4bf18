"""Finds separated rows under fixed effects, where no factor shows the other rows' null space.

A move that seems to separate some rows is fitted to all the others by least squares, and that fit
is taken off it. What is left moves only those rows. If it moves some of them the wrong way, they
join the others, and it is done again.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sketchreg.accumulators.newton import FittedRows, NewtonPass, Parts
from sketchreg.accumulators.steps import LEAST_MOVE, Margins, margins
from sketchreg.core.block import Block
from sketchreg.core.notices import Notices
from sketchreg.core.passes import Passes
from sketchreg.core.view import View
from sketchreg.losses.base import Family
from sketchreg.solvers.effects.planning import EffectOptions
from sketchreg.solvers.effects.several import absorb_several
from sketchreg.solvers.effects.within import SubtractEffects
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.certificates import Point
from sketchreg.solvers.smooth.newton import Descent

_SUSPECT = 0.03  # A step that moves no row further from its edge is looked into.
_STILL = 1e-8  # A row that moves less than this, beside the others, has not moved.
_SETTLED = 1e-3  # Newton's estimate of the gap, once the other rows have nearly stopped.
_USUAL_STEPS, _MOST_ROUNDS = 9, 12


@dataclass(frozen=True, eq=False)
class _OtherRows:
    """A step of a view: those that `moved.x` does not take towards an edge, with their moves."""

    moved: FittedRows

    def __call__(self, block: Block) -> Block:
        with np.errstate(all="ignore"):
            rows = self.moved(block := block.counted())
        block = replace(block, targets=rows.change(self.moved.x)[:, None], weights=None)
        return block.taking(np.flatnonzero(margins(rows, self.moved.x)[0] <= LEAST_MOVE))


class EffectSeparation:
    """A rider. `found` is the direction, in the coordinates of `fitted`."""

    def __init__(
        self,
        rows: Passes,
        fitted: FittedRows,
        options: EffectOptions,
        settings: Settings,
        uses_terms: bool,
    ) -> None:
        """`fitted` subtracts effects from `rows`. Under a penalty, no term can take part."""
        self.rows, self.fitted, self.settings = rows, fitted, settings
        self.options, self.uses_terms = replace(options, has_weights=False), uses_terms
        self.found: np.ndarray | None = None
        self._anchor: np.ndarray | None = None
        self._tolerance = _SUSPECT

    def parts(self, loss: Family, origin: Point | None) -> Parts:
        return {"margins": partial(Margins, origin.direction.step)} if origin else {}

    def note(self, origin: Point | None, sums: NewtonPass) -> bool:
        if origin is None:
            return False
        seen = sums["margins"]
        is_suspect = seen.towards > 2 * LEAST_MOVE and seen.astray < self._tolerance * min(
            seen.towards, 1
        )
        if self._anchor is None and (
            is_suspect or origin.direction.decrement < _SETTLED * origin.objective
        ):
            self._anchor = origin.x
        if is_suspect:
            self.found = self._confirmed(origin.direction.step)
            self._tolerance = seen.astray / 100
        return self.found is not None

    def review(self, descent: Descent, start: np.ndarray) -> None:
        """Rows can go so far that their curvature no longer shows in a step, but the way that a
        long descent has come still shows them."""
        if self.found is None and descent.steps > _USUAL_STEPS:
            self.found = self._confirmed(
                descent.x - (start if self._anchor is None else self._anchor)
            )

    def _confirmed(self, move: np.ndarray) -> np.ndarray | None:
        move = move.copy()
        move[: self.rows.terms.d] *= self.uses_terms
        for round_ in range(_MOST_ROUNDS):
            if not self.settings.allows_pass(self.rows, 3):
                break
            moved = replace(self.fitted, x=move)
            make = partial(NewtonPass, moved, {"margins": partial(Margins, move)})
            seen = self.rows.fold(make, "separation")["margins"]
            if not seen.towards > 2 * LEAST_MOVE:
                break
            if not seen.n_others or (round_ and seen.astray < _STILL * max(seen.towards, 1)):
                return move
            with self.rows.memory.lent():
                move = move - self._fit_to_others(moved)
        return None

    def _fit_to_others(self, moved: FittedRows) -> np.ndarray:
        """Two passes. With no weights, the rows that have gone far count as much as any."""
        view, d, subtract = View(self.rows, _OtherRows(moved)), self.rows.terms.d, moved.prepare
        view.notices = Notices(notes=False, is_logged=False)
        within, slopes = absorb_several(view, self.options), np.zeros(d)
        if self.uses_terms and d:
            slopes = factoring.reduce(within, factoring.qr_factor(within)).solve()[:, 0]
        assert isinstance(subtract, SubtractEffects)
        found = [slopes]
        for k, (index, table) in enumerate(zip(subtract.indexes, subtract.tables)):
            # What was taken out of the columns beforehand belongs to the effects.
            found.append(table[:, 1 : 1 + d] @ slopes)
            slots = index.find(within.levels.indexes[k].keys())
            found[-1][slots] += within.levels.tables[k][:, 1 : 2 + d] @ np.append(-slopes, 1.0)
        return np.concatenate(found)
