"""A sketch that can be trusted: its factor makes A well conditioned, and has A's rank."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sketchreg.accumulators.qr import QR_COPIES, StreamingQR
from sketchreg.accumulators.residuals import Lengths
from sketchreg.accumulators.run_sketch import ROWS_PER_RUN, RunSketch
from sketchreg.accumulators.sketches import SKETCHES, Sketch, SparseSign
from sketchreg.accumulators.slabs import SlabSign
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.factor import Factor, cholesky
from sketchreg.dense.reduced import Reduced
from sketchreg.dense.single import rough_leverages, solve_single
from sketchreg.errors import OptionError
from sketchreg.kernels import routines
from sketchreg.kernels.heap import release_freed_memory
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.settings import Settings

_HELD_COPIES = 4  # The factor, its inverse, and their compact copies.


@dataclass(frozen=True)
class SketchPlan:
    """Which sketch to take. No `size` stands for the exact factor."""

    kind: str
    size: int | None
    entries: int = 0
    attempt: int = 0
    power: float = 0.5  # Rows are scaled by this power of their weight.
    in_slabs: bool = False
    rough: float = 0.0  # If set, slabs are tried in single precision, and may distort this much.
    shrink: int = 0  # If set, a `RunSketch` is tried in their place.

    def maker(self, width: int, seed: int) -> Callable[[], Sketch]:
        assert self.size is not None
        random = RowRandom(seed, f"sketch {self.attempt}")
        make: Callable[..., Sketch] = SKETCHES[self.kind]
        if self.in_slabs:
            dtype = np.float32 if self.rough else np.float64
            make = partial(SlabSign, entries=self.entries, dtype=dtype)
        elif self.entries:
            make = partial(SparseSign, entries=self.entries)
        return partial(make, self.size, width, random, power=self.power)

    def with_slabs(self, rough: float = 0.0) -> "SketchPlan":
        """For a caller that needs only the factor, or checks the solution."""
        is_able = self.kind == "sparse-sign"
        return dataclasses.replace(self, in_slabs=True, rough=rough) if is_able else self

    def in_double(self) -> "SketchPlan":
        return dataclasses.replace(self, rough=0.0, shrink=0)

    def repaired(self) -> "SketchPlan":
        """A sturdier sketch in the same memory, and after that the exact factor."""
        if self.attempt:
            return dataclasses.replace(self, size=None, attempt=self.attempt + 1)
        return SketchPlan("sparse-sign", self.size, max(8, self.entries), 1, self.power)


@dataclass(eq=False)
class Embedding:
    plan: SketchPlan
    reduced: Reduced
    X: np.ndarray  # Minimises ||S (A x - b)|| for each target.
    confirmed: bool = True  # False if it lacks rank, and no pass was left to check that A does.

    @property
    def stretch(self) -> float:
        """A likely bound on ||R x|| / ||A x||."""
        size = self.plan.size
        if self.plan.shrink:
            return math.sqrt(self.plan.shrink / (1 - self.plan.rough))
        return 1.01 if size is None else SKETCHES[self.plan.kind].stretch(size, self.reduced.rank)

    @property
    def aspect(self) -> float:
        """d / k: the square of the distortion to expect."""
        return 0.0 if self.plan.size is None else self.reduced.rank / self.plan.size


def largest_sketch(data: Passes) -> int:
    """The most rows that a sketch can have in the memory given."""
    square, width = factoring.square_bytes(data), data.terms.width
    return (data.memory.room() - factoring.PEAK_COPIES * square) // (8 * width)


def plan_sketch(
    data: Passes, settings: Settings, size: int, entries: int = 0, power: float = 0.5
) -> SketchPlan:
    """The plan for a sketch of `size` rows, unless the user chose another size."""
    size, least = settings.sketch_rows or size, 2 * data.terms.d + 2
    kind = settings.sketch or "sparse-sign"
    if size >= data.n_stored and data.has_rows:
        data.notices.note(
            f"A sketch of {count(size, 'row')} would be no smaller than the data, "
            "so they are factored exactly."
        )
        return SketchPlan(kind, None, power=power)
    if size < least:
        raise OptionError(
            f"--sketch-rows {size} is too few for {count(data.terms.d, 'column')}. "
            f"Give at least {least:,}."
        )
    data.notices.note(f"Sketching with {kind} to {count(size, 'row')}.")
    return SketchPlan(kind, size, entries, power=power)


def plan_runs(data: Passes, shrink: int, rough: float) -> SketchPlan:
    """The plan for a `RunSketch`, and if that fails for a sparse sign sketch of its size."""
    size = data.n_stored // shrink
    data.notices.note(f"Sketching run by run to {count(size, 'row')}.")
    return SketchPlan("sparse-sign", size, in_slabs=True, rough=rough, shrink=shrink)


def reserve_sketch(data: Passes, plan: SketchPlan, what: str = "", later: int = 0) -> None:
    """`later` is what a pass after the sketch, and the work on its result, will hold."""
    square = factoring.square_bytes(data)
    plan = plan.in_double()  # It may have to be taken again in double.
    sketch = plan.maker(data.terms.width, 0)().nbytes if plan.size else 0
    data.memory.reserve(
        what or f"A sketch of {plan.size or data.terms.width:,} by {data.terms.width:,}",
        held=_HELD_COPIES * square,
        state=max(sketch, QR_COPIES * square, later),
        peak=max(sketch, later) + factoring.PEAK_COPIES * square,
    )


def embed(data: Passes, plan: SketchPlan, settings: Settings) -> Embedding:
    """Sketch and factor. Rank that the sketch lacks is checked on the data, in one more pass."""

    def may_reread() -> bool:
        return data.has_rows and settings.allows_pass(data)

    may_recentre = True
    while True:
        embedding = _attempt(data, plan, settings.seed)
        may_recentre = may_recentre and bool(plan.size) and may_reread()
        if may_recentre and factoring.is_off_centre(embedding.reduced.factor.R, data.terms):
            factoring.centre_on_means(data)
            may_recentre = False
            del embedding
            continue
        if plan.size is None or not len(embedding.reduced.dropped):
            return embedding
        is_true = may_reread() and is_truly_deficient(data, embedding)
        if is_true or not may_reread():
            embedding.confirmed = is_true
            return embedding
        data.notices.note(f"The {plan.kind} sketch lost rank that the data have; taking another.")
        plan = plan.repaired()
        del embedding


def _attempt(data: Passes, plan: SketchPlan, seed: int) -> Embedding:
    if plan.size is None:
        reduced = factoring.reduce(data, factoring.qr_factor(data, plan.power))
        return Embedding(plan, reduced, reduced.solve())
    if plan.rough and (embedding := _attempt_single(data, plan, seed)):
        return embedding
    plan = plan.in_double()
    release_freed_memory()  # An earlier attempt's sketches would otherwise stay beside the new.
    sketch = data.fold(plan.maker(data.terms.width, seed), "sketch").value()
    return factor_sketch(data, plan, sketch)


def _attempt_single(data: Passes, plan: SketchPlan, seed: int) -> Embedding | None:
    assert plan.size is not None
    terms = data.terms
    if plan.shrink:
        make = partial(RunSketch, data.n_stored, plan.shrink, terms.width, RowRandom(seed, "runs"))
        pieces, additions = data.fold(make, "sketch").value(), 2.0
    else:
        pieces = [data.fold(plan.maker(terms.width, seed), "sketch").value()]
        additions = data.n_stored * (plan.entries or SparseSign.entries) / plan.size
    found = solve_single(pieces, terms, additions, plan.rough)
    if not found or factoring.underflowed(data, found[0]).any():
        data.notices.note("Single precision is too rough for these data; sketching in double.")
        return None
    embedding = Embedding(plan, *found)
    if plan.shrink and _is_crowded(rough_leverages(embedding.reduced, pieces), embedding.aspect):
        data.notices.note("The rows that count are too close together; taking another sketch.")
        return None
    return embedding


def _is_crowded(leverages: np.ndarray, aspect: float) -> bool:
    """Whether a `RunSketch` distorts much more than a sketch of this aspect should.

    A run's mean leverage is its own d / k. One run must not come near to losing a direction, and
    the mean over directions must not make the iteration more than a third longer.
    """
    aspects = leverages.reshape(-1, ROWS_PER_RUN).mean(axis=1)
    return not (aspects.max() <= 0.5 and aspects @ aspects <= aspect**0.75 * aspects.sum())


def factor_sketch(data: Passes, plan: SketchPlan, sketch: np.ndarray) -> Embedding:
    """It may overwrite the sketch."""
    width, d = data.terms.width, data.terms.d
    G = np.zeros((width, width), order="F")
    routines.add_gram(G, sketch)
    factor = cholesky(G)
    del G
    reduced = factoring.reduce(data, factor)
    if not reduced.distortion <= 0.01:
        del reduced, factor
        qr = StreamingQR(width)
        qr.add(sketch)
        reduced = Reduced(Factor(qr.value()), data.terms)
        return Embedding(plan, reduced, reduced.solve())
    X = reduced.solve()
    # Cholesky squares the condition number; each correction wins back a factor of the distortion.
    for _ in range(1 if reduced.distortion < 1e-7 else 4):
        r = sketch @ np.vstack([-X, np.eye(width - d)])
        X += reduced.lift(reduced.whiten((r.T @ sketch).T[:d]))
    return Embedding(plan, reduced, X)


def is_truly_deficient(data: Passes, embedding: Embedding) -> bool:
    """Whether A sends the sketch's null directions to zero. True ones give 2e-15, false 0.9."""
    reduced = embedding.reduced
    V = reduced.null_space()
    squares = data.fold(partial(Lengths, V, embedding.plan.power), "checking the rank").squares
    return bool((np.sqrt(squares) <= 1e-12 * (reduced.rank_scales @ np.abs(V))).all())
