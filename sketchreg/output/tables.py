"""Results as text for people."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sketchreg.core.loss import L2, NAMED_LOSSES, Loss, ratio_name
from sketchreg.core.messages import count, printable
from sketchreg.core.sizes import format_size
from sketchreg.results import Fit, Leverage, Prediction


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def grid(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Aligned lines: the first `left` columns to the left, and the rest to the right."""
    columns = []
    for j, column in enumerate(zip(*rows)):
        pad, joined = str.ljust if j < left else str.rjust, "".join(column)
        if joined.isascii() and joined.isprintable():
            width = max(map(len, column))
            columns.append([pad(cell, width) for cell in column])
        else:
            cells = list(map(printable, column))
            width = max(map(_width, cells))
            columns.append([pad(cell, width + len(cell) - _width(cell)) for cell in cells])
    return ["  ".join(row).rstrip() for row in zip(*columns)]


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None or math.isnan(value) else f"{value + 0.0:.{digits}g}"


def _sure(value: float | None, digits: int, error: float) -> str:
    """As `number`, but ending at the last place that is worth twice `error`."""
    if value is None or not math.isfinite(value) or not error > 0:
        return number(value, digits)
    place = math.ceil(math.log10(2 * min(error, 1e300)))
    if not value or not (rounded := round(value, -place)):
        return f"{0:.{-place}f}" if -6 <= place <= 0 else f"0e{place:+03}"
    sure = math.floor(math.log10(abs(rounded))) - place + 1
    if sure >= digits:
        return number(value, digits)
    return re.sub(r"\.(?=e|$)", "", f"{rounded:#.{sure}g}")


def _bound(value: float) -> str:
    """Two digits, rounded up, so that what is printed is still a bound."""
    text = f"{value:.1e}"
    return text if float(text) >= value else f"{value + 10.0 ** (int(text[4:]) - 1) / 2:.1e}"


def _p_text(p: float | None) -> str:
    return "<1e-300" if p is not None and p < 1e-300 else number(p, 3)


def _loss_of(fit: Fit) -> Loss:
    return fit._loss or NAMED_LOSSES.get(fit.family or fit.loss, L2)


def _as_ratios(fit: Fit) -> Fit:
    """With exponentials for its coefficients, and errors by the delta method."""
    with np.errstate(over="ignore", invalid="ignore"):
        ratios, known = np.exp(fit.coef), fit._uncertainty
        ends = {
            k: np.exp(v) for k in ("conf_low", "conf_high") if (v := getattr(fit, k)) is not None
        }
        std_err = None if fit.std_err is None else ratios * fit.std_err
        known = known and known._replace(coef=np.nan_to_num(known.coef * ratios))
    return replace(fit, coef=ratios, std_err=std_err, _uncertainty=known, **ends)


def _coefficients(fit: Fit) -> list[str]:
    columns, t, heading = {"term": fit.names}, fit.t, "estimate"
    if fit._exponentiate:
        fit, heading = _as_ratios(fit), ratio_name(fit.family, fit.link)
    errors = fit._uncertainty.coef.tolist() if fit._uncertainty else [0.0] * len(fit.names)

    def shown(values: Any, digits: int, errors: Any = errors) -> list[str]:
        return [_sure(value, digits, error) for value, error in zip(values.tolist(), errors)]

    columns[heading] = ["dropped" if text == "-" else text for text in shown(fit.coef, 8)]
    if fit.std_err is not None:
        assert fit.p_value is not None
        assert fit.conf_low is not None and fit.conf_high is not None
        columns["std error"] = [number(value, 5) for value in fit.std_err.tolist()]
        columns["z" if _loss_of(fit).uses_z else "t"] = shown(
            t, 4, [e and d / e for d, e in zip(errors, fit.std_err.tolist())]
        )
        columns["p"] = list(map(_p_text, fit.p_value.tolist()))
        columns[f"{100 * fit.level:.10g}% low"] = shown(fit.conf_low, 6)
        columns[f"{100 * fit.level:.10g}% high"] = shown(fit.conf_high, 6)
    lines = grid([list(columns), *zip(*columns.values())])
    if any(text.startswith("0e") for text in columns[heading]):
        fix = "Lower --eps" if fit.eps else "Use an exact method"
        lines.append(f"An estimate such as 0e+02 has no sure digit. {fix} to get some.")
    return lines


def _accuracy(fit: Fit) -> str:
    if fit.stop_reason == "exact-fit":
        return "exact fit, to rounding"
    text = f"gap <= {_bound(fit.gap)} ({fit.gap_kind})" if fit.gap is not None else "no bound"
    if fit.gap_kind == "estimate":
        text = f"gap about {fit.gap:.1e} (an estimate)"
    if fit.stop_reason == "planned-course":
        text = "approximate, " + text
    if fit.eps:
        text += f", eps {fit.eps:g}"
    return text if fit.converged else f"NOT CONVERGED ({fit.stop_reason}): {text}"


