"""The lasso as two more rows for each term, so that any quantile method can fit it.

At any quantile, the check losses of the residuals t and -t add up to |t|.
Source: Koenker, Quantile Regression (2005), section 4.9.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sketchreg.core.block import Block, tile_rows
from sketchreg.core.passes import A, Passes, feed
from sketchreg.core.view import View
from sketchreg.solvers.quantile.basis import Iterate, WhitenedBasis

# Every row has a 1 for the intercept. So these get a weight that rounds it away, and values that
# are larger by as much.
_WEIGHT = 2.0**-90
_STREAM, _FIRST_ROW = 1, 1 << 50  # They are numbered apart from the data's rows.


class PenaltyRows(View):
    """The data, and then rows whose check loss is the sum of `weights` times the slopes' sizes."""

    def __init__(self, data: Passes, weights: np.ndarray) -> None:
        super().__init__(data)
        self.terms = replace(self.terms, roundoff=0.0, coded=())
        self.weights, self.n_stored = weights, data.n_stored + 2 * len(weights)

    def fold(self, make: Callable[[], A], label: str) -> A:
        is_first, found = self._census is None, super().fold(make, label)
        p, t, step = len(self.weights), len(self.terms.targets), tile_rows(self.terms.width)
        for start in range(0, 2 * p, step):
            rows = np.arange(start, min(start + step, 2 * p))
            values, n = np.zeros((len(rows), p + t)), len(rows)
            values[rows - start, rows // 2] = self.weights[rows // 2] / _WEIGHT * (-1) ** rows
            parts = values[:, :p], values[:, p:], np.full(n, _WEIGHT), rows
            feed(found, Block(self.terms, *parts, stop=n, stream=_STREAM, offset=_FIRST_ROW))
        self.census.n_rows += 2 * p * is_first
        return found

    def penalty(self, iterate: Iterate) -> float:
        return float(self.weights @ np.abs(iterate.x[self.terms.intercept :]))

    def clear_zeros(self, basis: WhitenedBasis, iterate: Iterate) -> None:
        """Those that only rounding has left. The bound on the gap allows for the change."""
        x = iterate.x
        moves = math.sqrt(basis.n) * basis.reduced.norms[: len(x)] * np.abs(x)
        is_zero = moves <= 1e-13 * (iterate.loss or 0.0) + 4 * basis.noise(x)
        is_zero[: self.terms.intercept] = False
        iterate.x = np.where(is_zero, 0.0, x)
        iterate.excess += float(moves[is_zero].sum())
