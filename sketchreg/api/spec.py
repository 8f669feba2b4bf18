"""What `solve` was asked for, and the one check of it against the table of methods."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from sketchreg.api import checks
from sketchreg.api.methods import (
    CONSTRAINTS,
    LOSSES,
    METHOD_NAMES,
    MOST_FOLDS,
    MOST_HASH_BITS,
    Auto,
    Method,
    loss_names,
    methods_of,
)
from sketchreg.api.refusals import CLASHES, LOSSES_LACK, METHODS_LACK, NOT_BUILT, Limit, reason_in
from sketchreg.core import option_values
from sketchreg.core.folds import FOLD_ROLE
from sketchreg.core.option_values import LEAST_POWER_FOR_ERRORS
from sketchreg.errors import OptionError
from sketchreg.solvers.restrictions import AUTO
from sketchreg.solvers.settings import Settings

_LARGEST = 1e120  # Of a penalty or a radius, whose square must not overflow.
_LARGEST_SHAPE = 1e60


@dataclass(frozen=True)
class Spec:
    loss: str | None = None  # None is l2, unless the data are a stored sample or summary.
    method: str = "auto"
    settings: Settings = field(default_factory=Settings)
    keys: Mapping[str, Sequence[str]] = field(default_factory=dict)  # By role, such as "by".
    intercept: bool | None = None
    plot: str | None = None
    transpose: bool = False  # It only passes through, to the stored fit.
    endogenous: Sequence[str] = ()
    instruments: Sequence[str] = ()
    effects: str | None = None  # The file for them.
    implied: tuple[str, ...] = ()  # By the options for the data, as a formula implies --absorb.
    family: str | None = None
    hash: int | None = None
    all_levels: bool = False

    @property
    def is_l1_norm(self) -> bool:
        return self.loss == "lp" and self.settings.power == 1

    @property
    def loss_name(self) -> str:
        """Its key in the table of methods."""
        if self.family:
            return "l2" if self.family == "gaussian" else self.family
        if self.is_l1_norm:
            return "l1"
        return self.loss or ("l1" if self.settings.quantile else "l2")

    @property
    def loss_option(self) -> str:
        """The words that asked for the loss."""
        if self.family:
            return f"--family {self.family}"
        if self.is_l1_norm:
            return "--loss lp --power 1"
        return (
            f"--loss {self.loss_name}" if self.loss or not self.settings.quantile else "--quantile"
        )

    @property
    def errors(self) -> str | None:
        """The kind of standard errors that --se and the other options together ask for."""
        if "cluster" in self.keys:
            return "cluster"
        settings = self.settings
        is_needed = settings.vcov or settings.test or settings.level
        return settings.se or (LOSSES[self.loss_name].errors if is_needed else None)

    @property
    def is_cross_validated(self) -> bool:
        """With a factor of least squares, --ridge auto on its own has no need of folds."""
        limits = self.settings.restrictions
        has_factor = self.loss_name == "l2" and self.method in ("auto", "gram", "qr")
        is_linear = has_factor and not (limits.lasso or limits.is_constrained)
        is_chosen = limits.is_chosen and not is_linear
        return bool(self.settings.cv or FOLD_ROLE in self.keys or is_chosen)

    def by_option(self) -> dict[str, object]:
        """The value of each option but the loss and the method, by its name in the library."""
        values = {**vars(self.settings), **vars(self.settings.restrictions), **self.keys}
        del values["restrictions"], values["minimised"]
        own = ("intercept", "plot", "endogenous", "instruments", "effects", "hash", "all_levels")
        return values | {name: getattr(self, name) for name in own}

    def options(self) -> list[str]:
        """Those that were given or implied, as the table of methods writes them."""
        given = list(self.implied)
        for name, value in self.by_option().items():
            flag = "--" + name.replace("_", "-")
            if value is None or value is False or (isinstance(value, tuple) and not value):
                continue
            if name == "power" and self.is_l1_norm:
                continue
            if name in ("sketch", "se", "weight_kind", "link"):
                flag += f" {value}"
            elif name == "eps" and value == 0:
                flag += " 0"
            elif name in ("ridge", "lasso") and value == (AUTO,):
                flag += " auto"
            given.append(flag)
        if "--ridge auto" in given and self.is_cross_validated and "--cv" not in given:
            given.append("--cv")
        if self.errors not in (self.settings.se, "cluster"):
            given.append(f"--se {self.errors}")
        if self.errors == "cluster" and self.loss_name == "l1" and not self.settings.se:
            given.append("--se kernel")  # Its bread is the same.
        return given

    def methods(self) -> list[Method]:
        """Those that could do the job."""
        given, rows = self.options(), methods_of(self.loss_name)
        return [row for row in rows if self._allows(row) and not row.lacks(given)]

    def _allows(self, row: Method) -> bool:
        if self.method != "auto":
            return row.name == self.method
        if row.auto is Auto.IF_CONSTRAINED:
            return not CONSTRAINTS.isdisjoint(self.options())
        return row.auto is not Auto.NEVER


def check(spec: Spec, may_be_stored: bool = False) -> None:
    """Refuse a request that no row of the table serves, and name two options that clash.

    With `may_be_stored`, the data are not open yet. They may be a sample or a summary, which has
    its own default loss and method.
    """
    check_values(spec)
    given = spec.options()
    for option in ("--singletons", "--effects"):
        if option in given and "--absorb" not in given:
            raise OptionError(f"{option} is for fixed effects. Name some with --absorb.")
    if "--instruments" in given and spec.settings.collinear == "min-norm":
        raise OptionError(
            f"--collinear min-norm cannot go with --instruments. {Limit.SHORTEST_STAGES.reason}"
        )
    for these, those, reason in CLASHES:
        for one, other in itertools.permutations(given, 2):
            if one in these and other in those:
                if one == "--cv" and not spec.settings.cv:
                    one = "--ridge auto, which here takes folds,"
                raise OptionError(f"{one} and {other} cannot go together. {reason}")
    _check_loss(spec, given)
    readings = [spec]
    if may_be_stored:
        losses = [spec.loss] if spec.loss else option_values.STORED_LOSSES
        methods = ["auto", "sketch"] if spec.method == "auto" else [spec.method]
        readings += [replace(spec, loss=a, method=b) for a in losses for b in methods]
    if not any(reading.methods() for reading in readings):
        raise OptionError(_why_not(spec))


def _check_loss(spec: Spec, given: Sequence[str]) -> None:
    """What the table of methods cannot say, since it depends on a value or on three options."""
    power, loss = spec.settings.power, spec.loss_option
    if spec.family and spec.loss and (spec.family, spec.loss) != ("gaussian", "l2"):
        raise OptionError(f"--loss {spec.loss} cannot go with {loss}, which has its own loss.")
    if spec.loss == "lp" and not (power is not None and power >= 1):
        raise OptionError("--loss lp needs a --power of 1 or more, such as 1.5.")
    if spec.family == "tweedie" and power is not None and not 1 < power < 2:
        raise OptionError(
            f"--power {power:g} is not between 1 and 2. For those, use --family poisson or gamma."
        )
    if spec.is_l1_norm and "--quantile" in given:
        raise OptionError(f"--quantile cannot go with {loss}. Leave one of them out.")
    if (
        spec.loss_name == "lp"
        and power
        and power < LEAST_POWER_FOR_ERRORS
        and spec.errors not in (None, "none")
    ):
        raise OptionError(
            f"Standard errors cannot go with a --power below {LEAST_POWER_FOR_ERRORS}. "
            + Limit.UNSTABLE_ERRORS.reason
        )
    limits = spec.settings.restrictions
    shape = {"huber": "--delta", "negative-binomial": "--theta"}.get(spec.loss_name)
    has_choice = limits.is_chosen or limits.has_several
    if spec.is_cross_validated and has_choice and shape and shape not in given:
        raise OptionError(
            f"To choose a penalty for {loss}, give {shape}. {Limit.CHOSEN_SHAPE.reason}"
        )
    if spec.family == "multinomial" and "--offset" in given:
        raise OptionError(f"--offset cannot go with {loss}. {Limit.CLASS_OFFSET.reason}")
    if LOSSES[spec.loss_name].family and "--absorb" in given and spec.errors in ("hc2", "hc3"):
        raise OptionError(
            f"--se {spec.errors} cannot go with --absorb and {loss}. "
            + Limit.ABSORBED_LEVERAGE.reason
        )


def _why_not(spec: Spec) -> str:
    given, rows, loss = spec.options(), methods_of(spec.loss_name), spec.loss_option
    named = [row for row in rows if row.name == spec.method]
    if spec.method != "auto" and not named:
        return f"--method {spec.method} cannot go with {loss}. {_use_method(rows)}"
    for option in given:
        if not _taking(rows, option):
            reason = reason_in(LOSSES_LACK, spec.loss_name, option)
            fix = _use_value(rows, option) if option.startswith(("--se", "--link", "--sk")) else ""
            return f"{option} cannot go with {loss}. {reason} {fix}".rstrip()
    for one, other in itertools.combinations(given, 2):
        if not _taking(rows, one, other):
            uses = [f"{o} is for --method {_names(_taking(rows, o))}" for o in (one, other)]
            reasons = (
                reason_in(METHODS_LACK, _taking(rows, a)[0].name, b)
                for a, b in ((one, other), (other, one))
            )
            unbuilt = f" {NOT_BUILT}" * any(NOT_BUILT in reason for reason in reasons)
            return f"{one} cannot go with {other}: {', and '.join(uses)}.{unbuilt}"
    row = named[0] if named else next(row for row in rows if row.auto is Auto.ALWAYS)
    option = row.lacks(given)[0]
    others = _taking(rows, *given) or _taking(rows, option)
    alike = [each for each in others if ("--eps 0" in each.takes) == ("--eps 0" in row.takes)]
    fix = _use_method(alike or others)
    if option.startswith("--sketch "):
        fix = _use_value(named, option) or fix
    reason = reason_in(METHODS_LACK, row.name, option)
    return f"{option} cannot go with --method {spec.method}. {reason} {fix}"


def _taking(rows: Sequence[Method], *options: str) -> list[Method]:
    return [row for row in rows if not row.lacks(options)]


def _names(rows: Sequence[Method]) -> str:
    return ", ".join(row.name for row in rows)


def _use_method(rows: Sequence[Method]) -> str:
    return f"Use {'one of ' if len(rows) > 1 else ''}--method {_names(rows)}."


def _use_value(rows: Sequence[Method], option: str) -> str:
    """Suggests other values of the same option, if these methods take any."""
    flag = option.split()[0]
    values = {each.split()[1] for row in rows for each in row.takes if each.startswith(flag + " ")}
    return f"Use {flag} {' or '.join(sorted(values))}." if values else ""


def check_values(spec: Spec) -> None:
    """Each option on its own."""
    settings, limits = spec.settings, spec.settings.restrictions
    checks.one_of("--loss", spec.loss, loss_names())
    checks.one_of("--family", spec.family, option_values.FAMILIES)
    checks.one_of("--link", settings.link, option_values.LINKS)
    checks.between("--power", settings.power, 1)
    checks.between("--theta", settings.theta, 1 / _LARGEST_SHAPE, _LARGEST_SHAPE)
    checks.between("--delta", settings.delta, 1 / _LARGEST_SHAPE, _LARGEST_SHAPE)
    checks.one_of("--method", spec.method or "", METHOD_NAMES)
    checks.one_of("--sketch", settings.sketch, option_values.SKETCHES)
    checks.one_of("--iteration", settings.iteration, option_values.ITERATIONS)
    checks.one_of("--collinear", settings.collinear, option_values.COLLINEAR)
    checks.one_of("--se", settings.se, option_values.STANDARD_ERRORS)
    checks.one_of("--singletons", settings.singletons, option_values.SINGLETONS)
    checks.level(settings.level)
    checks.one_of("--weight-kind", settings.weight_kind, option_values.WEIGHT_KINDS)
    checks.one_of("--preconditioner", settings.preconditioner, option_values.PRECONDITIONERS)
    checks.one_of("--schedule", settings.schedule, option_values.SCHEDULES)
    checks.one_of("--start", settings.start, option_values.STARTS)
    checks.whole("--seed", settings.seed, 0)
    checks.whole("--sketch-rows", settings.sketch_rows)
    checks.whole("--batch-size", settings.batch_size)
    checks.whole("--steps", settings.steps)
    checks.whole("--max-passes", settings.max_passes)
    for option, value, least, most in (
        ("--cv", settings.cv, 2, MOST_FOLDS),
        ("--hash", spec.hash, 1, MOST_HASH_BITS),
    ):
        checks.whole(option, value, least)
        checks.between(option, value, least, most)
    checks.between("--eps", settings.eps, 0)
    checks.between("--l1-ball", limits.l1_ball, 0, _LARGEST)
    checks.between("--l2-ball", limits.l2_ball, 0, _LARGEST)
    for option, weights in (("--ridge", limits.ridge), ("--lasso", limits.lasso)):
        for weight in weights:
            checks.between(option, 0 if weight == AUTO else weight, 0, _LARGEST)
    if limits.standardize and not limits.is_penalised:
        raise OptionError("--standardize scales a penalty. Add --ridge or --lasso.")
    if spec.all_levels and not limits.is_penalised:
        raise OptionError("--all-levels needs a penalty to tell the levels apart. Add --ridge.")
    for tau in settings.quantile:
        if not 0 < tau < 1:
            raise OptionError(
                f"--quantile {tau:g} is not strictly between 0 and 1. The median is 0.5."
            )
