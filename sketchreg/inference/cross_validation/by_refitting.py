"""Any loss: its own solver runs on each fold's other rows, and they all share each pass."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.together import Together
from sketchreg.core.block import Block
from sketchreg.core.folds import ByFold, FoldRule, Folds
from sketchreg.core.loss import L1, LINF, LP, QUANTILE
from sketchreg.core.notices import Notices
from sketchreg.core.passes import A, Memory, Passes
from sketchreg.core.rehearsal import rehearse
from sketchreg.core.state import Stateful
from sketchreg.core.view import View
from sketchreg.dense.factor import column_spreads
from sketchreg.inference.cross_validation.fold_fits import (
    check_folds,
    warn_of_fold,
    with_penalties,
    without_a_fold,
)
from sketchreg.inference.responses import Response
from sketchreg.kernels.turns import Ask, in_turns
from sketchreg.losses.base import make_loss
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings

Solver = Callable[[Passes, Settings], list[Estimate]]


@dataclass
class _Share:
    """Implements `Memory` for one of `n_jobs` that run together."""

    whole: Memory
    n_jobs: int
    held: int = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def room(self) -> int:
        return self.whole.room() // self.n_jobs

    def lent(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def reserve(self, what: str, *, held: int = 0, state: int = 0, peak: int = 0) -> None:
        n = self.n_jobs
        peak += (n - 1) * (held + state)
        self.whole.reserve(f"{what} in each fold", held=n * held, state=n * state, peak=peak)


@dataclass(frozen=True, eq=False)
class _WithoutFold:
    folds: Folds
    fold: int

    def __call__(self, block: Block) -> Block:
        return block.taking(np.flatnonzero(self.folds(block) != self.fold))


class _InTurn(View):
    """The data, whose passes wait for the other folds."""

    def __init__(self, data: Passes, ask: Ask, memory: Any) -> None:
        super().__init__(data, terms=data.terms, census=data.census)
        self.ask, self.memory = ask, memory
        self.notices = Notices(notes=False, is_logged=False)

    def keep_rows(self, needed: int) -> None: ...

    def fold(self, make: Callable[[], A], label: str) -> A:
        return self.ask((make, label))


class ColumnSquares(Stateful):
    """Of A's columns, weighted, with their sums."""

    STATE = ("sums",)
    takes_sparse = True

    def __init__(self, d: int) -> None:
        self.sums, self.nbytes = np.zeros((2, d)), 16 * d

    def update(self, block: Block) -> None:
        w, dense = block.row_weights(), block.dense()
        self.sums[:, : block.n_dense] += w @ dense, w @ dense**2
        if block.sparse is not None:
            C = block.sparse.tocsr()
            self.sums[:, block.n_dense :] += w @ C, w @ C.multiply(C)

    def merge(self, other: "ColumnSquares") -> None:
        self.sums += other.sums


@dataclass(frozen=True, eq=False)
class _Scored:
    """A fit to be scored on a fold. `coef` is the user's, with a column for each class."""

    fold: int
    coef: np.ndarray
    response: Response
    power: float  # Its loss is this root of the mean of a power.


class HeldOutLosses(Stateful):
    STATE = ("sums",)
    takes_sparse, nbytes = True, 0

    def __init__(self, folds: Folds, fits: Sequence[_Scored]) -> None:
        self.folds, self.fits, self.sums = folds, fits, np.zeros(len(fits))

    def update(self, block: Block) -> None:
        folds = self.folds(block := block.counted())
        for fold in np.unique(folds):
            rows, found = block.taking(np.flatnonzero(folds == fold)), np.zeros(len(self.fits))
            for i, fit in enumerate(self.fits):
                found[i] = self._loss(rows, fit) if fit.fold == fold else 0.0
            self._add(found)

    def _loss(self, rows: Block, fit: _Scored) -> float:
        X = rows.terms.directions_from_user(fit.coef)
        eta = rows.design_times(X) + (0.0 if rows.offsets is None else rows.offsets[:, None])
        with np.errstate(all="ignore"):
            losses = fit.response.losses(eta, rows.targets[:, fit.response.target])
            return losses.max() if fit.power == math.inf else rows.row_weights() @ losses**fit.power

    def _add(self, found: np.ndarray) -> None:
        is_largest = self.fits[0].power == math.inf
        self.sums = np.maximum(self.sums, found) if is_largest else self.sums + found

    def merge(self, other: "HeldOutLosses") -> None:
        self._add(other.sums)


