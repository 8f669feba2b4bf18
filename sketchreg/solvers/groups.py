"""Runs a job on each group of rows, with every pass shared among the groups.

The first pass finds the groups and takes each one's QR factor. The job then runs on a view of one
group at a time. When it asks for a pass that has not been run, it is stopped there. One pass serves
all the groups that are waiting, and their jobs start again and replay what they have been given.
"""

import contextlib
import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.groups import ByGroup, ClustersByGroup, GroupFactors, GroupPass, GroupQR
from sketchreg.core.block import Label
from sketchreg.core.census import Census
from sketchreg.core.messages import count, listing
from sketchreg.core.names import sorted_labels
from sketchreg.core.notices import Notices
from sketchreg.core.passes import A, Memory, Passes, T
from sketchreg.core.view import View
from sketchreg.errors import DataError
from sketchreg.solvers.parts import factoring


class _Waiting(Exception):
    """A group's job needs the `GroupPass` that is the argument."""


@dataclass(frozen=True)
class _Reserved:
    """Implements `Memory` where every need is already met: groups are solved one at a time."""

    whole: Memory

    def room(self) -> int:
        return self.whole.room()

    def temporary_folder(self) -> contextlib.AbstractContextManager[str | None]:
        return self.whole.temporary_folder()

    def reserve(self, what: str, **needs: int) -> None: ...
    def set_aside(self, n_bytes: int) -> None: ...
    def widen_rows(self, n_bytes: int) -> None: ...


class GroupView(View):
    """One group's rows. Its passes are answered from `results`, the first being its QR factor."""

    def __init__(self, data: Passes, label: Label = (), name: str = "") -> None:
        super().__init__(data, terms=data.terms)
        self.label, self.name = label, name  # As in ("3", "Ely"), and "store=3,town=Ely".
        self.results: list[Any] = []
        self.n_before, self.n_replayed = data.passes, 0

    def take_factor(self, qr: GroupQR) -> None:
        probe_rows = list(qr.probe_rows[:, 1:]) if self.terms.probe_rows else []
        self.terms = replace(self.terms, shift=qr.shift.copy(), probe_rows=probe_rows)
        self._census = Census.of_factor(qr.value(), self.terms, qr.weight, qr.n_rows)
        self._census.sums = qr.weight * qr.mean[self.terms.intercept :]
        self._census.least_targets = self.data.census.least_targets
        self.results, self.n_before, self.memory = [qr], self.n_before - 1, _Reserved(self.memory)

    @property
    def passes(self) -> int:
        return self.n_before + self.n_replayed

    def fold(self, make: Callable[[], A], label: str) -> A:
        if self.n_replayed == len(self.results):
            raise _Waiting(GroupPass(make, self.terms, label))
        result, self.n_replayed = self.results[self.n_replayed], self.n_replayed + 1
        return result if self.n_replayed == 1 else copy.deepcopy(result)  # Only QR is left intact.

    def rewind(self) -> None:
        self.n_replayed = 0
        self.notices = Notices(notes=False, prefix=f"{self.name}: ", is_logged=False)


def for_each_group(
    data: Passes,
    columns: Sequence[str],
    job: Callable[[GroupView], T],
    result_bytes: int,
    skips_small: bool,
) -> list[T]:
    """The results in the order of the groups' labels. The job's first pass must be QR.

    With `skips_small`, a group with fewer rows than terms that are not zero in it is left out.
    """
    with contextlib.suppress(_Waiting):
        job(GroupView(data))  # Up to its first pass, so that it reserves its memory.
    name, square = ",".join(columns), factoring.square_bytes(data)
    working = factoring.PEAK_COPIES * square
    n_probe_rows = GroupQR.N_PROBE_ROWS if data.terms.has_narrow_floats else 0
    probes = n_probe_rows * (8 * data.terms.width + 128)
    each = 3 * (1500 + 4 * square + probes) + result_bytes  # In each of three accumulators.
    if counted := data.key_counts.get("by"):
        needed = counted.levels * (each + GroupFactors.LABEL_COPIES * counted.label_bytes)
        data.memory.reserve("The groups", held=working, state=needed)
    make = partial(GroupFactors, name, data.terms.is_shifted, data.memory.room() - working, each)
    factors = data.fold(make, "QR by group").parts
    data.memory.set_aside(len(factors) * (4500 + 3 * square + probes + result_bytes))

    labels, small = _in_order(factors), []
    results: dict[Label, T] = {}
    waiting: dict[GroupView, GroupPass] = {}

    def attempt(view: GroupView) -> None:
        view.rewind()
        try:
            results[view.label] = job(view)
        except _Waiting as stopped:
            waiting[view] = stopped.args[0]
        else:
            view.notices.log_warnings()

    for label in labels:
        qr = factors.pop(label)
        n_terms = np.count_nonzero((qr.value().any(axis=0) | (qr.shift != 0))[: data.terms.d])
        if not qr.n_rows or (skips_small and qr.n_rows < n_terms):
            small.append(", ".join(label))
            continue
        view = GroupView(data, label, ",".join(f"{c}={value}" for c, value in zip(columns, label)))
        view.take_factor(qr)
        attempt(view)
    while waiting:
        for view in _shared_pass(data, waiting, result_bytes):
            del waiting[view]
            attempt(view)
    if not results:
        terms = count(data.terms.d, "term")
        raise DataError(f"Every group of {name!r} has fewer rows than the {terms}.")
    if small:
        text = f"no fit for {count(len(small), 'group')} with too few rows: {listing(small)}."
        data.notices.warn("small-group", text)
    return [results[label] for label in labels if label in results]


def _in_order(labels: Mapping[Label, object]) -> list[Label]:
    """By the first column, then by the second, and so on."""
    ranks = [{v: i for i, v in enumerate(sorted_labels(set(each)))} for each in zip(*labels)]
    return sorted(labels, key=lambda label: [rank[v] for rank, v in zip(ranks, label)])


def _shared_pass(
    data: Passes, waiting: Mapping[GroupView, GroupPass], group_bytes: int
) -> list[GroupView]:
    """Gives the views that it served. Sums by cluster wait until no group needs anything else."""
    kinds = {title: make() for title, make in {p.title: p.make for p in waiting.values()}.items()}
    plain = [title for title, example in kinds.items() if not getattr(example, "spills", False)]
    titles, accumulator = (plain, ByGroup) if plain else ([*kinds], ClustersByGroup)
    views = [view for view, wanted in waiting.items() if wanted.title in titles]
    nbytes = len(views) * group_bytes + max(kinds[title].nbytes for title in titles)
    make = partial(accumulator, {view.label: waiting[view] for view in views}, nbytes)
    with data.memory.temporary_folder():
        parts = data.fold(make, " and ".join(titles)).value()
    for view in views:
        view.results.append(parts.pop(view.label))
    return views
