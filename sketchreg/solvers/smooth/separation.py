"""Finds the rows that a family can fit perfectly, by sending some coefficients to infinity.

On such data Newton's steps do not shrink. They settle on a direction that moves the separated rows
towards their edge, by about 1 each time, and leaves the other rows where they are.
Source: Albert and Anderson, Biometrika 71 (1984); Correia, Guimaraes and Zylkin, arXiv:1903.01633.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.newton import FittedRows, NewtonPass, Parts
from sketchreg.accumulators.steps import LEAST_MOVE, Margins, class_leads, margins
from sketchreg.core.block import Block
from sketchreg.core.messages import count, listing
from sketchreg.core.passes import Passes
from sketchreg.core.view import View
from sketchreg.dense.factor import cholesky, cholesky_with_gaps, solve_triangle
from sketchreg.errors import NoFit
from sketchreg.losses.base import Family
from sketchreg.solvers.smooth.certificates import Point
from sketchreg.solvers.smooth.problem import Problem
from sketchreg.solvers.smooth.survey import factor_columns

_ASTRAY = 1e-3  # A step that moves no row further from its edge is looked into.
_RULED_OUT = -1e100  # The offset of a class that a row cannot have.
_NULL_PIVOT = 1e-11  # Relative to its entry on the Hessian's diagonal.
_MOST_CONDITION = 300  # Of the columns, if that is to tell without whitening.


@dataclass(frozen=True, eq=False)
class DropSeparated:
    """A step of a view. `moved.x` is the direction. With several classes, a row may only lose
    some of those that it does not have."""

    moved: FittedRows

    def __call__(self, block: Block) -> Block:
        if not len(block := block.counted()):
            return block
        with np.errstate(all="ignore"):
            rows = self.moved(block)
            if rows.eta.ndim == 1:
                return block.taking(np.flatnonzero(margins(rows, self.moved.x)[0] <= LEAST_MOVE))
            offsets = _RULED_OUT * (class_leads(rows, self.moved.x) > LEAST_MOVE)
        offsets += 0.0 if block.offsets is None else block.offsets
        has_choice = np.count_nonzero(offsets == 0, axis=1) > 1
        return replace(block, offsets=offsets).taking(np.flatnonzero(has_choice))


class Separation(NamedTuple):
    rest: Problem
    causes: list[str]  # The terms in the direction.
    direction: np.ndarray  # In the user's coordinates, terms by classes.


class SeparationWatch:
    """A rider."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.tolerance = problem, _ASTRAY
        self.found: Separation | None = None

    def parts(self, loss: Family, origin: Point | None) -> Parts:
        if origin is None or loss.bend * origin.direction.reach < 0.5:
            return {}
        return {"margins": partial(Margins, origin.direction.step)}

    def note(self, origin: Point | None, sums: NewtonPass) -> bool:
        seen = sums["margins"]
        if origin and seen and seen.towards > 2 * LEAST_MOVE and seen.astray < self.tolerance:
            self.found = _confirmed(self.problem, origin.loss, origin.direction.step)
            self.tolerance = min(max(seen.astray / 3, 1e-6), self.tolerance)
        return self.found is not None


def _confirmed(problem: Problem, loss: Family, step: np.ndarray) -> Separation | None:
    """The rest of the rows, if a direction near the step does not move them at all."""
    model, settings, columns = problem.model(), problem.settings, problem.columns
    if not settings.allows_pass(problem.rows, 2):
        return None
    drop = DropSeparated(FittedRows(loss, model.predictor, step, problem.target))
    rows, sample = View(problem.rows, drop), View(problem.sample, drop)
    products = rows.fold(partial(Gram, rows.terms.width), "cross products").value()
    if not rows.census.n_rows:
        raise all_separated(rows.terms.targets[problem.target])
    columns = replace(
        factor_columns(rows, columns.extents, settings, cholesky(products)), lost=columns.lost
    )
    rest = replace(problem, rows=rows, sample=sample, columns=columns, steps=(*problem.steps, drop))
    steps, reduced = step.reshape(model.d, -1), columns.reduced
    null = columns.shifted(rows.terms, reduced.null_space())
    left = (steps - null @ steps[reduced.dropped]).ravel()
    if model.predictor.n_classes:
        lost, V = _lost_coefficients(rest, loss)
        left -= V @ left[lost]
        rest = replace(rest, columns=replace(columns, lost=[*columns.lost, *lost]))
    if len(rest.model().kept) == len(model.kept):
        return None
    if not columns.extents.reach(left.reshape(model.d, -1)) < LEAST_MOVE / model.width:
        return None
    direction = model.terms.directions_to_user(steps - left.reshape(steps.shape))
    sizes = np.abs(direction).max(axis=1) * problem.columns.norms
    return Separation(rest, _culprits(rows, sizes), direction)


def _lost_coefficients(problem: Problem, loss: Family) -> tuple[list[int], np.ndarray]:
    """One pass. Those that the classes which are left to each row do not determine, and for each,
    a direction that changes no chance and in which it is 1."""
    model = problem.model()
    if problem.columns.reduced.condition > _MOST_CONDITION:
        model.whiten_by_columns()
    fitted = FittedRows(loss, model.predictor, np.zeros(len(model.norms)), problem.target)
    sums = problem.rows.fold(partial(NewtonPass, fitted, {"model": model.sums()}), "separation")
    H, divisor = sums["model"].hessian(), model.divisor
    if divisor is None:
        norms = model.norms[model.kept]
        H, divisor = H[np.ix_(model.kept, model.kept)] / norms / norms[:, None], np.diag(norms)
    R = cholesky_with_gaps(H, _NULL_PIVOT * np.maximum(H.diagonal(), 1e-4))
    is_lost = ~(R.diagonal() > 0)
    N, stays = np.eye(len(H))[:, is_lost], ~is_lost
    N[stays] = -np.linalg.solve(H[np.ix_(stays, stays)], H[np.ix_(stays, is_lost)])
    N, V = solve_triangle(divisor, N), np.zeros((len(model.norms), is_lost.sum()))
    V[model.kept] = solve_triangle(N[is_lost], N.T, transposed=True).T if len(N.T) else N
    return model.kept[is_lost].tolist(), V


def all_separated(target: str, has_effects: bool = False) -> NoFit:
    fix = "absorb fewer effects and add --ridge" if has_effects else "add --ridge"
    return NoFit(
        f"Every row is separated: the model predicts {target!r} perfectly, so no finite "
        "coefficients fit best. Check that it varies, and that no feature gives it away. Or "
        f"{fix}."
    )


def _culprits(data: Passes, sizes: np.ndarray) -> list[str]:
    """The terms that matter in a direction, given each one's size in it."""
    names = [data.terms.names[j] for j in np.flatnonzero(sizes > 1e-3 * sizes.max(initial=0))]
    is_told = data.terms.intercept and len(names) > 1 and len(data.terms.classes) <= 2
    return [name for name in names if not (is_told and name == data.terms.names[0])]


def warn_separated(data: Passes, target: str, n_rows: int, causes: Sequence[str]) -> None:
    who = listing(dict.fromkeys(causes), 6)
    text = f"{count(n_rows, 'row')} dropped, because {who} can predict {target!r} perfectly there."
    if len(data.terms.classes) > 2:
        text = f"some classes of {target!r} never occur in some rows, as told by {who}."
        text += f" {count(n_rows, 'row')} had only one left, and went." if n_rows else ""
    text += " A term that this leaves undetermined is null."
    if sum(name.endswith("]") for name in causes) > 1:
        text += " If a base level is gone, the last level takes its place. See --base."
    data.notices.warn("separated", text)
