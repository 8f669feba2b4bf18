"""Virtual datasets. HDF5 gives fill values, and no error, for a source that it cannot open."""

import contextlib
import itertools
import os
from collections.abc import Generator
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import h5py
import numpy as np
from h5py import h5s

from sketchreg.errors import DataError

SOURCE_BYTES = 640 << 10  # What HDF5 holds for each open source file.
MOST_DEPTH = 8  # Of virtual datasets within others. Any deeper is taken for a cycle.
_SOURCES_AT_ONCE = 16


@dataclass(frozen=True)
class Slab:
    """Along each axis, `count` runs of `block` cells that begin `stride` apart."""

    start: tuple[int, ...]
    stride: tuple[int, ...]
    count: tuple[int, ...]
    block: tuple[int, ...]

    @classmethod
    def box(cls, start: tuple[int, ...], shape: tuple[int, ...]) -> "Slab":
        return cls(start, (1,) * len(start), (1,) * len(start), shape)

    def along(self, axis: int, **changes: int) -> "Slab":
        old = vars(self)
        new = {k: (*old[k][:axis], v, *old[k][axis + 1 :]) for k, v in changes.items()}
        return replace(self, **new)

    def stop(self, axis: int) -> int:
        return self.start[axis] + (self.count[axis] - 1) * self.stride[axis] + self.block[axis]

    @property
    def unlimited_axis(self) -> int | None:
        pairs = enumerate(zip(self.count, self.block))
        return next((axis for axis, sizes in pairs if h5s.UNLIMITED in sizes), None)


def _slabs(space: h5s.SpaceID, shape: tuple[int, ...]) -> list[Slab]:
    if space.get_select_type() == h5s.SEL_ALL:
        return [Slab.box((0,) * len(shape), shape)]
    if space.get_select_type() != h5s.SEL_HYPERSLABS:
        return []
    if space.is_regular_hyperslab():
        return [Slab(*space.get_regular_hyperslab())]
    corners = space.get_select_hyper_blocklist()
    return [Slab.box(tuple(low), tuple(np.subtract(high, low) + 1)) for low, high in corners]


def _clipped(filled: Slab, taken: Slab, shape: tuple[int, ...]) -> list[Slab]:
    """The cells of an unlimited mapping that a source of this shape really fills."""
    axis, source_axis = filled.unlimited_axis, taken.unlimited_axis
    assert axis is not None and source_axis is not None
    start, stride, _, block = (each[source_axis] for each in astuple(taken))
    length = max(shape[source_axis] - start, 0)
    if block != h5s.UNLIMITED:
        length = length // stride * block + min(length % stride, block)
    runs, rest = divmod(length, filled.block[axis])
    last = filled.start[axis] + runs * filled.stride[axis]
    slabs = [filled.along(axis, count=runs)] if runs else []
    if rest:
        slabs.append(filled.along(axis, start=last, count=1, block=rest))
    return slabs


def _open_source(
    dataset: h5py.Dataset, name: str, path: str, stack: contextlib.ExitStack
) -> h5py.Dataset | None:
    folder = os.path.dirname(os.path.abspath(dataset.file.filename))
    # The places where HDF5 looks, in its order.
    places = [os.path.join(folder, name), name, os.path.join(folder, os.path.basename(name))]
    try:
        if name == ".":
            return dataset.file[path]
        return stack.enter_context(h5py.File(next(filter(os.path.exists, places)), "r"))[path]
    except (StopIteration, OSError, KeyError):
        return None


def _mappings(dataset: h5py.Dataset) -> list[tuple[tuple[str, str], list[Slab], list[Slab]]]:
    """As plain data, since closing a file takes h5py time for every object that is open."""
    return [
        ((m.file_name, m.dset_name), _slabs(m.vspace, dataset.shape), _slabs(m.src_space, ()))
        for m in dataset.virtual_sources()
    ]


