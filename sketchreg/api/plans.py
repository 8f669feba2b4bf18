"""Which options go with which loss and method. Anything else is refused before the first pass."""

from collections.abc import Sequence

from sketchreg import choices
from sketchreg.api import checks
from sketchreg.errors import OptionError
from sketchreg.solvers.settings import Settings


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


def check_sketch(loss: str, settings: Settings) -> None:
    checks.one_of("--sketch", settings.sketch, choices.SKETCHES)
    kinds = choices.L2_SKETCHES if loss == "l2" else choices.L1_SKETCHES
    _belongs("--sketch", settings.sketch, kinds, loss)
    checks.whole("--seed", settings.seed, 0)
    checks.whole("--sketch-rows", settings.sketch_rows)


def check_plan(loss: str, method: str, settings: Settings) -> None:
    checks.one_of("--method", method, choices.METHODS)
    checks.one_of("--iteration", settings.iteration, choices.ITERATIONS)
    checks.one_of("--se", settings.se, choices.STANDARD_ERRORS)
    checks.one_of("--collinear", settings.collinear, choices.COLLINEAR)
    checks.between("--eps", settings.eps, 0)
    check_sketch(loss, settings)
    least = 2 if method == "sample" or settings.se == "kernel" else 1
    checks.whole("--max-passes", settings.max_passes, least)
    is_l2 = loss == "l2"
    _belongs("--method", method, choices.L2_METHODS if is_l2 else choices.L1_METHODS, loss)
    _belongs("--se", settings.se, ("none", "classic" if is_l2 else "kernel"), loss)
    exact = "precondition" if is_l2 else "exact"
    is_approximate = method in ("sketch", "sample")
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
            f"A sketch or a sample gives no standard errors. For --se {settings.se}, use "
            f"--method {'gram or qr' if is_l2 else 'exact'}."
        )
