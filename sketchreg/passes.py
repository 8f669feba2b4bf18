"""What a solver may ask of the data. It never sees a file or a thread."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from sketchreg.block import Block
from sketchreg.notices import Notices
from sketchreg.terms import Terms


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
    target_sums: np.ndarray  # Weighted, of the shifted targets...
    target_squares: np.ndarray  # ...and of their squares.
    weight: float = 0.0
    n_rows: int = 0  # Complete rows of positive weight.
    n_weightless: int = 0
    n_dropped: int = 0
    n_filtered: int = 0
    dropped_by_column: dict[str, int] = field(default_factory=dict)
    rounded: set[str] = field(default_factory=set)  # Integer columns too large for float64.
    unseen: dict[str, str] = field(default_factory=dict)  # By category, a level the model lacks.

    def merge(self, other: "Census") -> None:
        self.sums += other.sums
        self.target_sums += other.target_sums
        self.target_squares += other.target_squares
        self.weight += other.weight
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
    has_rows: bool  # False for a summary, which can fill only the accumulators that made it.
    row_values: float  # Stored in a row, on average. Less than the terms if they are sparse.
    read_seconds: float  # A pass's reading time, predicted from the storage and never measured.

    @property
    def terms(self) -> Terms: ...

    @property
    def census(self) -> Census:
        """Known once a pass has finished."""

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
