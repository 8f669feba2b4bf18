"""A stand-in for the engine, on which a job asks for all its memory and reads no row."""

import copy
import math
from collections.abc import Callable, Generator
from functools import partial

from sketchreg.core.block import Block
from sketchreg.core.notices import Notices
from sketchreg.core.passes import A, T
from sketchreg.core.sizes import MIB
from sketchreg.design.key_counts import KeyCount, KeyCounts
from sketchreg.design.labels import Coding
from sketchreg.engine.engine import Engine
from sketchreg.errors import WouldRead
from sketchreg.solvers.effects import LevelSums

_MOST_TERMS = 20_000  # That a dry run makes one by one. These take 32 GB.
_UNCOUNTED_ROWS = 10**10
_COPY_BYTES = 16 * MIB  # What a reader of a stream's temporary copy holds.


class DryRun(Engine):
    """Its first pass raises `WouldRead`. With `counts`, the passes before a solver's are acted."""

    is_dry_run = True

    def __init__(
        self, engine: Engine, memory: int, counts: list[KeyCount] | None = None, n_rows: int = 0
    ) -> None:
        vars(self).update(vars(engine))
        self.plan, self.design = (
            engine.plan.afresh(memory, engine.least_fixed),
            copy.copy(engine.design),
        )
        self.notices, self.passes, self.counts = Notices(notes=False, is_logged=False), 0, counts
        self.design.means, self.groups = None, counts[-2][:2] if counts else None
        if not self.design.spec.is_target_optional:  # A model's levels are given.
            self.design.set_codings([])
        self._describe_rows()
        self._n_rows = n_rows or _UNCOUNTED_ROWS

    def fold(self, make: Callable[[], A], label: str) -> A:
        raise WouldRead

    def map(
        self, work: Callable[[Block], T], label: str, n_values: int = 4
    ) -> Generator[T, None, None]:
        raise WouldRead

    def _copy_streams(self) -> None:
        if self.counts is None:
            raise WouldRead
        self.is_once, self.n_stored, self.n_total = False, self._n_rows, self._n_rows
        self.set_aside(max(_COPY_BYTES - self.plan.neediest.buffer_bytes, 0))

    def _find_levels(self, names: list[str]) -> None:
        if not self.counts:
            raise WouldRead
        counts = self.counts[: len(names)]
        label_bytes = sum(each.levels * each.label_bytes for each in counts)
        n_terms = sum(
            math.prod(counts[i].levels for i in term.categories) for term in self.design.dummies
        )
        if n_terms > _MOST_TERMS:
            self.plan.require("The terms", 256 * (n_terms + self.terms.width) ** 2)
            raise WouldRead
        most = max(n_terms // 2 + 1, *(each.levels for each in counts))
        self.plan.reserve("The levels", 0, max(80 * max(most - 99, 0) ** 2, 4 * label_bytes), 0)
        levels = (tuple(map(str, range(each.levels))) for each in counts)
        self.design.set_codings([Coding(name, each, None) for name, each in zip(names, levels)])

    def _name_bytes(self) -> int:
        """The made-up levels have short names."""
        counts, codings = self.counts, self.design.codings
        labels = (
            term.width(codings) * counts[i].label_bytes
            for term in self.design.dummies
            for i in term.categories
            if counts
        )
        return super()._name_bytes() + sum(labels)

    def label_bytes(self) -> int:
        return sum(each.longest_label for each in (self.counts or [])[:-2])

    def _absorb(self, name: str) -> None:
        if not self.counts:
            raise WouldRead
        n_levels, width = self.counts[-1].levels, self.terms.width
        self.plan.reserve(name, 0, n_levels * LevelSums.level_bytes(width), 0)
        self.set_aside(8 * n_levels * (width + 2))


def dry_runs(engine: Engine) -> Callable[[int], DryRun] | None:
    """Makes one for any size of memory. None if a pipe has been read, and its keys are unknown."""
    selection = engine.design.selection
    has_keys = selection.by or selection.absorb or selection.categorical
    if engine.design.spec.is_target_optional:
        has_keys = ()
    if not (has_keys or (engine.is_once and engine.holds_rows)):
        return partial(DryRun, engine, counts=[])
    if engine.passes and not engine.can_repeat:
        return None
    engine.notices.note("Counting rows and levels, to say how much memory this needs.")
    engine.checkpoint, engine.design.means = None, None
    if has_keys:
        engine.design.set_codings([])
    found = engine.fold(partial(KeyCounts, len(selection.categorical)), "counting")
    census = engine.census
    n_rows = census.n_rows + census.n_weightless + census.n_dropped + census.n_filtered
    counts = [part.value() for part in found.parts] if has_keys else []
    return partial(DryRun, engine, counts=counts, n_rows=n_rows)
