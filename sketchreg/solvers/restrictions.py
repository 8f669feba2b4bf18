"""From the constraint and penalty options to what each fit is restricted by."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.api import checks
from sketchreg.core.messages import suggestion
from sketchreg.core.terms import Terms
from sketchreg.dense.regions import Box, L1Ball, L2Ball, Lasso, Region, Simplex
from sketchreg.errors import DataError, OptionError
from sketchreg.solvers.squares.constrained import AUTO, Restriction

Bounds = str | Sequence[str] | Mapping[str, tuple[float | None, float | None]] | None


@dataclass(frozen=True)
class Restrictions:
    ridges: list[float]
    lassos: list[float]
    nonneg: bool
    bounds: list[tuple[str, float, float]]
    l1_ball: float | None
    l2_ball: float | None
    simplex: bool
    standardize: bool

    @property
    def is_penalised(self) -> bool:
        return bool(self.ridges or self.lassos)

    @property
    def constraints(self) -> list[str]:
        given = {
            "--nonneg": self.nonneg,
            "--bound": bool(self.bounds),
            "--l1-ball": self.l1_ball is not None,
            "--l2-ball": self.l2_ball is not None,
            "--simplex": self.simplex,
        }
        return [option for option, is_given in given.items() if is_given]

    def check(self) -> None:
        for option, values in (("--ridge", self.ridges), ("--lasso", self.lassos)):
            for value in values:
                checks.between(option, 0 if value == AUTO else value, 0, 1e120)
        if self.standardize and not self.is_penalised:
            raise OptionError("--standardize scales a penalty. Add --ridge or --lasso.")
        if AUTO in self.ridges and (self.lassos or self.constraints):
            raise OptionError(
                "--ridge auto goes with no other penalty or constraint. Give a number."
            )
        checks.between("--l1-ball", self.l1_ball, 0, 1e120)
        checks.between("--l2-ball", self.l2_ball, 0, 1e120)
        others = [o for o in self.constraints if o != "--nonneg"] + ["--lasso"] * bool(self.lassos)
        if len(others) > 1 or (self.nonneg and self.l2_ball is not None):
            pair = others[:2] if len(others) > 1 else ["--nonneg", "--l2-ball"]
            raise OptionError(
                f"{' and '.join(pair)} cannot go together. Use one of --bound, --l1-ball, "
                "--l2-ball, --simplex and --lasso. --ridge goes with any of them, and --nonneg "
                "with all but --l2-ball."
            )

    def describe(self) -> dict[str, Any] | None:
        """The constraints, for a stored fit."""
        bounds = [[name, low, high] for name, low, high in self.bounds]
        values = [self.nonneg, bounds, self.l1_ball, self.l2_ball, self.simplex]
        given = dict(zip(["nonneg", "bound", "l1_ball", "l2_ball", "simplex"], values))
        return given if self.constraints else None

    def region(self, terms: Terms) -> Region | None:
        names = terms.names[terms.intercept :]
        if (self.constraints or self.is_penalised) and not names:
            raise OptionError("There is no feature to constrain or penalise. See -x.")
        if self.simplex:
            return Simplex()
        if self.l1_ball is not None:
            return L1Ball(self.l1_ball, self.nonneg)
        if self.l2_ball is not None:
            return L2Ball(self.l2_ball)
        return self._box(terms, names) if self.constraints else None

    def _box(self, terms: Terms, names: Sequence[str]) -> Box:
        low = np.full(len(names), 0.0 if self.nonneg else -np.inf)
        high = np.full(len(names), np.inf)
        for name, least, most in self.bounds:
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
                    f"Check --bound{' against --nonneg' * self.nonneg}."
                )
        return Box(low, high)

    def each(self, terms: Terms) -> list[Restriction]:
        """One for every pair of penalties; none for a plain fit."""
        region = self.region(terms)
        if region is None and not self.is_penalised:
            return []
        ridges: list[Any] = [*self.ridges] or [None]
        lassos: list[Any] = [*self.lassos] or [None]
        return [
            Restriction(
                Lasso(lasso, self.nonneg) if lasso else region or Region(),
                ridge,
                lasso,
                self.standardize,
            )
            for ridge, lasso in itertools.product(ridges, lassos)
        ]


def parse_bounds(bound: Bounds) -> list[tuple[str, float, float]]:
    items = bound.items() if isinstance(bound, Mapping) else checks.words(bound)
    parsed = []
    for item in items:
        try:
            if isinstance(item, str):
                name, _, span = item.rpartition("=")
                low, high = (float(side) if side.strip() else None for side in span.split(":"))
            else:
                name, (low, high) = item
            sides = (
                float(-math.inf if low is None else low),
                float(math.inf if high is None else high),
            )
            if not name or any(map(math.isnan, sides)):
                raise ValueError(item)
        except (TypeError, ValueError):
            raise OptionError(
                f"--bound {item!r} is not NAME=LO:HI. Either side may be empty, as in price=:0."
            ) from None
        parsed.append((name, *sides))
    return parsed
