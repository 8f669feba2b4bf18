"""The `matrix-free` rows of the table of methods."""

import itertools

from sketchreg.core.passes import Passes
from sketchreg.errors import OptionError
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.matrix_free.workshop import Workshop
from sketchreg.solvers.settings import Settings


def matrix_free(data: Passes, settings: Settings) -> list[Estimate]:
    """Newton's method, with conjugate gradients for each step, on rows that are kept for it.

    Cost: one pass over the data, and tens or hundreds over their copy, each in time proportional
    to the non-zeros; memory for a few dozen vectors as long as the coefficients.
    """
    restrictions, targets = settings.restrictions.each(data.terms), range(len(data.terms.targets))
    workshop = Workshop(data, settings, len(targets))
    least = 1 + workshop.least_passes(len(targets), len(restrictions))
    if not settings.allows_pass(data, least):
        raise OptionError(f"These fits take at least {least} more passes. Raise --max-passes.")
    with workshop.opened():
        paths = list(map(workshop.path, targets))
        by_target = workshop.estimates(paths, [restrictions] * len(paths))
    return list(itertools.chain.from_iterable(itertools.chain(*zip(*by_target))))
