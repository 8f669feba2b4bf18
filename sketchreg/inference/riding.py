"""Robust errors under fixed effects, summed on the solver's own pass.

The pass that finds the effects also gives a draft of the fit, from cross products that have lost
some digits. The next pass sums the scores of that draft. They stand if the fit proves to be so
close to it that no printed digit could tell.
"""

from dataclasses import replace

import numpy as np

from sketchreg.accumulators.sandwich import LinearScores, Scores
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import Factor, cholesky_with_gaps, column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.errors import DataError
from sketchreg.solvers.effects.within import Within
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.parts.meats import Meats, plan_meats, summed_meats
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.estimates import residual_scores
from sketchreg.solvers.squares.solution import Solution
from sketchreg.solvers.squares.two_stage import TwoStages

_LOST = 1e-12  # A pivot below this share of its column's first squared norm is rounding.
_CLOSE = 1e-7  # In standard errors, for the coefficients; and relative, for the whitening.


def _draft_factor(G: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """A column that the effects explain is zero in it."""
    R = cholesky_with_gaps(G, _LOST * squares)
    R[:, G.diagonal() <= _LOST * squares] = 0.0
    return R


def ride_along(data: Within, settings: Settings) -> None:
    """Have the view's first pass sum the draft's scores."""
    if data.draft is None:
        return
    factor, terms = Factor(_draft_factor(*data.draft)), replace(data.terms, leftover=None)
    scores: LinearScores
    if terms.endogenous:
        try:
            scores = TwoStages(factor, terms).scores()
        except DataError:  # The solver will say so, if its own factor agrees.
            return
    else:
        reduced = Reduced(factor, terms)
        scores = residual_scores(Solution(reduced, reduced.solve()))
    with data.memory.temporary_folder() as folder:
        data.rider = plan_meats(data, scores, scores.d, scores.t, settings, folder)
    data.draft_scores = scores


def ridden_meats(data: Passes, scores: Scores, estimate: Estimate) -> Meats | None:
    """The draft's meats in the coordinates of `scores`, if the two are close enough."""
    if not (isinstance(data, Within) and data.draft_scores and isinstance(scores, LinearScores)):
        return None
    found, data.ridden, d = data.ridden, None, scores.d
    draft, final = estimate.triangle @ data.draft_scores.maps, estimate.triangle @ scores.maps
    J = draft[:, :d].T @ final[:, :d]
    sigmas = column_norms(final[:, d:]) / np.sqrt(data.census.n_rows)
    is_close = (column_norms(draft[:, d:] - final[:, d:]) <= _CLOSE * sigmas).all()
    # Both are nearly orthonormal, so this is small just if they span the same space.
    misfit = np.abs(draft[:, :d] @ draft[:, :d].T - final[:, :d] @ final[:, :d].T).max(initial=0)
    if not (is_close and misfit <= _CLOSE):
        data.notices.note("The first pass's draft was too rough for the errors; summing again.")
        return None
    with data.memory.temporary_folder():
        meats = summed_meats(data, found)
    return meats._replace(upper=[J.T @ meats.whole(i) @ J for i in range(scores.t)])
