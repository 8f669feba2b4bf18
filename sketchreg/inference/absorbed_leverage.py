"""Leverage and influence under fixed effects: the effects' part, and that of the other terms."""

from dataclasses import dataclass, replace

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.passes import Passes
from sketchreg.core.terms import Terms
from sketchreg.errors import DataError
from sketchreg.inference.influence import Influence, for_every_row, make_influence
from sketchreg.solvers.effects.planning import EffectOptions
from sketchreg.solvers.effects.several import absorb_several
from sketchreg.solvers.effects.within import SubtractEffects
from sketchreg.solvers.leverage.scorer import Scorer
from sketchreg.solvers.leverage.scores import warn_dependent
from sketchreg.solvers.parts import factoring


@dataclass(frozen=True, eq=False)
class AbsorbedScorer:
    step: SubtractEffects
    terms: Terms
    within: Scorer | Influence
    rank: int
    method: str

    def __call__(self, block: Block) -> list[np.ndarray]:
        """A row that is dropped as a singleton gets NaN."""
        rest = replace(self.step(block), terms=self.terms)
        values = self.within(rest)
        if isinstance(self.within, Scorer):
            values = [np.minimum(values[0] + rest.absorbed_leverage * rest.row_weights(), 1.0)]
        return for_every_row(block, rest, values)


def make_absorbed_scorer(data: Passes, options: EffectOptions, influence: bool) -> AbsorbedScorer:
    """Two passes: one for the effects, and one for the factor of what they leave."""
    view = absorb_several(data, options)
    if not view.steps:  # A dry run, which the next line ends.
        factoring.reserve_factor(view)
        factoring.qr_factor(view)
    step, terms = view.step, view.terms
    assert step.leverage and terms.leftover is not None
    if not np.isfinite(terms.leftover).all():
        raise DataError(
            "The fixed effects could not be found accurately. Raise --memory, or leave out "
            "extreme weights."
        )
    view.steps = (replace(step, leverage=None),)
    rank = step.leverage.rank - options.drops_singletons * (terms.n_singletons or 0)
    within: Scorer | Influence
    if influence:
        within = make_influence(view, rank)
    else:
        factoring.reserve_factor(view)
        reduced = factoring.reduce(view, factoring.qr_factor(view))
        warn_dependent(view, reduced)
        within = Scorer(reduced.whitener(), True, reduced.rank + rank, "exact")
    if view.n_projections:
        data.notices.note(
            f"The effects' part is estimated from {view.n_projections:,} projections."
        )
    return AbsorbedScorer(
        step, terms, within, within.rank, "sketch" if view.n_projections else "exact"
    )