def _constraints(given: dict[str, Any]) -> str:
    words = [name for name in ("nonneg", "simplex") if given[name]]
    words += [f"{low:g} <= {name} <= {high:g}" for name, low, high in given["bound"]]
    radii = {"l1": given["l1_ball"], "l2": given["l2_ball"]}
    return ", ".join(words + [f"{k} norm <= {v:g}" for k, v in radii.items() if v is not None])


def format_table(fit: Fit | Sequence[Fit]) -> str:
    """The table that `sketchreg solve` prints. `fit` is one fit or several."""
    return "\n\n".join(fit_tables([fit] if isinstance(fit, Fit) else fit))


def fit_tables(fits: Sequence[Fit]) -> Iterator[str]:
    """The classes of a multinomial model share their facts, which follow the last."""
    for i, fit in enumerate(fits, 1):
        is_shared = i < len(fits) and fit.classes and fit.outcome in fit.classes[:-1]
        found = list(_tests(fit) if is_shared else _facts(fit, _loss_of(fit)))
        facts = ["", *grid(found, left=2)] if found else []
        is_base = (
            fit.classes
            and fit.outcome == fit.classes[0]
            and not fit.coef[~np.isnan(fit.coef)].any()
        )
        lines = (
            ["This is the base class, whose coefficients are zero."]
            if is_base
            else _coefficients(fit)
        )
        yield "\n".join([printable(_title(fit)), "", *lines, *facts])


def _title(fit: Fit) -> str:
    loss = _loss_of(fit)
    title = loss.title if fit.quantile is None else f"{loss.title} {fit.quantile}"
    if fit.first_stage is not None:
        title = "Two-stage least squares"
    if fit.family == "binomial":
        title += f" ({fit.link})"
    parts = [f"{title} for {fit.target}"]
    if fit.classes:
        parts[0] += f" = {fit.classes[1] if fit.outcome is None else fit.outcome}"
    if fit.group_values:
        parts += map("{} = {}".format, fit.design["by"], fit.group_values)
    elif fit.group is not None:
        parts.append(f"{fit.design['by']} = {fit.group}")
    if fit.absorbed:
        effects = (f"{n:,} levels of {name}" for name, n in fit.absorbed.items())
        parts.append(f"absorbing {', '.join(effects)}")
    else:
        parts.append("with an intercept" if fit.intercept else "no intercept")
    if offset := fit.design.get("offset"):
        parts.append(f"offset {offset}")
    return ", ".join(parts)


def _facts(fit: Fit, loss: Loss) -> Iterator[tuple[str, str]]:
    share = fit._uncertainty.loss if fit._uncertainty else 0.0

    def sure(value: float | None, digits: int) -> str:
        return _sure(value, digits, share * (value or 0.0))

    rows = f"{fit.n_rows:,} used, {fit.n_dropped:,} dropped"
    if fit.group is not None:
        rows += " in all groups"
    yield "rows", f"{rows}, {fit.n_filtered:,} filtered out" if fit.n_filtered else rows
    if fit.n_separated:
        yield "separated", f"{count(fit.n_separated, 'more row')} dropped"
    if fit.n_singletons:
        fate = "dropped" if fit.design.get("singletons") == "drop" else "kept"
        yield "singletons", f"{fit.n_singletons:,} {fate}"
    yield "rank", f"{fit.rank:,} of {len(fit.names):,}"
    if fit.condition_number is not None:
        yield "condition number", f"{fit.condition_number:.3g} (columns scaled)"
    if fit.r_squared is not None:
        name, digits = ("R-squared", 6) if loss == L2 else ("pseudo R-squared", 4)
        text = _sure(fit.r_squared, digits, 2 * share * abs(1 - fit.r_squared))
        if not fit.intercept and not loss.family:
            text += " (within)" if fit.design["absorb"] else " (about zero)"
        if fit.adj_r_squared is not None:
            text += f", adjusted {_sure(fit.adj_r_squared, 6, 2 * share * abs(1 - fit.r_squared))}"
        yield name, text
    for name in ("power", "theta", "delta", "dispersion"):
        if (value := getattr(fit, name)) is not None and (name != "dispersion" or not loss.uses_z):
            yield name, number(value, 8)
    if fit.deviance is not None:
        yield "deviance", f"{sure(fit.deviance, 10)}, null {number(fit.null_deviance, 10)}"
    if fit.log_likelihood is not None:
        text = _sure(fit.log_likelihood, 10, share * (fit.deviance or 0.0))
        yield "log-likelihood", text if fit.aic is None else f"{text}, AIC {number(fit.aic, 10)}"
    if fit.objective is not None and loss.objective and fit.ridge is None and fit.lasso is None:
        yield loss.objective, sure(fit.objective, 12)
    weights = {"ridge": fit.ridge, "lasso": fit.lasso}
    if penalties := [f"{name} {value:g}" for name, value in weights.items() if value is not None]:
        yield "penalty", ", ".join(penalties)
        yield "penalised loss", sure(fit.objective, 10)
    if fit.constraints:
        yield "constraints", _constraints(fit.constraints)
    if fit.residual_norm is not None:
        yield "residual norm", sure(fit.residual_norm, 10)
    if fit.se_kind and fit.n_clusters:
        names = fit.design.get("cluster")
        ways = f" in the smallest of {', '.join(names)}" if isinstance(names, list) else ""
        yield "standard errors", f"{fit.se_kind}, {fit.n_clusters:,} clusters{ways}"
    elif fit.se_kind and loss.uses_z:
        yield "standard errors", fit.se_kind
    elif fit.se_kind:
        yield "standard errors", f"{fit.se_kind}, {fit.df_resid:,.0f} degrees of freedom"
    yield from _tests(fit)
    yield "accuracy", _accuracy(fit)
    yield "method", f"{fit.method}, {count(fit.passes, 'pass')}, {fit.seconds:.2f} s"


