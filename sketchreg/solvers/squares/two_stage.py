"""Two-stage least squares, by dense algebra on one factor of all the columns.

The fit minimises ||b - P X x||, where P projects onto the exogenous terms and the instruments.
Its residuals are b - X x, with the endogenous terms themselves.
"""

import math
from dataclasses import replace

import numpy as np

from sketchreg.accumulators.sandwich import LinearScores
from sketchreg.core.messages import count, listing
from sketchreg.core.passes import Passes
from sketchreg.core.terms import Terms
from sketchreg.dense.factor import UNIT, Factor, column_norms, inverse, solve_triangle
from sketchreg.dense.rank import NULL_TOLERANCE
from sketchreg.dense.reduced import Reduced
from sketchreg.errors import DataError
from sketchreg.results import Uncertainty
from sketchreg.solvers.estimate import Estimate, FirstStage, Joint, Sandwich, Stop
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.parts.collinear import review_dependent
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.estimates import r_squared
from sketchreg.solvers.squares.refinement import LEAST_DIGITS, SURE_DIGITS
from sketchreg.solvers.squares.solution import Solution


def _part(factor: Factor, features: list[int], targets: list[int]) -> Factor:
    R = np.linalg.qr(factor.R[:, [*features, *targets]], "r")
    return replace(factor, R=np.asfortranarray(R))


def check_count(n_endogenous: int, n_instruments: int, useless: str = "") -> None:
    if n_instruments < n_endogenous:
        raise DataError(
            f"Too few instruments: {count(n_instruments, 'instrument')} for "
            f"{count(n_endogenous, 'endogenous term')}{useless}. Give at least one for each."
        )


