"""One fixed effect, taken out by subtracting each level's means.

The cross products within levels are those of all rows, less those of the levels' means. So the
pass that sums the levels can give them too, unless that subtraction costs too many digits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sketchreg.accumulators.level_sums import LevelSums
from sketchreg.core.block import Block
from sketchreg.core.census import Census
from sketchreg.core.passes import A, CrossProducts, Passes
from sketchreg.core.terms import Effect, Terms
from sketchreg.core.view import View
from sketchreg.dense import factor as dense
from sketchreg.errors import TooLittleMemory
from sketchreg.kernels.cross_products import DenseProducts
from sketchreg.kernels.error_free import EXTENDED_UNIT
from sketchreg.kernels.key_index import KeyIndex, grow
from sketchreg.kernels.keyed_sums import LEAST_SUMS_BYTES, Sums
from sketchreg.solvers.parts.factoring import PEAK_COPIES, square_bytes
from sketchreg.solvers.squares.solution import GRAM_DIGITS


@dataclass(frozen=True, eq=False)
class SubtractMeans:
    """A step of a view."""

    levels: KeyIndex
    means: np.ndarray  # Of the features and targets.
    weights: np.ndarray

    def __call__(self, block: Block) -> Block:
        # A level that is not listed has only rows of weight zero, so any means will do.
        at = np.maximum(self.levels.find(block.keys["absorb"]), 0)
        Z, d = self.means.take(at, axis=0), block.terms.d
        np.subtract(block.values(slice(None)), Z, out=Z)
        A, leverage = np.ascontiguousarray(Z[:, :d]), 1 / self.weights[at]
        changes = {"absorbed_leverage": leverage, "keys": block.keys | {"absorb": at}}
        return replace(block, features=A, targets=Z[:, d:], sparse=None, **changes)


class _Levels:
    """What the levels' sums come to. They are taken in a piece at a time."""

    def __init__(self, terms: Terms, most_kept: int, counts_rows: bool, has_gram: bool) -> None:
        self.terms, self.most_kept = terms, most_kept
        self.counts_rows, self.has_gram = counts_rows, has_gram
        self.count = self.n_singletons = 0
        self.squares = np.zeros(terms.width)  # Of each column's means, over all rows.
        self.between = DenseProducts(terms.width * has_gram)  # Of the means less typical values.
        self.keys, self.weights = np.zeros(0, np.uint64), np.zeros(0)
        self.means = np.zeros((0, terms.width))
        stored = np.argsort(~terms.is_dense, kind="stable")  # The order of `LevelSums`.
        self._columns = 1 + counts_rows + np.argsort(stored)

    def add(self, piece: Sums) -> None:
        exact = piece.sums[:, self._columns] / piece.sums[:, :1]
        means, weights = exact.astype(np.float64), piece.sums[:, 0].astype(np.float64)
        self.squares += weights @ means**2
        counts = piece.sums[:, 1] if self.counts_rows else weights
        self.n_singletons += int(np.count_nonzero(counts == 1))
        if self.has_gram:
            exact -= self.terms.typical
            self.between.add(exact.astype(np.float64) * np.sqrt(weights)[:, None])
        first, self.count = self.count, self.count + len(weights)
        if self.count <= self.most_kept:
            kept = [
                grow(a, self.count, self.most_kept) for a in (self.keys, self.weights, self.means)
            ]
            self.keys, self.weights, self.means = kept
            for array, new in zip(kept, (piece.keys, weights, means)):
                array[first : self.count] = new

    def step(self) -> SubtractMeans:
        n = self.count
        return SubtractMeans(KeyIndex(self.keys[:n]), self.means[:n], self.weights[:n])


