"""The matrix-free method: each fold has a path of its own over the same stored rows."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from sketchreg.accumulators.together import Together
from sketchreg.core.folds import ByFold, FoldRule, Folds
from sketchreg.core.passes import Passes
from sketchreg.inference.cross_validation.fold_fits import check_folds, warn_of_fold, without_a_fold
from sketchreg.kernels.turns import Ask
from sketchreg.losses.robust import Huber, Power
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.matrix_free.paths import Path
from sketchreg.solvers.matrix_free.sums import FoldWeights
from sketchreg.solvers.matrix_free.workshop import Workshop
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings


class FoldPaths:
    """Implements `FoldFits`."""

    per_decade = 4

    def __init__(self, workshop: Workshop, weights: np.ndarray) -> None:
        """A fold may be empty."""
        self.workshop, self.by_fold, self.weights = workshop, weights, weights[weights > 0]
        folds: list[int] = np.flatnonzero(weights).tolist()
        targets = range(len(workshop.data.terms.targets))
        self.whole = list(map(workshop.path, targets))
        self.paths = [workshop.path(j, fold) for fold in folds for j in targets]

    def spreads(self) -> np.ndarray:
        if (path := self.whole[0]).loss is None:
            self.workshop.run([path.start])
        return path.spreads[int(path.data.terms.intercept) :, 0]

    def _follow(self, path: Path, restrictions: Sequence[Restriction], ask: Ask) -> list[float]:
        found, weight = {}, self.by_fold[path.training.held_out]
        for one in sorted(restrictions, key=Restriction.strength, reverse=True):
            with without_a_fold():
                fit = path.fit(one, ask)
            warn_of_fold(path.data, fit.stop, fit.reached.gap)
            mean, loss = fit.reached.sums.held_out / weight, path.loss
            found[one] = loss.norm(mean) if isinstance(loss, Power) else mean
            found[one] *= 1 if isinstance(loss, Huber | Power) else 2
        return [found[one] for one in restrictions]

    def losses(self, restrictions: Sequence[Restriction]) -> np.ndarray:
        found = self.workshop.run(
            [partial(self._follow, each, restrictions) for each in self.paths]
        )
        return np.reshape(found, (len(self.weights), -1, len(restrictions))).transpose(2, 0, 1)

    def refit(self, chosen: Sequence[Restriction]) -> list[list[Estimate]]:
        self.paths = []
        return [found[0] for found in self.workshop.estimates(self.whole, [[c] for c in chosen])]


@contextlib.contextmanager
def fold_paths(data: Passes, settings: Settings, rule: FoldRule) -> Iterator[FoldPaths]:
    workshop = Workshop(data, settings, (rule.n_folds + 1) * len(data.terms.targets))
    folds = Folds(rule, np.arange(rule.n_folds, dtype=np.int16))
    if rule.by_group:
        folds = data.fold(partial(ByFold, rule, Together), "finding the folds").value().folds
    with workshop.opened(folds):
        (found,) = workshop.rows.sweep([partial(FoldWeights, int(folds.places.max()) + 1)])
        check_folds(data, settings, rule, int(np.count_nonzero(found.weights)))
        yield FoldPaths(workshop, found.weights)
