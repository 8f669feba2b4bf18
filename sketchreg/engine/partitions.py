"""The pieces that a pass is shared out in, and the workers that read them."""

import contextlib
import dataclasses
import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sketchreg.core.block import Scratch
from sketchreg.design.screening import Origin
from sketchreg.sources.base import Batch, Projection, Reader, Reading, Scan, Shard


@dataclass(frozen=True)
class Partition:
    shard: int  # Its place among the shards that have rows.
    scan: Scan
    origin: Origin
    start: int
    stop: int
    resume: int = 0  # Rows before this one are already in a checkpoint.


def make_partitions(scans: Sequence[tuple[Shard, Scan]]) -> list[Partition]:
    """Each shard's random stream comes from its content. Shards that look alike get their own."""
    seen: Counter[bytes] = Counter()
    partitions, offset = [], 0
    for number, (shard, scan) in enumerate(scans):
        fingerprint = shard.given_id.encode(errors="replace") or shard.fingerprint()
        seen[fingerprint] += 1
        digest = hashlib.blake2b(b"%b%d" % (fingerprint, seen[fingerprint]), digest_size=8)
        stream = int.from_bytes(digest.digest(), "little")
        origin = Origin(shard.label, stream, offset, scan.files_beside())
        partitions += [Partition(number, scan, origin, *rows) for rows in scan.partitions]
        offset += scan.n_rows
    return partitions


def cut_tasks(
    parts: Sequence[Partition], workers: int, least_rows: int
) -> list[Sequence[Partition]]:
    """Runs of partitions: as many for each worker, and of `least_rows` if that allows."""
    n_tasks = sum(part.stop - part.start for part in parts) // max(least_rows, 1)
    n_tasks = min(len(parts), max(1, n_tasks // workers) * workers)
    cuts = [i * len(parts) // n_tasks for i in range(n_tasks + 1)]
    return [parts[low:high] for low, high in itertools.pairwise(cuts)]


def spread_out(partitions: Sequence[Partition]) -> Sequence[Partition]:
    """A few from all over the data, whose first rows can be looked at before a pass."""
    if any(part.scan.is_once for part in partitions):
        return partitions[:1]
    return partitions[:: -(-len(partitions) // 8)]


def measure_raw_bytes(
    shards: Sequence[Shard], partitions: Sequence[Partition], projection: Projection
) -> int:
    """Bytes a row in the columns that are read as stored. Text has no size in the metadata."""
    sizes, alone = [0.0], dataclasses.replace(projection, groups=(), sparse=(), could_match=None)
    for part in spread_out(partitions) if projection.raw else ():
        if part.scan.is_once:  # Its batches are bounded by their bytes already.
            return 64 * len(projection.raw)
        from sketchreg.sources.arrow import decoded

        shard = shards[part.shard]
        is_copied = (shard.n_rows is None and shard.is_table) or len(shard.parts) > 1
        scan = part.scan if is_copied else shard.scan(alone)
        with contextlib.closing(scan.open()) as reader:
            batch = next(reader.batches(part.start, min(part.start + 64, part.stop), Reading(64)))
            n_bytes = sum(decoded(array).nbytes for array in batch.raw)
            sizes.append(n_bytes / (batch.stop - batch.start))
    return math.ceil(1.5 * max(sizes))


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
