"""Constraints and penalties: as they were asked for, and as each fit is restricted by them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.core.messages import suggestion
from sketchreg.core.passes import Passes
from sketchreg.core.sizes import MIB
from sketchreg.core.terms import Terms
from sketchreg.dense.bounded import Bounded
from sketchreg.dense.regions import Box, L1Ball, L2Ball, Lasso, Region, Simplex
from sketchreg.errors import DataError, OptionError
from sketchreg.kernels.blas import linalg

AUTO = math.inf  # As the weight of a penalty, it asks for the best one.


@dataclass(frozen=True, eq=False)
class Restriction:
    """One fit's constraint and penalties. The region holds the l1 penalty, if there is one."""

    region: Region
    ridge: float | None = None
    lasso: float | None = None
    standardize: bool = False
    scales: np.ndarray | float = 1.0  # The penalties are on the coefficients times these.

    @property
    def is_penalised(self) -> bool:
        return self.ridge is not None or self.lasso is not None

    def strength(self) -> tuple[float, float]:
        return self.ridge or 0.0, self.lasso or 0.0

    @property
    def label(self) -> str:
        named = (("ridge", self.ridge), ("lasso", self.lasso))
        words = (f"{name}={weight:.15g}" for name, weight in named if weight is not None)
        return "ridge=auto" if self.ridge == AUTO else ",".join(words)


def set_solver_aside(data: Passes) -> None:
    """Memory for scipy.optimize, and for its copies of a matrix of twice the columns."""
    linalg()
    data.memory.set_aside(25 * MIB + 64 * data.terms.width**2)


@dataclass(frozen=True)
class RestrictionSpec:
    """The fields are named after the options. It is false if none was given."""

    ridge: tuple[float, ...] = ()
    lasso: tuple[float, ...] = ()
    standardize: bool = False
    nonneg: bool = False
    bound: tuple[tuple[str, float, float], ...] = ()
    l1_ball: float | None = None
    l2_ball: float | None = None
    simplex: bool = False

    @property
    def is_penalised(self) -> bool:
        return bool(self.ridge or self.lasso)

    @property
    def is_chosen(self) -> bool:
        """Whether a penalty is left to us."""
        return AUTO in (*self.ridge, *self.lasso)

    @property
    def has_several(self) -> bool:
        """Whether more than one penalty was listed."""
        return max(len(self.ridge), len(self.lasso)) > 1

    @property
    def is_constrained(self) -> bool:
        has_ball = self.l1_ball is not None or self.l2_ball is not None
        return bool(has_ball or self.nonneg or self.bound or self.simplex)

    def __bool__(self) -> bool:
        return self.is_penalised or self.is_constrained

    def describe(self) -> dict[str, Any] | None:
        """The constraints, for a stored fit."""
        bounds = [list(each) for each in self.bound]
        values = [self.nonneg, bounds, self.l1_ball, self.l2_ball, self.simplex]
        given = dict(zip(["nonneg", "bound", "l1_ball", "l2_ball", "simplex"], values))
        return given if self.is_constrained else None

    def region(self, terms: Terms, lasso: float = 0.0) -> Region | None:
        names = terms.names[terms.intercept :]
        if self and not names:
            raise OptionError("There is no feature to constrain or penalise. See -x.")
        cap = self._cap()
        if not (cap or self.bound) and lasso:
            return Lasso(lasso, self.nonneg)
        if not (cap or lasso):
            return self._box(terms, names) if self.is_constrained else None
        if not (self.bound or lasso or (self.nonneg and isinstance(cap, L2Ball))):
            return cap
        return self.bounded(terms, lasso)

    def bounded(self, terms: Terms, lasso: float = 0.0) -> Bounded:
        """The same region in its general form, which is slower to solve in."""
        region = Bounded(
            self._box(terms, terms.names[terms.intercept :]), cap := self._cap(), lasso
        )
        if region.is_empty:
            option = "--simplex" if self.simplex else f"--l{2 - isinstance(cap, L1Ball)}-ball"
            raise OptionError(f"No coefficients satisfy both --bound and {option}. Widen one.")
        return region

    def _cap(self) -> Simplex | L1Ball | L2Ball | None:
        if self.simplex:
            return Simplex()
        if self.l1_ball is not None:
            return L1Ball(self.l1_ball, self.nonneg)
        return None if self.l2_ball is None else L2Ball(self.l2_ball)

    def _box(self, terms: Terms, names: Sequence[str]) -> Box:
        sign = "--simplex" if self.simplex else "--nonneg" if self.nonneg else ""
        low = np.full(len(names), 0.0 if sign else -np.inf)
        high = np.full(len(names), np.inf)
        for name, least, most in self.bound:
            if terms.intercept and name == terms.names[0]:
                raise OptionError(
                    "The intercept is never bounded. Add a column of ones, with --no-intercept."
                )
            if name not in names:
                raise DataError(f"--bound names {name!r}, not a feature. {suggestion(name, names)}")
            j = names.index(name)
            low[j], high[j] = max(low[j], least), min(high[j], most)
            if low[j] > high[j] or low[j] == np.inf or high[j] == -np.inf:
                raise OptionError(
                    f"No value of {name!r} is at least {low[j]:g} and at most {high[j]:g}. "
                    f"Check --bound{' against ' + sign if sign else ''}."
                )
        return Box(low, high)

    def each(self, terms: Terms) -> list[Restriction]:
        """One for every pair of penalties."""
        constrained, found = self.region(terms) or Region(), []
        for ridge, lasso in itertools.product(self.ridge or [None], self.lasso or [None]):
            region = (lasso and self.region(terms, lasso)) or constrained
            found.append(Restriction(region, ridge, lasso, self.standardize))
        return found
