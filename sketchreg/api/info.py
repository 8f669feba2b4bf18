"""`sketchreg.info`."""

import contextlib
import dataclasses
from typing import Any, Unpack

from sketchreg.api import checks
from sketchreg.api.run import DataOptions, check_names, open_data
from sketchreg.core.notices import Notices
from sketchreg.design.assign import select
from sketchreg.design.blocks import Design
from sketchreg.design.catalog import united_fields
from sketchreg.engine.dry_run import DryRun
from sketchreg.engine.engine import Engine
from sketchreg.errors import DataError, WouldRead
from sketchreg.solvers.quantile.fit import fit_quantiles
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.fit import choose_method, fit_least_squares
from sketchreg.sources.base import Shard
from sketchreg.summaries import merging


def info(
    data: Any,
    target: checks.Names = None,
    *,
    eps: float | None = None,
    **options: Unpack[DataOptions],
) -> dict[str, Any]:
    """Describe the data from their metadata, and say what `solve` would pick.

    Returns the object that `sketchreg info --format json` prints; see docs/output.md.
    """
    checks.between("--eps", eps, 0)
    check_names(options, DataOptions)
    notices = Notices(notes=False)
    with open_data(data, target, {"scheduler": "none", **options}, notices) as opened:
        shards, column_spec = opened.shards, opened.column_spec
        described = _describe(shards)
        try:
            if opened.summaries:
                parts = merging.distinct_parts(merging.read_parts(shards), False, notices)
                return described | {"summary": merging.describe(merging.united(parts))}
            selection = select(shards, column_spec, notices)
            passes = Engine(shards, Design(selection, column_spec), opened.resources, notices)
            method, reason = _dry_run(DryRun(passes, opened.resources.memory), Settings(eps))
        except DataError as error:
            return described | {"problem": str(error)}
    plan = {
        "n_rows": None if passes.is_once else passes.n_total,
        "targets": list(passes.terms.targets),
    }
    plan |= selection.describe() | {"intercept": selection.intercept}
    return described | {"solve": plan | {"method": method, "reason": reason}}


def _dry_run(data: Engine, settings: Settings) -> tuple[str, str]:
    """The method and the reason for it. Raises what `solve` would before it reads any row."""
    roles = data.design.selection.roles
    is_l2 = not roles or roles.loss == "l2"
    settings = dataclasses.replace(settings, se="none") if roles else settings
    one_pass = is_l2 and settings.eps != 0
    method, reason = choose_method(data, settings)
    if not is_l2:
        method, reason = "exact", "this sample was drawn for l1 loss"
    elif data.design.selection.categorical:
        method, reason = "gram", "unless the categories have thousands of levels"
    elif data.is_once and not one_pass:
        method, reason = "gram", "the last digits take several passes"
    with contextlib.suppress(WouldRead):
        data.begin(one_pass)
        if is_l2:
            fit_least_squares(data, method, [], settings)
        else:
            fit_quantiles(data, method, [], None, settings)
    return method, reason


def _describe(shards: list[Shard]) -> dict[str, Any]:
    files = [
        {
            "path": shard.label,
            "format": shard.format,
            "bytes": shard.size,
            "n_rows": shard.n_rows,
            "storage": shard.storage,
        }
        for shard in shards
    ]
    fields = [
        {"name": f.name, "type": f.type, "shape": f.shape and list(f.shape), "storage": f.storage}
        for f in united_fields(shards).values()
    ]
    return {"files": files, "fields": fields, "solve": None, "summary": None, "problem": None}