class Refits:
    """Implements `FoldFits`."""

    per_decade = 4

    def __init__(self, data: Passes, settings: Settings, rule: FoldRule, solver: Solver) -> None:
        self.data, self.settings, self.solver = data, settings, solver
        self.plain = replace(settings, se="none", vcov=False, test=(), clusters=())
        share: Any = _Share(data.memory, rule.n_folds)
        rehearse(data, *[lambda rows: solver(rows, self.plain)] * rule.n_folds, memory=share)
        data.keep_rows(data.memory.room() // 2)
        make = partial(ByFold, rule, partial(ColumnSquares, data.terms.d))
        self.folds, self.weights, parts = data.fold(make, "finding the folds").value()
        self.column_sums = np.sum([part.sums for part in parts], axis=0)
        check_folds(data, settings, rule, len(self.weights))

    def spreads(self) -> np.ndarray:
        is_centred, (sums, squares) = self.data.terms.intercept, self.column_sums
        return column_spreads(sums, squares, self.weights.sum(), is_centred)[is_centred:]

    def _serve(self, requests: list[tuple[Any, str]]) -> list[Any]:
        makers, labels = zip(*requests)
        return self.data.fold(partial(Together, *makers), f"{labels[0]} by fold").parts

    def _fit(self, restrictions: Sequence[Restriction], fold: int, ask: Ask) -> list[_Scored]:
        data, share = self.data, 1 - self.weights[fold] / self.weights.sum()
        turn = _InTurn(data, ask, _Share(data.memory, len(self.weights)))
        settings = with_penalties(self.plain, restrictions, share)
        with without_a_fold():
            found = self.solver(View(turn, _WithoutFold(self.folds, fold)), settings)
        for each in found:
            warn_of_fold(data, each.stop, each.gap)
        if any(each.facts.get("n_separated") for each in found):
            data.notices.warn(
                "inexact-folds",
                "without one of the folds, some rows are separated. The terms that they leave "
                "undetermined count as zero on that fold. Add --ridge.",
            )
        own = settings.restrictions.each(data.terms)
        return [self._scored(fold, model) for one in own for model in _models(found, one)]

    def _scored(self, fold: int, model: list[Estimate]) -> _Scored:
        first, settings = model[0], self.settings
        loss, row_loss = QUANTILE if first.quantile else settings.minimised, None
        if loss.definition:
            row_loss = make_loss(
                loss, **{name: first.facts.get(name) for name in settings.loss_options}
            )
        shapes = np.array([first.quantile or 1.0])
        response = Response("", slice(0), loss, row_loss, None, shapes, first.target)
        power = math.inf if loss == LINF else settings.power if loss in (LP, L1) else None
        coef = np.nan_to_num(np.column_stack([each.coef for each in model]))
        return _Scored(fold, coef, response, power or 1.0)

    def losses(self, restrictions: Sequence[Restriction]) -> np.ndarray:
        jobs = [partial(self._fit, restrictions, fold) for fold in range(len(self.weights))]
        with self.data.memory.lent():
            fits = [fit for some in in_turns(jobs, self._serve) for fit in some]
        sums = self.data.fold(partial(HeldOutLosses, self.folds, fits), "held-out loss").sums
        found, power = sums.reshape(len(jobs), len(restrictions), -1).swapaxes(0, 1), fits[0].power
        return found if power == math.inf else (found / self.weights[:, None]) ** (1 / power)

    def refit(self, chosen: Sequence[Restriction]) -> list[list[Estimate]]:
        found = self.solver(self.data, with_penalties(self.settings, chosen))
        return [_models(found, one)[m] for m, one in enumerate(chosen)]


def _models(estimates: Sequence[Estimate], restriction: Restriction) -> list[list[Estimate]]:
    """Those under one restriction, with the classes of a model together."""
    models: dict[tuple[int, float | None], list[Estimate]] = {}
    for each in estimates:
        if (each.ridge, each.lasso) == (restriction.ridge, restriction.lasso):
            models.setdefault((each.target, each.quantile), []).append(each)
    return list(models.values())
