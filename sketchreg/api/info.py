"""`sketchreg.info`."""

import contextlib
from dataclasses import replace
from typing import Any, Unpack

from sketchreg.api import checks, fitting
from sketchreg.api.arguments import checked
from sketchreg.api.choosing import is_wide
from sketchreg.api.data_options import DataOptions
from sketchreg.api.methods import MATRIX_FREE
from sketchreg.api.run import Run, open_data
from sketchreg.api.spec import Spec
from sketchreg.core.notices import Notices
from sketchreg.design.assign import select
from sketchreg.design.catalog import united_fields
from sketchreg.engine.dry_run import DryRun
from sketchreg.engine.engine import Engine
from sketchreg.errors import DataError, TooLittleMemory, WouldRead
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.fit import choose_method
from sketchreg.sources.base import Shard
from sketchreg.summaries import merging


@checked
def info(
    data: Any,
    target: checks.Names = None,
    *,
    eps: float | None = None,
    **options: Unpack[DataOptions],
) -> dict[str, Any]:
    """Describe the data from their metadata, and say what `solve` would pick.

    data, target, eps, options: as for `solve`.

    Returns the object that `sketchreg info --format json` prints; see docs/output.md.
    """
    checks.between("--eps", eps, 0)
    notices = Notices(notes=False)
    with open_data(data, target, {"scheduler": "none", **options}, notices=notices) as opened:
        shards, column_spec = opened.shards, opened.column_spec
        described, opened.workspace.is_dry_run = _describe(shards), True
        try:
            if opened.summaries:
                parts = merging.distinct_parts(merging.read_parts(shards), False, notices)
                return described | {"summary": merging.describe(merging.united(parts))}
            selection = select(shards, column_spec, notices)
            passes = opened.engine(selection)
            method, reason = _plan(passes, Settings(eps))
        except DataError as error:
            return described | {"problem": str(error)}
    n_rows = None if passes.is_once else passes.n_total
    plan = {"n_rows": n_rows, "targets": list(passes.terms.targets)}
    plan |= selection.describe() | {"intercept": selection.intercept}
    return described | {"solve": plan | {"method": method, "reason": reason}}


def _plan(engine: Engine, settings: Settings) -> tuple[str, str]:
    try:
        return _dry_run(DryRun(engine, engine.resources.memory), settings)
    except TooLittleMemory:
        if not is_wide(engine, settings) or settings.eps == 0:
            raise
    data = DryRun(engine, engine.resources.memory)
    _rehearse(data, Spec(method=MATRIX_FREE, settings=settings))
    return MATRIX_FREE, f"a {data.terms.d:,} by {data.terms.d:,} matrix would not fit"


def _rehearse(data: Engine, spec: Spec) -> None:
    with contextlib.suppress(WouldRead):
        fitting.fit(spec, Run(data, data.design.selection, data.notices, 0.0))


def _dry_run(data: Engine, settings: Settings) -> tuple[str, str]:
    """The method and the reason for it. Raises what `solve` would before it reads any row."""
    selection, roles = data.design.selection, data.design.selection.roles
    spec = Spec(roles.loss if roles else "l2", settings=settings)
    method, reason = choose_method(data, replace(settings, se="none") if roles else settings)
    if spec.loss != "l2":
        method, reason = spec.methods()[0].name, f"this sample was drawn for {spec.loss} loss"
    elif selection.categorical:
        method, reason = "gram", "unless the categories have thousands of levels"
    elif data.is_once and settings.eps == 0:
        method, reason = "gram", "the last digits take several passes"
    elif data.is_once and len(data.shards[0].parts) > 1:
        method, reason = "gram", "with --beside, the rows are copied first"
    _rehearse(data, replace(spec, method=method))
    return method, reason


def _describe(shards: list[Shard]) -> dict[str, Any]:
    files = [
        {"path": shard.label, "format": shard.format, "bytes": shard.size}
        | {"n_rows": shard.n_rows, "storage": shard.storage}
        for shard in dict.fromkeys(part for shard in shards for part in shard.parts)
    ]
    fields = [
        {"name": f.name, "type": f.type, "shape": f.shape and list(f.shape), "storage": f.storage}
        for f in united_fields(shards).values()
    ]
    return {"files": files, "fields": fields, "solve": None, "summary": None, "problem": None}
