"""A fit for each group. Ordinary groups are solved and reported together, and the rest singly."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.groups import GroupClusterMeats, GroupRowMeats, GroupScores
from sketchreg.core.loss import L1
from sketchreg.core.messages import count, listing
from sketchreg.core.passes import Passes
from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError, NoFit
from sketchreg.inference import covariance
from sketchreg.inference.covariance import FEW_CLUSTERS, NULL_MEAT, ROBUST
from sketchreg.inference.report import Report, fit_label, fits_bytes
from sketchreg.inference.student import f_tail, t_critical, two_sided_p
from sketchreg.inference.verdict import seems_to_lack_intercept
from sketchreg.results import Fit, Uncertainty
from sketchreg.solvers.estimate import Estimate, Stop
from sketchreg.solvers.group_turns import fit_in_turns
from sketchreg.solvers.groups import Groups, GroupView, waiting_bytes
from sketchreg.solvers.parts.factoring import PEAK_COPIES, square_bytes
from sketchreg.solvers.parts.meats import LEVERAGE_POWERS, cluster_capacity
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.stacked import MOST_TERMS, StackedSolution, solve_stack

# Gives the rows as its solver saw them, and their estimates.
GroupJob = Callable[[Passes], tuple[Passes, list[Estimate]]]
_Meats = tuple[np.ndarray, np.ndarray]  # And each group's clusters, or its rows of leverage 1.


def fit_groups(
    data: Passes,
    columns: Sequence[str],
    job: GroupJob,
    report: Report,
    roles: Sequence[str],
    has_tables: bool,
) -> list[Fit]:
    """In the order of the groups' labels. `roles` are the keys that the job reads, and
    `has_tables` says that it finds fixed effects by iteration."""
    settings, is_absorbing = report.settings, "absorb" in roles
    takes_turns = is_absorbing or bool(settings.folds and report.method not in ("gram", "qr"))
    # Each penalty of a quantile draws rows of its own, and replays would keep them all.
    takes_turns |= settings.minimised == L1 and settings.restrictions.has_several
    is_squares = report.method == "qr" and not (is_absorbing or settings.folds)
    failures: dict[str, str] = {}  # Not the errors, whose tracebacks hold the groups' rows.

    def fit_one(group: GroupView) -> list[Fit]:
        try:
            rows, estimates = job(group)
            own = report
            if n_absorbed := (estimates[0].rows or rows).terms.n_absorbed:
                own = replace(report, design=report.design | {"n_absorbed": n_absorbed})
            fits = own.fits(rows, estimates, group.label, group.name)
        except NoFit as error:
            failures[", ".join(group.label)] = str(error)
            return []
        for each in fits:
            each.warnings.extend(group.notices.warnings)
        return fits

    groups = Groups(data, columns, fit_one, fits_bytes(data, settings), not is_squares)
    order = groups.in_order()
    is_small = _is_small(groups, settings)[order]
    slots = order[~is_small]
    if not len(slots):
        terms = count(data.terms.d, "term")
        raise DataError(f"Every group of {','.join(columns)!r} has fewer rows than the {terms}.")

    if is_squares:
        _fit_squares(groups, slots, report)
    elif takes_turns:
        fit_in_turns(groups, slots.tolist(), roles, _least_portion(data, settings, has_tables))
    else:
        groups.run(slots.tolist())
        groups.serve_in_waves(roles)

    if small := [", ".join(groups.labels[slot]) for slot in order[is_small]]:
        text = f"no fit for {count(len(small), 'group')} with too few rows: {listing(small)}."
        data.notices.warn("small-group", text)
    if failures:
        why = next(iter(failures.values()))
        if len(failures) == len(slots):
            raise NoFit(f"No group of {','.join(columns)!r} has a fit. {why}")
        text = f"no fit for {count(len(failures), 'group')}: {listing(failures)}. {why}"
        data.notices.warn("unfitted-group", text)
    return [fit for slot in slots.tolist() for fit in groups.results[slot]]


def _least_portion(data: Passes, settings: Settings, has_tables: bool) -> int:
    """About the memory that a small group's job asks for."""
    from sketchreg.solvers.effects.planning import LEAST_WORK_BYTES  # It needs scipy.

    squares = 3 * PEAK_COPIES * square_bytes(data) + MIB
    n_copies = settings.folds.n_folds if settings.folds else 1
    return n_copies * squares + has_tables * (LEAST_WORK_BYTES + MIB)


def _fit_squares(groups: Groups[Any], slots: np.ndarray, report: Report) -> None:
    settings = report.settings
    stack = _solve_together(groups, settings)
    is_ordinary = stack.is_ordinary[slots] if stack else np.zeros(len(slots), bool)
    groups.run(slots[~is_ordinary].tolist())
    groups.serve(left=covariance.pass_title(settings))
    ordinary, meats = slots[is_ordinary], None
    if settings.se in ROBUST and (len(ordinary) or groups.waiting):
        ordinary, meats = _add_robust_errors(groups, stack, ordinary, settings)
    if stack and len(ordinary):
        groups.results.update(_ordinary_fits(groups, stack, ordinary, meats, report))


