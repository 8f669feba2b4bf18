"""The small least-squares problem that a triangular factor stands for."""

from functools import cached_property

import numpy as np

from sketchreg.core.terms import Terms
from sketchreg.dense.factor import UNIT, Factor, check_finite, column_norms, inverse, solve_triangle
from sketchreg.dense.rank import NULL_TOLERANCE, dependent_columns
from sketchreg.kernels.blas import linalg

_ROW_SLACK = 64  # A dependence is known only to the rounding of the larger rows.
_PROBES = 64
_MOST_LEFT = 1e-9  # Of a column, after fixed effects that explain it are subtracted.


class Reduced:
    """min ||R x - C|| over the independent columns, which leaves the residual norms `rho`.

    Everything is in working coordinates. Rank is judged against `rank_scales`: a column's norm,
    which sets our own rounding, or where it is larger, the multiple of its unshifted norm that puts
    the threshold at the rounding that the data carry. That is a few units in float64's last place,
    or one in that of a narrower float.

    With `is_rough`, the norms of R^-1 are generous estimates, which spares inverting R.
    """

    def __init__(self, factor: Factor, terms: Terms, is_rough: bool = False) -> None:
        self.factor, self.terms, self.is_rough = factor, terms, is_rough
        d, full = terms.d, factor.R
        self.norms = column_norms(full)
        check_finite(self.norms)
        top = np.ravel(full[:1] + full[:1, :1] * terms.shift)  # Unshifting changes only this row.
        self.user_norms = np.hypot(np.hypot(top, column_norms(full[1:])), terms.absorbed_norms)
        self._choose_columns(terms.roundoff)
        if self.rank < d and terms.probe_rows and not self._rows_agree():
            self._choose_columns(0.0)

    def _choose_columns(self, roundoff: np.ndarray | float) -> None:
        d, self.roundoff = self.terms.d, roundoff
        carried = np.maximum(1 / 200, 2 * roundoff / NULL_TOLERANCE) * self.user_norms[:d]
        if self.terms.leftover is not None:
            carried = np.maximum(carried, self._explained_norms()[:d] / NULL_TOLERANCE)
        self.rank_scales = np.maximum(self.norms[:d], carried)
        self._keep(np.flatnonzero(self.norms[:d] > 0))
        if not self._scaled_condition() < 0.5 / NULL_TOLERANCE:
            del self.R
            vars(self).pop("inverse", None)  # The test of rank needs the room.
            self._keep(self._independent())

    def _explained_norms(self) -> np.ndarray:
        """What may remain of a column that fixed effects explain, if they were found well."""
        terms = self.terms
        assert terms.leftover is not None
        return np.minimum(terms.leftover, _MOST_LEFT * self.user_norms) + terms.subtraction_rounding

    def _rows_agree(self) -> bool:
        """Whether rounding explains each dependence in ordinary rows too.

        One huge row can make a column's norm, and its rounding excuses no other row's misfit.
        """
        terms, rows, V = self.terms, np.array(self.terms.probe_rows), self.null_space()
        ours = NULL_TOLERANCE * self.user_norms[: terms.d] @ np.abs(V)
        V = terms.directions_to_user(V)
        excused = _ROW_SLACK * (np.abs(rows) * terms.roundoff) @ np.abs(V) + ours
        return bool(((np.abs(rows @ V) <= excused).mean(axis=0) >= 0.5).all())

    def _independent(self) -> np.ndarray:
        """Of columns that depend on each other, the last that the user wrote is left out."""
        order = np.array(self.terms.written or range(self.terms.d))
        order = order[self.norms[order] > 0]
        M = self.factor.R[: self.terms.d, order] / self.rank_scales[order]
        if self.terms.written or len(order) < self.terms.d:
            M = linalg().qr(M, mode="r", overwrite_a=True)[0]
        return np.sort(np.delete(order, dependent_columns(np.ascontiguousarray(M))))

    def _keep(self, kept: np.ndarray) -> None:
        d, full = self.terms.d, self.factor.R
        for cached in ("inverse", "_inverse_rows"):
            vars(self).pop(cached, None)
        self.kept, self.rank = kept, len(kept)
        self.dropped = np.delete(np.arange(d), kept)
        r = self.rank
        if r < d:
            order = np.concatenate([kept, self.dropped, np.arange(d, len(full))])
            full = linalg().qr(full[:, order], mode="r", overwrite_a=True)[0]
        self.R, self.C = full[:r, :r], full[:r, d:]
        self._dropped_part = full[:r, r:d]
        if r < d:  # What rounding leaves of a constant column is no direction to move in.
            varying = self._dropped_part[int(self.terms.intercept) :]
            varying *= column_norms(varying) > NULL_TOLERANCE * self.rank_scales[self.dropped]
        self.rho = column_norms(full[r:, d:])

    @cached_property
    def inverse(self) -> np.ndarray:
        return inverse(self.R)

    @cached_property
    def _inverse_rows(self) -> np.ndarray:
        """The norms of the rows of R^-1. A rough one is too small once in seven billion."""
        if not self.is_rough:
            return column_norms(self.inverse.T)
        probes = np.random.default_rng(0).standard_normal((self.rank, _PROBES))
        return 2 * column_norms(self._solve(probes, "N").T) / np.sqrt(_PROBES)

    def _scaled_condition(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.linalg.norm(self._inverse_rows * self.rank_scales[self.kept]))

    def spreads(self, weight: float) -> np.ndarray:
        """The standard deviation of each term but the intercept, or 1 if it does not vary."""
        first, d = int(self.terms.intercept), self.terms.d
        spread = column_norms(self.factor.R[first:, first:d])
        varies = np.isin(np.arange(first, d), self.kept) | (
            spread > 1e-13 * self.rank_scales[first:]
        )
        return np.where(varies, spread / np.sqrt(weight), 1.0)

    def inverse_row_norms(self) -> np.ndarray:
        """Of R^-1 in the user's coordinates: the kept columns' standard errors for unit noise."""
        norms = self._inverse_rows.copy()
        if self.terms.intercept:
            first = (np.arange(self.rank) == 0) - self.terms.shift[self.kept]
            norms[0] = np.linalg.norm(self._solve(first, "T"))
        return norms

    def coefficient_spread(self) -> np.ndarray:
        """How far each coefficient can move while A x moves by 1. A dropped one gets the most."""
        spread = self.expand(self.inverse_row_norms()) if self.rank else np.zeros(self.terms.d)
        spread[self.dropped] = spread.max(initial=0.0)
        return spread

    @cached_property
    def condition(self) -> float:
        """F = ||D R^-1||_F for the column norms D: how much rounding in A is magnified."""
        return float(np.linalg.norm(self._inverse_rows * self.norms[self.kept]))

    @property
    def may_whiten_late(self) -> bool:
        """Whether rows may be summed as they are, and the sums whitened. That magnifies the sums'
        rounding by the condition number, and their terms are products of up to four columns."""
        norms = np.append(self.norms[self.kept], self.norms[self.terms.d :])
        return self.condition <= 1e3 and bool(((norms > 1e-40) & (norms < 1e40)).all())

    @cached_property
    def gram_condition(self) -> float:
        """||L R^-1||_F for L = `factor.gram_map`: how much rounding in its sums is magnified."""
        gram_map = self.factor.gram_map
        if gram_map is None or gram_map.ndim == 1:
            return 0.0 if gram_map is None else self.condition
        return float(np.linalg.norm(gram_map[:, self.kept] @ self.inverse))

    @property
    def distortion(self) -> float:
        """A bound on the relative error of R'R as A'A, in every direction, from its sums."""
        if self.factor.is_first_gram and self.norms[self.dropped].any():
            return np.inf  # One Gram matrix cannot tell a singular value of 1e-8 from zero.
        return self.factor.gamma * self.gram_condition**2

    @property
    def whole_distortion(self) -> float:
        """The same, with the factor's backward error too."""
        return self.distortion + 2 * self.factor.rounding * self.condition

    def expand(self, V: np.ndarray) -> np.ndarray:
        """Rows for the kept columns, with zero rows put in for the dropped ones."""
        if self.rank == self.terms.d:
            return V
        expanded = np.zeros((self.terms.d, *V.shape[1:]))
        expanded[self.kept] = V
        return expanded

    def lift(self, P: np.ndarray) -> np.ndarray:
        """R^-1 P: coefficients from coordinates in which A is orthonormal."""
        return self.expand(self._solve(P, "N"))

    def whiten(self, gradient: np.ndarray) -> np.ndarray:
        """R^-T gradient."""
        return self._solve(gradient[self.kept], "T")

    def _solve(self, B: np.ndarray, transpose: str) -> np.ndarray:
        if not B.size:
            return B.copy()
        if self.R.strides[0] > self.R.strides[1]:  # LAPACK would copy it at every solve.
            self.R = np.asfortranarray(self.R)
        return solve_triangle(self.R, B, transpose == "T")

    def solve(self) -> np.ndarray:
        return self.lift(self.C)

    def working_noise(self, X: np.ndarray) -> np.ndarray:
        """How far rounding X, or evaluating B - A X, can move each residual, in l2 norm."""
        return 2 * UNIT * (self.norms[: len(X)] @ np.abs(X) + self.norms[len(X) :])

    def noise(self, X: np.ndarray) -> np.ndarray:
        """The same for the values as they are stored, whose own rounding looks like a residual."""
        d, coefficients = len(X), self.terms.directions_to_user(X)
        coefficients[:1] += self.terms.shift[d:]
        user = self.user_norms[:d] @ np.abs(coefficients) + self.user_norms[d:]
        return np.maximum(2 * UNIT * user, self.working_noise(X))

    def absorbed_noise(self, X: np.ndarray) -> np.ndarray:
        """How far the rounding of a fixed effect's means can move each residual."""
        norms = np.broadcast_to(self.terms.absorbed_norms, self.terms.width)
        return 4 * UNIT * (norms[: len(X)] @ np.abs(X) + norms[len(X) :])

    def magnified(self, errors: np.ndarray | float) -> float:
        """At least ||E R^-1||, for an E whose columns have these norms."""
        errors = np.broadcast_to(errors, self.terms.width)[self.kept]
        return float(np.linalg.norm(self._inverse_rows * errors))

    def in_residuals(self, errors: np.ndarray | float, X: np.ndarray) -> np.ndarray:
        """At least how far the same E moves each residual."""
        errors = np.broadcast_to(errors, self.terms.width)
        return errors[self.kept] @ np.abs(X[self.kept]) + errors[len(X) :]

    @cached_property
    def user_condition(self) -> float:
        """As `condition`, for the norms that the columns had before anything was subtracted."""
        return float(np.linalg.norm(self._inverse_rows * self.user_norms[self.kept]))

    def wide(self) -> np.ndarray:
        """R with the dropped columns put back, as exact combinations of the kept ones."""
        if self.rank == self.terms.d:
            return self.R
        M = np.empty((self.rank, self.terms.d))
        M[:, self.kept], M[:, self.dropped] = self.R, self._dropped_part
        return M

    def whitener(self) -> np.ndarray:
        """The d-by-d upper triangle U such that A U is orthonormal, or zero where dropped."""
        if self.rank == self.terms.d:
            return self.inverse
        U = np.zeros((self.terms.d, self.terms.d), order="F")
        U[np.ix_(self.kept, self.kept)] = self.inverse
        return U

    def null_space(self) -> np.ndarray:
        """For each dropped column, a direction v with A v = 0 in which that column has a 1."""
        d = self.terms.d
        V = -self.lift(self._dropped_part)
        V[self.dropped, np.arange(len(self.dropped))] = 1.0
        # Noise on a column of tiny scale would swamp the direction once it is in the user's
        # units, so entries at the level of rounding are cleared, if that leaves it null.
        size = self.rank_scales @ np.abs(V)
        noise = 64 * UNIT * np.outer(self.expand(self._inverse_rows), size)
        cleared = np.where(np.abs(V) < noise, 0.0, V)
        is_null = column_norms(self.factor.R[:d, :d] @ cleared) <= NULL_TOLERANCE * size
        return np.where(is_null, cleared, V)

    @cached_property
    def condition_number(self) -> float:
        """Of the user's kept columns scaled to unit length. Past 200 of them, a close estimate."""
        norms, shift = self.user_norms[self.kept], self.terms.shift[self.kept]
        R = self.R
        if self.rank <= 200:
            M = R.copy()
            M[0] += R[0, 0] * shift
            values = np.linalg.svdvals(M / norms)
            return float(values[0] / values[-1])
        u, v = np.random.default_rng(0).standard_normal((2, self.rank))
        for _ in range(8):  # Power iteration on M'M and its inverse, for M = R T^-1 / norms.
            u = u / np.linalg.norm(u) / norms
            u[0] += shift @ u
            u = (R @ u) @ R
            u = (u + shift * u[0]) / norms
            v = v / np.linalg.norm(v) * norms
            v = self._solve(self._solve(v - shift * v[0], "T"), "N")
            v[0] -= shift @ v
            v *= norms
        return float(np.sqrt(np.linalg.norm(u) * np.linalg.norm(v)))
