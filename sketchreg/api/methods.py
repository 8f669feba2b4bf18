"""Which options go with which loss and method. Anything else is refused before the first pass."""

from collections.abc import Sequence

from sketchreg.api import checks
from sketchreg.core import option_values
from sketchreg.errors import OptionError
from sketchreg.solvers.restrictions import Restrictions
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.constrained import AUTO


def parse_quantiles(quantile: checks.Numbers, loss: str | None) -> list[float]:
    quantiles = checks.number_list("--quantile", quantile)
    for tau in quantiles:
        if not 0 < tau < 1:
            raise OptionError(
                f"--quantile {tau:g} is not strictly between 0 and 1. The median is 0.5."
            )
    if quantiles and loss == "l2":
        raise OptionError("--quantile cannot go with --loss l2. Leave one of them out.")
    return quantiles


def _belongs(option: str, value: str | None, allowed: Sequence[str], loss: str) -> None:
    if value is not None and value not in allowed:
        name = "least squares" if loss == "l2" else "l1 and quantile loss"
        raise OptionError(f"{option} {value} is not for {name}. Use one of {', '.join(allowed)}.")


def check_sketch(loss: str, settings: Settings, method: str = "sample") -> None:
    checks.one_of("--sketch", settings.sketch, option_values.SKETCHES)
    kinds = option_values.L2_SKETCHES if loss == "l2" else option_values.L1_SKETCHES
    _belongs(
        "--sketch",
        settings.sketch,
        option_values.SKETCHES if method == "sgd" and loss == "l1" else kinds,
        loss,
    )
    checks.whole("--seed", settings.seed, 0)
    checks.whole("--sketch-rows", settings.sketch_rows)


def error_kind(loss: str, se: str | None, is_clustered: bool, vcov: bool) -> str | None:
    """The standard errors that --se, --cluster and --vcov together ask for."""
    checks.one_of("--se", se, option_values.STANDARD_ERRORS)
    _belongs(
        "--se", se, option_values.STANDARD_ERRORS[:-1] if loss == "l2" else ("none", "kernel"), loss
    )
    if is_clustered and (loss != "l2" or se not in (None, "hc1")):
        raise OptionError("--cluster is for least squares, and sets the kind of errors. Drop --se.")
    if vcov and se == "none":
        raise OptionError("--vcov needs standard errors. Leave out --se none.")
    if is_clustered:
        return "cluster"
    return se or (("classic" if loss == "l2" else "kernel") if vcov else None)


def least_passes(method: str, settings: Settings) -> int:
    return 1 + (method in ("sample", "sgd") or settings.se not in (None, "none", "classic"))


def check_plan(loss: str, method: str, settings: Settings) -> None:
    checks.one_of("--method", method, option_values.METHODS)
    checks.one_of("--iteration", settings.iteration, option_values.ITERATIONS)
    checks.one_of("--collinear", settings.collinear, option_values.COLLINEAR)
    checks.between("--eps", settings.eps, 0)
    check_sketch(loss, settings, method)
    _check_sgd(method, settings)
    checks.whole("--max-passes", settings.max_passes)
    is_l2 = loss == "l2"
    _belongs(
        "--method", method, option_values.L2_METHODS if is_l2 else option_values.L1_METHODS, loss
    )
    if settings.se == "kernel" and settings.has_frequencies:
        raise OptionError("--se kernel takes analytic weights only. Leave out --weight-kind.")
    exact = "precondition" if is_l2 else "exact"
    is_approximate = method in ("sketch", "sample", "sgd")
    may_iterate = is_l2 and method in ("auto", "precondition")
    if settings.iteration and not may_iterate:
        raise OptionError("--iteration is only for least squares by --method precondition.")
    sketches = bool(settings.sketch or settings.sketch_rows or settings.iteration)
    if sketches and not (is_approximate or may_iterate):
        raise OptionError(
            f"--method {method} takes no --sketch or --sketch-rows. Leave them out, or use "
            f"--method {'precondition' if is_l2 else 'sample'}."
        )
    if settings.eps == 0 and is_approximate:
        raise OptionError(f"--method {method} cannot reach --eps 0. Use --method {exact}.")
    if settings.eps is not None and method == "sketch" and not is_l2:
        raise OptionError("An l1 sketch is too rough to promise an --eps. Use --method sample.")
    if settings.se not in (None, "none") and (
        sketches or is_approximate or method == "precondition"
    ):
        raise OptionError(
            f"A sketch or a sample gives no standard errors. For those, use "
            f"--method {'gram or qr' if is_l2 else 'exact'}."
        )


