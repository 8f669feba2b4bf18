"""The first pass for a smooth loss: the columns' sizes, and a sample of rows to start from."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sketchreg.accumulators.pilot import RunningGram
from sketchreg.accumulators.reservoir import PrioritySample
from sketchreg.core.block import Block, tile_rows
from sketchreg.core.randomness import RowRandom
from sketchreg.core.slices import slices
from sketchreg.core.state import Stateful
from sketchreg.core.terms import Terms
from sketchreg.kernels.coded import CodedMatrix

_EXTRAS = 3  # A held row's offset and its two scores follow its targets.
_BLOCK_ROWS = 16384


class Extents(Stateful):
    """How large the entries of A get, and so how far a step can move any row's predictor."""

    STATE = ("dense", "sparse", "offset", "least_weight")
    takes_sparse, nbytes = True, 0

    def __init__(self, terms: Terms) -> None:
        n_dense, widths = terms.d - terms.n_sparse, [width for width, _ in terms.coded]
        # A row has one entry in each coded term. Other sparse columns make one group.
        self.edges = n_dense + np.cumsum([0, *(widths or [terms.n_sparse])])
        self.dense, self.sparse = np.zeros(n_dense), np.zeros(len(self.edges) - 1)
        self.dense[: int(terms.intercept)], self.offset, self.least_weight = 1.0, 0.0, np.inf

    def update(self, block: Block) -> None:
        if not len(block := block.counted()):
            return
        first, n_dense = int(block.terms.intercept), len(self.dense)
        shift, columns = block.terms.shift[first:n_dense], block.features[:, : n_dense - first]
        sizes = np.maximum(columns.max(axis=0) - shift, shift - columns.min(axis=0))
        np.maximum(self.dense[first:], sizes, out=self.dense[first:])
        if isinstance(block.sparse, CodedMatrix):
            found = [
                1.0 if t.values is None else np.abs(t.values).max() for t in block.sparse.terms
            ]
        else:
            rest = block.features[:, n_dense - first :] if block.sparse is None else block.sparse
            found = [abs(rest).sum(axis=1).max()]
        np.maximum(self.sparse, found, out=self.sparse)
        self.least_weight = min(self.least_weight, float(block.row_weights().min()))
        if block.offsets is not None:
            self.offset = max(self.offset, float(np.abs(block.offsets).max()))

    def merge(self, other: "Extents") -> None:
        np.maximum(self.dense, other.dense, out=self.dense)
        np.maximum(self.sparse, other.sparse, out=self.sparse)
        self.offset = max(self.offset, other.offset)
        self.least_weight = min(self.least_weight, other.least_weight)

    def reach(self, X: np.ndarray) -> float:
        """At least the largest entry of A X."""
        sizes = np.abs(X) if X.ndim == 1 else np.abs(X).max(axis=1)
        groups = [sizes[a:b].max(initial=0.0) for a, b in zip(self.edges, self.edges[1:])]
        return float(self.dense @ sizes[: len(self.dense)] + self.sparse @ groups)


def held_width(terms: Terms) -> int:
    """The numbers in a held row."""
    coded = CodedMatrix.packed_width(terms.coded) - terms.n_sparse if terms.coded else 0
    return terms.width - terms.intercept + coded + _EXTRAS + 3


class SurveyPass(Stateful):
    """Draws a third of `size` rows each by weight, by leverage, and by how unusual the target is.

    The first two share a reservoir. The two reservoirs draw the same random numbers, so a row's
    chance of being in either is the larger of its two chances. Leverages come from `score`, or
    else from the running cross products.
    """

    STATE = ("running", "by_leverage", "by_target", "extents")
    takes_sparse = True

    def __init__(
        self,
        terms: Terms,
        size: int,
        takes_all: bool,
        random: RowRandom,
        score: Callable[[Block], np.ndarray] | None = None,
    ) -> None:
        self.terms, self.score, self.takes_all = terms, score, takes_all
        self.running, self.extents = RunningGram(0 if score else terms.width, 0.5), Extents(terms)
        n_values = terms.width - terms.intercept - (terms.n_sparse if terms.coded else 0) + _EXTRAS
        unusual = 1 if takes_all else size // 3
        self.by_leverage, self.by_target = (
            PrioritySample(n, n_values, None, random, terms.coded)
            for n in (size if takes_all else size - unusual, unusual)
        )
        self.nbytes = self.running.nbytes + self.by_leverage.nbytes + self.by_target.nbytes

    def update(self, block: Block) -> None:
        self.extents.update(block := block.counted())
        for _, tile in block.tiles(len(block) if block.is_coded else 0):
            if len(tile):
                self._add(tile)

    def _add(self, block: Block) -> None:
        w = block.row_weights()
        lengths = self.score(block) if self.score else self.running.add(block)
        usual = w + lengths * (w.mean() / max(lengths.mean(), 1e-300))
        unusual = w * np.abs(block.response()).sum(axis=1)
        offsets = np.zeros(len(block)) if block.offsets is None else block.offsets
        block = replace(block, targets=np.vstack([block.targets.T, offsets, usual, unusual]).T)
        self.by_leverage.add(block, usual)
        if not self.takes_all:
            self.by_target.add(block, unusual)

    def merge(self, other: "SurveyPass") -> None:
        for name in self.STATE:
            getattr(self, name).merge(getattr(other, name))

    def blocks(self, terms: Terms, stands_for_all: bool) -> list[Block]:
        """The sample. If it `stands_for_all`, each row's weight is divided by its chance."""
        first, second = self.by_leverage.value(), self.by_target.value()
        thresholds = [each.smallest.threshold for each in (self.by_leverage, self.by_target)]
        n_features, found = first.values.shape[1] - len(terms.targets) - _EXTRAS, []
        step = _BLOCK_ROWS if terms.coded else min(tile_rows(terms.width), _BLOCK_ROWS)
        for drawn, is_new in ((first, slice(None)), (second, ~np.isin(second.rows, first.rows))):
            rows = np.arange(len(drawn.rows))[is_new]
            for at in (rows[part] for part in slices(len(rows), step)):
                values = np.asfortranarray(drawn.values[at])
                offsets, *scores = values[:, -_EXTRAS:].T
                chances = np.minimum(1.0, thresholds[0] * scores[0])
                chances[scores[1] > 0] = np.maximum(
                    chances[scores[1] > 0],
                    np.minimum(1.0, thresholds[1] * scores[1][scores[1] > 0]),
                )
                weights = drawn.weights[at] * drawn.chances[at] / (chances if stands_for_all else 1)
                dummies = None if drawn.dummies is None else drawn.dummies[at]
                features, targets = values[:, :n_features], values[:, n_features:-_EXTRAS]
                found.append(
                    Block(
                        terms,
                        features,
                        targets,
                        weights,
                        drawn.rows[at],
                        dummies,
                        offsets=offsets if offsets.any() else None,
                    )
                )
        return found
