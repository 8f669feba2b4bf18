"""The table of methods.

An option is written as a user would type it. Whatever a row does not list is refused, for a reason
in `refusals.py`. This file imports no solver and no numpy, so that the command line can make its
help from it quickly.
"""

import enum
from collections.abc import Collection
from dataclasses import dataclass

from sketchreg.core import loss as losses
from sketchreg.core import option_values
from sketchreg.core.loss import L1, L2, Loss
from sketchreg.core.option_values import APPROXIMATE_EPS


class Auto(enum.Enum):
    """When `--method auto` may choose a method."""

    ALWAYS = enum.auto()
    IF_CONSTRAINED = enum.auto()
    IF_WIDE = enum.auto()
    NEVER = enum.auto()


@dataclass(frozen=True)
class Method:
    loss: Loss
    name: str
    solver: str  # Names a function from `Passes` and `Settings` to a list of `Estimate`.
    takes: Collection[str] = ()  # Beside COMMON.
    auto: Auto = Auto.ALWAYS
    least_passes: int = 1
    takes_streams: bool = False  # Whether one pass always gives an answer, as a pipe needs.
    takes_products: bool = False  # Whether `Passes.cross_products` can replace its first pass.
    default_eps: float | None = None  # None for eight correct digits, or for no promise at all.
    sized_by: str | None = None  # An option that sets the work, so that the default eps lapses.

    def lacks(self, options: Collection[str]) -> list[str]:
        return [each for each in options if each not in self.takes and each not in COMMON]


COMMON = {"--seed", "--max-passes", "--intercept", "--plot", "--se none", "--offset", "--base"}
COMMON |= {"--weight-kind analytic", "--weight-kind frequency", "--hash", "--cv", "--cv-by"}
MATRIX_FREE, DEFAULT_FOLDS, MOST_FOLDS, MOST_HASH_BITS = "matrix-free", 5, 1000, 26
EXACT = {"--eps", "--eps 0"}
L2_SKETCH = {"--sketch-rows", *(f"--sketch {kind}" for kind in option_values.L2_SKETCHES)}
L1_SKETCH = {"--sketch-rows", *(f"--sketch {kind}" for kind in option_values.L1_SKETCHES)}
SGD = {"--eps", "--preconditioner", "--batch-size", "--steps", "--schedule", "--start"}
ROBUST = {"--se hc0", "--se hc1", "--se hc2", "--se hc3", "--cluster"}
L2_ERRORS = {"--se classic", "--vcov", "--test", "--level", *ROBUST}
L1_ERRORS = {"--se kernel", "--vcov", "--test", "--level", "--cluster"}
EFFECTS, TWO_STAGE = {"--absorb", "--singletons", "--effects"}, {"--endogenous", "--instruments"}
LINEAR = {"--nonneg", "--bound", "--l1-ball", "--simplex"}
CONSTRAINTS = {*LINEAR, "--l2-ball"}
PENALTIES = {"--ridge", "--lasso", "--ridge auto", "--lasso auto"}
_PENALISED = {*PENALTIES, "--standardize", "--all-levels"}

_L2, _L1 = {"--collinear", "--by", *EFFECTS}, {"--collinear", "--by", "--quantile"}
_L1_LASSO = _PENALISED - {"--ridge", "--ridge auto"}
_DIRECT = {*_L2, *EXACT, *L2_ERRORS, *CONSTRAINTS, *_PENALISED}
_SKETCHED = {*_L2, "--eps", *L2_SKETCH, *CONSTRAINTS, *PENALTIES, "--all-levels"}
_SQUARES, _QUANTILE = "sketchreg.solvers.squares.fit:", "sketchreg.solvers.quantile.fit:"
_NEWTON, _MINIMAX = "sketchreg.solvers.smooth.fit:newton", "sketchreg.solvers.smooth.minimax:fit"
_LEVERAGED = {"--se hc2", "--se hc3"}
_SMOOTH = {"--collinear", "--by", *EXACT, *L2_ERRORS, *_PENALISED}
_LOGGED, _LOGIT = {"--link log", "--exponentiate"}, {"--link logit", "--exponentiate"}
_SHAPES = {  # The options of each smooth loss.
    losses.BINOMIAL: {*_LOGIT, "--link probit", "--link cloglog"},
    losses.MULTINOMIAL: _LOGIT,
    losses.POISSON: _LOGGED,
    losses.NEGATIVE_BINOMIAL: {*_LOGGED, "--theta"},
    losses.GAMMA: _LOGGED,
    losses.TWEEDIE: {*_LOGGED, "--power"},
    losses.HUBER: {"--delta"},
    losses.LP: {"--power"},
}
_NEWTON_TAKES = dict.fromkeys(losses.FAMILIES, _SMOOTH | EFFECTS | CONSTRAINTS)
_NEWTON_TAKES[losses.MULTINOMIAL] = _SMOOTH - _LEVERAGED

