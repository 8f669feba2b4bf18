"""The block of rows that every accumulator sees."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from sketchreg.core.labels import RowLabels
from sketchreg.core.slices import slices
from sketchreg.core.terms import Terms
from sketchreg.kernels.coded import CodedMatrix
from sketchreg.kernels.mixed_rows import MixedRows

Order = Literal["C", "F"]
# Rows summed in plain arithmetic. `dense.factor.GRAM_ROUNDING` is calibrated for this many.
RUN_ROWS = 4096
_BY_ROW = (
    "features",
    "targets",
    "weights",
    "offsets",
    "rows",
    "sparse",
    "absorbed_leverage",
    "probes",
)


class Scratch:
    """Named buffers that one worker reuses, because fresh pages cost more than most kernels."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}
        self.memos: dict[Any, Any] = {}  # What it has worked out, and may need for later blocks.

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
    # More features, which follow the dense ones, unshifted. A `CodedMatrix` if all are dummies,
    # and otherwise a CSR matrix.
    sparse: Any = None
    # By role, such as "cluster": a 64-bit key for each row, equal where the values are. Once a
    # fixed effect is subtracted, its keys are its levels' slots.
    keys: dict[str, np.ndarray] = field(default_factory=dict)
    key_labels: dict[str, RowLabels] = field(default_factory=dict)  # For a role such as "by".
    offsets: np.ndarray | None = None  # What --offset adds to each row's linear predictor.
    absorbed_leverage: np.ndarray | None = None  # The fixed effects' part, for a weight of 1.
    probes: np.ndarray | None = None  # Random sums of effects: see `accumulators/leftover.py`.
    labels: list[RowLabels] = field(default_factory=list)  # Of each category.
    # Until the levels are known: what multiplies the dummies of each term, or None for ones.
    multipliers: list[np.ndarray | None] = field(default_factory=list)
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
        return not self.terms.intercept and self.weights is None and self.sparse is None

    @property
    def n_dense(self) -> int:
        return self.terms.intercept + self.features.shape[1]

    @property
    def is_coded(self) -> bool:
        return isinstance(self.sparse, CodedMatrix) and self.terms.is_coded

    @property
    def dense_columns(self) -> np.ndarray:
        """Where the columns of `stacked_dense` are in [A B]."""
        return np.r_[: self.n_dense, self.terms.d : self.terms.width]

    def counted(self) -> "Block":
        """Its rows of positive weight."""
        if self.weights is None or self.weights.all():
            return self
        return self.taking(np.flatnonzero(self.weights))

    def row_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def dense(self, buffer: str = "work") -> np.ndarray:
        """A's dense columns, unweighted and only to be read. They outlast other calls if they are
        given a `buffer` of their own."""
        if not self.terms.intercept:
            return self.features
        return self._fill(self.scratch.matrix(buffer, len(self), self.n_dense, self.order))

    def dense_single(self) -> np.ndarray:
        """A's dense columns as float32, with each row times the root of its weight."""
        A = self.scratch.matrix("single", len(self), self.n_dense, self.order, np.float32)
        if self.weights is None:
            return self._fill(A)
        return np.multiply(self.dense(), np.sqrt(self.weights)[:, None], out=A)

    def response(self) -> np.ndarray:
        """B, unweighted."""
        return self.targets - self.terms.shift[self.terms.d :]

    def design_times(self, X: np.ndarray, dense: np.ndarray | None = None) -> np.ndarray:
        """A X, unweighted, in time proportional to the non-zeros. `dense` may be at hand."""
        product = np.dot(self.dense() if dense is None else dense, X[: self.n_dense])
        if self.sparse is not None:
            product += self.sparse @ X[self.n_dense :]
        return product

    def times(self, maps: np.ndarray, power: float) -> np.ndarray:
        """`stacked(power=power) @ maps`, without spreading out sparse columns."""
        Z = self.weighted_rows(power)
        return np.dot(Z, maps) if isinstance(Z, np.ndarray) else Z @ maps

    def weighted_rows(self, power: float) -> np.ndarray | MixedRows:
        """`stacked(power=power)`, or if there are sparse columns a stand-in that keeps them so."""
        if self.sparse is None:
            return self.stacked(power=power)
        scale = None if self.weights is None or not power else self.weights**power
        return MixedRows(self.dense(), self.sparse, self.response(), scale)

    def weighted(self, Z: np.ndarray, power: float) -> np.ndarray:
        """Z, with each row multiplied in place by its weight to `power`."""
        if self.weights is not None and power:
            Z *= (self.weights**power)[:, None]
        return Z

    def stacked(self, order: Order | None = None, power: float = 0.5) -> np.ndarray:
        """[A B] with each row times its weight to `power`. The caller may overwrite it.

        Sparse columns are spread out, so a block that has them should be one of `tiles()`.
        """
        Z = self.scratch.matrix("work", len(self), self.terms.width, order or self.order)
        self._fill(Z[:, : self.n_dense])
        if self.sparse is not None:
            Z[:, self.n_dense : self.terms.d] = self.sparse.toarray("F" if np.isfortran(Z) else "C")
        Z[:, self.terms.d :] = self.response()
        return self.weighted(Z, power)

    def stacked_dense(self, power: float) -> np.ndarray:
        """As `stacked`, column-major, and without the sparse columns."""
        Z = self.scratch.matrix("work", len(self), self.n_dense + self.targets.shape[1], "F")
        self._fill(Z[:, : self.n_dense])
        np.subtract(self.targets, self.terms.shift[self.terms.d :], out=Z[:, self.n_dense :])
        return self.weighted(Z, power)

    def unshifted(self, order: Order) -> np.ndarray:
        """As `stacked`, with the values as they were read and no weights."""
        terms = replace(self.terms, shift=np.zeros(self.terms.width))
        return replace(self, terms=terms).stacked(order, 0)

    def scaled(self, factors: np.ndarray, power: float, dtype: Any) -> np.ndarray:
        """The row-major `stacked(power=power)` of a dense block, with each row times a factor."""
        Z, d = self.scratch.matrix("work", len(self), self.terms.width, "C", dtype), self.terms.d
        factors = self.weighted(factors[:, None], power)
        if self.is_plain and Z.dtype == np.float64:
            np.einsum("ij,i->ij", self.features, factors[:, 0], out=Z[:, :d])
            np.multiply(self.response(), factors, out=Z[:, d:])
        elif self.weights is None or Z.dtype == np.float64:
            self._fill(Z[:, :d])
            Z[:, d:] = self.response()
            Z *= factors.astype(dtype)
        else:  # A weight may be out of single precision's range when the product is not.
            Z = self.scratch.matrix("single", len(self), self.terms.width, "C", dtype)
            np.multiply(self.stacked("C", 0), factors, out=Z)
        return Z

    def values(self, at: np.ndarray | slice) -> np.ndarray:
        """Some rows' features and targets, dense, unshifted and unweighted."""
        spread_out = [] if self.sparse is None else [self.sparse[at].toarray()]
        return np.hstack([self.features[at], *spread_out, self.targets[at]])

    def centred(self, out: np.ndarray) -> np.ndarray:
        """All the rows' `values`, less `terms.typical`."""
        typical, d, n_dense = self.terms.typical, self.terms.d, self.n_dense
        np.subtract(self.features.T, typical[:n_dense, None], out=out[:, :n_dense].T, order="C")
        if self.sparse is not None:
            out[:, n_dense:d] = self.sparse.toarray()
        np.subtract(self.targets.T, typical[d:, None], out=out[:, d:].T, order="C")
        return out

    def weights_and_values(self) -> list[Any]:
        """The weights and then the unshifted [A B], as matrices or numbers side by side."""
        first = [1.0 if self.weights is None else self.weights[:, None]]
        spread_out = [] if self.sparse is None else [self.sparse.toarray("F")]
        return [*first, *[1.0] * self.terms.intercept, self.features, *spread_out, self.targets]

    def tiles(self, step: int = 0) -> Iterator[tuple[slice, "Block"]]:
        """Runs of a sparse block's rows: by default, few enough to be made dense."""
        step = step or tile_rows(self.terms.width)
        if self.sparse is None or len(self) <= step:
            yield slice(None), self
            return
        for part in slices(len(self), step):
            yield part, self.taking(part)

    def taking(self, at: np.ndarray | slice) -> "Block":
        """Some of its rows."""
        present = (name for name in _BY_ROW if getattr(self, name) is not None)
        return replace(
            self,
            keys={role: each[at] for role, each in self.keys.items()},
            key_labels={role: each[at] for role, each in self.key_labels.items()},
            labels=[each[at] for each in self.labels],
            multipliers=[each if each is None else each[at] for each in self.multipliers],
            **{name: getattr(self, name)[at] for name in present},
        )

    def _fill(self, A: np.ndarray) -> np.ndarray:
        if self.terms.intercept:
            A[:, 0] = 1.0
            np.subtract(self.features, self.terms.shift[1 : self.n_dense], out=A[:, 1:])
        else:
            np.copyto(A, self.features)
        return A


def tile_rows(width: int) -> int:
    return max(256, (2 << 20) // (8 * max(width, 1)))
