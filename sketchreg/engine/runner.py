"""What the engine asks of the place where its passes run: threads, or a cluster."""

from collections.abc import Generator, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from sketchreg.core.census import Census
from sketchreg.core.passes import T
from sketchreg.engine.job import Advance, Job, Maker, Parts, Tally, Work
from sketchreg.engine.partitions import Worker
from sketchreg.sources.base import Reading, Scan


class Runner(Protocol):
    takes_streams: bool  # Whether a pass can run on data whose rows are not yet counted.

    def lay_out(
        self, n_parts: int, is_once: bool, state: int, queued: int = 0, out_bytes: int = 0
    ) -> Reading:
        """Plan the next pass. The sizes are those of `MemoryPlan.lay_out`."""

    def make_repeatable(self, scans: Sequence[Scan], advance: Advance) -> list[Scan]:
        """Read each stream through, and give scans that know their rows and can be repeated."""

    def worker(self) -> AbstractContextManager[Worker]:
        """One in this process, for a look at the first rows."""

    def fold(
        self, job: Job, make: Maker, state: int, parts: Parts, total: Tally, advance: Advance
    ) -> None:
        """Bring `total` from its position to the end of `parts`, in order."""

    def map(
        self, job: Job, work: Work[T], out_bytes: int, parts: Parts, advance: Advance
    ) -> Generator[T | Census, None, None]:
        """What `Job.map` gives, in order. A row's results take `out_bytes`."""

    def end_pass(self) -> None: ...

    def close(self) -> None: ...
