"""What a fit keeps from one descent to the next: its point, and what it knows of the columns."""

from functools import partial

import numpy as np

from sketchreg.core.passes import Passes
from sketchreg.kernels.turns import Ask
from sketchreg.solvers.matrix_free.fitting import Fitting, Training
from sketchreg.solvers.matrix_free.preconditioner import HessianParts, choose_heavy
from sketchreg.solvers.matrix_free.sums import ColumnSums, Evaluation, HeavyProducts
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.problem import class_count

_STALE_PASSES = 25  # After so many, the heavy columns' curvature is summed again.
_MOST_DENSE = 30  # Columns whose curvature the bound uses.


class FitState:
    """Making one takes a pass. `ask` gets the sums of a pass."""

    def __init__(
        self, data: Passes, settings: Settings, training: Training, n_cached: int, ask: Ask
    ) -> None:
        self.data, self.settings, self.training, self.n_cached = data, settings, training, n_cached
        width = max(class_count(data, settings), 1)
        self.terms = terms = data.terms.for_target(training.target, width)
        self.X = np.zeros((terms.d, width))
        first, n_dense = int(terms.intercept), terms.d - terms.n_sparse
        self.columns: ColumnSums = ask(partial(ColumnSums, training, terms.d, n_dense))
        counts, squares = self.columns.counts[:, 0], self.columns.squares[first:n_dense, 0]
        largest = np.argsort(-squares, kind="stable")[: min(_MOST_DENSE, np.count_nonzero(squares))]
        self.dense = np.append(np.arange(first), first + largest)
        self.heavy, self._share = choose_heavy(counts, self.columns.n_rows, first, width)
        self._products = np.empty(0)
        self._summed_at, self._summed_for = 0, self.X

    def lacks_products(self, fitting: Fitting) -> bool:
        """Whether the heavy columns' curvature is unknown, or out of date."""
        is_old = self.data.passes - self._summed_at > _STALE_PASSES or self._share == 1
        has_changed = not fitting.is_quadratic and self._summed_for is not self.X
        return not len(self._products) or (is_old and has_changed)

    def sum_products(self, fitting: Fitting, ask: Ask) -> None:
        self._products = ask(partial(HeavyProducts, fitting, self.heavy, self._share)).products
        self._summed_at, self._summed_for = self.data.passes, self.X

    def hessian(self, sums: Evaluation) -> HessianParts:
        has_intercept = self.terms.intercept
        return HessianParts(
            has_intercept, sums.first_row, sums.diagonal, self.heavy, self._products
        )
