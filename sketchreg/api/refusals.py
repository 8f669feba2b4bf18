"""Why each combination is refused. The error messages and the manual's table both come from here.

A reason that begins with `NOT_BUILT` is none of the statistics: the fit exists, and we lack it.
"""

import enum
from collections.abc import Collection
from typing import NamedTuple

from sketchreg.api.methods import (
    CONSTRAINTS,
    EFFECTS,
    L1_ERRORS,
    L1_SKETCH,
    L2_ERRORS,
    L2_SKETCH,
    MATRIX_FREE,
    PENALTIES,
    SGD,
    TWO_STAGE,
)
from sketchreg.core import option_values

NOT_BUILT = "Not built."
RESTRICTIONS, ERRORS = CONSTRAINTS | PENALTIES, L2_ERRORS | L1_ERRORS
TUNING = {"--iteration", *L1_SKETCH, *L2_SKETCH, *SGD} - {"--eps"}
LINKS = {f"--link {link}" for link in option_values.LINKS}
_FOLDED, _LASSO = {"--cv", "--cv-by", "--lasso auto"}, {"--lasso", "--lasso auto"}
_WITH_PENALTY = {"--standardize", "--all-levels"}


class Clash(NamedTuple):
    """No option in `these` goes with one in `those`, whatever the method."""

    these: Collection[str]
    those: Collection[str]
    reason: str


# fmt: off
CLASHES = [
    Clash(RESTRICTIONS, ERRORS,
          "Standard errors would mislead, since a constraint or penalty biases the fit."),
    Clash(RESTRICTIONS, ["--collinear"], "The restriction decides among dependent columns."),
    Clash(["--simplex"], {"--l1-ball", *_LASSO}, "The l1 norm is 1 all over the simplex."),
    Clash(["--cluster"], ["--se none", "--se classic", "--se hc0", "--se hc2", "--se hc3"],
          "--cluster sets the kind of errors. Drop --se."),
    Clash(["--vcov", "--test", "--level"], ["--se none"],
          "Covariances, tests and intervals need standard errors."),
    Clash(RESTRICTIONS, TWO_STAGE,
          "A constraint or penalty would bring back the bias that instruments remove."),
    Clash(_FOLDED, TWO_STAGE, "An instrumented fit is not meant to predict best."),
    Clash(["--hash", "--all-levels"], ["--base"], "No level is left out, so none is a base."),
    Clash(["--exponentiate"], ["--link probit"], "A probit's coefficients are no log ratios."),
    Clash(["--l2-ball"], ["--l1-ball", "--simplex"], f"{NOT_BUILT} Use --ridge for the l2 ball."),
    Clash(["--ridge auto"], ["--lasso auto"], f"{NOT_BUILT} Give one of them a list."),
    Clash(["--eps 0"], TWO_STAGE,
          f"{NOT_BUILT} Leave out --eps: the fit says how many digits are sure."),
    Clash(["--by"], ["--effects", "--plot"],
          f"{NOT_BUILT} Choose one group at a time with --where."),
    Clash(_FOLDED, ["--absorb"],
          f"{NOT_BUILT} Use --categorical, so that each fold fits effects of its own."),
]
# fmt: on


class Lack(NamedTuple):
    """Why some losses or methods do not take some options. With no names, it is any that do not."""

    options: Collection[str]
    names: Collection[str]
    reason: str


# In both lists, the first that applies is the reason.
# fmt: off
LOSSES_LACK = [
    Lack(ERRORS, ["linf"], "A minimax fit rests on a few extreme rows, so it is far from normal."),
    Lack(L2_ERRORS - L1_ERRORS, ["l1"], "They need a loss that has a curvature."),
    Lack(["--se kernel"], (), "It estimates the density that only a quantile's errors need."),
    Lack(TWO_STAGE, (),
         "Two stages are consistent only for least squares, and no other estimator is built."),
    Lack(LINKS, (), "It is for a --family that has that link."),
    Lack(["--exponentiate"], (), "It is for a --family with a log or logit link."),
    Lack(["--quantile"], (), "A quantile has its own loss."),
    Lack(["--power"], (), "It is for --loss lp and --family tweedie."),
    Lack(["--theta"], (), "It is for --family negative-binomial."),
    Lack(["--delta"], (), "It is for --loss huber."),
    Lack(TUNING, (), "It tunes a method of another loss."),
    Lack(["--se hc2", "--se hc3"], ["multinomial"], NOT_BUILT),
    Lack(EFFECTS, (), f"{NOT_BUILT} Use --categorical, for up to a few hundred levels."),
    Lack(["--ridge", "--ridge auto"], ["l1"], f"{NOT_BUILT} Use --lasso, --l1-ball or --l2-ball."),
    Lack({*RESTRICTIONS, *_WITH_PENALTY}, ["linf"],
         f"{NOT_BUILT} For a penalty, use --loss lp with a high --power."),
    Lack(CONSTRAINTS, (), f"{NOT_BUILT} Use --nonneg, --ridge or --lasso."),
]
METHODS_LACK = [
    Lack(TUNING, (), "It tunes another method."),
    Lack(ERRORS, ["sketch", "sample", "sgd"],
         "Errors would leave out the method's own randomness."),
    Lack(ERRORS, (), "Errors need the exact cross products, and the method exists to avoid them."),
    Lack(["--eps", "--eps 0"], ["sketch", "sample", "sgd"], "The method is only approximate."),
    Lack(["--collinear"], [MATRIX_FREE], "The method has no matrix to show dependent columns."),
    Lack({*RESTRICTIONS, *_WITH_PENALTY, *EFFECTS, *TWO_STAGE, "--by", "--eps 0"}, (), NOT_BUILT),
]
# fmt: on


def reason_in(lacks: Collection[Lack], name: str, option: str) -> str:
    found = (each for each in lacks if option in each.options and name in (each.names or [name]))
    return next((each.reason for each in found), "Leave one of them out.")


class Limit(enum.Enum):
    """What depends on a value, on three options or on the data: the request, and the reason."""

    UNSTABLE_ERRORS = (
        f"Standard errors with `lp` below `--power {option_values.LEAST_POWER_FOR_ERRORS}`",
        "They are unreliable, since rows near the fit have almost all the curvature. Use --loss "
        "huber, or --loss l1 with --se kernel.",
    )
    CHOSEN_SHAPE = (
        "Choosing a penalty with no `--delta` for `huber`, or `--theta` for `negative-binomial`",
        "Each fit would estimate its own, and their losses could not be compared.",
    )
    CLASS_OFFSET = "`--offset` with `multinomial`", "It would cancel. Leave it out."
    HASHED_STAGES = (
        "`--hash` with a category that is endogenous or an instrument",
        "Hashed columns would mix it with the exogenous ones.",
    )
    SHORTEST_STAGES = "`--collinear min-norm` with `--instruments`", f"{NOT_BUILT} Use drop."
    CLASS_TARGETS = "Several targets, if one has named classes", f"{NOT_BUILT} Fit one at a time."
    ABSORBED_LEVERAGE = (
        "`--se hc2` or `hc3` for a family with `--absorb`",
        f"{NOT_BUILT} Use --se hc1.",
    )
    ABSORBED_FITS = (
        "Several targets for a family with `--absorb`, or several penalties with its `--effects`",
        f"{NOT_BUILT} Fit one at a time.",
    )
    FOLD_PASSES = (
        "`--max-passes` with `--cv`, except by `gram` or `qr`",
        f"{NOT_BUILT} The folds take as many passes as they need. Leave it out.",
    )

    def __init__(self, request: str, reason: str) -> None:
        self.request, self.reason = request, reason
