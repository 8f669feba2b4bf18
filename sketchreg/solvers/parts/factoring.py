"""Exact triangular factors of the data, from the quickest to the most careful."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.qr import QR_COPIES, CentredQR, StreamingQR
from sketchreg.core.messages import count, listing
from sketchreg.core.passes import CrossProducts, Passes, T
from sketchreg.core.terms import Terms
from sketchreg.dense import factor as dense
from sketchreg.dense.factor import Factor
from sketchreg.dense.reduced import Reduced
from sketchreg.errors import DataError
from sketchreg.kernels.routines import weighted_medians
from sketchreg.solvers.settings import Settings

PEAK_COPIES = 10  # Of a square matrix, between passes. A test of rank takes seven.


def square_bytes(data: Passes) -> int:
    return 8 * data.terms.width**2


def reserve_factor(data: Passes, copies: int = PEAK_COPIES) -> None:
    square = square_bytes(data)
    what = f"Factoring {count(data.terms.d, 'column')}"
    data.memory.reserve(what, held=(QR_COPIES - 1) * square, state=3 * square, peak=copies * square)


def is_off_centre(Z: np.ndarray, terms: Terms) -> bool:
    """Whether the shift is so far from a column's mean that it costs digits.

    Z has the cross products of [A B], or nearly.
    """
    if not terms.intercept:
        return False
    dense.check_finite(Z)
    along = np.abs(Z[:, 0] @ Z) / np.linalg.norm(Z[:, 0])
    is_far = along > (1 - 1e-6) * dense.column_norms(Z)  # The mean is 700 deviations away.
    return bool((is_far & terms.is_shifted).any())


def centre_on_means(data: Passes) -> None:
    means = np.append(0.0, data.census.sums / data.census.weight)
    data.terms.recentre(means * data.terms.is_shifted)


def small_size(values: np.ndarray) -> float:
    """The lowest decile of the magnitudes that are not zero."""
    sizes = np.sort(np.abs(values[values != 0]))
    return float(sizes[(len(sizes) - 1) // 10]) if len(sizes) else np.inf


def median_shift(terms: Terms, values: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Some rows' medians, if the first rows gave a shift that costs the others their digits.

    `values` has the columns that `terms.is_dense` marks.
    """
    if not terms.intercept:
        return None
    medians, shift = weighted_medians(values, weights), terms.shift.copy()
    spreads = np.array([small_size(column) for column in (values - medians).T])
    if (np.abs(shift[terms.is_shifted] - medians) <= 1e6 * spreads).all():
        return None
    shift[terms.is_shifted] = medians
    return shift


def gram_factor(data: Passes, max_passes: int | None = None) -> Factor:
    """One pass, and another if the first rows gave a shift that does not suit the rest."""
    make = partial(Gram, data.terms.width)
    known, data.cross_products = data.cross_products, None
    known = known or CrossProducts(data.fold(make, "cross products").value())
    factor = dense.cholesky(known.upper)
    factor = replace(factor, gamma=factor.gamma + (known.rounding - 1) * dense.GRAM_ROUNDING)
    del known
    if is_off_centre(factor.R, data.terms) and data.passes < (max_passes or math.inf):
        centre_on_means(data)
        del factor
        factor = dense.cholesky(data.fold(make, "cross products").value())
    return factor


def qr_factor(data: Passes, power: float = 0.5) -> Factor:
    """For least squares it moves the shift to the means, so earlier factors are void."""
    data.cross_products = None
    if data.terms.intercept and data.has_rows and power == 0.5:
        centred = data.fold(partial(CentredQR, data.terms.is_shifted), "QR")
        data.terms.recentre(centred.shift)
        R = centred.value()
    else:
        R = data.fold(partial(StreamingQR, data.terms.width, power), "QR").value()
    return Factor(R, rounding=dense.qr_rounding(data.census.n_rows))


def better_factor(data: Passes, factor: Factor, power: float = 0.5) -> Factor:
    """One more pass: the cross products of the whitened columns, and after that QR.

    It may move the shift, so anything else that was summed with the old one is void.
    """
    if not factor.is_first_gram:
        return qr_factor(data, power)
    if data.terms.intercept and data.has_rows:
        R = factor.R  # A column that is off centre would be held to too coarse a test of rank.
        is_far = data.terms.is_shifted & (np.abs(R[0]) > 4 * dense.column_norms(R[1:]))
        data.terms.recentre(data.terms.shift + R[0] / R[0, 0] * is_far)
        R[0, is_far] = 0.0
    R1 = dense.whitening(factor)
    make = partial(Gram, data.terms.width, R1, power)
    return dense.refined(R1, data.fold(make, "whitened cross products").value())


def reduce(data: Passes, factor: Factor) -> Reduced:
    reduced = Reduced(factor, data.terms)
    check_underflow(data, reduced)
    return reduced


def underflowed(data: Passes, reduced: Reduced) -> np.ndarray:
    """Which columns, after the intercept, are not zero but have squares that are."""
    is_tiny = (data.census.sums != 0) & (np.abs(data.census.sums) < 1e-100)
    return (reduced.user_norms[data.terms.intercept :] < 1e-120) & is_tiny


def check_underflow(data: Passes, reduced: Reduced) -> None:
    names = (*data.terms.names, *data.terms.targets)[data.terms.intercept :]
    if len(small := np.flatnonzero(underflowed(data, reduced))):
        raise DataError(
            f"The values in {listing(names[j] for j in small)} are too small to square. "
            "Rescale them."
        )


def is_as_good_as_qr(reduced: Reduced) -> bool:
    """Whether the sums have cost no more digits than any stable method loses."""
    if reduced.factor.is_first_gram:
        return False
    return reduced.distortion <= max(400 * dense.STEP_ROUNDING * reduced.condition, 4e-12)


def improve_until(
    data: Passes, factor: Factor, attempt: Callable[[Reduced], T | None], power: float = 0.5
) -> T:
    """Take `better_factor` passes until `attempt` gives a result, as it must once no more help.

    The rows of A are scaled by their weights to `power`, as they were for `factor`.
    """
    while (result := attempt(reduce(data, factor))) is None:
        factor = better_factor(data, factor, power)
    return result


def accurate_factor(
    data: Passes, factor: Factor, tolerance: float, settings: Settings, power: float = 0.5
) -> Reduced:
    """R with R'R = A'A to a relative `tolerance` in every direction, or as nearly as QR gets."""

    def if_accurate(reduced: Reduced) -> Reduced | None:
        is_accurate = reduced.distortion <= tolerance or is_as_good_as_qr(reduced)
        return reduced if is_accurate or not settings.allows_pass(data) else None

    return improve_until(data, factor, if_accurate, power)
