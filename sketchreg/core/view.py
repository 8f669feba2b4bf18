"""The same rows, seen through some steps: reweighted, say, or with a fixed effect taken out."""

import contextlib
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.census import Census
from sketchreg.core.passes import A, CrossProducts, Passes, T, feed
from sketchreg.core.state import Stateful
from sketchreg.core.terms import Terms

# A frozen dataclass with `__call__`. It must be a value, not a closure, because Dask pickles it
# and a checkpoint takes its digest. It gives a new block, and never writes to the old one.
Step = Callable[[Block], Block]


class View:
    """Implements `Passes` by wrapping each accumulator, so threads, Dask and checkpoints need no
    change. It has its own census and its own shift, which starts as that of the data."""

    def __init__(
        self, data: Passes, *steps: Step, terms: Terms | None = None, census: Census | None = None
    ) -> None:
        self.data, self.steps = data, steps
        self.terms = terms or data.terms.for_view()
        self.notices, self.memory, self.key_counts = data.notices, data.memory, data.key_counts
        self.n_stored, self.is_once, self.can_repeat = data.n_stored, data.is_once, data.can_repeat
        self.has_rows, self.row_values = data.has_rows, data.row_values
        self.read_seconds, self.is_held = data.read_seconds, data.is_held
        self.cross_products: CrossProducts | None = None
        self._census = census

    @property
    def passes(self) -> int:
        return self.data.passes

    @property
    def census(self) -> Census:
        assert self._census is not None
        return self._census

    def keep_rows(self, needed: int) -> None:
        self.data.keep_rows(needed)

    def fold(self, make: Callable[[], A], label: str) -> A:
        is_first = self._census is None
        seen = self.data.fold(partial(_Viewed, make, self.steps, self.terms, is_first), label)
        if is_first:
            self._take(seen.census)
        return seen.inner

    def map(
        self, work: Callable[[Block], T], label: str, n_values: int = 4
    ) -> Generator[T, None, None]:
        total = Census.empty(self.terms)
        viewed = partial(_mapped, work, self.steps, self.terms)
        with contextlib.closing(self.data.map(viewed, label, n_values)) as results:
            for result, census in results:
                total.merge(census)
                yield result
        if self._census is None:
            self._take(total)

    def count_pass(self) -> None:
        self.data.count_pass()

    def _take(self, census: Census) -> None:
        self._census = census
        self.terms.probe_rows[:] = census.probe_rows[:, 1:]


def _through(steps: Sequence[Step], terms: Terms, block: Block, census: Census | None) -> Block:
    for step in steps:
        block = step(block)
    block = replace(block, terms=terms)
    if census is not None:
        census.add(block, bool(np.any(terms.roundoff)))
    return block


def _mapped(
    work: Callable[[Block], T], steps: Sequence[Step], terms: Terms, block: Block
) -> tuple[T, Census]:
    return work(_through(steps, terms, block, census := Census.empty(terms))), census


class _Viewed(Stateful, Generic[A]):
    STATE = ("inner", "census")
    takes_sparse = True

    def __init__(self, make: Callable[[], A], steps: Sequence[Step], terms: Terms, counts: bool):
        self.inner, self.census = make(), Census.empty(terms)
        self.steps, self.terms, self.counts = steps, terms, counts
        self.nbytes, self.spills = self.inner.nbytes, getattr(self.inner, "spills", False)

    def update(self, block: Block) -> None:
        census = self.census if self.counts else None
        feed(self.inner, _through(self.steps, self.terms, block, census))

    def merge(self, other: "_Viewed[A]") -> None:
        self.inner.merge(other.inner)
        self.census.merge(other.census)

    def __getstate__(self) -> dict[str, Any]:
        """It comes back from a Dask worker only to be merged, and its steps may be large."""
        return {name: getattr(self, name) for name in self.STATE}
