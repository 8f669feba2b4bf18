"""Scores each penalty on the folds, and refits the best to all the rows."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sketchreg.core.loss import L1, LP, MULTINOMIAL
from sketchreg.core.passes import Passes
from sketchreg.inference.cross_validation.fold_fits import FoldFits, with_penalties
from sketchreg.losses.base import make_loss
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.restrictions import AUTO, Restriction
from sketchreg.solvers.settings import Settings

_LEAST_GAIN = 1e-4  # A path goes on while its last stretch lowers the held-out loss by this share.
_HOPELESS = 1.1  # It ends early once the loss is this multiple of the best.
_RISEN = 1.001
_MOST_DECADES = 12  # Below the size at which a penalty begins to matter to every column.
_TIE = 1e-9


def cross_validate(data: Passes, settings: Settings, fits: FoldFits) -> list[Estimate]:
    limits, terms = settings.restrictions, data.terms
    if limits.is_chosen:
        paths = (_path(data, settings, fits, asked) for asked in limits.each(terms))
        tried, losses = map(list, zip(*itertools.chain(*paths)))
    else:
        losses = list(fits.losses(tried := limits.each(terms)))
    shares, by_fold = fits.weights / fits.weights.sum(), np.array(losses)
    means = np.einsum("k,rkm->rm", shares, by_fold)
    with np.errstate(invalid="ignore"):
        variances = np.einsum("k,rkm->rm", shares, (by_fold - means[:, None]) ** 2)
    errors = np.sqrt(variances / (len(shares) - 1))
    best = [_best(tried, column) for column in means.T]
    found = []
    for m, estimates in enumerate(fits.refit([tried[i] for i in best])):
        table = [
            {"ridge": each.ridge, "lasso": each.lasso, "loss": float(means[i, m])}
            | {"std_err": float(errors[i, m]), "fold_losses": by_fold[i, :, m].tolist()}
            for i, each in enumerate(tried)
        ]
        for estimate in estimates:  # It is the model's only fit, so its label needs no penalty.
            estimate.facts = estimate.facts | {"cv": table}
            estimate.variant = estimate.variant.removesuffix(tried[best[m]].label).rstrip(",")
        found += estimates
    return found


def _best(tried: Sequence[Restriction], means: np.ndarray) -> int:
    """Of those that tie, the strongest."""
    means = np.where(np.isnan(means), math.inf, means)
    tied: list[int] = np.flatnonzero(means <= means.min() * (1 + _TIE)).tolist()
    return max(tied, key=lambda i: tried[i].strength())


def _path(
    data: Passes, settings: Settings, fits: FoldFits, asked: Restriction
) -> list[tuple[Restriction, np.ndarray]]:
    """From a penalty that leaves nothing, down to where a smaller one gains no more."""
    name = "ridge" if asked.ridge == AUTO else "lasso"
    high, low = _range(data, settings, fits.spreads(), name)
    per_decade = max(min(fits.per_decade, round(6 * fits.per_decade / math.log10(high / low))), 2)
    tried, losses = list[Restriction](), list[np.ndarray]()
    for weights in _stretches(high, per_decade):
        changes: list[dict[str, Any]] = [{name: weight} for weight in weights]
        pairs = [replace(asked, **change) for change in changes]
        stretch = with_penalties(settings, pairs).restrictions.each(data.terms)
        tried += stretch
        losses += list(fits.losses(stretch))
        means = np.einsum("k,rkm->rm", fits.weights, np.nan_to_num(losses, nan=math.inf))
        is_done = _has_ended(means, len(weights), weights[-1] <= low)
        if is_done.all() or weights[-1] < low / 10**_MOST_DECADES:
            break
    # Of the first penalties, which all leave the same fit, one is enough.
    differs = (np.abs(means - means[0]) > _TIE * means[0]).any(axis=1)
    first = max(int(differs.argmax()) - 1, 0) if differs.any() else len(means) - 1
    return list(zip(tried, losses))[first:]


def _has_ended(means: np.ndarray, n_new: int, is_low: bool) -> np.ndarray:
    """For each model, whether smaller penalties can be spared. A loss that barely falls may have
    finished, or may be only beginning, so its changes must be dying away too."""
    best, before = means.min(axis=0), means[:-n_new].min(axis=0, initial=math.inf)
    with np.errstate(invalid="ignore"):
        changes = np.abs(np.diff(means, axis=0))
    is_slowing = changes[-1] + _TIE * best < changes.max(axis=0) / 2
    least_gain = _LEAST_GAIN * np.minimum(best, 10 * (means[0] - best))  # An outlier adds to all.
    is_flat = (best >= before - least_gain) & (is_slowing | (means[-1] > _RISEN * best))
    return (is_low & is_flat) | (means[-1] > _HOPELESS * best)


def _stretches(high: float, per_decade: int) -> Iterator[list[float]]:
    """Round numbers that fall evenly on a logarithmic scale, half a decade at a time."""
    steps = itertools.count(math.ceil(per_decade * math.log10(high)), -1)
    weights = (float(f"{10 ** (step / per_decade):.2g}") for step in steps)
    while True:
        yield list(itertools.islice(weights, max(math.ceil(per_decade / 2), 2)))


def _range(data: Passes, settings: Settings, spreads: np.ndarray, name: str) -> tuple[float, float]:
    """A penalty that holds back every column, and one that begins to spare the smallest."""
    weight, (slopes, curvatures) = data.census.weight, _null_derivatives(data, settings)
    spreads = spreads[spreads > 0]
    if settings.restrictions.standardize or not len(spreads):
        spreads = np.array([weight])
    largest, least = float(spreads.max()), float(np.quantile(spreads, 0.01, method="lower"))
    if name == "ridge":
        high, low = 30 * curvatures.max() * largest, curvatures.min() * least / 30
    else:  # By Cauchy and Schwarz; and the pull of noise alone on a column.
        high = slopes.max() * math.sqrt(largest * weight)
        low = slopes.min() * math.sqrt(least * weight / data.census.n_rows) / 2
    high = min(max(high, 1e-100), 1e100)
    return high, min(max(low, high * 1e-20), high / 100)


def _null_derivatives(data: Passes, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """For each target: about the size of a row's slope, and its curvature, with no columns."""
    census, loss = data.census, settings.minimised
    if loss == MULTINOMIAL:
        return np.array([0.5]), np.array([0.25])
    means, deviations = census.target_means, np.sqrt(census.target_squares / census.weight)
    if not loss.family:
        sizes = np.hypot(deviations, means * (not data.terms.intercept))
        sizes[sizes == 0] = sizes.max() or 1.0
        if settings.delta:
            return np.minimum(sizes, settings.delta), np.ones(len(sizes))
        power = settings.power if loss == LP and settings.power else 1.0 if loss == L1 else 2.0
        with np.errstate(over="ignore"):
            return sizes ** (power - 1), sizes ** (power - 2)
    family = make_loss(loss, **settings.loss_options)
    with np.errstate(all="ignore"):
        eta = np.clip(family.linked(means), -30, 300) * data.terms.intercept
    # A family's slope is a straight line in the target.
    at_zero, at_one = (family.derivatives(eta, np.full(len(eta), y))[0] for y in (0.0, 1.0))
    slopes = np.hypot(at_zero + (at_one - at_zero) * means, (at_one - at_zero) * deviations)
    return np.where(slopes > 0, slopes, 1.0), family.information(eta, means)
