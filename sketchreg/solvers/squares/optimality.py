"""The certificate of a constrained or penalised least-squares fit, from its gradient g.

For any y that the region allows, the objective is within ||R^-T (g - y)||^2 / 2 + y's slack of the
best. R is the factor of A with any ridge stacked below it, and g includes the ridge's part.
"""

import numpy as np

from sketchreg.dense.factor import UNIT
from sketchreg.dense.reduced import Reduced
from sketchreg.dense.regions import Region, least_squares
from sketchreg.kernels.blas import linalg


def _unexplained(
    reduced: Reduced, region: Region, x: np.ndarray, g: np.ndarray, guide: np.ndarray
) -> tuple[np.ndarray, float]:
    """g - y and the slack, for the y that suits the gradient `guide`."""
    first = int(reduced.terms.intercept)
    y, slack = region.multipliers(x[first:], guide[first:], reduced.norms[first : len(x)])
    return g - np.append(np.zeros(first), y), slack


def newton_step(reduced: Reduced, region: Region, x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """To the best point on the face of the region that x lies on."""
    first = int(reduced.terms.intercept)
    T = linalg().block_diag(np.eye(first), region.face(x[first:]))
    pull = reduced.whiten(_unexplained(reduced, region, x, g, g)[0])
    return -T @ least_squares(reduced.wide() @ T, pull)


def distance(
    reduced: Reduced, region: Region, x: np.ndarray, g: np.ndarray, step: np.ndarray | None = None
) -> tuple[float, float]:
    """||R^-T (g - y)|| and the slack. With `newton_step`, y is taken where that leads."""
    M = reduced.wide()
    rest, slack = _unexplained(reduced, region, x, g, g if step is None else g + (M @ step) @ M)
    # R says nothing of directions that A ignores. There, allow a move the size of the solution.
    if len(reduced.dropped):
        norms = reduced.norms[reduced.dropped]
        size = reduced.norms[: len(x)] @ np.abs(x) + reduced.norms[len(x) :].max()
        reach = np.abs(x[reduced.dropped]) + size / np.where(norms > 0, norms, np.inf)
        slack += float(np.abs(rest @ reduced.null_space()) @ reach)
    rounding = 4 * UNIT * np.linalg.norm(np.abs(g[reduced.kept]) @ np.abs(reduced.inverse))
    return float(np.linalg.norm(reduced.whiten(rest)) + rounding), slack
