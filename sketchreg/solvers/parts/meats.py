"""Plans the sums behind robust standard errors, for whichever pass is to take them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sketchreg.accumulators.nesting import Nesting
from sketchreg.accumulators.sandwich import (
    ClusterMeat,
    CodedClusterMeat,
    ResidualScores,
    RowMeat,
    Scores,
    crossings,
)
from sketchreg.accumulators.together import Together
from sketchreg.core.passes import Passes
from sketchreg.kernels.keyed_sums import LEAST_SUMS_BYTES, KeyedSums
from sketchreg.kernels.routines import symmetric
from sketchreg.solvers.parts.factoring import square_bytes
from sketchreg.solvers.settings import Settings

LEVERAGE_POWERS = {"hc0": 0, "hc1": 0, "hc2": 1, "hc3": 2}


class Meats(NamedTuple):
    upper: list[np.ndarray]  # A triangle for each slope of the scores.
    n_leverage_one: int = 0
    n_clusters: int | None = None
    n_nested: int = 0  # The degrees of freedom of the fixed effects that lie within clusters.

    def whole(self, column: int) -> np.ndarray:
        return symmetric(self.upper[column])


def is_coded(data: Passes, scores: Scores) -> bool:
    """Whether to sum the scores of dummies by their codes."""
    return data.terms.is_coded and isinstance(scores, ResidualScores) and scores.may_whiten_late


def cluster_capacity(data: Passes, settings: Settings, width: int, share: int = 4) -> int:
    """How many clusters' sums a thread holds before it spills them, in a share of the memory."""
    room = max((data.memory.room() - 5 * square_bytes(data)) // share, LEAST_SUMS_BYTES)
    most = 2 * data.n_stored * len(crossings(settings.clusters))
    return min(room // KeyedSums.row_bytes(width), most)


def plan_meats(
    data: Passes, scores: Scores, d: int, t: int, settings: Settings, folder: str | None
) -> Callable[[], Any]:
    """Makes an accumulator for `summed_meats`. The scores have d columns and t slopes."""
    if settings.se in LEVERAGE_POWERS:
        power = LEVERAGE_POWERS[settings.se]
        return partial(RowMeat, scores, d, t, power, settings.has_frequencies)
    kind = CodedClusterMeat if t == 1 and is_coded(data, scores) else ClusterMeat
    capacity, roles = cluster_capacity(data, settings, d * t), settings.clusters
    make = partial(kind, scores, d, t, capacity, folder, roles)
    unknown = [effect for effect in data.terms.effects if not effect.is_nested]
    checks = [partial(Nesting, effect, role) for effect in unknown for role in roles]
    return partial(Together, make, *checks) if checks else make


def summed_meats(data: Passes, found: Any) -> Meats:
    if isinstance(found, RowMeat):
        return Meats(found.meats, found.n_leverage_one)
    clusters, *checks = found.parts if isinstance(found, Together) else [found]
    clusters.finish()
    nested = {effect for effect in data.terms.effects if effect.is_nested}
    nested |= {check.effect for check in checks if check.is_nested}
    return Meats(clusters.meats, 0, clusters.n_clusters, sum(e.n_levels - 1 for e in nested))
