"""Predicted times, from the data's shape and storage. They choose methods and sketch sizes.

The rates are those of two ordinary cores. Only their ratios matter, and nothing is ever timed,
so the same files and options always give the same choice.
"""

import math

from sketchreg.accumulators.gram import is_very_sparse
from sketchreg.core.passes import Passes
from sketchreg.kernels.coded import coded_work
from sketchreg.solvers.parts.embedding import largest_sketch
from sketchreg.solvers.settings import Settings

FLOPS = 90e9  # In large matrix products.
GRAM_FLOPS = 65e9  # In cross products that are summed block by block.
SKETCH_SPEED = 4e9  # Bytes a second through a sketch of four entries a column.
LEAST_SINGLE_BYTES = 2e8  # Smaller data gain too little from single precision.
RESIDUAL_SPEED = 25e9
_RUN_SKETCH_SPEED = 15e9
_MOST_SHRINK = 16  # Longer runs would more often hold too much leverage.
SPARSE_SPEED, SPILLED_SPEED = 6e9, 2e9  # Of a pass over rows that are kept, in memory and on disk.
_ASPECTS = (4, 6, 8, 10, 15, 20, 30, 50, 100, 200, 500, 1000)


def data_bytes(data: Passes) -> float:
    return 8.0 * data.n_stored * min(data.terms.width, data.row_values)


def gram_seconds(data: Passes) -> float:
    width = data.terms.width
    work = 400 * data.row_values**2 if is_very_sparse(data.row_values, width) else width**2
    if data.terms.is_coded:
        n_dense, n_coded = width - data.terms.n_sparse, len(data.terms.coded)
        work = n_dense**2 + coded_work(n_dense, n_coded)
    return data.read_seconds + data.n_stored * work / GRAM_FLOPS


def suits_single(data: Passes, settings: Settings) -> bool:
    """Whether to try a sketch in single precision, at the risk of having to repeat its pass."""
    return (
        settings.sketch in (None, "sparse-sign")
        and settings.max_passes is None
        and data.row_values > data.terms.d / 2
        and data_bytes(data) >= LEAST_SINGLE_BYTES
        and data.read_seconds <= data_bytes(data) / SKETCH_SPEED
    )


def sketch_seconds(data: Passes, size: int, entries: int = 4, is_single: bool = False) -> float:
    """A pass that takes the sketch, and factoring it."""
    share = 0.5 if is_single else 1.0
    hashing = data_bytes(data) * share / SKETCH_SPEED * entries / 4
    return data.read_seconds + hashing + share * _factoring_seconds(data, size)


def _factoring_seconds(data: Passes, size: int) -> float:
    """With the time to get fresh pages for the sketch, in double precision."""
    return size * (8.0 * data.terms.width / 1e9 + data.terms.width**2 / FLOPS)


def planned_passes(d: int, size: int, eps: float | None, stretch: float = 2.0) -> int:
    """Each step divides the gap by about k / d. Eight digits ask for a gap near 1e-20."""
    target = 1e-20 if eps is None else min(max(eps, 1e-30), 1.0)
    return 1 + math.ceil(math.log(stretch**2 / 2 / target) / math.log(size / max(d, 1)))


def precondition_seconds(data: Passes, size: int, settings: Settings) -> float:
    steps = planned_passes(data.terms.d, size, settings.eps) - 1
    sketching = sketch_seconds(data, size, is_single=suits_single(data, settings))
    return sketching + steps * _step_seconds(data)


def _step_seconds(data: Passes) -> float:
    return data.read_seconds + data_bytes(data) / RESIDUAL_SPEED


def run_shrink(data: Passes, settings: Settings, size: int) -> int:
    """The quickest `RunSketch`'s factor, or 0 if a sparse sketch of `size` rows is quicker."""
    is_chosen = settings.sketch or settings.sketch_rows or settings.iteration == "gradient"
    if is_chosen or not suits_single(data, settings):
        return 0
    n, d = data.n_stored, data.terms.d

    def seconds(shrink: int) -> float:
        # It keeps a share of the data themselves, so it distorts as a larger sketch would.
        steps = planned_passes(d, n // (shrink - 1), settings.eps, math.sqrt(shrink)) - 1
        sketching = data.read_seconds + data_bytes(data) / _RUN_SKETCH_SPEED
        return sketching + _factoring_seconds(data, n // shrink) / 2 + steps * _step_seconds(data)

    most_rows = largest_sketch(data) // 2  # For each of two threads, and for their sum.
    fitting = [each for each in range(2, _MOST_SHRINK + 1) if 4 * d <= n // each <= most_rows]
    best = min(fitting, key=seconds, default=0)
    return best if best and seconds(best) < precondition_seconds(data, size, settings) else 0


def preconditioner_rows(data: Passes, settings: Settings) -> int:
    """The sketch size that should finish soonest."""
    d = data.terms.d
    least = max(4 * d, 200)
    if settings.sketch == "gaussian":  # Its cost grows with its size, so it stays small.
        return max(10 * d, least)
    # A third of what fits lets two threads each fill a sketch and a third hold the sum.
    room = largest_sketch(data)
    most = max(least, min(data.n_stored // 4, max(room // 3, min(room, 10 * d))))
    # The fixed step gains far less than CG from a small sketch.
    lowest = max(2000, 30 * d if settings.iteration == "gradient" else least)
    sizes = {min(max(aspect * d, lowest), most) for aspect in _ASPECTS}
    allowed = settings.max_passes or math.inf
    fitting = [size for size in sizes if planned_passes(d, size, settings.eps) <= allowed]
    return min(fitting or [max(sizes)], key=lambda k: precondition_seconds(data, k, settings))


def n_predictors(data: Passes) -> int:
    """How many coefficients a fit has for each term."""
    return n_classes if (n_classes := len(data.terms.classes)) > 2 else 1


def penalised_seconds(data: Passes, settings: Settings) -> float:
    """By a method that factors the Hessian."""
    limits, size = settings.restrictions, data.terms.d * n_predictors(data)
    steps, summing = 1.5, gram_seconds(data)
    if settings.minimised.definition:
        steps = 8 * max(len(limits.ridge), 1) * max(len(limits.lasso), 1) * len(data.terms.targets)
        steps *= 1 + settings.folds.n_folds if settings.folds else 1
        if not data.terms.is_coded:
            summing = data.read_seconds + data.n_stored * data.terms.width**2 / GRAM_FLOPS
    # The lasso's and the bounds' small solvers run on one core, and outside BLAS.
    each = (60 if limits.lasso or limits.nonneg else 4) * size**3 / FLOPS
    return steps * (summing * (size / data.terms.d) ** 2 + each)


def matrix_free_seconds(data: Passes, settings: Settings) -> float:
    limits, terms = settings.restrictions, data.terms
    steps = 25 if terms.d <= 1500 else 300  # Then its preconditioner is exact in most columns.
    steps *= (1 + bool(settings.minimised.definition)) * (1 + 2 * bool(limits.lasso))
    steps *= max(len(limits.ridge), 1) * max(len(limits.lasso), 1) * len(terms.targets)
    steps *= n_predictors(data) * (4 * settings.folds.n_folds if settings.folds else 1)
    speed = SPARSE_SPEED if terms.n_sparse else RESIDUAL_SPEED / 2
    if data_bytes(data) > data.memory.room() > 0:
        speed = min(speed, SPILLED_SPEED)
    return data.read_seconds + steps * (data_bytes(data) / speed + 1e-3)
