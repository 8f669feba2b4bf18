"""What a solver may ask of the data. It never sees a file or a thread."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.notices import Notices
from sketchreg.core.terms import Terms

N_PROBE_ROWS = 32


class Accumulator(Protocol):
    """A running value. How the rows are split among blocks and merges changes only rounding.

    One that sets `takes_sparse` gets whole blocks. Any other gets tiles that may be made dense.
    One that sets `spills` grows with the rows, and keeps what outgrows `nbytes` on disk.
    """

    @property
    def nbytes(self) -> int:
        """The most that it will hold, apart from a few copies of a block."""

    def update(self, block: Block) -> None: ...

    def merge(self, other: Self) -> None:
        """Take in an accumulator of later rows, which is not used again."""

    def state(self) -> dict[str, Any]:
        """See `Stateful`."""

    def restore(self, state: dict[str, Any]) -> None: ...


@dataclass
class Census:
    """What the first pass learns about the rows, whatever else it computes."""

    sums: np.ndarray  # Weighted, of the features and targets as read.
    # The targets' weighted means are kept as offsets from a row's values, which loses no digit.
    target_origins: np.ndarray
    target_offsets: np.ndarray
    target_squares: np.ndarray  # Weighted, about the means.
    least_targets: np.ndarray  # The smallest size of each that is not zero, times its root weight.
    weight: float = 0.0
    n_rows: int = 0  # Complete rows of positive weight.
    n_weightless: int = 0
    n_dropped: int = 0
    n_filtered: int = 0
    dropped_by_column: dict[str, int] = field(default_factory=dict)
    rounded: set[str] = field(default_factory=set)  # Integer columns too large for float64.
    unseen: dict[str, str] = field(default_factory=dict)  # By category, a level the model lacks.
    inexact: set[str] = field(default_factory=set)  # Narrow floats that are not all whole numbers.
    # Rows of A from all over the data, each after a random key, where narrow floats are used.
    probe_rows: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def empty(cls, n_values: int, n_targets: int) -> "Census":
        origins, offsets, squares = np.zeros((3, n_targets))
        return cls(np.zeros(n_values), origins, offsets, squares, np.full(n_targets, np.inf))

    @classmethod
    def of_factor(cls, Z: np.ndarray, terms: Terms, weight: float, n_rows: int) -> "Census":
        """As much as can be told from a Z with the cross products of [A B]."""
        census = cls.empty(terms.width - terms.intercept, len(terms.targets))
        B = Z[:, terms.d :]
        spread = whole = np.einsum("ij,ij->j", B, B)
        if terms.intercept:
            B = B - np.outer(Z[:, 0], Z[:, 0] @ B / (Z[:, 0] @ Z[:, 0]))
            spread = np.einsum("ij,ij->j", B, B)
        census.target_squares = np.where(spread > 1e-26 * whole, spread, 0.0)  # Or it is constant.
        census.weight, census.n_rows = weight, n_rows
        return census

    def add_targets(
        self, weight: float, origins: np.ndarray, offsets: np.ndarray, squares: np.ndarray
    ) -> None:
        """Take in more rows' weight, means and squares, as in Chan, Golub and LeVeque (1979)."""
        if not weight:
            return
        total = self.weight + weight
        apart = (origins - self.target_origins) + (offsets - self.target_offsets)
        self.target_squares += squares + apart**2 * (self.weight / total * weight)
        if weight > self.weight:
            self.target_origins = origins.copy()
            self.target_offsets = offsets - apart * (self.weight / total)
        else:
            self.target_offsets += apart * (weight / total)
        self.weight = total

    def add_probe_rows(self, keyed_rows: np.ndarray) -> None:
        if len(keyed_rows):
            rows = np.vstack([self.probe_rows, keyed_rows]) if len(self.probe_rows) else keyed_rows
            self.probe_rows = rows[np.argsort(rows[:, 0], kind="stable")[:N_PROBE_ROWS]]

    def merge(self, other: "Census") -> None:
        self.add_probe_rows(other.probe_rows)
        self.sums += other.sums
        self.add_targets(
            other.weight, other.target_origins, other.target_offsets, other.target_squares
        )
        self.least_targets = np.minimum(self.least_targets, other.least_targets)
        self.inexact |= other.inexact
        self.n_rows += other.n_rows
        self.n_weightless += other.n_weightless
        self.count_dropped(other.n_dropped, other.dropped_by_column)
        self.n_filtered += other.n_filtered
        self.rounded |= other.rounded
        self.unseen = other.unseen | self.unseen

    def count_dropped(self, n_rows: int, by_column: dict[str, int]) -> None:
        self.n_dropped += n_rows
        for name, dropped in by_column.items():
            if dropped:
                self.dropped_by_column[name] = self.dropped_by_column.get(name, 0) + dropped


A = TypeVar("A", bound=Accumulator)
T = TypeVar("T")


class Passes(Protocol):
    notices: Notices
    passes: int  # Begun so far.
    n_stored: int  # Rows in the files, complete or not.
    is_once: bool  # Whether there can be only one pass, with `n_stored` unknown.
    can_repeat: bool  # Whether the rows can be read again: unlike a pipe's, those of text can.
    has_rows: bool  # False for a summary, which can fill only the accumulators that made it.
    row_values: float  # Stored in a row, on average. Less than the terms if they are sparse.
    read_seconds: float  # A pass's reading time, predicted from the storage and never measured.

    @property
    def groups(self) -> tuple[int, int] | None:
        """In a dry run: how many groups --by gives, and the bytes in a label."""

    @property
    def terms(self) -> Terms: ...

    @property
    def census(self) -> Census:
        """Known once a pass has finished."""

    def recentre(self, shift: np.ndarray) -> None:
        """Change `terms.shift`, which must stay zero wherever `terms.is_shifted` is false."""

    def room(self) -> int:
        """Bytes left for an accumulator and the solver's own arrays, beside one reader."""

    def set_aside(self, n_bytes: int) -> None:
        """Keep memory out of the plan, for results or for a library."""

    def reserve(self, what: str, *, held: int, state: int, peak: int) -> None:
        """Fix the memory plan, or refuse the job with the size that would do.

        The solver keeps `held` bytes while a pass runs, its largest accumulator takes `state`,
        and between passes it needs `peak` in all.
        """

    def temporary_folder(self) -> AbstractContextManager[str | None]:
        """Where to spill. Within it, a failure to write is explained to the user."""

    def fold(self, make: Callable[[], A], label: str) -> A:
        """Run one pass through accumulators from `make`, and merge them in order."""

    def map(self, work: Callable[[Block], T], label: str, n_values: int = 4) -> Iterator[T]:
        """Run one pass, giving each block's result in order. It holds `n_values` for each row."""