class TwoStages:
    """Lists of columns are positions in [A B]. Coordinates are the working ones."""

    def __init__(self, factor: Factor, terms: Terms) -> None:
        self.factor, self.terms, self.shown = factor, terms, terms.shown
        targets, place = list(range(terms.d, terms.width)), np.array(self.shown)
        # Of terms that depend on each other, an endogenous one is the first to be dropped.
        order = [j for j in terms.written or self.shown if j not in terms.instruments]
        order.sort(key=terms.endogenous.__contains__)
        own = terms.rearranged(self.shown, targets)
        own = replace(own, written=tuple(np.searchsorted(place, order).tolist()))
        self.structural = Reduced(_part(factor, self.shown, targets), own)
        kept = place[self.structural.kept].tolist()
        self.exogenous = [j for j in kept if j not in terms.endogenous]
        self.endogenous = [j for j in kept if j in terms.endogenous]
        self.kept, k, p = (
            [*self.exogenous, *self.endogenous],
            len(self.exogenous),
            len(self.endogenous),
        )

        given, outcomes = [*self.exogenous, *terms.instruments], [*self.endogenous, *targets]
        first = Reduced(_part(factor, given, outcomes), terms.rearranged(given, outcomes))
        self.first, self.given = first, [given[j] for j in first.kept]
        self.useless = [terms.names[given[j]] for j in first.dropped]
        self.n_instruments = first.rank - k
        why = f", since the other terms explain {listing(self.useless)}" if self.useless else ""
        check_count(p, self.n_instruments, why)
        # Turn the instruments' coordinates, so that the first p span what they predict.
        Q, T = np.linalg.qr(first.C[k:, :p], "complete")
        self._check_identified(T[:p])
        self.C = np.vstack([first.C[:k], Q.T @ first.C[k:]])
        self.whitener = np.hstack([first.inverse[:, :k], first.inverse[:, k:] @ Q])
        self.R = np.triu(np.hstack([first.R[: k + p, :k], self.C[: k + p, :p]]))  # Of P X.
        self.inverse = inverse(self.R)
        self.X = solve_triangle(self.R, self.C[: k + p, p:]) if k + p else self.C[:0, p:]

    def _check_identified(self, T: np.ndarray) -> None:
        scales = self.structural.rank_scales[np.searchsorted(self.shown, self.endogenous)]
        if len(T) and np.linalg.svdvals(T / scales)[-1] <= 10 * NULL_TOLERANCE:
            names = listing(self.terms.names[j] for j in self.endogenous)
            raise DataError(
                f"The instruments do not identify {names}: beside the other terms, they predict "
                "nothing of one of these, or the same of two. Add an instrument that does."
            )

    def residual_maps(self) -> np.ndarray:
        """From [A B] to each target's residual, and then to each first stage's."""
        (width, d), p = (self.terms.width, self.terms.d), len(self.endogenous)
        t = width - d
        V = np.zeros((width, t + len(self.terms.endogenous)))
        V[d:, :t], V[self.kept, :t] = np.eye(t), -self.X
        V[self.endogenous, t : t + p] = np.eye(p)
        V[self.given, t : t + p] = -self.first.inverse @ self.first.C[:, :p]
        return V

    def places(self) -> np.ndarray:
        """Of the whitened coordinates among the scores' d. Those of P X lie within the same first
        places whatever is dropped, so that groups can share the spans of their leverages."""
        return np.r_[
            : len(self.kept), len(self.shown) + np.arange(len(self.given) - len(self.kept))
        ]

    def scores(self) -> LinearScores:
        terms, U = self.terms, np.zeros((self.terms.width, self.terms.d))
        U[np.ix_(np.array(self.given, int), self.places())] = self.whitener
        spans = (len(self.shown),) * len(terms.targets) + (terms.d,) * len(terms.endogenous)
        return LinearScores(np.hstack([U, self.residual_maps()]), terms.d, spans)

    def shown_rows(self, M: np.ndarray) -> np.ndarray:
        """From a row for each kept term, to one for each term that has a coefficient."""
        rows = np.zeros((len(self.shown), M.shape[1]))
        rows[np.searchsorted(self.shown, self.kept)] = M
        return rows

    def distances(self, residuals: np.ndarray) -> np.ndarray:
        """At least ||P X (x - x*)||, to first order in the errors of the columns and so of P."""
        terms, R = self.terms, self.factor.R
        errors = 2 * self.factor.rounding * column_norms(R) + terms.subtraction_rounding
        errors += 4 * UNIT * terms.absorbed_norms + (
            0 if terms.leftover is None else terms.leftover
        )
        if not np.isfinite(errors).all():
            return np.full(len(residuals), np.inf)
        of_terms = np.linalg.norm(errors[self.kept, None] * self.inverse)
        of_projection = 2 * np.linalg.norm(errors[self.given, None] * self.first.inverse)
        share = of_terms + of_projection * np.linalg.norm(R[:, self.kept] @ self.inverse)
        moved = errors[self.kept] @ np.abs(self.X) + errors[terms.d :]
        return 2 * (share * residuals + moved) if share < 0.1 else np.full(len(moved), np.inf)

    def weakest_f(self, df: int) -> float | None:
        """The least first-stage F of any combination of the endogenous terms.

        Source: Cragg and Donald (1993), on the scale of Sanderson and Windmeijer (2016).
        """
        k, p = len(self.exogenous), len(self.endogenous)
        if p < 2:
            return None
        V = self.residual_maps()[:, len(self.terms.targets) :][:, :p]
        Q = np.linalg.qr(np.vstack([self.R[k:, k:], self.factor.R @ V]))[0]
        share = np.linalg.svdvals(Q[:p])[-1] ** 2
        return float(share / max(1 - share, UNIT) * df / (self.n_instruments - p + 1))


