"""The columns of a model, and the shift between the user's coordinates and the working ones."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Terms:
    """Names the columns of [A B].

    With an intercept, every other column is worked on with a typical value subtracted. That
    changes only the intercept's coefficient, and keeps the digits of columns such as timestamps.
    """

    names: tuple[str, ...]
    targets: tuple[str, ...]
    intercept: bool
    shift: np.ndarray  # One per column of [A B]. All zero without an intercept.
    n_absorbed: int = 0  # Levels of a fixed effect, whose means are already subtracted.
    absorbed_norms: np.ndarray | float = 0.0  # Of what that took out of each column.
    is_nested: bool = False  # Whether each of those levels lies within one cluster.

    @property
    def d(self) -> int:
        return len(self.names)

    @property
    def width(self) -> int:
        return len(self.names) + len(self.targets)

    def directions_to_user(self, V: np.ndarray) -> np.ndarray:
        """Changes of coefficients (columns of V) in the user's coordinates."""
        V = V.copy()
        V[0] -= self.shift[: self.d] @ V
        return V

    def to_user(self, X: np.ndarray) -> np.ndarray:
        """Coefficients (a column per target) in the user's coordinates."""
        X = X.copy()
        wide = self.shift.astype(np.longdouble)  # The sum cancels; use what precision there is.
        X[0] = X[0] + wide[self.d :] - wide[: self.d] @ X
        return X
