"""Pictures of a fit and of leverage scores. Each is drawn from a summary of bounded size."""

import importlib.util
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchreg.core.messages import printable
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError
from sketchreg.results import Fit
from sketchreg.storage.atomic import extension, whole_file

PLOT_BYTES = 70 * MIB  # matplotlib and a figure.
SCATTER_ROWS = 4000
LEVERAGE_BINS = np.logspace(-16, 0, 161)
_MOST_TERMS, _MOST_FITS, _MOST_NAMED_ROWS, _MOST_TICKS = 25, 6, 25, 5000


def check_plot(path: str) -> None:
    extension(path, (".png", ".svg"))
    if importlib.util.find_spec("matplotlib") is None:
        raise DataError("--plot needs matplotlib. Install it with: pip install matplotlib")


def _text(name: str) -> str:
    """A user's name, kept short, and never taken for mathematics."""
    name = printable(name)
    return (name if len(name) <= 28 else name[:25] + "...").replace("$", r"\$")


def _save(figure: Any, path: str) -> None:
    with whole_file(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(partial, format=extension(path, (".png", ".svg"))[1:], dpi=110)


def _coefficients(axes: Any, fits: Sequence[Fit]) -> None:
    first, lead = fits[0], int(fits[0].intercept and len(fits[0].names) > 1)
    strength = np.nan_to_num(np.abs(first.coef if first.t is None else first.t))[lead:]
    shown = lead + np.sort(np.argsort(-strength, kind="stable")[:_MOST_TERMS])
    for i, fit in enumerate(fits):
        error = None if fit.conf_high is None else np.nan_to_num((fit.conf_high - fit.coef)[shown])
        places = np.arange(len(shown)) + 0.6 * ((i + 0.5) / len(fits) - 0.5)
        label = " " + _text(fit.fit)
        axes.errorbar(fit.coef[shown], places, xerr=error, fmt="o", ms=4, label=label)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set_yticks(range(len(shown)), [_text(first.names[j]) for j in shown])
    axes.set_ylim(len(shown) - 0.5, -0.5)
    title = "Coefficients" if first.conf_high is None else "Coefficients, with 95% intervals"
    if len(shown) < len(strength):
        title += f"\n(the {len(shown)} strongest of {len(strength):,})"
    axes.set(title=title, xlabel="estimate, the intercept aside" if lead else "estimate")
    if len(fits) > 1:
        axes.legend(fontsize="small")


def plot_fits(
    path: str,
    fits: Sequence[Fit],
    fitted: np.ndarray,
    residuals: np.ndarray,
    history: dict[int, float],
) -> None:
    """`fitted` and `residuals` are a sample of the first fit's; `history` is the gap by pass."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure((13, 5), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1.1, 1.2, 0.8))
    _coefficients(left, fits[:_MOST_FITS])
    middle.scatter(fitted, residuals, s=6, alpha=0.35, linewidths=0, rasterized=True)
    middle.axhline(0, color="grey", linewidth=0.8)
    title = f"Residuals of {_text(fits[0].fit)}\n({len(fitted):,} of {fits[0].n_rows:,} rows)"
    middle.set(title=title, xlabel=f"fitted {_text(fits[0].target)}", ylabel="residual")
    bounded = {number: gap for number, gap in history.items() if 0 < gap < np.inf}
    right.set(title="Convergence", xlabel="pass", ylabel="bound on the gap")
    if bounded:
        gaps, eps = list(bounded.values()), fits[0].eps
        right.semilogy(list(bounded), gaps, "o-")
        right.set_xlim(0.5, max(bounded) + 0.5)
        right.set_ylim(min(*gaps, eps or 1) / 30, max(*gaps, eps or 0) * 30)
        right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if eps:
            right.axhline(eps, color="grey", linestyle="--", label="eps")
            right.legend()
    else:
        is_exact = fits[0].stop_reason == "exact-fit"
        right.text(0.5, 0.5, "an exact fit" if is_exact else "this run has no bound", ha="center")
        right.set(xticks=[], yticks=[])
    _save(figure, path)


def plot_leverage(
    path: str, counts: np.ndarray, mean: float, rows: np.ndarray, scores: np.ndarray
) -> None:
    """`counts` are over `LEVERAGE_BINS`; `rows` and `scores` are the top rows'."""
    from matplotlib.figure import Figure

    figure = Figure((8, 5), layout="constrained")
    axes = figure.subplots()
    used = np.flatnonzero(counts)
    axes.stairs(counts[used[0] : used[-1] + 1], LEVERAGE_BINS[used[0] : used[-1] + 2], fill=True)
    axes.set(xscale="log", yscale="log", xlabel="leverage", ylabel="rows")
    axes.set(title=f"Leverage of {counts.sum():,} rows", ylim=(0.5, 2 * counts.max()))
    axes.axvline(max(mean, LEVERAGE_BINS[0]), color="black", linestyle="--", label="mean")
    scores, across = np.maximum(scores, LEVERAGE_BINS[0]), axes.get_xaxis_transform()
    named = min(len(rows), _MOST_NAMED_ROWS)
    heights = np.full(len(rows), 0.03)  # The rest get a tick.
    heights[:named] = 0.86 - min(0.055, 0.8 / max(named, 1)) * np.arange(named)
    axes.vlines(scores[:_MOST_TICKS], 0, heights[:_MOST_TICKS], "C3", lw=0.7, transform=across)
    style: dict[str, Any] = {"ha": "right", "va": "center", "color": "C3", "fontsize": "small"}
    for row, score, height in zip(rows[:named], scores, heights):
        axes.annotate(f"row {row} ", (score, height), xycoords=across, **style)
    axes.legend(loc="upper right")
    _save(figure, path)
