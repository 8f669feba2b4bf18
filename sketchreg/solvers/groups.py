"""Runs a job on each group of rows, with every pass shared among the groups.

The first pass finds the groups and takes each one's QR factor. The job then runs on a view of one
group at a time. When it asks for a pass that has not been run, it is stopped there. One pass serves
all the groups that are waiting, and their jobs start again and replay what they have been given.
"""

import contextlib
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, cast

import numpy as np

from sketchreg.accumulators.group_factors import N_PROBE_ROWS, GroupFactors
from sketchreg.accumulators.groups import ByGroup, GroupPass
from sketchreg.accumulators.qr import CentredQR, StreamingQR
from sketchreg.core.census import Census
from sketchreg.core.labels import Label
from sketchreg.core.names import sorted_labels
from sketchreg.core.notices import Notices
from sketchreg.core.passes import A, Memory, Passes, T
from sketchreg.core.sizes import MIB
from sketchreg.core.view import View
from sketchreg.kernels.key_index import KeyIndex
from sketchreg.solvers.parts import factoring

_MOST_WAITING_BYTES = 1024 * MIB
_SHARES = 4  # Of the memory, among groups that hold rows. A sample takes a part of its share.
_WAVE_COPIES = 8  # Of a group's sums: in the threads, and kept for its replays.


class _Waiting(Exception):
    """A group's job needs the `GroupPass` that is the argument."""


