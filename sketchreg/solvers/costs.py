"""Predicted times, from the data's shape and storage. They choose methods and sketch sizes.

The rates are those of two ordinary cores. Only their ratios matter, and nothing is ever timed,
so the same files and options always give the same choice.
"""

import math

from sketchreg.accumulators.gram import is_very_sparse
from sketchreg.passes import Passes
from sketchreg.solvers.embedding import largest_sketch
from sketchreg.solvers.settings import Settings

FLOPS = 90e9  # In large matrix products.
# Bytes a second through a sketch of four entries a column: one that fits in the processor's
# last cache, and one that does not.
CACHE_BYTES, CACHED_SKETCH_SPEED, SKETCH_SPEED = 9e6, 8e9, 3e9
RESIDUAL_SPEED = 40e9
_ASPECTS = (4, 6, 8, 10, 15, 20, 30, 50, 100, 200, 500, 1000)


def data_bytes(data: Passes) -> float:
    return 8.0 * data.n_stored * min(data.terms.width, data.row_values)


def gram_seconds(data: Passes) -> float:
    width = data.terms.width
    work = 400 * data.row_values**2 if is_very_sparse(data.row_values, width) else width**2
    return data.read_seconds + data.n_stored * work / FLOPS


def sketch_seconds(data: Passes, size: int, entries: int = 4) -> float:
    """A pass that takes the sketch, and factoring it."""
    n_bytes = 8.0 * size * data.terms.width
    speed = CACHED_SKETCH_SPEED if n_bytes <= CACHE_BYTES else SKETCH_SPEED
    hashing = data_bytes(data) / speed * entries / 4
    filling = n_bytes / 1e9  # Fresh pages, and merging.
    return data.read_seconds + hashing + filling + size * data.terms.width**2 / FLOPS


def planned_passes(d: int, size: int, eps: float | None) -> int:
    """Each step divides the gap by about k / d. Eight digits ask for a gap near 1e-20."""
    target = 1e-20 if eps is None else min(max(eps, 1e-30), 1.0)
    return 1 + math.ceil(math.log(2 / target) / math.log(size / d))


def precondition_seconds(data: Passes, size: int, eps: float | None) -> float:
    steps = planned_passes(data.terms.d, size, eps) - 1
    each = data.read_seconds + data_bytes(data) / RESIDUAL_SPEED
    return sketch_seconds(data, size) + steps * each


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
    return min(fitting or [max(sizes)], key=lambda k: precondition_seconds(data, k, settings.eps))
