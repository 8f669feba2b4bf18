"""Exact triangular factors of the data, from the quickest to the most careful."""

from functools import partial

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.qr import QR_COPIES, StreamingQR
from sketchreg.dense import factor as dense
from sketchreg.dense.factor import Factor
from sketchreg.dense.reduced import Reduced
from sketchreg.errors import DataError
from sketchreg.passes import Passes
from sketchreg.text import count, listing

PEAK_COPIES = 10  # Of a square matrix, between passes. The SVD of a rank test takes seven.


def square_bytes(data: Passes) -> int:
    return 8 * data.terms.width**2


def reserve_factor(data: Passes) -> None:
    square = square_bytes(data)
    what = f"Factoring {count(data.terms.d, 'column')}"
    data.reserve(what, held=(QR_COPIES - 1) * square, state=3 * square, peak=PEAK_COPIES * square)


def gram_factor(data: Passes) -> Factor:
    return dense.cholesky(data.fold(partial(Gram, data.terms.width), "cross products").value())


def qr_factor(data: Passes, power: float = 0.5) -> Factor:
    return Factor(data.fold(partial(StreamingQR, data.terms.width, power), "QR").value())


def better_factor(data: Passes, factor: Factor, power: float = 0.5) -> Factor:
    """One more pass: the cross products of the whitened columns, and after that QR."""
    if not factor.is_first_gram:
        return qr_factor(data, power)
    R1 = dense.whitening(factor)
    make = partial(Gram, data.terms.width, dense.inverse(R1), power)
    return dense.refined(R1, data.fold(make, "whitened cross products").value())


def reduce(data: Passes, factor: Factor) -> Reduced:
    reduced = Reduced(factor, data.terms)
    check_underflow(data, reduced)
    return reduced


def vanished(data: Passes, reduced: Reduced) -> np.ndarray:
    """Which columns, after the intercept, are not zero but have squares that are."""
    is_tiny = (data.census.sums != 0) & (np.abs(data.census.sums) < 1e-100)
    return (reduced.user_norms[data.terms.intercept :] < 1e-120) & is_tiny


def check_underflow(data: Passes, reduced: Reduced) -> None:
    names = (*data.terms.names, *data.terms.targets)[data.terms.intercept :]
    if len(small := np.flatnonzero(vanished(data, reduced))):
        raise DataError(
            f"The values in {listing(names[j] for j in small)} are too small to square. "
            "Rescale them."
        )


def is_as_good_as_qr(reduced: Reduced) -> bool:
    """Whether the sums have cost no more digits than any stable method loses."""
    if reduced.factor.is_first_gram:
        return False
    return reduced.distortion <= max(100 * dense.QR_ROUNDING * reduced.condition, 1e-12)


def refine(
    data: Passes,
    factor: Factor,
    tolerance: float,
    power: float = 0.5,
    max_passes: int | None = None,
) -> Reduced:
    """R with R'R = A'A to a relative `tolerance` in every direction, or as nearly as QR gets.

    The rows of A are scaled by their weights to `power`, as they were for `factor`.
    """
    while True:
        reduced = reduce(data, factor)
        is_last = max_passes is not None and data.passes >= max_passes
        if reduced.distortion <= tolerance or is_as_good_as_qr(reduced) or is_last:
            return reduced
        del reduced
        factor = better_factor(data, factor, power)
