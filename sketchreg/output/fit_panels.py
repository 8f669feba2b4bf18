"""A fit as people read it: its title, its coefficients and its facts."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sketchreg.core.loss import L2, NAMED_LOSSES, Loss, ratio_name
from sketchreg.core.messages import bound_text, count
from sketchreg.output.grid import Cells, Panel, counted, largest, number
from sketchreg.results import Fit

MOST_TERMS = 1000  # A table of more is not read, but searched, and CSV suits that better.
LARGEST_TERMS = 50  # What is shown of such a table: about a screen.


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


def _largest_terms(fit: Fit) -> np.ndarray:
    """Their positions: the intercept, and then the others by falling absolute value."""
    sizes = np.where(np.isnan(fit.coef), -1.0, np.abs(fit.coef))
    sizes[: int(fit.intercept)] = np.inf
    return largest(sizes, LARGEST_TERMS)


def with_terms(fit: Fit, terms: np.ndarray) -> Fit:
    keys = ("coef", "std_err", "p_value", "conf_low", "conf_high")
    arrays = {key: values[terms] for key in keys if (values := getattr(fit, key)) is not None}
    known = fit._uncertainty and fit._uncertainty._replace(coef=fit._uncertainty.coef[terms])
    return replace(fit, names=[fit.names[j] for j in terms], _uncertainty=known, **arrays)


def _left_out(coef: np.ndarray) -> list[str]:
    kinds = {"zero": np.count_nonzero(coef == 0), "dropped": np.count_nonzero(np.isnan(coef))}
    among = ", ".join(f"{n:,} {kind}" for kind, n in kinds.items() if n)
    return [
        f"These are the largest coefficients; {len(coef):,} more are left out"
        + (f" ({among})." if among else "."),
        "To get them all, use -o FILE or --format csv, or in Python fit.to_frame().",
    ]


def coefficient_cells(fit: Fit) -> tuple[Cells, list[str]]:
    """The table, and any notes on it."""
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
    notes = []
    if any(text.startswith("0e") for text in columns[heading]):
        fix = "Lower --eps" if fit.eps else "Use an exact method"
        notes.append(f"An estimate such as 0e+02 has no sure digit. {fix} to get some.")
    return [list(columns), *zip(*columns.values())], notes


def _accuracy(fit: Fit) -> str:
    if fit.stop_reason == "exact-fit":
        return "exact fit, to rounding"
    text = f"gap <= {bound_text(fit.gap)} ({fit.gap_kind})" if fit.gap is not None else "no bound"
    if fit.gap_kind == "estimate":
        text = f"gap about {fit.gap:.1e} (an estimate)"
    if fit.stop_reason == "planned-course":
        text = "approximate, " + text
    if fit.eps:
        text += f", eps {fit.eps:g}"
    return text if fit.converged else f"NOT CONVERGED ({fit.stop_reason}): {text}"


def gap_cell(fit: Fit) -> str:
    text = (
        "exact"
        if fit.stop_reason == "exact-fit"
        else "-"
        if fit.gap is None
        else bound_text(fit.gap)
    )
    return text if fit.converged else f"NOT CONVERGED {text}"


def _constraints(given: dict[str, Any]) -> str:
    words = [name for name in ("nonneg", "simplex") if given[name]]
    words += [f"{low:g} <= {name} <= {high:g}" for name, low, high in given["bound"]]
    radii = {"l1": given["l1_ball"], "l2": given["l2_ball"]}
    return ", ".join(words + [f"{k} norm <= {v:g}" for k, v in radii.items() if v is not None])


def fit_panels(fits: Sequence[Fit], most_terms: int = MOST_TERMS) -> Iterator[Panel]:
    """The classes of a multinomial model share their facts, which follow the last."""
    for i, fit in enumerate(fits, 1):
        is_shared = i < len(fits) and fit.classes and fit.outcome in fit.classes[:-1]
        facts = list(_tests(fit) if is_shared else fact_cells(fit))
        rows: Cells = ()
        if fit.classes and fit.outcome == fit.classes[0] and not np.nan_to_num(fit.coef).any():
            notes = ["This is the base class, whose coefficients are zero."]
        elif len(fit.names) > most_terms:
            shown = _largest_terms(fit)
            rows, notes = coefficient_cells(with_terms(fit, shown))
            notes += _left_out(np.delete(fit.coef, shown))
        else:
            rows, notes = coefficient_cells(fit)
        yield Panel([title(fit)], rows, notes, facts)


def title(fit: Fit) -> str:
    loss = _loss_of(fit)
    name = loss.title if fit.quantile is None else f"{loss.title} {fit.quantile}"
    if fit.first_stage is not None:
        name = "Two-stage least squares"
    if fit.family == "binomial":
        name += f" ({fit.link})"
    parts = [f"{name} for {fit.target}"]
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


def fact_cells(fit: Fit) -> Iterator[tuple[str, str]]:
    loss, share = _loss_of(fit), fit._uncertainty.loss if fit._uncertainty else 0.0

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
    if fit.rank is not None:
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
    for row in fit.cv or ():
        if (row["ridge"], row["lasso"]) == (fit.ridge, fit.lasso):
            text = f"{number(row['loss'], 7)}, std error {number(row['std_err'], 3)}"
            yield "held-out loss", f"{text}, {len(row['fold_losses'])} folds"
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
        yield "instruments", counted(instruments)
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
