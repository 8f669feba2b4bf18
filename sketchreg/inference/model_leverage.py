"""Leverage and influence in a generalised linear model, or under Huber's loss.

They are those of the weighted least-squares problem that stands in for the fit at its optimum.
Source: Pregibon, Ann. Statist. 9 (1981).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.passes import Passes
from sketchreg.core.terms import Terms
from sketchreg.core.view import View
from sketchreg.errors import DataError, WouldRead
from sketchreg.inference.influence import Influence, for_every_row
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.fit import newton
from sketchreg.solvers.smooth.row_model import RowModel


def _as_in(terms: Terms, block: Block) -> Block:
    return replace(block, terms=terms, targets=block.targets[:, : len(terms.targets)])


@dataclass(frozen=True, eq=False)
class ModelScorer:
    model: RowModel
    terms: Terms
    working: Any  # The scorer of the least-squares problem.
    rank: int
    method: str

    def __call__(self, block: Block) -> list[np.ndarray]:
        """A row that is dropped as separated gets NaN. The residual is the target less its mean."""
        rest = _as_in(self.terms, self.model.working(block))
        values = self.working(rest)
        if len(values) > 1:
            rows = self.model.fitted(self.model.kept(block))
            values[1] = rows.y - rows.loss.mean(rows.eta)
        return for_every_row(block, rest, values)


def make_model_scorer(
    data: Passes, settings: Settings, influence: bool, make: Callable[[Passes], Any]
) -> ModelScorer:
    """The fit's passes, and then those that `make` takes for a least-squares scorer."""
    try:
        (estimate,) = newton(data, settings)
    except WouldRead:  # A dry run must ask for the scorer's memory too.
        make(data)
        raise
    if not estimate.stop.is_finished:
        raise DataError("The model's fit did not converge, so it has no leverages. Try `solve`.")
    assert estimate.row_model
    terms, width = data.terms.for_view(), data.terms.d + influence  # Leverages need no target.
    terms.unshift_targets()
    shift, typical = terms.shift[:width], terms.typical[:width]
    terms = replace(terms, targets=terms.targets[:influence], shift=shift, typical=typical)
    view = View(data, estimate.row_model.working, partial(_as_in, terms), terms=terms)
    working = make(view)
    if settings.minimised.uses_z:
        working = _with_unit_dispersion(working)
    return ModelScorer(estimate.row_model, view.terms, working, working.rank, working.method)


def _with_unit_dispersion(scorer: Any) -> Any:
    """Leaving a row out then changes no variance."""
    if isinstance(scorer, Influence):
        return replace(scorer, variance=1.0, df=10**200)
    has_part = isinstance(getattr(scorer, "within", None), Influence)  # Beside fixed effects.
    return replace(scorer, within=_with_unit_dispersion(scorer.within)) if has_part else scorer
