"""Makes the tables from which the fixed effects' leverages come. See `leverage.py`."""

import math

import numpy as np

from sketchreg.core.block import tile_rows
from sketchreg.core.randomness import RowRandom
from sketchreg.core.slices import slices
from sketchreg.kernels.routines import scatter_rows
from sketchreg.solvers.effects.graph import LevelGraph
from sketchreg.solvers.effects.iteration import EffectSolver
from sketchreg.solvers.effects.levels import AllLevels
from sketchreg.solvers.effects.leverage import EffectLeverage, signs
from sketchreg.solvers.effects.multigrid import inverse_root
from sketchreg.solvers.effects.schur import ENTRY_BYTES

N_PROJECTIONS = 128
_SIGNS_AT_ONCE = 16
_GOAL = 1e-5  # The norm of a projection's error. A leverage of 1 must be seen as one.
_FEW_LEVELS, _SOME_LEVELS, _SMALL_TABLE = 256, 2000, 1 << 24


def n_projections(eps: float | None, n_rows: int) -> int:
    """Enough for every score to be within `eps`, but by a chance of one in a thousand.

    The logarithm of a ratio of two means of k squares has a variance of about 4 / k.
    """
    if not eps:
        return N_PROJECTIONS
    k = 8 * math.log(1000 * n_rows) / math.log1p(eps) ** 2
    return _SIGNS_AT_ONCE * math.ceil(k / _SIGNS_AT_ONCE)


def is_exact_cheap(sizes: list[int], k: int) -> bool:
    """For effects with so many levels, beside k projections."""
    n_rest = sum(sizes) - max(sizes)
    is_small = n_rest <= _SOME_LEVELS and n_rest * max(sizes) <= _SMALL_TABLE
    return n_rest <= max(_FEW_LEVELS, k) or is_small


def leverage_bytes(sizes: list[int], k: int | None) -> tuple[int, int]:
    """What is held until the run ends, and what more is needed for a while. No k is exact."""
    n_rest = sum(sizes) - max(sizes)
    if k is None:
        return 8 * n_rest * sum(sizes), 64 * n_rest**2
    return 4 * k * (max(sizes) + sum(sizes)), 16 * _SIGNS_AT_ONCE * sum(sizes)


def _split(graph: LevelGraph, X: np.ndarray, tables: list[np.ndarray], columns: slice) -> None:
    """Fill in the rest's effects X, and what the main effect takes out of them."""
    for k, rows in zip(graph.rest, np.split(X, graph.firsts[1:-1])):
        tables[k][:, columns] = rows
    for at, C in graph.S.strips():
        for part in slices(X.shape[1], _SIGNS_AT_ONCE):
            tables[graph.main][at, columns][:, part] = C @ X[:, part] / -graph.main_weights[at]


def exact_leverage(graph: LevelGraph, sizes: list[int]) -> EffectLeverage:
    S = graph.S.formed(6 * graph.threads * ENTRY_BYTES * (graph.size + 1) ** 2)
    T = inverse_root(S.toarray(), graph.weights)
    tables = [np.empty((size, T.shape[1])) for size in sizes]
    _split(graph, T, tables, slice(None))
    return EffectLeverage(graph.main, sizes[graph.main] + T.shape[1], tables)


def sketched_leverage(
    levels: AllLevels, solver: EffectSolver, k: int, random: RowRandom
) -> EffectLeverage:
    graph = solver.graph
    tables = [np.empty((size, k), np.float32) for size in levels.sizes]
    means = np.empty_like(tables[graph.main])
    for columns in slices(k, _SIGNS_AT_ONCE):
        sums = [np.zeros((size, _SIGNS_AT_ONCE)) for size in levels.sizes]
        for cells in levels.cells(tile_rows(_SIGNS_AT_ONCE)):
            Q = signs(cells.words, columns.start, columns.stop).astype(np.float64)
            for table, slots in zip(sums, cells.slots):
                scatter_rows(table, slots[:, None], np.sqrt(cells.each_weight())[:, None], Q)
        X, _ = solver.solve(graph.eliminate(sums), np.full(_SIGNS_AT_ONCE, _GOAL))
        _split(graph, X, tables, columns)
        means[:, columns] = sums[graph.main] / graph.main_weights
    rank = sum(levels.sizes) - len(np.unique(graph.components()))
    return EffectLeverage(graph.main, rank, tables, means, random)
