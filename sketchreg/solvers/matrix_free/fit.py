"""The `matrix-free` rows of the table of methods."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.newton import FittedRows, LinearPredictor
from sketchreg.core.messages import count
from sketchreg.core.passes import Passes, T
from sketchreg.errors import OptionError
from sketchreg.kernels.blas import linalg
from sketchreg.kernels.routines import SPARSE_CODE_BYTES
from sketchreg.kernels.turns import Ask, in_turns
from sketchreg.losses.base import Family
from sketchreg.losses.squares import Squares
from sketchreg.results import Uncertainty
from sketchreg.solvers.estimate import Estimate, Stop
from sketchreg.solvers.matrix_free.paths import Path, PathFit, objective_power
from sketchreg.solvers.matrix_free.preconditioner import heavy_width
from sketchreg.solvers.matrix_free.rows import CHUNK_BYTES, FoldsOf, StoredRows
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.fit import labelled
from sketchreg.solvers.smooth.problem import class_count
from sketchreg.solvers.smooth.row_model import RowModel
from sketchreg.solvers.squares.estimates import r_squared

# Vectors of the coefficients' size that a fit holds: always, while it runs, and in each thread.
_IDLE_VECTORS, _BUSY_VECTORS, _THREAD_VECTORS = 5, 24, 4
_IDLE_SQUARES, _BUSY_SQUARES, _THREAD_SQUARES = 1, 4, 2  # Likewise, of the heavy columns.
_MOST_INFLATION = 1e6  # Of a dense column's variance by the others, as the printed digits assume.


class Workshop:
    """The stored rows, and the memory for `n_paths` paths. Those that run together share passes."""

    def __init__(self, data: Passes, settings: Settings, n_paths: int) -> None:
        self.data, self.settings, memory = data, settings, data.memory
        self.width = width = max(class_count(data, settings), 1)
        linalg()
        vector, square = 8 * width * data.terms.d, 8 * width * heavy_width(data.terms.d, width) ** 2
        idle = n_paths * (_IDLE_VECTORS * vector + _IDLE_SQUARES * square)
        busy = _BUSY_VECTORS * vector + _BUSY_SQUARES * square
        in_thread, chunk = _THREAD_VECTORS * vector + _THREAD_SQUARES * square, CHUNK_BYTES
        chunk += chunk * (width - 1) // max(round(data.row_values), 4)
        memory.keep_sparse()
        memory.set_aside(SPARSE_CODE_BYTES + idle)
        what = f"Fitting {count(width * data.terms.d, 'coefficient')}"
        memory.reserve(what, held=busy + in_thread + chunk)
        spare = memory.room() - memory.held
        self.threads = min(memory.threads(), 1 + spare // (in_thread + chunk))
        spare -= (self.threads - 1) * (in_thread + chunk)
        each = busy + self.threads * in_thread
        self.at_once = min(n_paths, 1 + spare * 2 // 3 // each)
        self._spare = spare - (self.at_once - 1) * each

    @contextlib.contextmanager
    def opened(self, folds_of: FoldsOf | None = None) -> Iterator[None]:
        """Takes the pass that stores the rows."""
        memory, is_curved = self.data.memory, bool(self.settings.minimised.definition)
        # A row's curvature is kept for each of a line search's two points.
        each_row = 16 * self.width * self.at_once * is_curved
        cache = self._spare // 4 if self.data.is_once else each_row * self.data.n_stored
        cache = min(cache, self._spare // 2) * is_curved
        with memory.lent(), memory.temporary_folder() as folder:
            # The vectors do not exist until the rows are read, so the readers have their room.
            memory.reserve("Keeping the rows")
            memory.set_aside(room := (self._spare - cache) * 3 // 4)
            self.rows = StoredRows(self.data, room, self.threads, folder, folds_of)
            if self.settings.minimised.family:
                self.data.terms.unshift_targets()
            self._n_cached = int((np.cumsum(self.rows.lengths) * each_row <= cache).sum())
            with self.rows.in_use():
                yield

    def path(self, target: int, held_out: int | None = None) -> Path:
        return Path(self.data, self.settings, target, held_out, self._n_cached)

    def run(self, jobs: Sequence[Callable[[Ask], T]]) -> list[T]:
        waves = (jobs[at : at + self.at_once] for at in range(0, len(jobs), self.at_once))
        return [result for wave in waves for result in in_turns(wave, self.rows.sweep)]

    def estimates(self, paths: Sequence[Path], each: Sequence[Sequence[Restriction]]) -> list[Any]:
        """For each path, a list of the estimates under each of its restrictions."""

        def follow(i: int, ask: Ask) -> list[Any]:
            path, found = paths[i], {}
            later = self.least_passes(
                len(paths) - (i // self.at_once + 1) * self.at_once, len(each[i])
            )
            for spare, one in reversed(list(enumerate(sorted(each[i], key=Restriction.strength)))):
                found[one] = labelled(_estimates(path, path.fit(one, ask, spare + later)), one)
            return [found[one] for one in each[i]]

        return self.run([partial(follow, i) for i in range(len(paths))])

    def least_passes(self, n_paths: int, n_fits: int) -> int:
        """To measure the columns, to fit a family's null model, and to measure each fit."""
        n_waves = max(math.ceil(n_paths / self.at_once), 0)
        return n_waves * (1 + bool(self.settings.minimised.family) + n_fits)


