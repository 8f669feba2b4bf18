"""The first pass: which columns are independent, how large they are, and a sample of the rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sketchreg.accumulators.survey import Extents, SurveyPass, held_width
from sketchreg.core.block import Block, Scratch
from sketchreg.core.loss import HUBER, LINF
from sketchreg.core.messages import count
from sketchreg.core.passes import A, Passes, feed
from sketchreg.core.randomness import ScatteredRandom
from sketchreg.core.sizes import MIB
from sketchreg.core.terms import Terms
from sketchreg.core.view import View
from sketchreg.dense.factor import Factor, cholesky, column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.kernels.routines import SPARSE_CODE_BYTES
from sketchreg.solvers.groups import GroupView
from sketchreg.solvers.parts import embedding, factoring, sampling
from sketchreg.solvers.settings import Settings

ROWS_PER_TERM = 2000  # The sample's fit then has a gap of about 3e-4, which two steps remove.
_ROWS_PER_DUMMY = 300  # A level of a category needs fewer, and there may be hundreds.
_TERMS_FOR_A_MEDIAN = 25  # The rows of so many give one to about 1%.
WIDE = 300  # From this many dense columns, a Hessian costs several times the reading of its rows.
_WIDE_ROWS_PER_TERM = 30
_MOST_SAMPLE_BYTES = 128 * MIB
_SAMPLE_COPIES = 8  # In the threads' reservoirs, and then on its way into blocks.
_SQUARES = 24  # Of the Hessian's size, between passes.


class HeldRows(View):
    """Rows in memory: a sample, or all that there are. Reading them is no pass over the data."""

    def __init__(self, data: Passes, blocks: Sequence[Block]) -> None:
        super().__init__(data, terms=data.terms)
        scratch = Scratch()
        self.blocks = [replace(block, stop=len(block), scratch=scratch) for block in blocks]
        self._census, self.is_held = data.census, True

    def fold(self, make: Callable[[], A], label: str) -> A:
        total = make()
        for block in self.blocks:
            feed(total, block)
        return total

    def column(self, of: Callable[[Block], np.ndarray]) -> np.ndarray:
        return np.concatenate([of(block) for block in self.blocks])

    def some_values(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced rows' features and targets as they were read, and their weights."""
        some = slice(None, None, math.ceil(sum(map(len, self.blocks)) / most))
        return self.column(lambda b: b.values(some)), self.column(lambda b: b.row_weights()[some])


@dataclass(frozen=True, eq=False)
class Columns:
    """What is known of A, whatever the loss."""

    reduced: Reduced  # Its terms may have a shift of their own.
    R: np.ndarray  # Has the cross products of the weighted A, in the rows' own shift.
    extents: Extents
    lost: list[int] = field(default_factory=list)  # Classes' coefficients, to separation.

    @property
    def norms(self) -> np.ndarray:
        return column_norms(self.R)

    def shifted(self, terms: Terms, V: np.ndarray) -> np.ndarray:
        """Changes of coefficients, from the coordinates of `reduced` to those of `terms`."""
        V = V.copy()
        V[:1] += (terms.shift[: terms.d] - self.reduced.terms.shift[: terms.d]) @ V
        return V

    def whitener(self, terms: Terms) -> np.ndarray:
        """A times this is orthonormal."""
        return self.shifted(terms, self.reduced.expand(self.reduced.inverse))

    def least_squares(self, terms: Terms, target: int) -> np.ndarray:
        x = self.shifted(terms, self.reduced.solve()[:, target])
        x[:1] += (self.reduced.terms.shift - terms.shift)[terms.d + target]
        return x


def factor_columns(
    rows: Passes, extents: Extents, settings: Settings, first: Factor | None = None
) -> Columns:
    """It takes a pass if there is no `first` factor, and more if that leaves the rank in doubt."""
    shift, d = rows.terms.shift.copy(), rows.terms.d
    reduced = factoring.accurate_factor(rows, first or factoring.gram_factor(rows), 0.01, settings)
    reduced.terms = replace(rows.terms, shift=rows.terms.shift.copy())
    rows.terms.recentre(shift)
    R = reduced.factor.R[:d, :d].copy()
    R[:1] += R[:1, :1] * (reduced.terms.shift - shift)[:d]
    return Columns(reduced, R, extents)


