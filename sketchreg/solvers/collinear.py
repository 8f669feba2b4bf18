"""What becomes of columns that depend on others."""

import numpy as np

from sketchreg.dense.factor import QR_ROUNDING, column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.passes import Passes
from sketchreg.text import count, listing


def warn_rank_deficient(data: Passes, reduced: Reduced, consequence: str) -> None:
    terms, n_rows = data.terms, data.census.n_rows
    if reduced.rank < terms.d:
        few = f" from only {count(n_rows, 'row')}" if n_rows < terms.d else ""
        names = listing(terms.names[j] for j in reduced.dropped)
        data.notices.warn(
            "rank-deficient",
            f"{count(terms.d, 'column')}{few} give rank {reduced.rank:,}. Zero, or dependent on "
            f"earlier columns: {names}. {consequence}",
        )


def describe_rule(rule: str | None) -> str:
    if rule is None:
        return "All are kept. Without --ridge, other coefficients may fit just as well."
    if rule == "drop":
        return "They are dropped, and have no coefficient (--collinear drop)."
    return "The solution is the one of minimum norm (--collinear min-norm)."


class NullSpace:
    """Projects coefficients off the directions that A ignores, in the user's units."""

    def __init__(self, reduced: Reduced) -> None:
        self.reduced = reduced
        self.working = reduced.null_space()
        self.user = reduced.terms.directions_to_user(self.working)

    def amounts(self, V: np.ndarray) -> np.ndarray:
        """How much of each null direction the columns of V, in the user's coordinates, hold."""
        lengths = np.linalg.norm(self.user, axis=0)
        return np.linalg.lstsq(self.user / lengths, V, rcond=0)[0] / lengths[:, None]

    def shorten(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions of minimum norm, and a bound on how far that moves each A x."""
        reduced, d = self.reduced, len(X)
        change = self.working @ self.amounts(reduced.terms.to_user(X))
        moved = 2 * column_norms(reduced.factor.R[:d, :d] @ change)
        return X - change, moved + QR_ROUNDING * (reduced.norms[:d] @ np.abs(change))
