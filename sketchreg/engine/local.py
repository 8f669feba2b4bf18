"""Passes over the data on this machine's threads."""

import contextlib
import dataclasses
import hashlib
import itertools
import math
import queue
import threading
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass

from sketchreg.block import Block, Scratch
from sketchreg.design.blocks import Design, Origin
from sketchreg.engine import limits
from sketchreg.engine.memory import MemoryPlan, Resources, tasks_ahead
from sketchreg.engine.progress import Progress
from sketchreg.engine.threads import Cancelled, blas_threads, in_order
from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.passes import A, Census, T
from sketchreg.sources.base import PARTITION_BYTES, Batch, Reader, Reading, Scan, Shard
from sketchreg.text import MIB

_SHIFT_ROWS = 255
_DISK_SPEED = 2e9  # For data too large for the page cache.
_QUEUED_BYTES = 8 * MIB  # Per-row results that a worker may run ahead by.


@dataclass(frozen=True)
class Partition:
    shard: Shard
    scan: Scan
    origin: Origin
    start: int
    stop: int


class Worker:
    """Buffers and an open reader, which one thread at a time takes from task to task."""

    def __init__(self) -> None:
        self.scratch = Scratch()
        self.scan: Scan | None = None
        self.reader: Reader | None = None

    def batches(self, part: Partition, reading: Reading, most: int = 0) -> Iterator[Batch]:
        if self.reader is None or part.scan is not self.scan:
            self.close()
            self.scan, self.reader = part.scan, part.scan.open()
        stop = min(part.stop, part.start + most) if most else part.stop
        return self.reader.batches(part.start, stop, reading)

    def close(self) -> None:
        reader, self.reader = self.reader, None
        if reader is not None:
            reader.close()


@dataclass
class _Pass:
    reading: Reading
    progress: Progress
    stop: threading.Event


