"""The columns of a model, and the shift between the user's coordinates and the working ones."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sketchreg.kernels.coded import Layout, coded_work
from sketchreg.kernels.error_free import Pair, exact_sums, two_product

# A factor of more terms would take hundreds of gigabytes, so what only a factor needs is skipped.
MOST_FACTORED = 50_000


class Effect(NamedTuple):
    """A fixed effect."""

    name: str
    role: str  # Under which a block holds its keys.
    is_nested: bool = False  # Whether its columns alone show that each level is in one cluster.
    n_levels: int = 0
    n_slots: int = 0  # More, if dropping singletons has emptied some levels.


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
    n_sparse: int = 0  # The last terms, which are never shifted.
    coded: Layout = ()  # If those are all dummies, how they are held.
    classes: tuple[str, ...] = ()  # If the target is a label, its value is a position in these.
    effects: tuple[Effect, ...] = ()  # Those that are already subtracted.
    n_singletons: int | None = None  # Rows that they fit exactly, for want of another in a level.
    absorbed_norms: np.ndarray | float = 0.0  # Of what that took out of each column.
    # Where they were found by iteration, two bounds for each column: on the part of them that is
    # left in it, which a pass measures, and on the rounding of the subtraction.
    leftover: np.ndarray | None = None
    subtraction_rounding: np.ndarray | float = 0.0
    # With a fixed effect there is no shift, and these are a typical value of each column.
    typical: np.ndarray = field(default_factory=lambda: np.empty(0))
    # The relative rounding of each term as it was stored, where that is coarser than float64's.
    roundoff: np.ndarray | float = 0.0
    has_narrow_floats: bool = False  # Known before `roundoff`, which takes a pass.
    probe_rows: list[np.ndarray] = field(default_factory=list)  # Some unshifted rows of A, if so.
    written: tuple[int, ...] = ()  # The terms in the order that the user gave, if that differs.
    # For two-stage least squares, the positions of some terms. Instruments get no coefficient.
    endogenous: tuple[int, ...] = ()
    instruments: tuple[int, ...] = ()
    # The last intercepts converted. A fit asks several times, which adds up over many groups.
    _latest: dict[bytes, Pair] = field(default_factory=dict, init=False, repr=False)

    @property
    def d(self) -> int:
        return len(self.names)

    @property
    def width(self) -> int:
        return len(self.names) + len(self.targets)

    @property
    def shown(self) -> list[int]:
        """The terms that get a coefficient."""
        return np.delete(np.arange(self.d), np.array(self.instruments, int)).tolist()

    @property
    def n_absorbed(self) -> int:
        """The degrees of freedom that the fixed effects take, as fixest counts them."""
        return sum(effect.n_levels - 1 for effect in self.effects) + bool(self.effects)

    @property
    def is_coded(self) -> bool:
        """Whether there are dummies, and so many that products by their codes are quickest."""
        n_dense = self.width - self.n_sparse
        return 0 < coded_work(n_dense, len(self.coded)) < self.width**2 - n_dense**2

    @property
    def is_dense(self) -> np.ndarray:
        """For each column of [A B], whether it is a dense feature or a target."""
        is_dense = np.ones(self.width, bool)
        is_dense[: int(self.intercept)] = is_dense[self.d - self.n_sparse : self.d] = False
        return is_dense

    @property
    def is_shifted(self) -> np.ndarray:
        """For each column of [A B]."""
        return self.is_dense & self.intercept

    def recentre(self, shift: np.ndarray) -> None:
        """Move the shift, which must stay zero wherever `is_shifted` is false."""
        self.shift[:] = shift

    def unshift_targets(self) -> None:
        """For a family, which takes its target as it stands."""
        self.shift[self.d :] = 0.0

    def for_view(self) -> "Terms":
        """With a shift and probe rows of its own."""
        return replace(self, shift=self.shift.copy(), probe_rows=[])

    def for_target(self, target: int, width: int) -> "Terms":
        """For coefficients that have `width` columns, all for one target: one for each class."""
        shift = np.append(self.shift[: self.d], [self.shift[self.d + target]] * width)
        return replace(self, shift=shift, targets=(self.targets[target],) * width)

    def rearranged(self, features: list[int], targets: list[int]) -> "Terms":
        """For a smaller problem, made of these columns of [A B]. An intercept stays first."""
        names, at = (*self.names, *self.targets), [*features, *targets]

        def of(values: np.ndarray | float, columns: list[int]) -> np.ndarray | float:
            return values[columns] if isinstance(values, np.ndarray) else values

        return replace(
            self,
            names=tuple(names[j] for j in features),
            targets=tuple(names[j] for j in targets),
            shift=self.shift[at],
            absorbed_norms=of(self.absorbed_norms, at),
            leftover=None if self.leftover is None else self.leftover[at],
            subtraction_rounding=of(self.subtraction_rounding, at),
            roundoff=of(self.roundoff, features),
            probe_rows=[row[features] for row in self.probe_rows],
            written=(),
        )

    def residual_map(self, coef: np.ndarray, target: str) -> np.ndarray:
        """v such that the unshifted [A B] v is a fit's residual."""
        v = np.zeros(self.width)
        v[self.shown], v[self.d + self.targets.index(target)] = -np.nan_to_num(coef), 1.0
        return v

    def named_roundoff(self) -> dict[str, float]:
        units = np.broadcast_to(self.roundoff, self.d).tolist()
        return {name: unit for name, unit in zip(self.names, units) if unit}

    def directions_to_user(self, V: np.ndarray) -> np.ndarray:
        """Changes of coefficients (columns of V) in the user's coordinates."""
        V = V.copy()
        V[:1] -= self.shift[: self.d] @ V
        return V

    def directions_from_user(self, V: np.ndarray) -> np.ndarray:
        """The shifted A times these is the unshifted A times V."""
        V = V.copy()
        V[:1] += self.shift[: self.d] @ V
        return V

    def to_user(self, X: np.ndarray) -> np.ndarray:
        """Coefficients (a column per target) in the user's coordinates."""
        X = X.copy()
        X[:1] = self._unshifted(X, 1.0)[0]
        return X

    def from_user(self, X: np.ndarray) -> np.ndarray:
        X = X.copy()
        X[:1] = self._unshifted(X, -1.0)[0]
        return X

    def intercept_rounding(self, X: np.ndarray) -> np.ndarray:
        """How far each intercept of `to_user` is from the exact one. No other entry changes."""
        return np.abs(self._unshifted(X, 1.0)[1])

    def _unshifted(self, X: np.ndarray, sign: float) -> Pair:
        if not self.shift.any():
            return X[:1].sum(axis=0), np.zeros(X.shape[1])
        shift = sign * self.shift
        key = shift.tobytes() + X.tobytes()
        if (sums := self._latest.get(key)) is None:
            with np.errstate(invalid="ignore", over="ignore"):  # Those of a fit that has no bound.
                products = two_product(-shift[: self.d, None], X)
            sums = exact_sums(np.concatenate([X[:1], shift[None, self.d :], *products]))
            self._latest.clear()
            self._latest[key] = sums
        return sums