@dataclass(frozen=True, eq=False)
class Surveyed:
    rows: Passes  # The sample itself, if it has every row.
    sample: HeldRows
    columns: Columns
    is_wide: bool

    def typical_sizes(self) -> np.ndarray:
        """Of each column's entries that are not zero."""
        extents = self.columns.extents
        n_dense, (sums, weights) = len(extents.dense), np.zeros((2, len(extents.dense)))
        for block in self.sample.blocks:
            sizes = np.abs(block.dense()[:, :n_dense])
            sums += block.row_weights() @ sizes
            weights += block.row_weights() @ (sizes > 0)
        # A sparse column's entries are most often all alike.
        spread = self.columns.norms[n_dense:] / math.sqrt(extents.least_weight)
        rest = np.minimum(np.repeat(extents.sparse, np.diff(extents.edges)), spread)
        return np.append(
            np.where(weights > 0, sums / np.maximum(weights, 1e-300), extents.dense), rest
        )


def _sample_size(data: Passes, n_coefficients: int, rows_per_term: int) -> int:
    """It reserves the job's memory."""
    n, row_bytes = data.n_stored, 8 * held_width(data.terms)
    least, square = min(n, 10 * data.terms.d + 100), 8 * (n_coefficients + 1) ** 2
    data.memory.set_aside(SPARSE_CODE_BYTES * data.terms.is_coded)
    sample = _SAMPLE_COPIES // 2 * least * row_bytes
    what = f"Fitting {count(n_coefficients, 'coefficient')}"
    data.memory.reserve(
        what, held=10 * square + sample, state=12 * square, peak=_SQUARES * square + sample
    )
    room = data.memory.room() - _SQUARES * square
    fitting = min(room // (2 * _SAMPLE_COPIES), _MOST_SAMPLE_BYTES) // row_bytes
    n_dummies = data.terms.n_sparse * bool(data.terms.coded) * n_coefficients // data.terms.d
    wanted = (
        rows_per_term * n_coefficients
        - (rows_per_term - min(rows_per_term, _ROWS_PER_DUMMY)) * n_dummies
    )
    size = max(least, n if n <= min(2 * wanted, fitting) else min(wanted, fitting))
    data.memory.set_aside(2 * size * row_bytes)
    if size < n:
        data.keep_rows(_SAMPLE_COPIES * size * row_bytes + 4 * _SQUARES * square)
    return size


def survey(
    data: Passes,
    settings: Settings,
    may_sketch: bool = False,
    n_classes: int = 1,
    rows_per_term: int | None = None,
) -> Surveyed:
    """One pass. With `may_sketch`, wide data take two, and are spared their cross products."""
    terms, d, rows_per_term = data.terms, data.terms.d, rows_per_term or ROWS_PER_TERM
    if settings.minimised == HUBER and settings.delta is None:  # The sample will set it.
        rows_per_term = max(rows_per_term, _TERMS_FOR_A_MEDIAN * rows_per_term // d)
    is_wide = data.row_values >= WIDE and data.n_stored >= 3 * _WIDE_ROWS_PER_TERM * d
    is_wide = is_wide and n_classes == 1 and settings.allows_pass(data, 3)
    is_wide = is_wide and not isinstance(data, GroupView)
    rows_per_term = min(rows_per_term, _WIDE_ROWS_PER_TERM) if is_wide else rows_per_term
    size, factor, score = _sample_size(data, d * n_classes, rows_per_term), None, None
    if isinstance(data, GroupView):
        factoring.qr_factor(data)  # The pass that found the groups has taken it.
    elif is_wide and may_sketch:
        plan = embedding.plan_sketch(data, settings, 4 * d)
        embedding.reserve_sketch(data, plan)
        reduced = embedding.embed(data, plan, settings).reduced
        factor, score = (
            Factor(reduced.factor.R),
            sampling.importance(data, reduced, None, settings.seed),
        )
    takes_all, random = size >= data.n_stored, ScatteredRandom(settings.seed, "survey")
    seen = data.fold(partial(SurveyPass, terms, size, takes_all, random, score), "sampling")
    sample, extents = HeldRows(data, seen.blocks(terms, settings.minimised != LINF)), seen.extents
    factor, rows = factor or cholesky(seen.running.gram.value()), sample if takes_all else data
    del seen
    values, weights = sample.some_values(min(500, 2 + (1 << 18) // terms.width))
    shift = factoring.median_shift(terms, values[:, terms.is_dense[terms.intercept :]], weights)
    if shift is not None and settings.allows_pass(rows, 3):
        terms.recentre(shift)
        extents, factor = rows.fold(partial(Extents, terms), "sizes"), None
    return Surveyed(rows, sample, factor_columns(rows, extents, settings, factor), is_wide)