class _Within(View):
    """The rows less their levels' means. The means are indexed only if a pass needs them."""

    def __init__(self, data: Passes, terms: Terms, name: str, levels: _Levels | None) -> None:
        super().__init__(data, terms=terms)
        self.name, self.levels, self.row_values = name, levels, terms.width
        self.expected: Census | None = None  # What is known without a pass.

    @property
    def census(self) -> Census:
        return self.expected if self.expected and self._census is None else super().census

    def fold(self, make: Callable[[], A], label: str) -> A:
        if self.levels is not None and not self.steps:
            self.steps = (self.levels.step(),)
        elif self.terms.n_absorbed and self.levels is None:  # The disk is no help for a lookup.
            raise TooLittleMemory(
                f"{self.name!r} has {self.terms.n_absorbed:,} levels, whose means outgrow --memory"
            )
        return super().fold(make, label)


def _mean_bytes(width: int) -> int:
    return 8 * (width + 2) + KeyIndex.KEY_BYTES


def absorb_one(data: Passes, effect: Effect, counts_rows: bool, wants_products: bool) -> Passes:
    """One pass for the means of each level. Gives the rows less those.

    Without `counts_rows`, a level's weight is how many observations it has.
    """
    name = effect.name
    width, memory = data.terms.width, data.memory
    terms = replace(data.terms.for_view(), coded=())
    memory.widen_rows(16 * width)  # The rows become dense, and their sums take twice the bytes.
    squares = PEAK_COPIES * square_bytes(data) * wants_products
    if counted := data.key_counts.get("absorb"):  # A dry run, which only plans the memory.
        memory.reserve(name, state=squares + 2 * counted.levels * _mean_bytes(width))
        memory.set_aside(counted.levels * _mean_bytes(width))
        return _Within(data, terms, name, None)
    memory.reserve("Reading the data", state=squares)
    room = memory.room() - squares
    capacity = max(room // 4, LEAST_SUMS_BYTES) // LevelSums.level_bytes(width)
    levels = _Levels(terms, room // 2 // _mean_bytes(width), counts_rows, wants_products)
    with memory.temporary_folder() as folder:
        most = min(capacity, 2 * data.n_stored or capacity)
        make = partial(LevelSums, width, most, folder, counts_rows, wants_products)
        found = data.fold(
            make, "level means and cross products" if wants_products else "level means"
        )
        for piece in found.sums.drain():
            levels.add(piece)
    data.notices.note(f"{name!r} has {levels.count:,} levels.")
    is_kept = levels.count <= levels.most_kept
    memory.set_aside(is_kept * levels.count * _mean_bytes(width))
    norms = np.sqrt(levels.squares)
    effects = (effect._replace(n_levels=levels.count, n_slots=levels.count),)
    terms = replace(terms, effects=effects, n_singletons=levels.n_singletons, absorbed_norms=norms)
    view = _Within(data, terms, name, levels if is_kept else None)
    if wants_products and (within := _within_products(data, found, levels)):
        view.cross_products, view.expected = within, Census.empty(terms)
        view.expected.weight, view.expected.n_rows = data.census.weight, data.census.n_rows
        view.expected.target_squares = within.upper.diagonal()[terms.d :].copy()
        view.expected.least_targets[:] = 0.0
    return view


def _within_products(data: Passes, found: LevelSums, levels: _Levels) -> CrossProducts | None:
    """None unless their rounding is small enough for the standard errors.

    The sums' rounding is in proportion to the columns' norms before the means are taken out, and
    that of the means to the norms before the typical values are.
    """
    G = found.gram.value()
    before = np.sqrt(G.diagonal())
    G -= levels.between.value()
    if not (np.isfinite(before).all() and (G.diagonal() > 1e-200).all()):
        return None
    as_read = 1 + np.abs(data.terms.typical) * np.sqrt(data.census.weight) / before
    of_means = 6 * (found.sums.longest_chain * EXTENDED_UNIT * as_read.max() + 2 * dense.UNIT)
    rounding = (2 + of_means / dense.GRAM_ROUNDING) * float((before**2 / G.diagonal()).max())
    if not rounding * dense.GRAM_ROUNDING <= GRAM_DIGITS:
        return None
    factor = dense.cholesky(G.copy("F"))
    scaled = dense.inverse(factor.R) * np.sqrt(G.diagonal())[:, None]
    is_sound = rounding * factor.gamma * float(np.sum(scaled**2)) <= GRAM_DIGITS
    return CrossProducts(G, rounding) if is_sound else None
