"""One fixed effect, taken out by subtracting each level's means."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.passes import Passes
from sketchreg.core.view import View
from sketchreg.errors import TooLittleMemory
from sketchreg.kernels.keyed_sums import KeyedSums


@dataclass(frozen=True, eq=False)
class SubtractMeans:
    """A step of a view."""

    levels: np.ndarray  # Their keys, in order.
    means: np.ndarray  # Of the features and targets.
    weights: np.ndarray

    def __call__(self, block: Block) -> Block:
        # A level that is not listed has only rows of weight zero, so any means will do.
        at = np.minimum(np.searchsorted(self.levels, block.keys["absorb"]), len(self.levels) - 1)
        Z, d = block.values(slice(None)) - self.means[at], block.terms.d
        A, leverage = np.ascontiguousarray(Z[:, :d]), 1 / self.weights[at]
        return replace(block, features=A, targets=Z[:, d:], sparse=None, absorbed_leverage=leverage)


class LevelSums(KeyedSums):
    """An accumulator of each level's weight and weighted sums, tagged with its rows' clusters.

    They are kept in extended precision, so that a column that is constant within levels has
    exactly that constant as its mean, and is seen to vanish.
    """

    def __init__(self, name: str, width: int, nbytes: int) -> None:
        super().__init__(width + 1, 2 * (nbytes // self.level_bytes(width)), None)
        self.name, self.nbytes = name, nbytes

    @classmethod
    def level_bytes(cls, width: int) -> int:
        return 2 * cls.row_bytes(width + 1, itemsize=16)

    def update(self, block: Block) -> None:
        w = block.row_weights()
        at = np.flatnonzero(w > 0)
        rows = np.column_stack([np.ones(len(at)), block.values(at)]).astype(np.longdouble)
        clusters = block.keys["cluster"][at] if "cluster" in block.keys else 0
        self.add(block.keys["absorb"][at], rows * w[at, None], clusters)

    def _spill(self) -> None:
        """Later passes look every mean up, so the disk is no help."""
        raise TooLittleMemory(
            f"{self.name!r} has over {self.capacity // 2:,} levels, whose sums outgrow --memory"
        )


def absorb(data: Passes, name: str) -> Passes:
    """One pass for the means of each level of the column `name`. Gives the rows less those."""
    width, memory = data.terms.width, data.memory
    memory.widen_rows(16 * width)  # The rows become dense, and their sums take twice the bytes.
    if counted := data.key_counts.get("absorb"):  # A dry run, which only plans the memory.
        memory.reserve(name, state=counted.levels * LevelSums.level_bytes(width))
        memory.set_aside(8 * counted.levels * (width + 2))
        return _dense(View(data))
    memory.reserve("Reading the data")
    found, make = None, partial(LevelSums, name, width)
    with contextlib.suppress(TooLittleMemory):  # Several threads' sums may fit.
        [found] = data.fold(partial(make, memory.room() // 4), "level means").drain()
    if found is None:
        [found] = data.fold(partial(make, memory.room()), "level means").drain()
    levels, sums, clusters = found
    means, weights = (sums[:, 1:] / sums[:, :1]).astype(np.float64), sums[:, 0].astype(np.float64)
    memory.set_aside(8 * len(levels) * (width + 2))
    data.notices.note(f"{name!r} has {len(levels):,} levels.")
    norms = np.sqrt(np.einsum("i,ij,ij->j", weights, means, means))
    is_nested = bool((clusters[:, 0] == clusters[:, 1]).all())
    terms = replace(data.terms, n_absorbed=len(levels), absorbed_norms=norms, is_nested=is_nested)
    return _dense(View(data, SubtractMeans(levels, means, weights), terms=terms))


def _dense(view: View) -> View:
    view.row_values = view.terms.width
    return view