def _check_sgd(method: str, settings: Settings) -> None:
    checks.one_of("--preconditioner", settings.preconditioner, option_values.PRECONDITIONERS)
    checks.one_of("--schedule", settings.schedule, option_values.SCHEDULES)
    checks.one_of("--start", settings.start, option_values.STARTS)
    checks.whole("--batch-size", settings.batch_size)
    checks.whole("--steps", settings.steps)
    for name in ("preconditioner", "schedule", "start", "batch_size", "steps"):
        if getattr(settings, name) is not None and method != "sgd":
            raise OptionError(f"--{name.replace('_', '-')} is only for --method sgd.")


def check_restricted(
    loss: str, method: str, settings: Settings, restrictions: Restrictions, collinear: str | None
) -> None:
    """`collinear` is as the user gave it."""
    penalties = ["--ridge"] * bool(restrictions.ridges) + ["--lasso"] * bool(restrictions.lassos)
    given = [*penalties, *restrictions.constraints]
    if not given:
        return
    if penalties and loss != "l2":
        raise OptionError(
            f"{penalties[0]} is only for least squares. With this loss, constrain the "
            "coefficients with --l1-ball or --l2-ball instead."
        )
    allowed = ["auto", "gram", "qr", "sketch", "sample", *["sgd"] * (not penalties)]
    obstacle = given[0]
    if restrictions.standardize or AUTO in restrictions.ridges:
        if method in allowed:
            obstacle = "--standardize" if restrictions.standardize else "--ridge auto"
        allowed = ["auto", "gram", "qr"]
    if loss != "l2":
        allowed = ["auto", *["sample"] * (restrictions.l2_ball is None), "sgd"]
    sketches = settings.sketch or settings.sketch_rows or settings.iteration
    if method not in allowed or (method == "auto" and sketches):
        named = "precondition" if method == "auto" else method
        raise OptionError(
            f"--method {named} does not take {obstacle}. Use one of {', '.join(allowed[1:])}."
        )
    if loss != "l2" and settings.eps == 0:
        raise OptionError(f"With this loss, {given[0]} is solved approximately. Try --eps 1e-3.")
    if loss != "l2":
        checks.whole("--max-passes", settings.max_passes, 2)
    if settings.se not in (None, "none"):
        raise OptionError(
            f"Standard errors would mislead under {given[0]}. Leave out --se, --cluster and --vcov."
        )
    if collinear:
        raise OptionError(f"{given[0]} decides among dependent columns. Leave out --collinear.")


def check_grouped(
    loss: str, method: str, settings: Settings, restrictions: Restrictions, by: bool, absorb: bool
) -> None:
    if (by or absorb) and loss != "l2":
        raise OptionError(
            f"--{'by' if by else 'absorb'} is only for least squares. Use --where for one group, "
            "or --categorical for a few hundred levels."
        )
    sketches = settings.sketch or settings.sketch_rows or settings.iteration
    is_restricted = restrictions.is_penalised or restrictions.constraints
    is_plain = method in ("auto", "qr") and settings.se in (None, "none", "classic")
    if by and (absorb or sketches or is_restricted or not is_plain):
        raise OptionError(
            "--by fits plain least squares by --method qr, with classic errors. For other options, "
            "choose one group at a time with --where."
        )
