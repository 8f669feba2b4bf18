"""Quantile regression on rows in memory, a few thousand at a time."""

import numpy as np

from sketchreg.dense.band import Thinning, backtrack, band_step
from sketchreg.dense.interior import check_loss, interior_point
from sketchreg.kernels.mixed_rows import Whitened, row_lengths

# Residuals are dithered by this share of their typical size. That breaks ties, which would
# otherwise flood any band, and moves the loss only by its square.
DITHER = 1e-7
# A residual this many times the typical one is cut back to that. Only its sign affects the fit,
# and its size would swamp every sum.
FAR = 1e4


def solve_l1(
    U: Whitened,
    r: np.ndarray,
    tau: float,
    c: np.ndarray,
    most_gain: float = np.inf,
    is_sample: bool = False,
) -> tuple[np.ndarray, np.ndarray] | None:
    """As `interior_point`, which here sees only a band of the rows. r must be free of ties.

    With `is_sample`, it stops once its steps are small beside the sampling error. y is then void.
    """
    n, d = U.shape
    size = max(4000, 150 * d, int((n * d) ** (2 / 3)) // 10)  # A smaller band would overshoot.
    if n <= 3 * size or not d or not r.any():
        return interior_point(U[:], r, tau, c, most_gain)
    random, lengths = np.random.default_rng(n), row_lengths(U)
    moments = float(lengths.mean()), float(np.mean(lengths**2))
    lowest = check_loss(r, tau) - most_gain
    x, best, rounds = np.zeros(d), None, 0
    while 3 * size < n:
        residual = r - U @ x
        psi = tau - (residual < 0)
        value, gradient = float(psi @ residual - c @ x), psi @ U + c
        if value < lowest:
            return None
        rounds += 1
        if best and value > best[0] + 1e-13 * abs(best[0]):
            move = x - best[1]
            x = best[1] + move * backtrack(value - best[0], -best[2] @ move, -gradient @ move)
            size += size // 2
            continue
        best = value, x, gradient
        thinning = Thinning(size, n, *moments)
        keys = thinning.keys(residual, lengths, np.maximum(random.random(n), 1e-17))
        threshold = np.partition(keys, size)[size]
        held = np.flatnonzero(keys < threshold)
        chances = thinning.chances(residual[held], lengths[held], threshold)
        gain = min(value - lowest, 1e3 * float(psi @ residual)) + 1e-300
        step = band_step(interior_point, U[held], residual[held], chances, tau, gradient, 2 * gain)
        x = x + step.x
        if is_sample and step.x.any():
            # That error is about 2 d / sqrt(n) times the typical |r| / ||u||.
            some = slice(None, None, n // 2000)
            scale = typical_size(
                residual[some] / np.where(lengths[some] > 0, lengths[some], np.inf)
            )
            if np.linalg.norm(step.x) <= 0.5 * scale * d / np.sqrt(n):
                return x, psi
        if step.is_solved:
            flipped = (r - U @ x < 0) != (residual < 0)
            flipped[held] = False
            if not flipped.any():
                psi[held] = step.y
                return x, psi
        if rounds % 4 == 0:
            size *= 2
    x = best[1] if best else x
    residual = r - U @ x
    found = interior_point(U[:], residual, tau, c, check_loss(residual, tau) - c @ x - lowest)
    return found and (x + found[0], found[1])


def nearest_vertex(
    U: Whitened, lengths: np.ndarray, dithered: np.ndarray, r: np.ndarray
) -> np.ndarray:
    """The step that fits exactly, in the true residuals r, the d rows that `dithered` is nearest.

    At an optimum those rows are its basis. On a flat optimum we walk to the nearest row's
    hyperplane, within those reached so far, until no direction is left.
    """
    d = U.shape[1]
    distances = np.divide(np.abs(dithered), lengths, np.full(len(U), np.inf), where=lengths > 0)
    size = 500 + 10 * d
    while True:
        near = np.argpartition(distances, size)[:size] if size < len(U) else np.arange(len(U))
        basis = near[_walk(U[near], lengths[near], dithered[near])]
        if len(basis) == d or size >= len(U):
            break
        size *= 16
    scale = lengths[basis]
    return np.linalg.lstsq(U[basis] / scale[:, None], r[basis] / scale, rcond=None)[0]


def _walk(U: np.ndarray, lengths: np.ndarray, r: np.ndarray) -> list[int]:
    d = U.shape[1]
    Q, free = np.zeros((d, d)), lengths**2  # Each row's squared length in the directions left.
    basis: list[int] = []
    while len(basis) < d:
        usable = np.flatnonzero(free > 1e-11 * lengths**2)
        if not len(usable):
            break
        i = int(usable[np.argmin(r[usable] ** 2 / free[usable])])
        q = U[i]
        for _ in range(2):
            q = q - (Q @ q) @ Q
        Q[len(basis)] = q / np.linalg.norm(q)
        along = U @ Q[len(basis)]
        r, free = r - along * (r[i] / along[i]), free - along**2
        free[i] = 0.0
        basis.append(i)
    return basis


def typical_size(values: np.ndarray, above: float = 0.0) -> float:
    """The median magnitude, leaving out what is no more than `above`, such as exact fits."""
    sizes = np.abs(values)
    sizes = sizes[(sizes > above) & np.isfinite(sizes)]
    return float(np.median(sizes)) if len(sizes) else above


def fit_rows(
    U: Whitened, r: np.ndarray, tau: float, is_sample: bool = False
) -> tuple[np.ndarray, np.ndarray, float]:
    """Minimise check_loss(r - U x), whatever the ties and outliers.

    Gives an optimal vertex, the optimum of the dithered problem, and the typical |r| / s there.
    With `is_sample`, both need only be as near to the optimum as a sample's is to the whole's.
    """
    lengths = row_lengths(U)
    cap = FAR * typical_size(r / np.where(lengths > 0, lengths, np.inf))
    while True:
        near = np.clip(r, -cap * lengths, cap * lengths)
        found = _fit_near_rows(U, lengths, near, tau, is_sample)
        # A step shorter than the cap changes the sign of no residual that was cut.
        if np.linalg.norm(found[0]) <= cap / 2 or (near == r)[lengths > 0].all():
            return found
        cap *= FAR**2


def _fit_near_rows(
    U: Whitened, lengths: np.ndarray, r: np.ndarray, tau: float, is_sample: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    n, d = U.shape
    random, safe = np.random.default_rng(n), np.where(lengths > 0, lengths, np.inf)
    x, scale = np.zeros(d), typical_size(r / safe)
    if n > 50_000:  # Starting from a sample's fit skips the first rounds, which are slowest.
        chances = np.minimum(lengths * (max(2000, 60 * d) / lengths.sum()), 1.0)
        some = np.flatnonzero(random.random(n) < chances)
        found = interior_point(U[some] / chances[some, None], r[some] / chances[some], tau, x)
        if found and check_loss(r - U @ found[0], tau) < check_loss(r, tau):
            x = found[0]
    for _ in range(4):
        dither = DITHER * scale * lengths * (random.random(n) - 0.5)
        found = solve_l1(U, r - U @ x + dither, tau, np.zeros(d), np.inf, is_sample)
        x = x + found[0] if found else x
        residual = r - U @ x
        vertex = x + nearest_vertex(U, lengths, residual + dither, residual)
        # Outliers may have inflated the starting residuals, and the dither with them.
        before, scale = scale, typical_size((r - U @ vertex) / safe, 1e-10 * scale)
        if not before * 1e-10 < scale < before / 30:
            break
    is_better = check_loss(r - U @ vertex, tau) <= check_loss(residual, tau) * (1 + 1e-12)
    return vertex if is_better else x, x, scale
