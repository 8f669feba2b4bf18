"""Leverage scores: the squared row norms of A R^-1."""

import math
from dataclasses import dataclass

import numpy as np

from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.reduced import Reduced
from sketchreg.kernels.coded import RowNorms
from sketchreg.solvers.leverage.scorer import Scorer
from sketchreg.solvers.parts import costs, factoring
from sketchreg.solvers.parts.collinear import warn_rank_deficient
from sketchreg.solvers.parts.embedding import embed, largest_sketch, plan_sketch, reserve_sketch
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.solution import GRAM_DIGITS

DEFAULT_EPS = 0.5
_ROUNDING = 0.02  # The share of eps that a sketch in single precision may use up.
_FAILURE = 1e-3  # The chance, on each side, that any score at all falls outside eps.


@dataclass(frozen=True)
class SketchSizes:
    rows: int
    entries: int
    projection: int | None  # None where it would be no narrower than half of A.
    seconds: float


def _keeps_factor(n: int, d: int, rows: int, entries: int, width: int | None, eps: float) -> bool:
    """Whether all n estimates stay within 1 +/- eps of the truth.

    With a Gaussian sketch and projection an estimate over its truth is F(width, k - d + 1).
    An orthonormal projection has less variance, by the share of the directions that it keeps, and
    a sparse sketch has more on rows of high leverage. We count both in the degrees of freedom.
    """
    from scipy.special import fdtr, fdtrc

    freedom = 2 / (2 / (rows - d) + 2 * d / rows / entries**2)
    numerator = width * d / (d - width) if width else 1e7
    unbias = (freedom - 2) / freedom
    too_high = fdtrc(numerator, freedom, (1 + eps) / unbias)
    too_low = fdtr(numerator, freedom, (1 - eps) / unbias)
    return bool(n * max(too_high, too_low) <= _FAILURE)


def sketch_sizes(data: Passes, eps: float) -> SketchSizes | None:
    """The quickest sizes that keep every score within eps, if any are smaller than the data."""
    n, d = data.n_stored, data.terms.d
    # One collision of two heavy rows moves a score by up to 1 / entries.
    entries = max(8, math.ceil(4 / eps))
    widths = [*range(32, d // 2, 16), None]
    is_single = costs.suits_single(data, Settings())
    options, left = [], eps * (1 - 2 * _ROUNDING * is_single)
    rows = max(3 * d, 500, entries)
    while rows <= min(n // 2, largest_sketch(data)) and entries <= 128:
        fitting = (w for w in widths if _keeps_factor(n, d, rows, entries, w, left))
        if (width := next(fitting, 0)) != 0:
            scoring = n * min(d, data.row_values) * (2 * width if width else d) / (2 * costs.FLOPS)
            seconds = costs.sketch_seconds(data, rows, entries, is_single) + scoring
            options.append(SketchSizes(rows, entries, width, seconds + data.read_seconds))
        rows = math.ceil(1.4 * rows)
    return min(options, key=lambda sizes: sizes.seconds, default=None)


def make_scorer(data: Passes, method: str, eps: float | None, seed: int, top: int | None) -> Scorer:
    """Run the passes that come before scoring.

    Exact scores cost n d^2 operations in each of two passes. Sketched ones factor S A in place
    of A, and multiply by R^-1 P for a narrow, random, orthonormal P: O(n d log(n) / eps^2) in all.
    Source: Drineas, Magdon-Ismail, Mahoney and Woodruff, JMLR 13 (2012).
    """
    settings = Settings(seed=seed)
    sizes = sketch_sizes(data, eps) if eps and method != "exact" else None
    if method == "auto" and sizes and sizes.seconds > 0.8 * 2 * costs.gram_seconds(data):
        sizes = None
    if sizes is None:
        if eps and method != "exact":
            data.notices.note(f"Scoring exactly: no sketch within eps {eps:g} is cheaper here.")
        factoring.reserve_factor(data)
        first = factoring.gram_factor(data)
        reduced = factoring.accurate_factor(data, first, GRAM_DIGITS, settings)
        warn_dependent(data, reduced)
        scorer = _scorer(data, reduced.whitener(), True, reduced.rank, "exact")
        return scorer.screening(reduced, top) if top else scorer

    rough = _ROUNDING * eps if eps and costs.suits_single(data, settings) else 0.0
    plan = plan_sketch(data, settings, sizes.rows, sizes.entries).with_slabs(rough)
    reserve_sketch(data, plan)
    embedding = embed(data, plan, settings)
    reduced, size = embedding.reduced, embedding.plan.size
    warn_dependent(data, reduced)
    unbias = math.sqrt((size - reduced.rank - 1) / size) if size else 1.0
    if sizes.projection is None or sizes.projection >= reduced.rank:
        scorer = _scorer(data, reduced.whitener() * unbias, True, reduced.rank, "sketch")
        return scorer.within(reduced, eps or 0)
    P = RowRandom(seed, "projection").generator().standard_normal((reduced.rank, sizes.projection))
    scale = unbias * math.sqrt(reduced.rank / sizes.projection)
    matrix = reduced.lift(np.linalg.qr(P)[0]) * scale
    return _scorer(data, matrix, False, reduced.rank, "sketch").within(reduced, eps or 0)


def _scorer(
    data: Passes, matrix: np.ndarray, is_triangular: bool, rank: int, method: str
) -> Scorer:
    """A sparse product wants its dense factor by rows, and would copy it for every block."""
    if data.terms.is_coded:
        norms = RowNorms(np.ascontiguousarray(matrix))
        return Scorer(norms.T, False, rank, method, norms=norms)
    if data.row_values < data.terms.d / 2:
        return Scorer(np.ascontiguousarray(matrix), False, rank, method)
    return Scorer(matrix, is_triangular, rank, method)


def warn_dependent(data: Passes, reduced: Reduced) -> None:
    warn_rank_deficient(data, reduced, "They are left out, and the scores sum to the rank.")
