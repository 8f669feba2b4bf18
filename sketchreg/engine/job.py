"""The work of one pass on some partitions. It is the same on a thread and on a cluster's worker."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sketchreg.core.block import Block
from sketchreg.core.census import Census
from sketchreg.core.passes import T, feed
from sketchreg.design.blocks import Design
from sketchreg.design.screening import Origin
from sketchreg.engine.kept_rows import KeptRows
from sketchreg.engine.partitions import Partition, Worker
from sketchreg.sources.base import Batch, Reading

Parts = Sequence[Partition]
Maker = Callable[[], Any]  # Of an empty accumulator.
Work = Callable[[Block], T]
Advance = Callable[[int], None]  # Told of each batch's rows. It may raise, to end the work.


class Position(NamedTuple):
    """How far a pass has come: up to `row` of a shard, after `n_read` rows in all."""

    shard: int = 0
    row: int = 0
    n_read: int = 0

    def rest_of(self, parts: Parts) -> list[Partition]:
        return [
            dataclasses.replace(part, resume=self.row) if part.shard == self.shard else part
            for part in parts
            if (part.shard, part.stop) > (self.shard, self.row)
        ]


@dataclass
class Tally:
    """An accumulator with the census of its rows. They agree except within `changing`."""

    census: Census
    accumulator: Any = None
    position: Position = Position()  # noqa: RUF009
    changing: Callable[[], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext

    def merge(self, later: "Tally") -> None:
        with self.changing():
            self.census.merge(later.census)
            if self.accumulator is None:
                self.accumulator = later.accumulator
            else:
                self.accumulator.merge(later.accumulator)
            self.position, later.accumulator = later.position, None


@dataclass(frozen=True)
class Job:
    design: Design
    reading: Reading
    is_clean: bool  # Whether an earlier pass found every row complete.
    is_once: bool
    kept: KeptRows | None = None

    def new_tally(self, make: Callable[[], Any]) -> Tally:
        return Tally(Census.empty(self.design.terms), make())

    def fold(self, tally: Tally, parts: Parts, worker: Worker, advance: Advance) -> Tally:
        accumulator, census = tally.accumulator, None if self.is_clean else tally.census
        for batch, origin, position in self._batches(parts, worker, tally.position.n_read):
            with tally.changing():
                if batch is not None:
                    # Each block lives until the next is made. Freed sooner, its pages go back to
                    # the system, and fetching them again costs a formula a third of its speed.
                    block = self.design.block(batch, origin, worker.scratch, census)
                    feed(accumulator, block)
                    advance(batch.stop - batch.start)
                tally.position = position
        with tally.changing():
            getattr(accumulator, "settle", lambda: None)()
        return tally

    def map(
        self, work: Work[T], parts: Parts, worker: Worker, advance: Advance
    ) -> Iterator[T | Census]:
        """Each block's result, and last their census."""
        census = Census.empty(self.design.terms)
        for batch, origin, _ in self._batches(parts, worker, 0):
            if batch is not None:
                counts = None if self.is_clean else census
                yield work(self.design.block(batch, origin, worker.scratch, counts))
                advance(batch.stop - batch.start)
        yield census

    def _read(self, part: Partition, worker: Worker) -> Iterable[Batch]:
        if self.kept is None:
            return worker.batches(part, self.reading)
        place = part.shard, part.start
        return self.kept.get(place) or self.kept.keeping(place, worker.batches(part, self.reading))

    def _batches(
        self, parts: Parts, worker: Worker, n_read: int
    ) -> Iterator[tuple[Batch | None, Origin, Position]]:
        """Each with the position after it. None marks the end of a partition."""
        for part in parts:
            origin = part.origin
            if self.is_once:  # The rows of earlier streams are known only now.
                origin = dataclasses.replace(origin, offset=n_read - max(part.start, part.resume))
            for batch in self._read(part, worker):
                if batch.stop > part.resume:
                    rest = batch.starting_at(part.resume)
                    n_read += rest.stop - rest.start
                    yield rest, origin, Position(part.shard, batch.stop, n_read)
            yield None, origin, Position(part.shard, part.stop, n_read)