def _is_small(groups: Groups[Any], settings: Settings) -> np.ndarray:
    """Whether each has fewer rows than terms that are not zero in it."""
    found, n_rows, terms = groups.factors.triangles, groups.factors.n_rows, groups.data.terms
    if settings.restrictions:  # They give even one row a fit.
        return n_rows <= bool(settings.folds)
    is_used = found.R.any(axis=1) | (found.means * terms.is_shifted != 0)
    return n_rows < np.maximum(is_used[:, : terms.d].sum(axis=1), 1 + bool(settings.folds))


def _solve_together(groups: Groups[Any], settings: Settings) -> StackedSolution | None:
    found, n_rows, terms = groups.factors.triangles, groups.factors.n_rows, groups.data.terms
    if settings.restrictions or settings.eps == 0 or terms.d > MOST_TERMS:
        return None
    if settings.test or len(settings.clusters) > 1 or terms.endogenous:
        return None
    stack = solve_stack(found.R, found.means * terms.is_shifted, n_rows, terms, settings.eps)
    if not terms.intercept:  # Such a group gets a warning.
        sums = found.means * found.weights[:, None]
        for target, coef in enumerate(stack.coef.transpose(2, 0, 1)):
            facts = stack.residual[:, target], found.weights, n_rows
            with np.errstate(all="ignore"):
                stack.is_ordinary[seems_to_lack_intercept(sums, coef, target, *facts)] = False
    return stack


