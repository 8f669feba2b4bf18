"""The rows of the table of methods that take Newton's method."""

import numpy as np

from sketchreg.core.passes import Passes
from sketchreg.solvers.estimate import Estimate, labelled
from sketchreg.solvers.restrictions import Restriction, set_solver_aside
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.constrained import confined
from sketchreg.solvers.smooth.estimates import estimates_of
from sketchreg.solvers.smooth.families import fit_family
from sketchreg.solvers.smooth.penalty import Penalty
from sketchreg.solvers.smooth.problem import Problem, class_count
from sketchreg.solvers.smooth.residual_losses import fit_residual_loss
from sketchreg.solvers.smooth.survey import Columns, survey


def penalty_of(restriction: Restriction, rows: Passes, columns: Columns, width: int = 1) -> Penalty:
    """For `width` coefficients to a term."""
    first, reduced, scales = int(rows.terms.intercept), columns.reduced, np.ones(rows.terms.d)
    if restriction.standardize:
        scales[first:] = reduced.spreads(rows.census.weight)
    scales[:first] = 0.0
    return Penalty.of(restriction, np.repeat(scales, width))


def newton(data: Passes, settings: Settings) -> list[Estimate]:
    """One for each penalty, target and class."""
    limits, terms, is_family = settings.restrictions, data.terms, bool(settings.minimised.family)
    restrictions, width = limits.each(terms), max(class_count(data, settings), 1)
    if limits.lasso or limits.is_constrained:
        set_solver_aside(data)
    if settings.absorbed:
        from sketchreg.solvers.smooth.absorbed import fit_absorbed  # It needs scipy.

        fits = map(labelled, fit_absorbed(data, settings, restrictions), restrictions)
        return [estimate for some in fits for estimate in some]
    may_sketch = is_family and not (limits.lasso or limits.standardize)
    found, estimates = survey(data, settings, may_sketch, width), []
    if is_family:
        terms.unshift_targets()
        sizes = found.typical_sizes()
    for restriction in restrictions:
        penalty = penalty_of(restriction, found.rows, found.columns, width)
        for target in range(len(terms.targets)):
            problem = Problem(
                found.rows, found.sample, found.columns, target, penalty, settings, found.is_wide
            )
            solved = (
                fit_family(confined(problem), sizes) if is_family else fit_residual_loss(problem)
            )
            estimates += labelled(estimates_of(data, solved), restriction)
    return estimates
