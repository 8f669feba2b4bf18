"""Fits Huber's loss, or a power of the residual: on the sample, and then on all the rows."""

from dataclasses import replace

import numpy as np

from sketchreg.accumulators.newton import FittedRows
from sketchreg.losses.base import ResidualLoss, make_loss
from sketchreg.losses.robust import Huber, Power
from sketchreg.solvers.parts.factoring import small_size
from sketchreg.solvers.smooth.certificates import DualBound, Goal, softly
from sketchreg.solvers.smooth.delta import DELTA_IN_MEDIANS, DeltaBracket, median_size, no_spread
from sketchreg.solvers.smooth.minimax import exchange
from sketchreg.solvers.smooth.model import LinearModel
from sketchreg.solvers.smooth.newton import Descent, Newton
from sketchreg.solvers.smooth.problem import SAMPLE_GOAL, Problem, Solved
from sketchreg.solvers.smooth.row_model import RowModel
from sketchreg.solvers.smooth.survey import HeldRows

_HIGH_POWER = 8  # Beyond it the few largest residuals rule, and a sample says little.
_MOST_ROUNDS, _MOST_RESCALINGS = 40, 6
_PATIENCE, _HELD_PATIENCE = 2, 12


def _residual_sizes(problem: Problem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the sample, with their weights."""
    sample, j = problem.sample, problem.target
    assert isinstance(sample, HeldRows)
    sizes = sample.column(lambda block: np.abs(block.response()[:, j] - block.design_times(x)))
    return sizes, sample.column(lambda block: block.row_weights())


def _scale(problem: Problem, loss: ResidualLoss, x: np.ndarray) -> float:
    """A typical residual."""
    sizes, weights = _residual_sizes(problem, x)
    if not (largest := float(sizes.max())):
        return 1.0
    power = loss.power if isinstance(loss, Power) else 1.0
    mean = largest * float(np.average((sizes / largest) ** power, weights=weights)) ** (1 / power)
    return mean if power >= 2 else max(median_size(sizes, weights), 1e-8 * mean)


def _model(problem: Problem, loss: ResidualLoss) -> LinearModel:
    """Its penalty is in the units of the loss's values."""
    if problem.penalty:
        loss.check_unit()
    return problem.model(problem.penalty.scaled(1 / loss.unit))


def _on_sample(problem: Problem, loss: ResidualLoss, x: np.ndarray) -> tuple[Descent, ResidualLoss]:
    """Again while the residuals keep shrinking, as they do when outliers have spoiled the start."""
    for _ in range(_MOST_RESCALINGS):
        loss = softly(replace(loss, scale=_scale(problem, loss, x)), 1.0)
        descent, loss = _descend(problem, loss, x, SAMPLE_GOAL, on_sample=True)
        if not loss.scale / 2 > _scale(problem, loss, x := descent.x):
            break
    return descent, loss


def _descend(
    problem: Problem, loss: ResidualLoss, x: np.ndarray, goal: Goal, on_sample: bool = False
) -> tuple[Descent, ResidualLoss]:
    model, rows = _model(problem, loss), problem.rows
    bound = DualBound(loss, model, goal, _HELD_PATIENCE if rows.is_held else _PATIENCE)
    newton = Newton(
        problem.sample if on_sample else rows, problem.target, model, bound, problem.settings
    )
    return newton.descend(x), bound.loss


def _choose_delta(problem: Problem, x: np.ndarray) -> tuple[Descent, ResidualLoss]:
    """By the residuals in the sample."""
    is_whole, delta, bracket = problem.rows.is_held, 0.0, DeltaBracket()
    terms, sizes = problem.rows.terms, _residual_sizes(problem, np.zeros(len(x)))
    least = 1e-13 * (median_size(*sizes) + abs(terms.shift[terms.d + problem.target]))
    if not median_size(*sizes):  # Most targets are tied. If all are, this is infinite.
        least += 1e-4 * small_size(sizes[0])
    found: tuple[Descent, ResidualLoss] | None = None
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        wanted = DELTA_IN_MEDIANS * median_size(*_residual_sizes(problem, x))
        if found and abs(wanted - delta) <= (1e-10 if is_whole else 1e-3) * delta:
            break
        if not wanted > (least if rounds_left else 0.9 * delta):
            raise no_spread(terms.targets[problem.target], "Give --delta, or use --loss l1.")
        delta = bracket.next(delta, wanted)
        found = _on_sample(problem, Huber(delta=delta), x)
        if is_whole:
            found = _descend(problem, found[1], found[0].x, problem.goal())
        x = found[0].x
    assert found
    return found


def fit_residual_loss(problem: Problem) -> Solved:
    settings = problem.settings
    x = problem.columns.least_squares(problem.rows.terms, problem.target)
    loss: ResidualLoss = make_loss(settings.minimised, **settings.loss_options)
    power = loss.power if isinstance(loss, Power) else 1.0
    if isinstance(loss, Huber) and settings.delta is None:
        start, loss = _choose_delta(problem, x)
    elif power > _HIGH_POWER:
        start = exchange(
            replace(problem, settings=settings.leaving_passes(1)), 1 / power, 1 / power
        )
        loss = softly(replace(loss, scale=start.objective or _scale(problem, loss, x)), 1.0)
    else:
        start, loss = _on_sample(problem, loss, x)
    model, goal = _model(problem, loss), problem.goal(1.0 if problem.penalty else power)
    x = problem.approach(start, model, bound := DualBound(loss, model, goal, 0))
    descent, loss = _descend(problem, bound.loss, x, goal)
    loss = descent.point.loss if descent.point else loss
    fitted = FittedRows(loss, model.predictor, descent.x, problem.target)
    return Solved(problem, loss, model, descent, RowModel((), fitted))