class LocalPasses:
    """Implements `Passes`."""

    def __init__(
        self,
        shards: Sequence[Shard],
        design: Design,
        resources: Resources,
        notices: Notices,
        uses_arrow: bool,
    ) -> None:
        self.shards, self.design, self.resources = shards, design, resources
        self.terms, self.notices = design.terms, notices
        self.label = shards[0].label + f" and {len(shards) - 1:,} more" * (len(shards) > 1)
        request = design.selection.request
        self.row_bytes = request.row_bytes
        self.partitions: list[Partition] = []
        self.passes = self.n_stored = 0
        scans = []
        for shard, stream in zip(shards, _streams(shards)):
            if shard.n_rows != 0:
                scan = shard.scan(request)
                origin = Origin(shard.label, stream, self.n_stored)
                self.partitions += [
                    Partition(shard, scan, origin, *rows) for rows in scan.partitions
                ]
                self.n_stored += scan.n_rows
                scans.append(scan)
        if not self.n_stored:
            raise DataError(f"{self.label} has no rows.")
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        self.kept_bytes = self._measure_kept() if design.selection.keep else 0
        self.plan = MemoryPlan(resources, scans, self.row_bytes + self.kept_bytes, uses_arrow)
        is_cached = self.n_stored * self.row_bytes < limits.machine_memory() / 2
        fastest = math.inf if is_cached else _DISK_SPEED
        self.read_seconds = sum(s.n_rows * self.row_bytes / min(s.speed, fastest) for s in scans)
        self._census: Census | None = None

    def _measure_kept(self) -> int:
        """Bytes a row in the columns that are copied through. Text has no size in the metadata."""
        reading = Reading(64)
        request = dataclasses.replace(self.design.selection.request, groups=())
        sizes = [0.0]
        for part in self._spread_partitions() if request.raw else ():
            with contextlib.closing(part.shard.scan(request).open()) as reader:
                batch = next(reader.batches(part.start, min(part.start + 64, part.stop), reading))
                sizes.append(sum(array.nbytes for array in batch.raw) / (batch.stop - batch.start))
        labels = max(len(shard.label) for shard in self.shards)
        copies_label = len(request.raw) < len(self.design.selection.keep)
        return math.ceil(1.5 * max(sizes)) + copies_label * (labels + 8)

    def _spread_partitions(self) -> list[Partition]:
        return self.partitions[:: -(-len(self.partitions) // 8)]

    @property
    def census(self) -> Census:
        assert self._census is not None
        return self._census

    def room(self) -> int:
        return self.plan.room()

    def reserve(self, what: str, *, held: int, state: int, peak: int) -> None:
        self.plan.reserve(what, held, state, peak)

    def set_aside(self, n_bytes: int) -> None:
        """Keep memory for the results out of the solver's plan."""
        self.plan.fixed += n_bytes

    def fold(self, make: Callable[[], A], label: str) -> A:
        state = make().nbytes  # Cheap, since an empty accumulator's pages are untouched.
        workers, reading = self.plan.lay_out(state, len(self.partitions))
        census = self.design.new_census()
        with self._pass(label, reading, census) as current:

            def run(parts: Sequence[Partition]) -> Iterator[tuple[A, Census]]:
                accumulator, counts = make(), self.design.new_census()
                for block in self._blocks(parts, current, counts):
                    if len(block):
                        accumulator.update(block)
                yield accumulator, counts

            total = None
            ahead = tasks_ahead(workers, state)
            results = self._run(run, self._tasks(workers, state), current, workers, ahead, 1)
            with contextlib.closing(results):
                for accumulator, counts in results:
                    census.merge(counts)
                    if total is None:
                        total = accumulator
                    else:
                        total.merge(accumulator)
                    del accumulator
        assert total is not None
        return total

    def map(self, work: Callable[[Block], T], label: str) -> Generator[T, None, None]:
        workers, reading = self.plan.lay_out(0, len(self.partitions), _QUEUED_BYTES)
        row_bytes = 16 + self.kept_bytes
        depth = max(1, _QUEUED_BYTES // (row_bytes * reading.block_rows))
        census = self.design.new_census()
        with self._pass(label, reading, census) as current:

            def run(parts: Sequence[Partition]) -> Iterator[T | Census]:
                counts = self.design.new_census()
                for block in self._blocks(parts, current, counts):
                    yield work(block)
                yield counts

            results = self._run(run, self._tasks(workers, 0), current, workers, workers, depth)
            with contextlib.closing(results):
                for result in results:
                    if isinstance(result, Census):
                        census.merge(result)
                    else:
                        yield result

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().close()

    def _tasks(self, workers: int, state: int) -> list[Sequence[Partition]]:
        """Runs of partitions, each long enough to be worth an accumulator of its own."""
        parts = self.partitions
        if workers == 1:
            return [parts]
        task_bytes = max(32 * state, PARTITION_BYTES // 4)
        n_tasks = self.n_stored * self.row_bytes // task_bytes
        n_tasks = min(len(parts), max(1, n_tasks // workers) * workers)
        cuts = [i * len(parts) // n_tasks for i in range(n_tasks + 1)]
        return [parts[low:high] for low, high in itertools.pairwise(cuts)]

    def _run(
        self,
        run: Callable[[Sequence[Partition]], Iterator[T]],
        tasks: list[Sequence[Partition]],
        current: _Pass,
        workers: int,
        ahead: int,
        depth: int,
    ) -> Generator[T, None, None]:
        if workers == 1:
            yield from run(tasks[0])
            return
        with blas_threads(current.reading.threads):
            yield from in_order(
                run, tasks, workers=workers, ahead=ahead, depth=depth, stop=current.stop
            )

    @contextlib.contextmanager
    def _worker(self) -> Iterator[Worker]:
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            worker = Worker()
        try:
            yield worker
        finally:
            self._idle.put(worker)

    def _blocks(self, parts: Sequence[Partition], run: _Pass, counts: Census) -> Iterator[Block]:
        is_clean = self._census is not None and not self._census.n_dropped
        with self._worker() as worker:
            for part in parts:
                for batch in worker.batches(part, run.reading):
                    if run.stop.is_set():
                        raise Cancelled
                    census = None if is_clean else counts
                    yield self.design.block(batch, part.origin, worker.scratch, census)
                    run.progress.advance(batch.stop - batch.start)

    @contextlib.contextmanager
    def _pass(self, label: str, reading: Reading, census: Census) -> Iterator[_Pass]:
        self.passes += 1
        progress = Progress(self.resources.progress, f"Pass {self.passes}, {label}", self.n_stored)
        try:
            if self.passes == 1 and self.terms.intercept:
                self._choose_shift(reading)
            yield _Pass(reading, progress, threading.Event())
        except DataError:
            self._check_unchanged()  # A file that was rewritten under us also reads as damaged.
            raise
        finally:
            progress.close()
            self.close()
        self._check_unchanged()
        if self._census is None:
            self.design.review(census, self.label, self.notices)
            self._census = census

    def _choose_shift(self, reading: Reading) -> None:
        parts = self._spread_partitions()
        with self._worker() as worker:
            self.design.choose_shift(worker.batches(part, reading, _SHIFT_ROWS) for part in parts)

    def _check_unchanged(self) -> None:
        for shard in self.shards:
            shard.check_unchanged()


def _streams(shards: Sequence[Shard]) -> Iterator[int]:
    """A number for each shard, from its content. Shards that look alike still get their own."""
    seen: Counter[bytes] = Counter()
    for shard in shards:
        fingerprint = shard.fingerprint()
        seen[fingerprint] += 1
        digest = hashlib.blake2b(b"%b%d" % (fingerprint, seen[fingerprint]), digest_size=8)
        yield int.from_bytes(digest.digest(), "little")
