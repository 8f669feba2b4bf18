"""One target's fits to some rows, for one penalty after another. Each starts from the last."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sketchreg.core.loss import HUBER, L2, NEGATIVE_BINOMIAL
from sketchreg.core.passes import Passes
from sketchreg.errors import NoFit
from sketchreg.kernels.turns import Ask
from sketchreg.losses.base import Family, ResidualLoss, make_loss
from sketchreg.losses.robust import Huber
from sketchreg.losses.squares import Squares
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.matrix_free.bound import Charges
from sketchreg.solvers.matrix_free.descent import Descender, Reached
from sketchreg.solvers.matrix_free.fitting import Training
from sketchreg.solvers.matrix_free.shapes import ShapeSearch
from sketchreg.solvers.matrix_free.state import FitState
from sketchreg.solvers.matrix_free.sums import CentredSquares
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.certificates import DEFAULT_GAP
from sketchreg.solvers.smooth.families import check_varies

_DIGITS_GAP = 1e-16  # For about eight digits.
# For the fits to folds, without a ridge and with one; on a path they need only rank the penalties.
_FOLD_GAPS, _PATH_GAPS = (DEFAULT_GAP, 1e-12), (1e-5, 1e-8)
_BARRIER = 1e150  # A lasso that leaves only the intercept.


@dataclass(frozen=True, eq=False)
class PathFit:
    reached: Reached
    charges: Charges
    stop: Stop
    null_loss: float | None


class Path:
    """With a fold `held_out`, a penalty is scaled by the other rows' share of the weight."""

    def __init__(
        self, data: Passes, settings: Settings, target: int, held_out: int | None, n_cached: int
    ) -> None:
        self.data, self.settings, self.n_cached = data, settings, n_cached
        self.training = Training(target, float(data.terms.shift[data.terms.d + target]), held_out)
        self.loss: Any = None  # Until it has started.
        self.spare = 0
        self.null_loss: float | None = None

    def start(self, ask: Ask) -> None:
        """Measure the columns, and fit the intercept alone."""
        settings, first = self.settings, int(self.data.terms.intercept)
        self.state = state = FitState(self.data, settings, self.training, self.n_cached, ask)
        columns, self.loss = state.columns, self._first_loss()
        self.scales = np.ones((self.data.terms.d, 1))
        if settings.restrictions.standardize:
            spreads = self._exact_spreads(ask)
            self.scales = np.sqrt(np.where(spreads > 0, spreads / columns.weight, 1.0))
        self.scales[:first] = 0.0
        mean = columns.target_sum / columns.weight
        if isinstance(self.loss, Family):
            check_varies(self.data, self.loss, self.training.target)
            if first and state.X.shape[1] == 1 and self.loss.edges(np.array([mean]))[0]:
                raise NoFit("Every row is separated, since the target has only one value.")
            with np.errstate(all="ignore"):
                mean = float(self.loss.linked(np.array(mean))) if state.X.shape[1] == 1 else 0.0
        state.X[:first] = mean if math.isfinite(mean) else 0.0
        if isinstance(self.loss, Family):
            self._fit_null(ask)

    @property
    def spreads(self) -> np.ndarray:
        return self.state.columns.spreads(self.data.terms.intercept)

    def _exact_spreads(self, ask: Ask) -> np.ndarray:
        """Sparse columns are not shifted, so one that is far from zero takes another pass."""
        columns, spreads = self.state.columns, self.spreads
        is_far = (spreads < 1e-3 * columns.squares)[1:]
        if not (is_far.any() and self.settings.allows_pass(self.data, 3 + self.spare)):
            return spreads
        means = columns.sums / columns.weight
        found = ask(partial(CentredSquares, self.training, means))
        zeros = np.maximum(columns.weight - found.weights, 0) * (found.counts < columns.n_rows)
        spreads = found.squares + zeros * means**2
        return spreads * (spreads > 1e-26 * columns.squares)

    def _fit_null(self, ask: Ask) -> None:
        charges = self._charges(0.0, _BARRIER)
        null = Descender(self.state, ask, self.loss, charges, 1e-12, self.spare + 1).run()
        self.null_loss = null.objective if null.gap < 1e-9 else None

    def _first_loss(self) -> Any:
        settings, columns = self.settings, self.state.columns
        if settings.minimised == L2:
            return Squares()
        loss = make_loss(settings.minimised, **settings.loss_options)
        if isinstance(loss, Family):
            return loss
        mean = self.data.terms.intercept * columns.target_sum / columns.weight
        scale = math.sqrt(max(columns.target_squares / columns.weight - mean**2, 0.0)) or 1.0
        if isinstance(loss, Huber):
            return replace(loss, scale=scale, delta=settings.delta or scale)
        loss = replace(loss, scale=scale, softness=0.1 if loss.has_corners else 1e-6)
        if settings.restrictions.is_penalised:
            loss.check_unit()
        return loss

    def _charges(self, ridge: float, lasso: float) -> Charges:
        nonneg, first = self.settings.restrictions.nonneg, int(self.data.terms.intercept)
        return Charges(ridge, lasso, nonneg, self.scales, first)

    def fit(self, restriction: Restriction, ask: Ask, spare: int = 0) -> PathFit:
        """Later fits need `spare` of the passes that are allowed."""
        self.spare = spare
        if self.loss is None:
            self.start(ask)
        state, is_whole = self.state, self.training.held_out is None
        share = 1.0 if is_whole else state.columns.weight / self.data.census.weight
        share /= self.loss.unit
        charges = self._charges((restriction.ridge or 0) * share, (restriction.lasso or 0) * share)
        is_settled = self._settle_shape(ask, charges)
        descender = Descender(state, ask, self.loss, charges, self._goal(charges), spare)
        reached = descender.run(announces=is_whole)
        if (stop := reached.stop) in (Stop.FLOOR, Stop.STALLED):
            is_near = reached.gap <= (DEFAULT_GAP if charges.ridge else 1e-8)
            stop = Stop.FLOOR if is_near else Stop.STALLED
        if not is_settled:
            reached = replace(reached, gap=math.inf)
            stop = Stop.STALLED if stop is not Stop.MAX_PASSES else stop
        return PathFit(reached, charges, stop, self.null_loss)

    def _goal(self, charges: Charges) -> float:
        """A gap that is a square, as under ridge, must be far smaller to give as many digits."""
        eps, is_square = self.settings.eps, bool(charges.ridge or not charges.lasso)
        if eps is not None:
            return eps if charges else min(eps, 1e-6)
        if self.training.held_out is not None:
            is_rough = self.settings.restrictions.is_chosen
            return _PATH_GAPS[is_square] if is_rough else _FOLD_GAPS[is_square]
        if isinstance(self.loss, ResidualLoss):  # Its bound has the rounding of a whole loss.
            return _FOLD_GAPS[is_square]
        return _DIGITS_GAP if is_square else DEFAULT_GAP

    def _settle_shape(self, ask: Ask, charges: Charges) -> bool:
        """Find any delta or theta that was not given. False if that was cut short."""
        settings, state, is_settled = self.settings, self.state, True
        search = ShapeSearch(state, ask, charges, self.spare)
        if settings.minimised == HUBER and settings.delta is None:
            self.loss, is_settled = search.delta(self.loss)
        elif settings.minimised == NEGATIVE_BINOMIAL and settings.theta is None:
            self.loss, is_settled = search.theta(self.loss)
            if is_settled:  # The null deviance depends on theta too.
                X, state.X = state.X, state.X * (self.scales == 0)
                self._fit_null(ask)
                state.X = X
        return is_settled
