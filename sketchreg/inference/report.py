"""From a solver's estimates to fits. It is the same for every loss and method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.core.block import Label
from sketchreg.core.loss import Loss
from sketchreg.core.passes import Passes
from sketchreg.inference.covariance import ROBUST, standard_errors
from sketchreg.inference.verdict import check_residual_mean, verdict
from sketchreg.results import Fit
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.settings import Settings


def fits_bytes(data: Passes, settings: Settings) -> int:
    """What a solver's fits hold until the run ends: objects, vectors, covariances and meats."""
    d, limits = data.terms.d, settings.restrictions
    variants = (data.terms.targets, settings.quantile, limits.ridge, limits.lasso)
    n_squares = settings.vcov + (settings.se in ROBUST)
    return math.prod(len(each) or 1 for each in variants) * (6000 + 120 * d + 8 * d * d * n_squares)


def set_fits_aside(data: Passes, settings: Settings) -> None:
    """Memory for the fits, for a second copy of their meats, and for one fit on its way out."""
    d, n_squares = data.terms.d, 14 if settings.vcov else 0
    if settings.se in ROBUST:
        n_squares += len(data.terms.targets)
    data.memory.set_aside(fits_bytes(data, settings) + 1500 * d + 8 * d * d * n_squares)


@dataclass(frozen=True)
class Report:
    """What all the fits of a run have in common."""

    loss: Loss
    method: str
    settings: Settings
    names: list[str]
    design: dict[str, Any]  # The JSON's.

    def fits(
        self, data: Passes, estimates: Sequence[Estimate], group: Label = (), prefix: str = ""
    ) -> list[Fit]:
        """`prefix` names the group. The counts and warnings of the whole run come later."""
        settings, terms, fits = self.settings, data.terms, []
        for estimate, errors in zip(estimates, [*standard_errors(data, estimates, settings)]):
            target, factor = terms.targets[estimate.target], estimate.factor
            parts = [part for part in (prefix, estimate.variant) if part]
            label = ",".join(parts if parts and len(terms.targets) == 1 else [target, *parts])
            stop, converged = verdict(data, label, estimate, settings.promised_eps)
            if not settings.restrictions:
                check_residual_mean(data, estimate)
            if factor and settings.collinear == "drop":
                estimate.coef[factor.dropped] = np.nan
            fit = Fit(
                fit=label,
                loss=self.loss.name,
                quantile=estimate.quantile,
                target=target,
                group=", ".join(group) if group else None,
                group_values=list(group) if len(group) > 1 else None,
                ridge=estimate.ridge,
                lasso=estimate.lasso,
                constraints=settings.restrictions.describe(),
                method=self.method,
                seed=int(settings.seed),
                names=self.names,
                coef=estimate.coef,
                **errors._asdict(),
                intercept=terms.intercept,
                design=self.design,
                n_rows=data.census.n_rows,
                rank=factor.rank if factor else terms.d,
                condition_number=factor.condition_number if factor and factor.rank else None,
                df_resid=estimate.df_resid,
                r_squared=estimate.r_squared,
                residual_norm=estimate.residual_norm,
                objective=estimate.objective,
                eps=settings.promised_eps,
                gap=estimate.gap,
                gap_kind=estimate.gap_kind,
                converged=converged,
                stop_reason=stop.value,
                iterations=estimate.iterations,
                _loss=self.loss,
                _uncertainty=estimate.uncertainty,
            )
            fits.append(fit)
        return fits
