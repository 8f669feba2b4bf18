"""The block of rows that every accumulator sees."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from sketchreg.terms import Terms

Order = Literal["C", "F"]


class Scratch:
    """Named buffers that one worker reuses, because fresh pages cost more than most kernels."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    def matrix(
        self, name: str, rows: int, columns: int, order: Order = "C", dtype: Any = np.float64
    ) -> np.ndarray:
        """An uninitialised matrix that is valid until `name` is asked for again."""
        n_bytes = rows * columns * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < n_bytes:
            self._buffers.pop(name, None)
            self._buffers[name] = np.empty(n_bytes, np.uint8)
        return self._buffers[name][:n_bytes].view(dtype).reshape((rows, columns), order=order)


@dataclass(slots=True)
class Block:
    """The complete rows among rows `start` to `stop` of one shard.

    `features` and `targets` hold the values as float64, in the layout they were read in, and are
    never written to. The methods give the working matrices A and B: shifted, and with
    the intercept's column of ones first. What they return is valid until the next such call.
    """

    terms: Terms
    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None
    rows: np.ndarray  # Each row's number in the shard.
    start: int = 0
    stop: int = 0
    stream: int = 0  # The shard's identity, which keys its random numbers.
    offset: int = 0  # Rows in all earlier shards.
    kept: dict[str, Any] = field(default_factory=dict)  # Arrow arrays over start to stop, or text.
    scratch: Scratch = field(default_factory=Scratch)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def order(self) -> Order:
        row_step, column_step = self.features.strides
        return "F" if row_step < column_step or self.features.shape[1] < 2 else "C"

    @property
    def is_plain(self) -> bool:
        """Whether `features` and `targets` are the weighted A and B as they stand."""
        return not self.terms.intercept and self.weights is None

    def design(self) -> np.ndarray:
        """A, unweighted and only to be read."""
        if not self.terms.intercept:
            return self.features
        return self._fill(self.scratch.matrix("work", len(self), self.terms.d, self.order))

    def response(self) -> np.ndarray:
        """B, unweighted."""
        return self.targets - self.terms.shift[self.terms.d :]

    def stacked(self, order: Order | None = None, power: float = 0.5) -> np.ndarray:
        """[A B] with each row times its weight to `power`. The caller may overwrite it."""
        Z = self.scratch.matrix("work", len(self), self.terms.width, order or self.order)
        self._fill(Z[:, : self.terms.d])
        Z[:, self.terms.d :] = self.response()
        if self.weights is not None and power:
            Z *= (self.weights**power)[:, None]
        return Z

    def _fill(self, A: np.ndarray) -> np.ndarray:
        if self.terms.intercept:
            A[:, 0] = 1.0
            np.subtract(self.features, self.terms.shift[1 : self.terms.d], out=A[:, 1:])
        else:
            np.copyto(A, self.features)
        return A
