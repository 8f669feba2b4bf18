"""Runs the jobs of some groups side by side, where replaying them would keep too much.

Each job waits for its passes in a thread of its own, and has a portion of the memory.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from sketchreg.accumulators.groups import GroupPass
from sketchreg.core.passes import Memory
from sketchreg.errors import TooLittleMemory
from sketchreg.kernels.turns import Ask, in_turns
from sketchreg.solvers.groups import Groups, Reserved, warn_of_waves

_MOST_THREADS = 500


@dataclass
class _Portion(Reserved):
    """The first `allowance` bytes that a job sets aside are those that all the jobs share."""

    allowance: int = 0

    def room(self) -> int:
        return self.size + min(self.allowance, 0)

    def set_aside(self, n_bytes: int) -> None:
        self.allowance -= n_bytes

    @contextlib.contextmanager
    def lent(self) -> Iterator[None]:
        allowance = self.allowance
        try:
            yield
        finally:
            self.allowance = allowance

    def reserve(self, what: str, *, held: int = 0, state: int = 0, peak: int = 0) -> None:
        if max(held + state, peak) > self.room():
            raise TooLittleMemory(f"{what} does not fit in a group's share of --memory")
        self.held = held


def fit_in_turns(
    groups: Groups[Any], slots: Sequence[int], roles: Sequence[str], least_bytes: int
) -> None:
    """In waves, which are halved whenever some job's portion proves too small."""
    memory, slots = groups.data.memory, list(slots)
    size = min(max(memory.room() // (2 * least_bytes), 1), _MOST_THREADS)
    while wave := slots[:size]:
        if size < _MOST_THREADS and not groups.results:
            warn_of_waves(groups.data, len(wave), len(slots))
        try:
            with memory.lent(), memory.temporary_folder():
                _run_wave(groups, wave, roles)
        except TooLittleMemory:
            if len(wave) == 1:
                raise
            size = len(wave) // 2
        else:
            del slots[: len(wave)]


def _run_wave(groups: Groups[Any], wave: list[int], roles: Sequence[str]) -> None:
    whole, views = groups.data.memory, [groups.view(slot) for slot in wave]
    room = whole.room()
    portions = [_Portion(whole, room // (2 * len(wave)), 0, groups.shared_bytes) for _ in wave]
    memories: Sequence[Memory] = portions if len(wave) > 1 else [whole]

    def job(i: int, ask: Ask) -> Any:
        views[i].memory, views[i].ask = memories[i], lambda wanted: ask((wave[i], wanted))
        return groups.job(views[i])

    def serve(requests: list[tuple[int, GroupPass]]) -> list[Any]:
        nbytes = sum(wanted.make().nbytes for _, wanted in requests)
        with whole.lent():
            whole.set_aside(sum(each.size - each.room() + each.held for each in portions))
            return groups.one_pass(dict(requests), nbytes, roles)

    found = in_turns([partial(job, i) for i in range(len(wave))], serve)
    groups.results.update(zip(wave, found))
    for view in views:
        view.notices.log_warnings()
