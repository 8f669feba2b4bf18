"""What a Newton pass learns of the step that led to its point."""

from collections.abc import Sequence

import numpy as np

from sketchreg.accumulators.derivatives import transposed_product
from sketchreg.accumulators.newton import FitSums, RowFits
from sketchreg.losses.base import ResidualLoss, RowLoss

LEAST_MOVE = 0.01  # Of a separated row's eta, in one step.


class LineSlopes(FitSums):
    """The slope of `loss` along a step, at some multiples of its length. The pass is at 1."""

    STATE = ("slopes",)

    def __init__(
        self, loss: RowLoss, start: np.ndarray, step: np.ndarray, lengths: Sequence[float]
    ) -> None:
        self.loss, self.start, self.step, self.lengths = loss, start, step, lengths
        self.slopes = np.zeros(len(lengths))

    def add(self, rows: RowFits) -> None:
        change = rows.change(self.step)
        pulls, eta = (change.T * rows.w).T, None
        for i, length in enumerate(self.lengths):
            slopes = rows.slopes
            if length != 1 or self.loss != rows.loss:
                eta = rows.eta_at(self.start) if eta is None else eta
                slopes = self.loss.derivatives(eta + length * change, rows.y)[0]
            self.slopes[i] += np.einsum("i...,i...->...", pulls, slopes).sum()


def class_leads(rows: RowFits, step: np.ndarray) -> np.ndarray:
    """What a step gives each row's own class over each other. One that an offset has already ruled
    out no longer counts."""
    change, offsets = rows.change(step), rows.block.offsets
    leads = change[np.arange(len(change)), rows.y.astype(np.intp), None] - change
    return leads if offsets is None else leads * (offsets == 0)


def margins(rows: RowFits, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far a step moves each row towards an edge where its loss is zero, and how far it moves
    it in any other way."""
    if rows.eta.ndim == 2:
        leads = class_leads(rows, step)
        return leads.max(axis=1), -leads.min(axis=1)
    change = rows.change(step)
    towards = change * rows.loss.edges(rows.y)
    return towards, np.abs(change) - np.maximum(towards, 0)


class Margins(FitSums):
    """The largest of each of the `margins`. If the second is zero, the step separates some rows.
    `n_others` are the rest."""

    STATE, LARGEST = ("towards", "astray", "n_others"), ("towards", "astray")

    def __init__(self, step: np.ndarray) -> None:
        self.step, self.towards, self.astray = step, 0.0, 0.0
        self.n_others = 0

    def add(self, rows: RowFits) -> None:
        towards, astray = margins(rows, self.step)
        self.towards = float(np.maximum(self.towards, towards.max()))
        self.astray = float(np.maximum(self.astray, astray.max()))
        self.n_others += int(np.count_nonzero(towards <= LEAST_MOVE))


class DualSums(FitSums):
    """The slopes u that a Newton step predicts for the rows. They make A'u zero, but for rounding,
    and so give a lower bound on the loss."""

    STATE = ("product", "conjugate", "steepest", "imbalance")
    LARGEST = ("steepest",)

    def __init__(self, loss: ResidualLoss, start: np.ndarray, step: np.ndarray) -> None:
        self.loss, self.start, self.step = loss, start, step
        self.product = self.conjugate = self.steepest = 0.0
        self.imbalance = np.zeros(len(step))

    def add(self, rows: RowFits) -> None:
        slopes, curvatures = self.loss.derivatives(rows.eta_at(self.start), rows.y)
        u = slopes + curvatures * rows.change(self.step)
        sizes, q = np.abs(u), self.loss.dual_power
        self.product += float((rows.w * u * (rows.eta - rows.y)).sum())
        if q < np.inf:
            self.conjugate += float((rows.w * (sizes * self.loss.residual_unit) ** q).sum()) / q
        self.steepest = float(np.maximum(self.steepest, sizes.max()))
        self.imbalance += transposed_product(rows, rows.w * u)
