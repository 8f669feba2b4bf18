"""A pass of Newton's method: every row's fit at one point, and the sums that are made of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.state import Stateful
from sketchreg.core.view import Step
from sketchreg.losses.base import RowLoss

# From a block, its dense columns and some coefficients, to each row's predictor less its offset.
Predictor = Callable[[Block, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class LinearPredictor:
    """With several classes, the coefficients run class by class within each term."""

    n_classes: int = 0

    def __call__(self, block: Block, dense: np.ndarray, x: np.ndarray) -> np.ndarray:
        if not self.n_classes:
            return block.design_times(x, dense)
        return np.asfortranarray(block.design_times(x.reshape(-1, self.n_classes), dense))


class RowFits(NamedTuple):
    """A block's rows at one point. Slopes and curvatures are not weighted."""

    block: Block
    dense: np.ndarray
    predictor: Predictor
    loss: Any
    y: np.ndarray
    w: np.ndarray
    eta: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    def change(self, step: np.ndarray) -> np.ndarray:
        return self.predictor(self.block, self.dense, step)

    def eta_at(self, x: np.ndarray) -> np.ndarray:
        return _with_offsets(self.block, self.change(x))


def _with_offsets(block: Block, eta: np.ndarray) -> np.ndarray:
    return eta if block.offsets is None else eta + block.offsets


@dataclass(frozen=True, eq=False)
class FittedRows:
    """Gives the `RowFits` of a block."""

    loss: RowLoss
    predictor: Predictor
    x: np.ndarray
    target: int
    prepare: Step | None = None  # For the predictor. It drops no row of positive weight.

    def __call__(self, block: Block) -> RowFits:
        block = self.prepare(block) if self.prepare else block
        shift = block.terms.shift[block.terms.d + self.target]
        dense, y = block.dense("design"), block.targets[:, self.target] - shift
        eta = _with_offsets(block, self.predictor(block, dense, self.x))
        found = block.row_weights(), eta, *self.loss.derivatives(eta, y)
        return RowFits(block, dense, self.predictor, self.loss, y, *found)


class FitSums(Stateful):
    """Sums over `RowFits`. What `STATE` names is added, unless `LARGEST` names it too."""

    LARGEST: ClassVar[tuple[str, ...]] = ()
    nbytes = 0

    def add(self, rows: RowFits) -> None:
        raise NotImplementedError

    def merge(self, other: Self) -> None:
        for name in self.STATE:
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, Stateful):
                mine.merge(theirs)  # type: ignore[attr-defined]
            else:
                setattr(
                    self, name, np.maximum(mine, theirs) if name in self.LARGEST else mine + theirs
                )

    def __getstate__(self) -> dict[str, Any]:
        """It comes back from a Dask worker only to be merged, and its arguments may be large."""
        return {name: getattr(self, name) for name in self.STATE}


Parts = Mapping[str, Callable[[], FitSums]]


class NewtonPass(Stateful):
    """`self[name]` is what the maker of that name has summed."""

    STATE = ("parts",)
    takes_sparse = True

    def __init__(self, fitted: FittedRows, makers: Parts) -> None:
        self.fitted, self.names = fitted, list(makers)
        self.parts = [make() for make in makers.values()]
        self.nbytes = sum(part.nbytes for part in self.parts)
        self.spills = any(getattr(part, "spills", False) for part in self.parts)

    def __getitem__(self, name: str) -> Any:
        return self.parts[self.names.index(name)] if name in self.names else None

    def update(self, block: Block) -> None:
        if len(block := block.counted()):
            with np.errstate(all="ignore"):  # A step that is too long shows as an infinite loss.
                rows = self.fitted(block)
                for part in self.parts:
                    part.add(rows)

    def merge(self, other: "NewtonPass") -> None:
        with np.errstate(all="ignore"):
            for mine, theirs in zip(self.parts, other.parts):
                mine.merge(theirs)

    def __getstate__(self) -> dict[str, Any]:
        return {"names": self.names, "parts": self.parts}


class LossSums(FitSums):
    """The loss, and the sizes that bound its rounding."""

    STATE = ("value", "weight", "curvature", "slope_squares", "pearson", "cancellation")

    def __init__(self) -> None:
        self.value = self.weight = self.curvature = 0.0
        self.slope_squares = self.pearson = self.cancellation = 0.0

    def add(self, rows: RowFits) -> None:
        w, squares = rows.w, rows.slopes * rows.slopes
        # A plain dot product would sum in one long chain.
        self.value += float((w * rows.loss.value(rows.eta, rows.y)).sum())
        self.weight += float(w.sum())
        self.curvature += float(np.sum(w @ rows.curvatures))
        self.slope_squares += float(np.sum(w @ squares))
        self.pearson += float(np.sum(w @ (squares / (rows.curvatures + 1e-300))))
        self.cancellation += rows.loss.cancellation(rows.y, w, rows.slopes)