def sources(
    dataset: h5py.Dataset, subject: str
) -> Generator[tuple[h5py.Dataset, list[Slab]], None, None]:
    """Each source, open until the next is asked for, and the cells that it fills."""
    for names, mapped, taken in _mappings(dataset):
        # A pattern stands for numbered sources, and ends at the first that is missing.
        is_pattern = any("%b" in name.replace("%%", "") for name in names)
        for i in itertools.count() if is_pattern else [0]:
            name, path = ("%".join(p.replace("%b", str(i)) for p in n.split("%%")) for n in names)
            fault = f"{subject} is virtual, and its source {path!r} in {name} is"
            with contextlib.ExitStack() as stack:
                if (source := _open_source(dataset, name, path, stack)) is None:
                    if is_pattern:
                        break
                    raise DataError(f"{fault} missing or cannot be opened. Restore it.")
                filled, axis = mapped, mapped[0].unlimited_axis if mapped else None
                if axis is not None and not is_pattern:
                    filled = _clipped(filled[0], taken[0], source.shape)
                else:
                    if axis is not None:
                        start = filled[0].start[axis] + i * filled[0].stride[axis]
                        filled = [filled[0].along(axis, start=start, count=1)]
                    if _is_short(source, taken, filled):
                        raise DataError(f"{fault} shorter than the rows mapped to it. Restore it.")
                yield source, filled


def _is_short(source: h5py.Dataset, taken: list[Slab], filled: list[Slab]) -> bool:
    overruns = (s.stop(i) > n for s in taken for i, n in enumerate(source.shape[: len(s.start)]))
    return any(overruns) or source.size < sum(np.prod(s.count + s.block) for s in filled)


def check_covered(dataset: h5py.Dataset, filled: list[Slab], subject: str) -> None:
    if not dataset.ndim:
        return
    unmapped = dataset.id.get_space()
    unmapped.select_hyperslab((0,) * dataset.ndim, dataset.shape)
    for slab in filled:
        unmapped.select_hyperslab(slab.start, slab.count, slab.stride, slab.block, h5s.SELECT_NOTB)
        if not unmapped.get_select_npoints():
            return
    low, high = unmapped.get_select_bounds()
    raise DataError(
        f"{subject} is virtual, and has cells in rows {low[0]:,} to {high[0]:,} that map to no "
        "source and would read as fill values. Map them, or shrink it."
    )


class Survey(NamedTuple):
    chunks: tuple[int, ...] | None  # The sources' chunk shape that has the most rows.
    cuts: tuple[int, ...]  # Rows at which to close the dataset, and with it its open sources.
    open_files: int  # The most that are open between two cuts.


def survey(dataset: h5py.Dataset, axis: int, subject: str, depth: int = 0) -> Survey:
    """`axis` is the one that rows lie along."""
    shapes, spans, files = [], [], set()
    for source, filled in sources(dataset, subject):
        shapes.append(source.chunks)
        n_inner = 0
        if source.is_virtual and depth < MOST_DEPTH:
            inner = survey(source, 0, subject, depth + 1)
            n_inner = inner.open_files * (len(inner.cuts) + 1)
        files |= {(source.file.filename, source.name if i else "", i) for i in range(1 + n_inner)}
        if filled and dataset.ndim:
            span = min(s.start[axis] for s in filled), max(s.stop(axis) for s in filled)
            spans += [span] * (1 + n_inner)
    chunks = max(filter(None, shapes), default=None)
    if len(files) <= _SOURCES_AT_ONCE:
        return Survey(chunks, (), len(files))
    starts, stops = np.sort(spans, axis=0).T
    cuts = np.unique(starts[::_SOURCES_AT_ONCE])
    begun = np.searchsorted(starts, [*cuts[1:], stops[-1]])
    most = (begun - np.searchsorted(stops, cuts, "right")).max()
    return Survey(chunks, tuple(cuts[1:].tolist()), min(int(most), len(files)))


def check_open_files(n_files: int, subject: str, other_fix: str = "") -> None:
    with contextlib.suppress(ImportError):
        import resource

        limit, needed = resource.getrlimit(resource.RLIMIT_NOFILE)[0], 2 * n_files + 64
        if n_files and 0 <= limit < needed:
            raise DataError(
                f"{subject} is virtual, and needs {n_files:,} source files open at once. "
                f"Allow that with `ulimit -n {needed}`{other_fix}."
            )