def _first_stages(
    stages: TwoStages, scores: LinearScores | None, residuals: np.ndarray, df: int
) -> list[FirstStage]:
    terms, k, found = stages.terms, len(stages.exogenous), []
    # Only the instruments' coefficients are tested, so the bread needs no intercept of the user's.
    bread = np.zeros((len(stages.given), terms.d))
    bread[:, stages.places()] = stages.whitener
    for j, column in enumerate(stages.endogenous if df >= 1 else ()):
        i, slopes = len(terms.targets) + j, Joint(stages.places()[k:], stages.C[k:, j])
        sigma = float(residuals[i]) / math.sqrt(df)
        sandwich = Sandwich(bread, sigma, scores=scores, column=i, slopes=slopes)
        found.append(FirstStage(terms.names[column], sandwich, df))
    return found


def solve_two_stage(data: Passes, settings: Settings) -> list[Estimate]:
    """Cost: that of `solve_qr`. Source: Theil (1953) and Basmann, Econometrica 25 (1957)."""
    terms = data.terms
    factoring.reserve_factor(data, copies=2 * factoring.PEAK_COPIES)
    factor = factoring.reduce(data, factoring.qr_factor(data)).factor
    try:
        stages = TwoStages(factor, terms)
    except DataError as error:
        raise DataError(f"{data.notices.prefix}{error}") from None
    reduced, t = stages.structural, len(terms.targets)
    review_dependent(data, reduced, "drop")
    if stages.useless:
        text = f"the other terms explain {listing(stages.useless)}, so they are no instruments."
        data.notices.warn("dependent-instruments", text)

    X, p, first = stages.shown_rows(stages.X), len(stages.endogenous), int(terms.intercept)
    residuals = column_norms(factor.R @ stages.residual_maps())
    is_exact = Solution(reduced, X, residuals[:t]).is_exact(data.census.n_rows)
    distances = stages.distances(residuals[:t])
    distances += reduced.norms[0] * reduced.terms.intercept_rounding(X)
    losses = np.hypot(stages.first.rho[p:], column_norms(stages.C[reduced.rank :, p:]))
    bread = np.zeros((len(X), terms.d))
    bread[:, : reduced.rank] = reduced.terms.directions_to_user(stages.shown_rows(stages.inverse))
    spread, bread[reduced.dropped] = column_norms(bread.T), np.nan
    scores = stages.scores() if settings.has_robust_errors else None
    df, first_df = (settings.residual_freedom(data, each.rank) for each in (reduced, stages.first))
    first_stages, estimates = _first_stages(stages, scores, residuals, first_df), []
    for i, coef in enumerate(reduced.terms.to_user(X).T):
        stop, residual = Stop.EXACT_FIT if is_exact[i] else Stop.FLOOR, float(residuals[i])
        estimate = Estimate(i, coef.copy(), stop, residual, factor=reduced, whole_factor=factor)
        estimate.df_resid, estimate.residual_norm = df, residual
        estimate.r_squared, estimate.first_stages = r_squared(data, i, residual), first_stages
        estimate.weakest_f = stages.weakest_f(first_df)
        sigma = residual / math.sqrt(max(df, 1))
        slopes = Joint(np.arange(first, reduced.rank), stages.C[first : reduced.rank, p + i])
        estimate.sandwich = Sandwich(bread, sigma, scores=scores, column=i, slopes=slopes)
        if not is_exact[i]:
            _judge(estimate, float(distances[i]), float(losses[i]), spread, sigma)
        if estimate.gap is not None:
            estimate.gap_kind = "certified" if terms.leftover is None else "probable"
        estimates.append(estimate)
    return estimates


def _judge(
    estimate: Estimate, distance: float, loss: float, spread: np.ndarray, sigma: float
) -> None:
    """Set the gap of the second stage's loss, and say how many digits are sure."""
    if distance < loss / 2:
        estimate.gap = (distance / (loss - distance)) ** 2
    sizes = np.maximum(np.abs(estimate.coef), spread * sigma)
    errors = spread * min(distance, 1e150)
    if (errors > SURE_DIGITS * sizes).any():
        estimate.uncertainty = Uncertainty(errors, estimate.gap or 1.0)
    if (errors > LEAST_DIGITS * sizes).any():
        estimate.stop = Stop.NO_DIGITS
