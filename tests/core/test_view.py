import pkgutil
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sketchreg.api.methods import METHODS
from sketchreg.core.loss import BINOMIAL, MULTINOMIAL
from sketchreg.core.state import digest
from sketchreg.core.terms import Effect
from sketchreg.core.view import View
from sketchreg.solvers.effects.means import absorb_one
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.fit import qr
from tests.helpers import lstsq, simple
from tests.in_memory import InMemory

SETTINGS = Settings(collinear="drop")


@dataclass(frozen=True)
class Reweight:
    power: float

    def __call__(self, block):
        return replace(
            block, weights=block.row_weights() * np.abs(block.targets[:, 0]) ** self.power
        )


@pytest.mark.parametrize("method", METHODS, ids=lambda row: f"{row.loss.key}-{row.name}")
def test_every_method_sees_a_view_as_it_would_the_rows(method):
    A, b = simple()
    b = 1 / (1 + np.exp(-b / 9)) if method.loss.family else b
    loss = BINOMIAL if method.loss == MULTINOMIAL else method.loss  # These arrays have no classes.
    settings = replace(SETTINGS, default_eps=method.default_eps and 0.1, minimised=loss)
    solver, view = pkgutil.resolve_name(method.solver), View(InMemory(A, b), Reweight(1))
    [seen], [plain] = solver(view, settings), solver(InMemory(A, b, np.abs(b)), settings)
    assert_allclose(seen.coef, plain.coef, 1e-9)
    assert view.census.weight == pytest.approx(np.abs(b).sum())
    assert view.passes >= method.least_passes


def test_a_fixed_effect_can_be_taken_out_of_reweighted_rows():
    A, b = simple()
    levels, root = np.arange(len(b), dtype=np.uint64) % 9, np.abs(b)
    [found] = qr(
        absorb_one(
            View(InMemory(A, b, absorb=levels), Reweight(2)),
            Effect("level", "absorb"),
            False,
            False,
        ),
        SETTINGS,
    )
    with_dummies = np.column_stack([A, levels[:, None] == np.arange(9)])
    assert_allclose(found.coef, lstsq(with_dummies * root[:, None], b * root)[:4], 1e-10)
    assert found.df_resid == len(b) - 13


def test_a_digest_tells_steps_apart_and_refuses_a_closure():
    assert digest(Reweight(1)) == digest(Reweight(1)) != digest(Reweight(2))
    with pytest.raises((AssertionError, TypeError)):
        digest(lambda block: block)
