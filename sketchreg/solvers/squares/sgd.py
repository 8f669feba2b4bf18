"""pwSGD for least squares."""

import dataclasses
import math
from functools import partial

import numpy as np

from sketchreg.accumulators.residuals import Residuals
from sketchreg.core.passes import Passes
from sketchreg.core.randomness import RowRandom
from sketchreg.dense import regions
from sketchreg.dense.descent import Batches, SquaresDescent, constant_step
from sketchreg.dense.factor import column_norms
from sketchreg.dense.regions import Region
from sketchreg.solvers.estimate import Stop
from sketchreg.solvers.parts import sampling
from sketchreg.solvers.parts import sgd as setup
from sketchreg.solvers.parts.embedding import Embedding, embed
from sketchreg.solvers.parts.sgd import Coordinates, DrawBudget
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.solution import GRADIENT_ROUNDING, Solution

# T draws leave an error near 0.6 d / T. The margin lets the closing bound, too, come under eps.
_DRAWS = 2.5
_STRETCH = 1.5  # Of a sketch of 20 d rows and eight entries a column; Gaussian gives 1.22.
_ATTEMPTS = 3


def solve_sgd(data: Passes, settings: Settings, region: Region | None = None) -> Solution:
    """Sketch for R; draw rows by leverage; step with (R'R)^-1, projecting in the norm of R.

    Cost: three passes if 2.5 (d + 10) / eps rows fit in memory. The last bounds the gap.
    """
    eps = settings.tolerance
    wanted = _DRAWS * (data.terms.d + 10) / eps
    if settings.schedule == "constant":  # The last iterate is noisier than a mean, by a logarithm.
        wanted *= max(math.log(1 / eps), 1) if settings.start == "zero" else 2
    budget = setup.plan_budget(data, settings, wanted, sweeps=1)
    plan = setup.plan_preconditioner(data, settings, budget, 0.5)
    embedding = embed(data, plan, settings.leaving_passes(1))
    setup.announce_budget(data, budget)
    reduced = embedding.reduced
    starts = [setup.first_point(reduced, x, i, settings) for i, x in enumerate(embedding.X.T)]
    solution = Solution(reduced, np.column_stack(starts))
    for _ in range(_ATTEMPTS if settings.is_standard_sgd else 1):
        is_whole = _descend(data, embedding, solution, budget, settings, region)
        solution.residual = solution.error = None
        if not (is_whole and embedding.confirmed and settings.allows_pass(data)):
            is_planned = is_whole and embedding.confirmed and settings.is_standard_sgd
            stop = Stop.PLANNED if is_planned else Stop.MAX_PASSES
            return dataclasses.replace(solution, stop=stop)
        _bound(data, embedding, solution, region)
        solution.announce(data)
        if solution.meets(eps, data.census.n_rows).all():
            return solution
        if not settings.allows_pass(data, 2):
            break
    # Whoever sets the steps and no eps asks for that course, and gets its gap.
    is_planned = settings.steps is not None and settings.eps is None
    return dataclasses.replace(solution, stop=Stop.PLANNED if is_planned else Stop.UNFINISHED)


def _descend(
    data: Passes,
    embedding: Embedding,
    solution: Solution,
    budget: DrawBudget,
    settings: Settings,
    region: Region | None,
) -> bool:
    """Move `solution.X`. False if --max-passes cut the run short."""
    reduced, terms = embedding.reduced, data.terms
    systems, descents = [], []
    is_constant, n_steps = settings.schedule == "constant", budget.rounds * budget.steps
    # Sampling noise keeps the squared loss about this share above the best, whatever the step.
    final_excess = min((settings.tolerance) / 2, terms.d / (n_steps * budget.batch))
    for x, sketched, rho in zip(solution.X.T, embedding.X.T, reduced.rho):
        coordinates = Coordinates.choose(reduced, settings.preconditioner, region)
        flattest = 1.0
        if settings.preconditioner not in (None, "full") and reduced.rank:
            singular = np.linalg.svd(reduced.wide() @ coordinates.T, compute_uv=False)
            flattest = float(singular[-1] ** 2)
        z, step = coordinates.start_at(x), None
        if is_constant:
            far = np.linalg.norm(reduced.wide() @ (coordinates.origin - sketched))
            start_excess = (far / max(rho, 1e-16 * far, 1e-300)) ** 2 + 2 * embedding.aspect
            step = constant_step(n_steps, flattest / _STRETCH, start_excess, final_excess)
        descents.append(SquaresDescent(z, n_steps, flattest, step, coordinates.project))
        systems.append(coordinates)
    origins = np.column_stack([coordinates.origin for coordinates in systems])
    # The published form draws by leverage alone.
    score = sampling.importance(data, reduced, None if is_constant else origins, settings.seed)
    residual_maps = np.vstack([-origins, np.eye(len(systems))])
    to_steps = np.vstack([systems[0].T, np.zeros((len(systems), systems[0].T.shape[1]))])
    rounds = 0
    while rounds < budget.rounds and settings.allows_pass(data):
        random = RowRandom(settings.seed, f"sgd {data.passes}")
        held = sampling.draw_by(data, score, budget.rows, random)
        masses = np.concatenate([score(block) for block in held.blocks(terms)])
        V, r = held.times(terms, to_steps, 0.5), held.times(terms, residual_maps, 0.5)
        del held
        for descent, column in zip(descents, r.T):
            batches = Batches(masses, budget.steps * budget.batch, budget.batch, random.generator())
            descent.run(V, column, batches, budget.steps)
        del V, r
        rounds += 1
    solution.X = np.column_stack([f.point(each.result()) for f, each in zip(systems, descents)])
    solution.iterations += rounds * budget.steps
    return rounds == budget.rounds


def _bound(data: Passes, embedding: Embedding, solution: Solution, region: Region | None) -> None:
    """Since ||A s|| >= ||R s|| / stretch, a small problem in R bounds what any step s can gain."""
    reduced, plan = embedding.reduced, embedding.plan
    sums = data.fold(partial(Residuals, solution.X), "measuring the loss")
    is_sturdy = plan.entries >= 8 and embedding.aspect <= 0.05
    stretch = _STRETCH if is_sturdy and plan.size else embedding.stretch
    h = stretch * reduced.whiten(sums.gradient)
    gains = column_norms(h) ** 2
    if region is not None:
        M = reduced.wide() / stretch
        for i, x in enumerate(solution.X.T):
            step = M @ (regions.minimise(region, M, M @ x + h[:, i], data.terms.intercept) - x)
            gains[i] = max(step @ (2 * h[:, i] - step), 0.0)
    solution.residual, solution.gap_kind = np.sqrt(sums.squares), "probable"
    rounding = stretch * GRADIENT_ROUNDING * reduced.condition * solution.residual
    solution.error = np.sqrt(gains) + rounding + reduced.working_noise(solution.X)
