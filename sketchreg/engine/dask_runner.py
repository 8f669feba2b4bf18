"""Runs passes on a Dask cluster. Workers read the files; accumulators and results travel."""

import collections
import contextlib
import dataclasses
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from operator import getitem
from typing import Any

from sketchreg.core.census import Census
from sketchreg.core.notices import Notices
from sketchreg.core.passes import T
from sketchreg.core.sizes import MIB, format_size
from sketchreg.engine import tasks
from sketchreg.engine.connection import Connection
from sketchreg.engine.job import Advance, Job, Maker, Parts, Tally, Work
from sketchreg.engine.memory import QUEUED_BYTES, MemoryPlan
from sketchreg.engine.partitions import Worker, cut_tasks
from sketchreg.errors import OptionError
from sketchreg.sources.base import PARTITION_BYTES, Reading, Scan, Shard

_FAN_IN = 4  # Accumulators that one task merges.
_LARGE_BYTES = 4 * MIB  # Larger accumulators are merged in pairs, and fewer wait their turn.
_COPIES = 6  # Of one, at most: two pickled, the same loaded, their sum, and one more that waits.
_ROUND = 4  # Tasks a thread whose accumulators come back as one, and may be checkpointed.


class DaskRunner:
    """Implements `Runner`."""

    takes_streams = False

    def __init__(self, plan: MemoryPlan, shards: Sequence[Shard], notices: Notices) -> None:
        for shard in shards:
            if not shard.is_lasting:
                raise OptionError(
                    f"A cluster's workers cannot open {shard.label}. Save it as a file that they "
                    "can read in place, or leave out --scheduler."
                )
        self.plan, self.notices = plan, notices
        self._told = 0  # The most memory that a warning has named.
        self.shards = [shard for shard in shards if shard.n_rows != 0]
        self.connection = Connection(plan.resources, notices)
        plan.fixed += self.connection.BYTES

    def lay_out(
        self, n_parts: int, is_once: bool, state: int, queued: int = 0, out_bytes: int = 0
    ) -> Reading:
        reading = self.plan.lay_out(state, 1, queued, out_bytes)[1]
        return dataclasses.replace(reading, threads=1)

    def make_repeatable(self, scans: Sequence[Scan], advance: Advance) -> list[Scan]:
        """The workers share no temporary file, so they count the rows and parse them again."""
        with self.connection.talking():
            counts = {
                i: self.connection.submit(tasks.count, tasks.pack(scan, [self.shards[i]]))
                for i, scan in enumerate(scans)
                if scan.is_once
            }
            repeatable = list(scans)
            for i, future in counts.items():
                n_rows, warnings = self.connection.result(future)
                repeatable[i] = scans[i].counted(n_rows)
                self.notices.repeat(warnings)
                advance(n_rows)
        return repeatable

    def worker(self) -> contextlib.AbstractContextManager[Worker]:
        return contextlib.closing(Worker())

    def fold(
        self, job: Job, make: Maker, state: int, parts: Parts, total: Tally, advance: Advance
    ) -> None:
        with self.connection.talking():
            threads, shared = self.connection.threads(), self.connection.share((job, make))
            least_rows = max(32 * state, 8 * PARTITION_BYTES) // self.plan.row_bytes
            size, fan_in = (threads, 2) if state > _LARGE_BYTES else (_ROUND * threads, _FAN_IN)
            if getattr(make(), "spills", False):  # It grows with the rows, so only we may hold it.
                least_rows, size = 1, 1
            every_task = cut_tasks(parts, threads, least_rows)
            cut = list(filter(None, map(total.position.rest_of, every_task)))

            def merged(some: Sequence[Parts]) -> Any:
                level = [self._submit(tasks.fold, shared, task, advance) for task in some]
                while len(level) > 1:
                    groups = (level[i : i + fan_in] for i in range(0, len(level), fan_in))
                    level = [self.connection.submit(tasks.merge, *group) for group in groups]
                return level[0]

            rounds = (merged(cut[i : i + size]) for i in range(0, len(cut), size))
            for future in _begun_ahead(rounds, max(2, 2 * threads // size)):
                total.merge(self._fetch(future))

    def _fetch(self, future: Any) -> Any:
        sent, plan = self.connection.result(future), self.plan
        needed = plan.resources.memory - plan.room() + plan.held + _COPIES * len(sent)
        if needed > max(plan.resources.memory, 1.1 * self._told) and len(sent) > _LARGE_BYTES:
            self._told = needed
            self.notices.warn(
                "cluster-memory",
                "Accumulators are copied as they travel, so this command and each worker thread "
                f"may use {format_size(needed)}, which is more than --memory.",
            )
        return pickle.loads(sent)

    def map(
        self, job: Job, work: Work[T], out_bytes: int, parts: Parts, advance: Advance
    ) -> Generator[T | Census, None, None]:
        submit = self.connection.submit

        def begin(task: Parts) -> tuple[Any, Any]:
            pieces = self._submit(tasks.map_, shared, task, advance)
            return pieces, submit(tasks.first_of, pieces)

        with self.connection.talking():
            threads, shared = self.connection.threads(), self.connection.share((job, work))
            least_rows = min(8 * PARTITION_BYTES // self.plan.row_bytes, QUEUED_BYTES // out_bytes)
            cut = cut_tasks(parts, threads, least_rows)
            for pieces, first in _begun_ahead(map(begin, cut), 3 * threads):
                n_pieces, piece = self.connection.result(first)
                yield from map(pickle.loads, piece)
                for i in range(1, n_pieces):
                    piece = self.connection.result(submit(getitem, pieces, i))
                    yield from map(pickle.loads, piece)

    def _submit(
        self, function: Callable[..., Any], shared: Any, task: Parts, advance: Advance
    ) -> Any:
        shards = [self.shards[i] for i in dict.fromkeys(part.shard for part in task)]
        future = self.connection.submit(function, shared, tasks.pack(task, shards))
        n_rows = sum(part.stop - max(part.start, part.resume) for part in task)
        future.add_done_callback(partial(_report, advance, n_rows))
        return future

    def end_pass(self) -> None:
        """Nothing stays open between a worker's tasks."""

    def close(self) -> None:
        self.connection.close()


def _report(advance: Advance, n_rows: int, future: Any) -> None:
    if future.status == "finished":
        advance(n_rows)


def _begun_ahead(begun: Iterable[T], ahead: int) -> Iterator[T]:
    """The same items, drawn from `begun` a few before they are given."""
    waiting: collections.deque[T] = collections.deque()
    for item in begun:
        waiting.append(item)
        if len(waiting) == ahead:
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()
