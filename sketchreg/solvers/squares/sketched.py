"""Approximate least squares: on a sketch, or on the sample that a sketch guides."""

import math

from sketchreg.accumulators.qr import StreamingQR
from sketchreg.accumulators.sketches import CountSketch, SparseSign
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes
from sketchreg.dense.factor import Factor
from sketchreg.dense.reduced import Reduced
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.parts.embedding import (
    SketchPlan,
    embed,
    largest_sketch,
    plan_sketch,
    reserve_sketch,
)
from sketchreg.solvers.parts.sampling import draw
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.solution import Solution


def rows_for_eps(d: int, eps: float) -> int:
    """Rows of a Gaussian sketch, or of a leverage sample, that deliver eps 99 times in 100.

    The squared residual then exceeds the best by a share that is about chi-squared(d) / rows.
    """
    chi_squared = d + 2 * math.sqrt(5 * d) + 10  # Laurent and Massart's bound at exp(-5).
    return 4 * d + 50 + math.ceil(1.1 * chi_squared / (eps * (2 + eps)))


def _rows_against_collisions(kind: str, d: int, eps: float) -> int:
    """What a sparse sketch needs when d rows have leverage 1 and one holds the whole residual.

    With s entries a column, those rows meet a Poisson(s^2 d / k) number of times, each adding
    1 / s^2 to the squared residual. CountSketch must also keep the d rows from each other.
    """
    from scipy.special import pdtri

    entries = {"sparse-sign": SparseSign.entries, "countsketch": CountSketch.entries}.get(kind)
    if entries is None:
        return 0
    tolerated = math.floor(entries**2 * min(eps * (2 + eps), 100))
    rows = math.ceil(entries**2 * d / pdtri(tolerated, 0.98))
    return max(rows, 25 * d * d) if entries == 1 else rows


def safe_rows(kind: str, d: int, eps: float) -> int:
    return max(rows_for_eps(d, eps), _rows_against_collisions(kind, d, eps))


def solve_sketch(data: Passes, settings: Settings) -> Solution:
    """Approximate min ||A x - b|| by min ||S (A x - b)||, for a random S of O(d / eps) rows.

    Cost: one pass (two if the sketch lacks rank); O(d^2 / eps) memory.
    Source: Sarlos, FOCS 2006; Clarkson and Woodruff, STOC 2013.
    """
    d, eps = data.terms.d, settings.tolerance
    usual = rows_for_eps(d, eps)
    size = safe_rows(settings.sketch or "sparse-sign", d, eps)
    if not settings.sketch_rows and usual <= largest_sketch(data) < size < data.n_stored:
        data.notices.warn(
            "small-sketch",
            f"--memory holds a sketch of {largest_sketch(data):,} rows, enough for eps {eps:g} "
            f"unless a few rows dominate the data. {size:,} rows would cover that too.",
        )
        size = largest_sketch(data)
    plan = plan_sketch(data, settings, size)
    reserve_sketch(data, plan)
    embedding = embed(data, plan, settings)
    stop = Stop.PLANNED
    if not embedding.confirmed:
        stop = Stop.MAX_PASSES if data.has_rows else Stop.UNCHECKED
    if settings.eps and embedding.plan.size and embedding.plan.size < usual:
        stop = Stop.TOO_SMALL
    return Solution(embedding.reduced, embedding.X, stop=stop)


def sample_rows_for_eps(d: int, eps: float) -> int:
    """The second term, a coupon collector's, makes the sample span every direction."""
    return rows_for_eps(d, eps) + math.ceil(6 * d * math.log(d + 1))


def solve_sample(data: Passes, settings: Settings) -> Solution:
    """Solve on rows drawn by leverage, each scaled by 1 / sqrt(its probability).

    Cost: two passes; O(d^2 / eps + d^2 log d) memory.
    Source: Drineas, Mahoney and Muthukrishnan, SODA 2006. We add the residual to the score.
    """
    terms = data.terms
    size = sample_rows_for_eps(terms.d, settings.tolerance)
    if size >= data.n_stored:
        data.notices.note(f"A sample of {count(size, 'row')} would hold all the data.")
        plan = SketchPlan("sparse-sign", None)
        reserve_sketch(data, plan)
        embedding = embed(data, plan, settings)
        return Solution(embedding.reduced, embedding.X, stop=Stop.PLANNED)

    embedding, drawn = draw(data, size, settings)
    data.notices.note(f"Solving on a sample of {count(len(drawn.rows), 'row')}.")
    qr = StreamingQR(terms.width)
    for block in drawn.blocks(terms):
        qr.update(block)
    reduced = Reduced(Factor(qr.value()), terms)
    stop = Stop.PLANNED if embedding.confirmed else Stop.MAX_PASSES
    if reduced.rank < embedding.reduced.rank:
        stop = Stop.TOO_SMALL
    return Solution(reduced, reduced.solve(), stop=stop)