def _add_robust_errors(
    groups: Groups[Any], stack: StackedSolution | None, ordinary: np.ndarray, settings: Settings
) -> tuple[np.ndarray, _Meats]:
    """One pass. It finishes the groups that wait, and those whose errors need a warning. Gives
    the other ordinary ones, with their meats."""
    data, waiting, terms = groups.data, dict(groups.waiting), groups.data.terms
    slots = np.append(ordinary, [*waiting]).astype(int)
    shifts = groups.factors.triangles.means[slots] * terms.is_shifted
    width, spans = terms.width + len(terms.endogenous), ()
    maps = np.zeros((len(slots), terms.width, width))
    if stack:
        maps[: len(ordinary)] = stack.triangles[ordinary]
    for i, wanted in enumerate(waiting.values(), len(ordinary)):
        own = wanted.make().scores
        shifts[i], maps[i], spans = wanted.terms.shift, own.maps, own.spans
    scores = GroupScores(groups.index(slots), shifts, maps, terms.d, spans)
    sizes = scores, waiting_bytes(data.memory.room() // 2)
    with data.memory.temporary_folder() as folder:
        make: Callable[[], Any]
        if settings.se == "cluster":
            capacity = cluster_capacity(data, settings, scores.d * scores.t, 5)
            make = partial(GroupClusterMeats, *sizes, capacity, folder, settings.clusters)
        else:
            power = LEVERAGE_POWERS[settings.se or ""]
            make = partial(GroupRowMeats, *sizes, power, settings.has_frequencies)
        found: Any = data.fold(make, covariance.pass_title(settings))
        meats, counts = found.finish()

    is_plain = counts >= FEW_CLUSTERS if settings.se == "cluster" else counts == 0
    is_plain[len(ordinary) :] = False
    places = dict(zip(slots[~is_plain].tolist(), np.flatnonzero(~is_plain).tolist()))
    groups.run([slot for slot in places if slot not in waiting])  # Up to this same pass.

    def filled(slot: int) -> Any:
        sums, i = groups.waiting[slot].make(), places[slot]
        sums.meats = list(meats[i])
        setattr(
            sums, "n_clusters" if settings.se == "cluster" else "n_leverage_one", int(counts[i])
        )
        return sums

    groups.run([*groups.waiting], filled)
    return slots[is_plain], (meats[is_plain], counts[is_plain])


def _ordinary_fits(
    groups: Groups[Any],
    stack: StackedSolution,
    slots: np.ndarray,
    meats: _Meats | None,
    report: Report,
) -> Iterator[tuple[int, list[Fit]]]:
    settings, terms, n_rows = report.settings, groups.data.terms, groups.factors.n_rows[slots]
    n = n_rows
    if settings.has_frequencies:
        n = np.rint(groups.factors.triangles.weights[slots]).astype(int)
    names = [groups.name(slot) for slot in slots.tolist()]
    labels = [groups.labels[slot] for slot in slots.tolist()]
    stop = Stop.REACHED if settings.eps else Stop.FLOOR
    common: dict[str, Any] = {
        "rank": terms.d,
        "converged": True,
        "stop_reason": stop.value,
        "iterations": 0,
    }
    common["gap_kind"] = "certified"
    spread = np.linalg.norm(stack.bread[slots], axis=2)
    by_target = []
    for target in range(len(terms.targets)):
        coef, residual = stack.coef[slots, :, target], stack.residual[slots, target]
        r_squared = stack.r_squared[slots, target]
        values: dict[str, Any] = {
            "coef": coef,
            "n_rows": n_rows,
            "condition_number": stack.condition_number[slots],
            "df_resid": n - terms.d,
            "r_squared": r_squared,
            "adj_r_squared": 1 - (1 - r_squared) * (n - terms.intercept) / (n - terms.d),
            "residual_norm": residual,
            "objective": residual,
            "gap": stack.gap[slots, target],
        }
        if settings.se != "none":
            own = meats and (meats[0][:, target], meats[1])
            values |= _errors(stack.bread[slots], coef, residual, n, own, settings)
            slopes = stack.whitened[slots, int(terms.intercept) :, target]
            values |= _overall_f(slopes, terms.d, residual, n, own, settings)
            common["se_kind"] = settings.se or "classic"
        values = {key: each.tolist() if each.ndim == 1 else each for key, each in values.items()}
        if settings.eps:
            distance = stack.distance[slots, target]
            shares = ((distance / residual) ** 2).tolist()
            values["_uncertainty"] = map(Uncertainty, spread * distance[:, None], shares)
        values["fit"] = [fit_label(terms, target, name) for name in names]
        values["group"] = map(", ".join, labels)
        if len(groups.columns) > 1:
            values["group_values"] = map(list, labels)
        rows = [dict(zip(values, row)) for row in zip(*values.values())]
        first = report.fit(terms, target, (), "", **common, coef=coef[0], n_rows=0)
        by_target.append([_like(first, row) for row in rows])
    return zip(slots.tolist(), map(list, zip(*by_target)))


def _like(fit: Fit, changes: dict[str, Any]) -> Fit:
    """As `dataclasses.replace`, which would take longer than solving the group did."""
    new = object.__new__(Fit)
    vars(new).update(vars(fit), warnings=[], **changes)
    return new


def _corrected(meats: _Meats, n: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The meats with their corrections for a small sample, and the degrees of freedom of t."""
    df = n - meats[0].shape[1]
    correction = n / df if settings.se == "hc1" else np.ones(len(n))
    if settings.se == "cluster":
        clusters = meats[1]
        correction, df = clusters / (clusters - 1) * (n - 1) / df, clusters - 1
    return meats[0] * correction[:, None, None], df


def _overall_f(
    slopes: np.ndarray,
    d: int,
    residual: np.ndarray,
    n: np.ndarray,
    meats: _Meats | None,
    settings: Settings,
) -> dict[str, np.ndarray]:
    """As `wald.joint_f`, for a stack of fits. `slopes` are their last whitened coefficients."""
    if not (q := slopes.shape[1]):
        return {}
    if meats is None:
        df = n - d
        f = np.mean((slopes / residual[:, None]) ** 2, axis=1) * df
    else:
        meat, df = _corrected(meats, n, settings)
        values, vectors = np.linalg.eigh(meat[:, -q:, -q:])
        largest = meat.diagonal(axis1=1, axis2=2).max(axis=1)
        values[(values[:, 0] <= NULL_MEAT * largest) | (q > df) & (settings.se == "cluster")] = (
            np.nan
        )
        f = np.mean(np.einsum("gi,gij->gj", slopes, vectors) ** 2 / values, axis=1)
    found = {"f_statistic": f, "f_p_value": f_tail(f, q, df)}
    return {key: np.where(np.isnan(f), np.array(None), each) for key, each in found.items()}


def _errors(
    bread: np.ndarray,
    coef: np.ndarray,
    residual: np.ndarray,
    n: np.ndarray,
    meats: _Meats | None,
    settings: Settings,
) -> dict[str, np.ndarray]:
    """As `Report` gives them, for a stack of fits."""
    df, found = n - bread.shape[1], {}
    if meats is None:
        left = bread * (residual**2 / df)[:, None, None]
    else:
        meat, df = _corrected(meats, n, settings)
        left = bread @ meat
        if settings.se == "cluster":
            found["n_clusters"] = meats[1]
    std_err = np.sqrt(np.maximum(np.einsum("gij,gij->gi", left, bread), 0))
    if meats is None:  # The squares of the product may be out of range when those of each are not.
        std_err = np.linalg.norm(bread, axis=2) * (residual / np.sqrt(df))[:, None]
    if settings.vcov:
        found["vcov"] = left @ bread.transpose(0, 2, 1)
    distinct, codes = np.unique(df, return_inverse=True)
    critical = [t_critical(each, settings.interval_level) for each in distinct.tolist()]
    half_width = np.array(critical)[codes, None] * std_err
    p_value = two_sided_p(coef / np.where(std_err > 0, std_err, np.nan), df[:, None])
    intervals = {"conf_low": coef - half_width, "conf_high": coef + half_width}
    return found | intervals | {"std_err": std_err, "p_value": p_value}
