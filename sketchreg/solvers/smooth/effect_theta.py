"""The negative binomial's theta under fixed effects, which move with it as the slopes do."""

from functools import partial

import numpy as np

from sketchreg.accumulators.effect_curvature import EffectPredictor
from sketchreg.accumulators.newton import Parts, RowFits
from sketchreg.core.passes import Passes
from sketchreg.losses.base import Family
from sketchreg.solvers.smooth.certificates import Point
from sketchreg.solvers.smooth.theta import (
    ThetaSearch,
    ThetaSums,
    theta_derivatives,
    warn_no_overdispersion,
)


class EffectThetaSums(ThetaSums):
    """`cross` goes on with an entry for each level, and so does `curvatures`."""

    STATE = (*ThetaSums.STATE, "curvatures")  # type: ignore[assignment]

    def __init__(self, predictor: EffectPredictor) -> None:
        super().__init__(predictor.firsts[-1])
        self.predictor, self.curvatures = predictor, np.zeros(len(self.cross))
        self.nbytes = 2 * self.cross.nbytes

    def add(self, rows: RowFits) -> None:
        theta, w, mean = rows.loss.theta, rows.w, rows.loss.mean(rows.eta)
        self.sums += theta_derivatives(theta, rows.y, w, mean)
        changes = w * (mean - rows.y) / (mean + theta) * mean / (mean + theta)
        self.cross[: self.predictor.firsts[0]] += changes @ rows.dense
        for role, first in zip(self.predictor.roles, self.predictor.firsts):
            np.add.at(self.cross[first:], rows.block.keys[role], changes)
            np.add.at(self.curvatures[first:], rows.block.keys[role], w * rows.curvatures)


class EffectThetaSearch(ThetaSearch):
    """Its slope is exact. Its curvature takes each level on its own, as is exact for one effect."""

    def __init__(self, theta: float, predictor: EffectPredictor, mean: float) -> None:
        super().__init__(theta, predictor.firsts[-1], mean)
        self.predictor = predictor

    def parts(self, loss: Family, origin: Point | None) -> Parts:
        return {"shape": partial(EffectThetaSums, self.predictor)}

    def update(self, point: Point, x: np.ndarray, is_exact: bool) -> tuple[float, np.ndarray]:
        found, theta = point.sums["shape"], self.theta
        rates = found.cross / np.where(found.curvatures > 0, found.curvatures, np.inf)
        found.sums[1] -= rates @ found.cross
        step, move = super().update(point, x, is_exact)
        return step, move - step * theta * rates * (abs(step) < 0.5)

    def review(self, rows: Passes) -> None:
        if self.theta == self.most:
            warn_no_overdispersion(rows, 0, self.theta)