def matrix_free(data: Passes, settings: Settings) -> list[Estimate]:
    """Newton's method, with conjugate gradients for each step, on rows that are kept for it.

    Cost: one pass over the data, and tens or hundreds over their copy, each in time proportional
    to the non-zeros; memory for a few dozen vectors as long as the coefficients.
    """
    restrictions, targets = settings.restrictions.each(data.terms), range(len(data.terms.targets))
    workshop = Workshop(data, settings, len(targets))
    if not settings.allows_pass(
        data, least := 1 + workshop.least_passes(len(targets), len(restrictions))
    ):
        raise OptionError(f"These fits take at least {least} more passes. Raise --max-passes.")
    with workshop.opened():
        paths = list(map(workshop.path, targets))
        by_target = workshop.estimates(paths, [restrictions] * len(paths))
    return list(itertools.chain.from_iterable(itertools.chain(*zip(*by_target))))


def _estimates(path: Path, fit: PathFit) -> list[Estimate]:
    """One, or one for each class."""
    data, reached, charges, target = path.data, fit.reached, fit.charges, path.training.target
    X, loss, sums = reached.sums.fitting.X, reached.sums.fitting.loss, reached.sums
    coefs, classes = path.descender.terms.to_user(X), data.terms.classes
    if sums.fitting.has_classes:  # What is not charged is counted from the base class.
        free = slice(charges.first if charges or charges.nonneg else None)
        coefs[free] -= coefs[free, :1]
    common = Estimate(target, coefs, fit.stop, iterations=reached.steps, is_rank_known=False)
    common.objective, gap = reached.objective * getattr(loss, "unit", 1.0), reached.gap
    common.facts = loss.describe() | {"classes": list(classes) or None}
    is_penalised = path.settings.restrictions.is_penalised
    if isinstance(loss, Family):
        common.objective *= 1.0 if is_penalised else 2.0
        common.facts |= _family_facts(path, fit)
        common.r_squared = 1 - sums.loss / fit.null_loss if fit.null_loss else None
    elif (power := objective_power(loss)) and not is_penalised:
        common.objective = loss.norm(sums.loss) if power != 2 else (2 * common.objective) ** 0.5
        gap = math.expm1(math.log1p(gap) / power)
    if isinstance(loss, Squares):
        common.residual_norm = math.sqrt(2 * sums.loss)
        common.r_squared = r_squared(data, target, common.residual_norm)
    if gap < math.inf and fit.stop is not Stop.EXACT_FIT:
        common.gap, common.gap_kind = gap, "certified" if charges else "estimate"
    if not charges:
        _warn_unpenalised(path)
    if isinstance(loss, Family) and not sums.fitting.has_classes:
        common.row_model = RowModel((), FittedRows(loss, LinearPredictor(), X[:, 0], target))
    found = []
    for k, uncertainty in enumerate(_uncertainties(path, fit)):
        found.append(own := replace(common, coef=coefs[:, k].copy(), uncertainty=uncertainty))
        if sums.fitting.has_classes:
            own.variant, own.facts = classes[k], common.facts | {"outcome": classes[k]}
    return found


def _family_facts(path: Path, fit: PathFit) -> dict[str, Any]:
    sums, weight = fit.reached.sums, path.data.census.weight
    likelihood = sums.fitting.loss.log_likelihood(sums.saturated, 2 * sums.loss, weight)
    return {
        "deviance": 2 * sums.loss,
        "null_deviance": None if fit.null_loss is None else 2 * fit.null_loss,
        "log_likelihood": float(likelihood) if math.isfinite(likelihood) else None,
        "dispersion": 1.0 if path.settings.minimised.uses_z else None,
        "n_separated": 0,
    }


def _warn_unpenalised(path: Path) -> None:
    columns = path.descender.columns
    text = "If some columns depend on others, these coefficients are one of many best fits."
    if columns.outnumber_rows:
        text = "There are more columns than rows, so these coefficients are one of many best fits."
        if isinstance(path.loss, Squares) and not path.settings.restrictions.nonneg:
            text = "There are more columns than rows, so the slopes are those of minimum norm."
    path.data.notices.warn(
        "estimated-gap",
        f"with no penalty, matrix-free can only estimate the gap, and does not find the rank. "
        f"{text} --ridge gives one answer, and a certified gap.",
    )


def _uncertainties(path: Path, fit: PathFit) -> Iterator[Uncertainty | None]:
    """From each coefficient's own curvature, or under ridge from the least that there can be."""
    reached, charges, terms = fit.reached, fit.charges, path.descender.terms
    gap, sums = min(reached.gap, 1.0), reached.sums
    for k, diagonal in enumerate(sums.diagonal.T):
        if fit.stop is Stop.EXACT_FIT:
            yield None
            continue
        curvature = charges.ridge * charges.scales[:, 0] ** 2 if charges.ridge else diagonal
        if charges.ridge:  # A dense column, such as a timestamp, is taken to be nearly independent.
            dense = slice(terms.d - terms.n_sparse)
            curvature[dense] = np.maximum(curvature[dense], diagonal[dense] / _MOST_INFLATION)
        spread = np.sqrt(2 * gap * reached.objective / np.where(curvature > 0, curvature, math.inf))
        if charges.has_corners and gap <= 1e-8:  # By then the zeros are where they belong.
            spread[sums.fitting.X[:, k] == 0] = 0.0
        spread[diagonal == 0] = 0.0
        if charges.first:
            means = sums.first_row[:, k] / max(diagonal[0], 1e-300) + terms.shift[: terms.d]
            own = math.sqrt(2 * gap * reached.objective / max(diagonal[0], 1e-300))
            spread[0] = own + np.linalg.norm((means * spread)[1:])
        yield Uncertainty(spread, gap)
