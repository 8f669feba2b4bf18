"""Checks the values in a batch, finds its incomplete rows, and counts both."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.census import Census
from sketchreg.core.messages import count, listing
from sketchreg.core.notices import Notices
from sketchreg.design.selection import ColumnSpec, Selection
from sketchreg.errors import DataError, NoRows
from sketchreg.sources.base import Column

LARGEST = 1e120  # Sums of squares of anything smaller stay finite.


@dataclass(frozen=True)
class Origin:
    """Which shard a batch comes from."""

    label: str
    stream: int
    offset: int
    beside: dict[str, list[tuple[int, str]]] = field(default_factory=dict)  # See `files_beside`.

    def cell(self, name: str, row: int) -> str:
        """Where a column's value is, by the file that holds it and its row there."""
        files = self.beside.get(name) or self.beside.get(name.rpartition("[")[0], [])
        start, label = max((each for each in files if each[0] <= row), default=(0, self.label))
        return f"{label}: column {name!r}, row {row - start:,} (from 0)"


Place = tuple[Origin, np.ndarray]  # A file, and the number in it of each row of a block.


class Screen:
    def __init__(self, selection: Selection, spec: ColumnSpec) -> None:
        self.selection, self.spec = selection, spec
        self.groups = (selection.features, selection.targets, selection.weights)
        self.wide_integers = [
            [j for j, column in enumerate(group) if column in selection.wide_integers]
            for group in self.groups
        ]

    def absences(
        self, matrices: list[np.ndarray], sparse: Any, sums: list[np.ndarray], at: Place
    ) -> dict[str, np.ndarray]:
        """The rows that each column lacks. `at` is the shard and the rows' numbers.

        A NaN or an infinity shows in its column's sum, so only those columns are looked through.
        """
        absent = {}
        for i, (group, matrix, total) in enumerate(zip(self.groups, matrices, sums)):
            for j in np.flatnonzero(~(np.abs(total) < LARGEST)):
                values = matrix[:, j]
                self._refuse_any(np.abs(values) >= LARGEST, values, group[j].name, at)
                if not (i == 1 and self.spec.is_target_optional):
                    absent[group[j].name] = np.isnan(values)
        for column, w in zip(self.groups[2], matrices[2].T):
            self._refuse_any(w < 0, w, column.name, at)
            if self.spec.has_frequencies:
                self._refuse_any(w % 1 > 0, w, column.name, at)
        if sparse is not None:
            for j in np.unique(sparse.indices[~(np.abs(sparse.data) < LARGEST)]):
                values, name = sparse[:, [j]].toarray()[:, 0], self.selection.sparse[j].name
                self._refuse_any(np.abs(values) >= LARGEST, values, name, at)
                absent[name] = np.isnan(values)
        return absent

    def check_factor(
        self, name: str, values: np.ndarray, at: tuple[str, np.ndarray], what: str = "the formula"
    ) -> None:
        """A formula's factor must be a number wherever its variables are."""
        with np.errstate(all="ignore"):
            if values @ values < LARGEST**2:
                return
        if len(bad := np.flatnonzero(~(np.abs(values) < LARGEST))):
            raise DataError(
                f"{at[0]}: row {at[1][bad[0]]:,} (from 0): {name} is {values[bad[0]]}. "
                f"Leave such rows out with --where, or change {what}."
            )

    def check_targets(self, block: Block, origin: Origin) -> None:
        """Refuse a value outside the family's range, in a row that counts."""
        allowed, B = self.spec.target_range, block.targets
        if allowed is None or self.selection.outcome or not B.size:
            return
        is_bad = allowed.excludes(B)
        if is_bad.any() and len(bad := np.argwhere(is_bad & (block.row_weights() > 0)[:, None])):
            row, j = bad[0]
            raise DataError(
                f"{origin.cell(self.groups[1][j].name, block.rows[row])}: "
                f"the value is {B[row, j]:.15g}, but this family's target must be {allowed.wanted}."
            )

    def complete_rows(
        self, absent: dict[str, np.ndarray], at: Place, census: Census
    ) -> np.ndarray | None:
        """None if all are."""
        incomplete = np.any([*absent.values()], axis=0)
        if not incomplete.any():
            return None
        if self.spec.missing == "error":
            row = int(np.argmax(incomplete))
            self._refuse(row, np.nan, next(name for name in absent if absent[name][row]), at)
        census.count_dropped(int(incomplete.sum()), {k: int(v.sum()) for k, v in absent.items()})
        return np.flatnonzero(~incomplete)

    def _refuse_any(self, bad: np.ndarray, values: np.ndarray, name: str, at: Place) -> None:
        if bad.any():
            self._refuse(int(np.argmax(bad)), values[np.argmax(bad)], name, at)

    def _refuse(self, row: int, value: float, name: str, at: Place) -> NoReturn:
        if np.isnan(value):
            fault = "the value is missing. Fill it in, or use --missing drop"
        elif np.isinf(value):
            fault = f"the value is {value}. Correct it, or make it NaN to drop the row"
        elif abs(value) >= LARGEST:
            fault = f"{value:g} is too large to square. Correct it, or rescale the column"
        elif value < 0:
            fault = f"the weight {value:g} is negative. Weights must be zero or more"
        else:
            fault = f"the frequency {value:g} is not a whole number. See --weight-kind"
        raise DataError(f"{at[0].cell(name, at[1][row])}: {fault}.")

    def tally(self, block: Block, sums: list[np.ndarray] | None, census: Census) -> None:
        """Add a block to the census. `sums` are its plain column sums, if they are known."""
        census.add(block, bool(census.inexact or self.selection.inherited), sums)
        matrices = (block.features, block.targets)
        for group, matrix, columns in zip(self.groups, matrices, self.wide_integers):
            if columns and len(block) and max(matrix.max(), -matrix.min()) >= 2.0**53:
                largest = np.abs(matrix[:, columns]).max(axis=0)
                census.rounded.update(group[j].name for j in np.array(columns)[largest >= 2.0**53])

    def note_inexact(self, columns: Sequence[Column], matrix: np.ndarray, census: Census) -> None:
        """Find the float32 and float16 columns that were rounded. Small whole numbers were not."""
        roundoff = self.selection.roundoff
        for rows in (matrix[:16], matrix):  # The first few rows settle most columns.
            watched = roundoff.keys() - census.inexact
            unsure = [j for j, column in enumerate(columns) if column.name in watched]
            if not unsure:
                return
            values = rows if len(unsure) == len(columns) else rows[:, unsure]
            largest = np.array([1 / roundoff[columns[j].name] for j in unsure])
            with np.errstate(invalid="ignore"):
                is_rounded = (np.abs(values - np.rint(values)) > 0) | (np.abs(values) > largest)
            census.inexact.update(columns[j].name for j in np.array(unsure)[is_rounded.any(axis=0)])

    def review(self, census: Census, label: str, notices: Notices) -> None:
        """Say what the first pass found, and refuse data that it leaves unusable."""
        total = census.n_rows + census.n_weightless + census.n_dropped
        most = self.spec.max_dropped
        if census.n_filtered:
            notices.note(f"--where left out {count(census.n_filtered, 'row')}.")
        if not total and census.n_filtered:
            raise NoRows(f"No row of {label} meets --where.", census)
        if not total:
            raise NoRows(f"{label} has no rows.")
        fate = "They count as missing, so those rows get no prediction (see --unseen zero)"
        if self.spec.unseen_is_zero:
            fate = "They add nothing to those rows' predictions (--unseen zero)"
        for name, level in census.unseen.items():
            notices.warn(
                "unseen-level",
                f"{name!r} has levels that the model has not seen, such as {level!r}. {fate}.",
            )
        worst = sorted(census.dropped_by_column.items(), key=lambda item: -item[1])
        counts = ", ".join(f"{n:,} in {name!r}" for name, n in worst[:8])
        if len(worst) > 8:
            counts += f", and some in {count(len(worst) - 8, 'more column')}"
        dropped = f"{census.n_dropped:,} of {count(total, 'row')} had missing values: {counts}"
        if not census.n_rows:
            cause = "Every weight is zero." if census.n_weightless else f"{dropped}. See --exclude."
            raise NoRows(f"{label}: no rows are left to use. {cause}", census)
        if most is not None and census.n_dropped > most * total:
            raise DataError(f"{label}: {dropped}. That is more than --max-dropped {most:g} allows.")
        if census.n_dropped:
            notices.warn("rows-dropped", f"{dropped}.")
        if census.n_weightless:
            notices.note(f"Not counting {count(census.n_weightless, 'row')} of weight zero.")
        if census.rounded:
            notices.warn(
                "precision-loss",
                f"{listing(sorted(census.rounded))} holds integers beyond 2^53, which are rounded "
                "to 16 digits. If the last digits matter, subtract an offset first.",
            )