# Of the methods that take a request, `auto` has the loss's chooser pick one, or takes the first.
CHOOSERS = {L2: _SQUARES + "choose_method"}
# fmt: off
METHODS = [
    Method(L2, "precondition", _SQUARES + "precondition",
           {*_L2, *EXACT, *L2_SKETCH, "--iteration", "--ridge", "--ridge auto", "--all-levels"}),
    Method(L2, "gram", _SQUARES + "gram", _DIRECT, takes_products=True),
    Method(L2, "qr", _SQUARES + "qr", {*_DIRECT, *TWO_STAGE}, takes_streams=True),
    Method(L2, "sketch", _SQUARES + "sketch", _SKETCHED,
           Auto.NEVER, default_eps=APPROXIMATE_EPS, sized_by="--sketch-rows"),
    Method(L2, "sample", _SQUARES + "sample", _SKETCHED,
           Auto.NEVER, least_passes=2, default_eps=APPROXIMATE_EPS, sized_by="--sketch-rows"),
    Method(L2, "sgd", _SQUARES + "sgd", {*_L2, *SGD, *L2_SKETCH, *CONSTRAINTS},
           Auto.NEVER, least_passes=2, default_eps=APPROXIMATE_EPS, sized_by="--steps"),
    Method(L1, "exact", _QUANTILE + "exact", {*_L1, *EXACT, *L1_ERRORS, *_L1_LASSO}),
    Method(L1, "sample", _QUANTILE + "sample", {*_L1, "--eps", *L1_SKETCH, *LINEAR, *_L1_LASSO},
           Auto.IF_CONSTRAINED, least_passes=2, default_eps=APPROXIMATE_EPS),
    Method(L1, "sketch", _QUANTILE + "sketch", {*_L1, *L1_SKETCH}, Auto.NEVER),
    Method(L1, "sgd", _QUANTILE + "sgd", {*_L1, *SGD, *L1_SKETCH, *L2_SKETCH, *CONSTRAINTS},
           Auto.IF_CONSTRAINED, least_passes=2, default_eps=APPROXIMATE_EPS, sized_by="--steps"),
    Method(L1, "cutting-plane", _QUANTILE + "cutting_plane",
           {*_L1, *EXACT, *L1_ERRORS, *_L1_LASSO}, Auto.NEVER, default_eps=1e-6),
    *(Method(loss, "newton", _NEWTON, own | _NEWTON_TAKES.get(loss, _SMOOTH))
      for loss, own in _SHAPES.items()),
    *(Method(loss, MATRIX_FREE, "sketchreg.solvers.matrix_free.fit:matrix_free",
             {*own, *_PENALISED, "--nonneg", "--eps"}, Auto.IF_WIDE, least_passes=4)
      for loss, own in {L2: (), **_SHAPES}.items()),
    Method(losses.LINF, "exchange", _MINIMAX, {"--collinear", "--by", *EXACT}),
]
# fmt: on
LOSSES = {row.loss.key: row.loss for row in METHODS}
METHOD_NAMES = list(dict.fromkeys(["auto", *(row.name for row in METHODS)]))


def methods_of(loss: str) -> list[Method]:
    return [row for row in METHODS if row.loss.key == loss]


def loss_names() -> list[str]:
    """The values of --loss."""
    return [name for name, loss in LOSSES.items() if not loss.family]