@dataclass
class Reserved:
    """Implements `Memory` where every need is already met: groups are solved one at a time."""

    whole: Memory
    size: int  # Of a group's share.
    held: int = 0

    def threads(self) -> int:
        return 1

    def room(self) -> int:
        return self.size

    def temporary_folder(self) -> contextlib.AbstractContextManager[str | None]:
        return self.whole.temporary_folder()

    def lent(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def reserve(self, what: str, *, held: int = 0, state: int = 0, peak: int = 0) -> None: ...

    def set_aside(self, n_bytes: int) -> None: ...

    def widen_rows(self, n_bytes: int) -> None: ...

    def keep_sparse(self) -> None: ...

    def lengthen_blocks(self) -> None: ...


class GroupView(View):
    """One group's rows. Its QR factor is known. Other passes come from `results`, or by `ask`."""

    def __init__(self, data: Passes, label: Label = (), name: str = "") -> None:
        super().__init__(data, terms=data.terms)
        self.label, self.name = label, name  # As in ("3", "Ely"), and "store=3,town=Ely".
        self.qr: CentredQR | None = None
        self.results: list[bytes] = []
        # Not `_replay` itself: in a cycle, `results` would outlive the job.
        self.ask: Callable[[GroupPass], Any] | None = None
        self.n_before, self.n_asked = data.passes, 0

    def take_factor(self, factors: GroupFactors, slot: int, n_before: int, room: int) -> None:
        qr, found = CentredQR(self.terms.is_shifted), factors.triangles
        qr.start_from(found.R[slot], found.means[slot], float(found.weights[slot]))
        probes = factors.probe_rows[slot]
        probe_rows = list(probes[probes[:, 0] < 0, 1:]) if self.terms.probe_rows else []
        own: dict[str, Any] = {"shift": qr.shift.copy(), "typical": self.terms.typical.copy()}
        self.terms = replace(self.terms, probe_rows=probe_rows, n_sparse=0, coded=(), **own)
        self._census = Census.of_factor(
            qr.value(), self.terms, qr.weight, int(factors.n_rows[slot])
        )
        self._census.sums = qr.weight * qr.mean[self.terms.intercept :]
        self._census.least_targets = self.data.census.least_targets
        means = self._census.target_origins = qr.mean[self.terms.d :]
        if not self.terms.intercept:  # Then the factor has given the squares about zero.
            squares = self._census.target_squares
            np.maximum(squares - qr.weight * means**2, 0.0, out=squares)
        self.qr, self.n_before, self.memory = qr, n_before, Reserved(self.memory, room)
        self.n_stored, self.row_values = self._census.n_rows, self.terms.width

    @property
    def passes(self) -> int:
        return self.n_before + self.n_asked

    def keep_rows(self, needed: int) -> None: ...

    def fold(self, make: Callable[[], A], label: str) -> A:
        if self.qr and _is_plain_qr(make):
            return cast(A, self.qr)
        self.n_asked += 1
        return (self.ask or self._replay)(GroupPass(make, self.terms, label))

    def _replay(self, wanted: GroupPass) -> Any:
        """A solver may change what it is given, so results are kept as bytes."""
        if self.n_asked > len(self.results):
            raise _Waiting(wanted)
        return pickle.loads(self.results[self.n_asked - 1])

    def rewind(self) -> None:
        assert self.qr
        self.terms.recentre(self.qr.shift)
        self.n_asked, self.cross_products = 0, None
        self.notices = Notices(notes=False, prefix=f"{self.name}: ", is_logged=False)
        self.notices.expected = self.data.notices.expected


def _is_plain_qr(make: Any) -> bool:
    kind = getattr(make, "func", None)
    return kind is CentredQR or (kind is StreamingQR and make.args[1:] in ((), (0.5,)))


def warn_of_waves(data: Passes, n_served: int, n_groups: int) -> None:
    if n_served < n_groups:
        data.notices.note(
            f"Only {n_served:,} of the {n_groups:,} groups fit in --memory at once, so they take "
            "turns. More memory would save passes."
        )


def waiting_bytes(room: int) -> int:
    """For the rows that each thread holds until their groups have enough."""
    return min(max(room // 8, MIB // 4), _MOST_WAITING_BYTES)


class Groups(Generic[T]):
    """Making one runs the first pass."""

    def __init__(
        self,
        data: Passes,
        columns: Sequence[str],
        job: Callable[[GroupView], T],
        result_bytes: int,
        holds_rows: bool = False,
    ) -> None:
        """`holds_rows` says that a job draws a sample, and takes as many passes as it needs."""
        self.data, self.columns, self.job, self.result_bytes = data, columns, job, result_bytes
        room = data.memory.room()
        with contextlib.suppress(_Waiting):
            job(GroupView(data))  # Up to its first pass, so that it reserves its memory.
        self.shared_bytes = room - data.memory.room()
        self.factors, self.n_before = self._first_pass(), data.passes
        self.labels: list[Label] = self.factors.groups.labels  # By slot, as all else here is.
        self._room = data.memory.room() // (_SHARES if holds_rows else 1)
        self.results: dict[int, T] = {}
        self.waiting: dict[int, GroupPass] = {}
        self._views: dict[int, GroupView] = {}

    def _first_pass(self) -> GroupFactors:
        data, terms, square = self.data, self.data.terms, factoring.square_bytes(self.data)
        working, n_probed = factoring.PEAK_COPIES * square, terms.d * terms.has_narrow_floats
        probes = N_PROBE_ROWS * (8 * terms.width + 128) * bool(n_probed)
        # In each of three accumulators, with its share of the rows that wait.
        each = 3 * (1500 + 4 * square + probes) + self.result_bytes
        if counted := data.key_counts.get("by"):
            needed = counted.levels * (each + GroupFactors.LABEL_COPIES * counted.label_bytes)
            data.memory.reserve("The groups", held=working, state=needed)
        room, name = data.memory.room() - working, ",".join(self.columns)
        sizes = room, each, waiting_bytes(room)
        factors = data.fold(
            partial(GroupFactors, name, terms.is_shifted, n_probed, *sizes), "QR by group"
        )
        factors.finish()
        data.memory.set_aside(
            len(factors.groups) * (4500 + 6 * square + probes + self.result_bytes)
        )
        return factors

    def name(self, slot: int) -> str:
        return ",".join(map("{}={}".format, self.columns, self.labels[slot]))

    def in_order(self) -> np.ndarray:
        """The slots: by the first column's label, then by the second's, and so on."""
        ranks = []
        for values in zip(*self.labels):
            rank = {value: i for i, value in enumerate(sorted_labels(set(values)))}
            ranks.append([rank[value] for value in values])
        return np.lexsort(ranks[::-1])

    def index(self, slots: Sequence[int] | np.ndarray) -> KeyIndex:
        return KeyIndex(self.factors.groups.index.keys(np.asarray(slots, int)))

    def view(self, slot: int) -> GroupView:
        view = GroupView(self.data, self.labels[slot], self.name(slot))
        view.take_factor(self.factors, slot, self.n_before, self._room)
        view.rewind()
        return view

    def run(self, slots: Iterable[int], result: Callable[[int], Any] | None = None) -> None:
        """Each job ends in `results` or `waiting`. `result` gives that of one more pass."""
        for slot in slots:
            view = self._views.pop(slot, None) or self.view(slot)
            view.results += [pickle.dumps(result(slot))] if result else []
            view.rewind()
            self.waiting.pop(slot, None)
            try:
                self.results[slot] = self.job(view)
            except _Waiting as stopped:
                self.waiting[slot], self._views[slot] = stopped.args[0], view
            else:
                view.notices.log_warnings()

    def serve(self, left: str) -> None:
        """Run passes until no job waits for any but that with the title `left`."""
        while wanted := {slot: each for slot, each in self.waiting.items() if each.title != left}:
            kinds = {each.title: each.make for each in wanted.values()}
            nbytes = len(wanted) * self.result_bytes + max(make().nbytes for make in kinds.values())
            sizes = nbytes, waiting_bytes(self.data.memory.room() - 3 * nbytes)
            make = partial(ByGroup, self.index([*wanted]), [*wanted.values()], *sizes)
            found = self.data.fold(make, " and ".join(kinds))
            found.settle()
            self.run(wanted, dict(zip(wanted, found.parts)).pop)

    def serve_in_waves(self, roles: Sequence[str]) -> None:
        """Run passes until every job has ended. They serve as many groups at once as fit in the
        memory, and give them the keys of `roles`."""
        data, sizes, begun = self.data, dict[int, int](), set[int]()
        while self.waiting:
            room, wanted, nbytes = data.memory.room(), dict[int, GroupPass](), 0
            for slot in sorted(self.waiting, key=lambda slot: slot not in begun):
                if slot in begun or slot not in sizes:
                    kept = sum(map(len, self._views[slot].results))
                    sizes[slot] = self.waiting[slot].make().nbytes + self.result_bytes + kept // 4
                if wanted and _WAVE_COPIES * (nbytes + sizes[slot]) > room:
                    break
                wanted[slot], nbytes = self.waiting[slot], nbytes + sizes[slot]
            if not begun:
                warn_of_waves(data, len(wanted), len(self.waiting))
            begun.update(wanted)
            with data.memory.temporary_folder():
                self.run(wanted, dict(zip(wanted, self.one_pass(wanted, nbytes, roles))).pop)

    def one_pass(
        self, wanted: Mapping[int, GroupPass], nbytes: int, roles: Sequence[str]
    ) -> list[Any]:
        """What each of these groups wants. Their accumulators take `nbytes` together."""
        limits = nbytes, waiting_bytes(self.data.memory.room() - 4 * nbytes), roles
        make = partial(ByGroup, self.index([*wanted]), [*wanted.values()], *limits)
        found = self.data.fold(make, " and ".join({each.title: 0 for each in wanted.values()}))
        found.settle()
        return found.parts
