"""Held-out error: sums over rows that have a prediction and a target, and what they come to."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

_MOST_SCORES = 1 << 17  # Distinct ones that a ranking holds.
RANKING_BYTES = 160 * _MOST_SCORES


class Ranking:
    """The area under the ROC curve. It is exact while the scores have few enough distinct values.
    After that they lose their last bits, which turns the nearest of them into ties."""

    def __init__(self) -> None:
        self.pieces, self.held, self.lost_bits = list[np.ndarray](), 0, 0

    def add(self, scores: np.ndarray, y: np.ndarray) -> None:
        self._append(np.array([scores, y, 1 - y]))

    def _append(self, piece: np.ndarray) -> None:
        self.pieces.append(piece)
        self.held += piece.shape[1]

    def merge(self, other: "Ranking") -> None:
        for piece in other.pieces:
            self._append(piece)
        if self.held > 2 * _MOST_SCORES:
            self._compact()

    def _compact(self) -> np.ndarray:
        """Three rows: the distinct scores in order, their successes and their failures."""
        held = np.hstack(self.pieces)
        held = held.take(np.argsort(held[0]), axis=1)
        while True:
            scores = (held[0].view(np.int64) & -(1 << self.lost_bits)).view(np.float64)
            starts = np.append(0, np.flatnonzero(scores[1:] != scores[:-1]) + 1)
            if len(starts) <= _MOST_SCORES:
                break
            self.lost_bits = max(self.lost_bits + 1, 30)
        held = np.vstack([scores[starts], np.add.reduceat(held[1:], starts, axis=1)])
        self.pieces, self.held = [held], len(starts)
        return held

    def area(self) -> float | None:
        _, successes, failures = self._compact()
        pairs = successes.sum() * failures.sum()
        return (
            float(successes @ (np.cumsum(failures) - failures / 2) / pairs) if pairs > 0 else None
        )


@dataclass
class ErrorSums:
    """Of one model. Classes have no residual, and then its sums are NaN."""

    n: int = 0
    absolute: float = 0.0
    squared: float = 0.0
    mean: float = 0.0  # Of the target...
    spread: float = 0.0  # ...and its sum of squares about that.
    loss: float = 0.0  # A sum over the rows, or else their norm of this `power`.
    power: float = 1.0
    n_strange: int = 0  # Rows whose target the model does not allow.
    correct: float | None = None
    ranking: Ranking | None = None

    @classmethod
    def of(
        cls, y: np.ndarray, r: np.ndarray, losses: np.ndarray, power: float = 1.0
    ) -> "ErrorSums":
        mean = float(y.sum()) / max(len(y), 1)
        apart, loss = y - mean, _norm(losses, power)
        return cls(
            len(r), float(np.abs(r).sum()), float(r @ r), mean, float(apart @ apart), loss, power
        )

    def merge(self, other: "ErrorSums") -> None:
        share = other.n / max(self.n + other.n, 1)
        self.spread += other.spread + (other.mean - self.mean) ** 2 * self.n * share
        self.mean += (other.mean - self.mean) * share
        self.n += other.n
        self.absolute += other.absolute
        self.squared += other.squared
        self.power = other.power
        self.loss = _norm(np.array([self.loss, other.loss]), self.power)
        if other.correct is not None:
            self.correct = (self.correct or 0.0) + other.correct
        if other.ranking:
            self.ranking = self.ranking or Ranking()
            self.ranking.merge(other.ranking)

    def metrics(self) -> dict[str, Any]:
        found: dict[str, Any] = {
            "rmse": math.sqrt(self.squared / self.n),
            "mae": self.absolute / self.n,
            "r_squared": 1 - self.squared / self.spread if self.spread > 0 else math.nan,
            "loss": self.loss / self.n ** (1 / self.power),
        }
        found = {name: None if math.isnan(value) else value for name, value in found.items()}
        if self.correct is not None:
            found["accuracy"] = self.correct / self.n
        if self.ranking:
            found["auc"] = self.ranking.area()
        return {"n_rows": self.n, **found}


def _norm(sizes: np.ndarray, power: float) -> float:
    largest = float(sizes.max(initial=0.0))
    if power == 1 or not 0 < largest < math.inf:
        return float(sizes.sum())
    return largest * float(np.sum((sizes / largest) ** power)) ** (1 / power)