def _tests(fit: Fit) -> Iterator[tuple[str, str]]:
    if fit.f_statistic is not None:
        yield "F of all slopes", f"{number(fit.f_statistic, 5)}, p {_p_text(fit.f_p_value)}"
    if instruments := fit.design.get("instruments"):
        yield "instruments", _counted(instruments)
    for stage in fit.first_stage or ():
        text = f"{stage['name']}: F {number(stage['f'], 5)}"
        if fit.se_kind not in (None, "classic"):
            text += f", or {number(stage['wald'], 5)} by {fit.se_kind} errors"
        yield "first stage", text
    for test in fit.tests or ():
        text = "no statistic"
        if test["statistic"] is not None:
            q, df = test["df"], test["df_denominator"]
            text = f"chi-squared({q})" if df is None else f"F({q}, {df})"
            text += f" = {number(test['statistic'], 5)}"
            text += f", p {_p_text(test['p_value'])}"
            if "estimate" in test:
                text += f", estimate {number(test['estimate'])} ({number(test['std_err'], 5)})"
        yield (
            "test" if fit.outcome is None else f"test for {fit.outcome}",
            f"{test['hypothesis']}: {text}",
        )


def _cell(value: Any) -> str:
    return "" if value is None else number(value) if isinstance(value, float) else str(value)


def _lines(columns: dict[str, Any]) -> list[str]:
    cells = [[name, *map(_cell, values.tolist())] for name, values in columns.items()]
    return grid(list(zip(*cells)), left=0)


def format_predictions(result: Prediction) -> str:
    title = f"Predictions for {count(result.n_rows, 'row')} ({result.n_dropped:,} have none)"
    return "\n".join([f"{title}. The first:", "", *_lines(result.columns)])


def format_leverage(result: Leverage) -> str:
    """A summary, and the rows that `result` holds."""
    accuracy = "exact" if result.method == "exact" else "estimated by random projections"
    if result.eps:
        accuracy = f"each within 1 +/- {result.eps:g}"
    title = f"Leverage of {count(result.n_rows, 'row')} ({result.n_dropped:,} dropped): {accuracy}"
    rank, mean = result.rank, result.rank / result.n_rows
    facts = f"The scores sum to the rank, {rank:,}; their mean is {mean:.3g}. The largest:"
    return "\n".join([title, facts, "", *_lines(result.columns)])


def _counted(names: list[str]) -> str:
    return f"{len(names):,}: {', '.join(names[:8])}{', ...' if len(names) > 8 else ''}"


def _summary_facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    size = summary["sketch_rows"]
    return [
        ("  rows", f"{summary['n_rows']:,}"),
        ("  shards", _counted(summary["shards"])),
        ("  target", ", ".join(summary["targets"])),
        ("  features", _counted(summary["features"])),
        *((f"  levels of {name}", _counted(levels)) for name, levels in summary["levels"].items()),
        ("  kind", summary["sketch"] + (f", {count(size, 'row')}" if size else "")),
    ]


def format_info(info: dict[str, Any]) -> str:
    lines = []
    for file in info["files"][:20]:
        rows = None if file["n_rows"] is None else count(file["n_rows"], "row")
        size = None if file["bytes"] is None else format_size(file["bytes"])
        about = ", ".join(filter(None, [file["format"], size, rows, file["storage"]]))
        lines.append(printable(f"{file['path']}: {about}"))
    if len(info["files"]) > 20:
        lines.append(f"... and {count(len(info['files']) - 20, 'more file')}")
    if summary := info["summary"]:
        return "\n".join([*lines, "", "A summary of:", *grid(_summary_facts(summary), left=2)])
    table = [
        [f["name"], f["type"], " x ".join(f"{n:,}" for n in f["shape"] or ()), f["storage"]]
        for f in info["fields"]
    ]
    has_datasets = any(field["shape"] is not None for field in info["fields"])
    header = ["dataset", "type", "shape", "storage"] if has_datasets else ["column", "type", "", ""]
    lines += ["", *grid([header, *table], left=4), ""]
    plan = info["solve"]
    if plan is None:
        return "\n".join([*lines, printable(f"solve would stop: {info['problem']}")])
    facts = [
        ("  rows", "not counted" if plan["n_rows"] is None else f"{plan['n_rows']:,}"),
        ("  target", ", ".join(plan["targets"])),
        ("  features", _counted(plan["features"])),
        ("  intercept", "yes" if plan["intercept"] else "no"),
        ("  method", f"{plan['method']}: {plan['reason']}"),
    ]
    return "\n".join([*lines, "solve would use:", *grid(facts, left=2)])
