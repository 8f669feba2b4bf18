"""Least squares: one pass gives each fold's factor, and every fit and score comes from those."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.qr import QR_COPIES, CentredQR, StreamingQR
from sketchreg.core.folds import ByFold, Folded, FoldRule
from sketchreg.core.messages import count
from sketchreg.core.passes import A, CrossProducts, Passes, T
from sketchreg.core.view import View
from sketchreg.dense import factor as dense
from sketchreg.dense.factor import Factor, column_norms
from sketchreg.dense.lasso_path import lasso_from
from sketchreg.dense.reduced import Reduced
from sketchreg.dense.regions import Lasso, Region
from sketchreg.inference.cross_validation.fold_fits import check_folds, with_penalties
from sketchreg.kernels import routines
from sketchreg.kernels.blas import linalg
from sketchreg.solvers.estimate import Estimate
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.parts.collinear import NullSpace
from sketchreg.solvers.restrictions import Restriction, set_solver_aside
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares import fit as squares
from sketchreg.solvers.squares.constrained import small_solution, with_scales

_DISTORTION = 1e-6  # The most that the rounding of cross products may do to a fit or a score.
_SQUARES_PER_FOLD = 5  # Its own factor, the others', that one's inverse, and a path's.


def all_but_one(parts: Sequence[T], join: Callable[[T, T], T], rest: Any = None) -> Iterator[T]:
    """For each part, the others joined. Halving takes K log K joins, and not K^2."""
    if len(parts) == 1:
        yield rest
        return
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    for own, other in (halves, halves[::-1]):
        joined = functools.reduce(join, other if rest is None else [rest, *other])
        yield from all_but_one(own, join, joined)


def _stacked(R: np.ndarray, other: np.ndarray) -> np.ndarray:
    routines.fold_rows(R := R.copy("F"), other.copy("F"), triangular=True)
    return R


class _Training:
    """The fits to all the folds but one."""

    def __init__(self, reduced: Reduced, weight: float, share: float, settings: Settings) -> None:
        self.reduced, self.weight, self.share, self.settings = reduced, weight, share, settings
        self.first = int(reduced.terms.intercept)
        self.latest = np.zeros((reduced.terms.d - self.first, len(reduced.terms.targets)))
        # The first penalty that needs one of these makes it, and it serves the whole path.
        self.svd: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self.products: tuple[np.ndarray, np.ndarray] | None = None

    def solve(self, asked: Restriction) -> np.ndarray:
        reduced, terms = self.reduced, self.reduced.terms
        if not self.settings.restrictions:
            X = reduced.solve()
            is_shortened = self.settings.collinear == "min-norm" and len(reduced.dropped)
            return NullSpace(reduced).shorten(X)[0] if is_shortened else X
        own = with_penalties(self.settings, [asked], self.share).restrictions.each(terms)[0]
        own, slopes = with_scales(self.weight, reduced, own), None
        if reduced.rank > self.first and type(own.region) is Region and own.ridge:
            slopes = self._ridge(own)
        elif reduced.rank > self.first and isinstance(own.region, Lasso):
            slopes = self._lasso(own, own.region)
        if slopes is None:
            return small_solution(reduced, own)
        if not self.first:
            return slopes
        top = reduced.wide()[0]
        return np.vstack([(reduced.C[0] - top[1:] @ slopes) / top[0], slopes])

    def _centred(self) -> tuple[np.ndarray, np.ndarray]:
        return self.reduced.wide()[self.first :, self.first :], self.reduced.C[self.first :]

    def _ridge(self, own: Restriction) -> np.ndarray:
        if self.svd is None:
            M, C = self._centred()
            U, values, Vt = linalg().svd(M / own.scales, full_matrices=False)
            self.svd = values[:, None], U.T @ C, Vt / own.scales
        values, signal, Vt = self.svd
        return Vt.T @ (signal * values / (values**2 + own.ridge))

    def _lasso(self, own: Restriction, region: Lasso) -> np.ndarray | None:
        if self.products is None:
            M, C = self._centred()
            self.products = M.T @ M, M.T @ C
        G, pulls = self.products
        G = G + np.diag(np.broadcast_to((own.ridge or 0.0) * own.scales**2, len(G)))
        norms = np.where(G.diagonal() > 0, np.sqrt(G.diagonal()), 1.0)
        G /= np.outer(norms, norms)
        weights = region.weight * own.scales / norms
        for x, pull in zip(self.latest.T, pulls.T):
            if (found := lasso_from(x * norms, G, pull / norms, weights, region.nonneg)) is None:
                return None
            x[:] = found / norms
        return self.latest


class _Factored(View):
    """The data, whose first pass is known already."""

    def __init__(self, data: Passes, known: Any) -> None:
        super().__init__(data, terms=data.terms, census=data.census)
        self.known = [known]

    def fold(self, make: Callable[[], A], label: str) -> A:
        return self.known.pop() if self.known else self.data.fold(make, label)


class FoldFactors:
    """Implements `FoldFits`. Cross products are tried first, unless `by_qr`."""

    per_decade = 8
    trainings: list[_Training]
    own: list[Factor]

    def __init__(
        self, data: Passes, settings: Settings, rule: FoldRule, by_qr: bool, known: Folded | None
    ) -> None:
        """`known` has each fold's cross products, if an earlier pass has summed them."""
        self.data, self.settings, self.rule = data, settings, rule
        square, self.qr = factoring.square_bytes(data), None
        with data.memory.lent():
            set_solver_aside(data)
            data.memory.reserve(
                f"Factoring {count(data.terms.d, 'column')} in each fold",
                state=(rule.n_cells + rule.by_group * rule.n_folds) * QR_COPIES * square,
                peak=(factoring.PEAK_COPIES + _SQUARES_PER_FOLD * rule.n_folds) * square,
            )
        if not by_qr:
            self._from_products(known)
        if by_qr or not self._is_accurate():
            self._from_qr()
        check_folds(data, settings, rule, len(self.weights))

    def _from_products(self, known: Folded | None) -> None:
        data = self.data
        if known is None:
            make = partial(ByFold, self.rule, partial(Gram, data.terms.width))
            known = data.fold(make, "cross products by fold").value()
            known.parts[:] = [part.value() for part in known.parts]
            data.cross_products = CrossProducts(np.asfortranarray(sum(known.parts)), 2.0)
        others = all_but_one(known.parts, np.add) if len(known.parts) > 1 else ()
        self._train((dense.cholesky(G.copy("F")) for G in others), known.weights)
        self.own = list(map(dense.cholesky, known.parts))

    def _is_accurate(self) -> bool:
        """Also true if there is no pass left in which to do better."""
        if not self.settings.allows_pass(self.data):
            return True
        for training, own in zip(self.trainings, self.own):
            if not training.reduced.distortion <= _DISTORTION:
                return False
            V = _residual_maps(training.reduced.solve())
            rounding = own.gamma * (own.gram_map @ np.abs(V)) ** 2
            if (rounding > _DISTORTION * column_norms(own.R @ V) ** 2).any():
                return False
        return True

    def _from_qr(self) -> None:
        data, terms, self.trainings, self.own = self.data, self.data.terms, [], []
        data.cross_products = None
        make: Any = partial(CentredQR, terms.is_shifted)
        make = make if terms.intercept else partial(StreamingQR, terms.width)
        found = data.fold(partial(ByFold, self.rule, make), "QR by fold").value()
        if terms.intercept:
            mean = np.average([part.mean for part in found.parts], 0, found.weights)
            for part in found.parts:
                part.move_to(mean)
            terms.recentre(found.parts[0].shift)
        triangles = [part.value().copy("F") for part in found.parts]
        self.qr, *others = found.parts
        for other in others:
            self.qr.merge(other)
        rounding = dense.qr_rounding(data.census.n_rows)
        joined = all_but_one(triangles, _stacked) if others else ()
        self._train((Factor(R, rounding=rounding) for R in joined), found.weights)
        self.own = list(map(Factor, triangles))

    def _train(self, factors: Iterator[Factor], weights: np.ndarray) -> None:
        terms, self.weights = self.data.terms, weights
        terms, total = dataclasses.replace(terms, shift=terms.shift.copy()), weights.sum()
        self.trainings = [
            _Training(Reduced(factor, terms), weight, weight / total, self.settings)
            for factor, weight in zip(factors, all_but_one(list(weights), np.add))
        ]

    def spreads(self) -> np.ndarray:
        first, d = int(self.data.terms.intercept), self.data.terms.d
        R = _stacked(self.trainings[0].reduced.factor.R, self.own[0].R)
        spreads = column_norms(R[first:, first:d]) ** 2
        return spreads * (spreads > 1e-12 * column_norms(R[:, first:d]) ** 2)

    def losses(self, restrictions: Sequence[Restriction]) -> np.ndarray:
        found = [
            [column_norms(own.R @ _residual_maps(each.solve(one))) ** 2 for one in restrictions]
            for each, own in zip(self.trainings, self.own)
        ]
        return np.swapaxes(found, 0, 1) / self.weights[:, None]

    def refit(self, chosen: Sequence[Restriction]) -> list[list[Estimate]]:
        self.trainings, self.own, settings = [], [], with_penalties(self.settings, chosen)
        if self.qr is None:
            found = squares.gram(self.data, settings)
        else:
            found = squares.qr(_Factored(self.data, self.qr), settings)
        by_name = {(each.target, each.ridge, each.lasso): each for each in found}
        return [[by_name[target, one.ridge, one.lasso]] for target, one in enumerate(chosen)]


def _residual_maps(X: np.ndarray) -> np.ndarray:
    return np.vstack([-X, np.eye(X.shape[1])])
