"""`sketchreg.info`."""

import os
from typing import Any

from sketchreg.api import checks
from sketchreg.api.inputs import open_inputs
from sketchreg.api.run import make_resources
from sketchreg.design.blocks import Design
from sketchreg.design.catalog import united_fields
from sketchreg.design.selection import Choice, select
from sketchreg.engine.local import LocalPasses
from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.solvers.least_squares import choose_method
from sketchreg.solvers.settings import Settings


def info(
    data: Any,
    target: checks.Names = None,
    *,
    features: checks.Names = None,
    exclude: checks.Names = None,
    intercept: bool | None = None,
    weights: str | None = None,
    eps: float | None = None,
    memory: int | str | None = None,
) -> dict[str, Any]:
    """Describe the data from their metadata, and say what `solve` would pick.

    Returns the object that `sketchreg info --format json` prints; see docs/output.md.
    """
    checks.between("--eps", eps, 0)
    resources, notices = make_resources(memory, None, None, False), Notices(notes=False)
    shards = open_inputs(data, notices).shards
    files = [
        {
            "path": shard.label,
            "format": shard.format,
            "bytes": os.path.getsize(shard.path) if shard.path else None,
            "n_rows": shard.n_rows,
            "storage": shard.storage,
        }
        for shard in shards
    ]
    fields = [
        {"name": f.name, "type": f.type, "shape": f.shape and list(f.shape), "storage": f.storage}
        for f in united_fields(shards).values()
    ]
    described = {"files": files, "fields": fields, "solve": None, "problem": None}
    names = map(checks.words, (target, features, exclude))
    choice = Choice(*names, weights=weights, intercept=intercept)  # type: ignore[misc,arg-type]
    try:
        selection = select(shards, choice, notices)
        uses_arrow = any(shard.is_table for shard in shards)
        passes = LocalPasses(shards, Design(selection, choice), resources, notices, uses_arrow)
    except DataError as error:
        return described | {"problem": str(error)}
    method, reason = choose_method(passes, Settings(eps))
    plan = {"n_rows": passes.n_stored, "targets": list(passes.terms.targets)}
    plan |= selection.describe() | {"intercept": selection.intercept}
    return described | {"solve": plan | {"method": method, "reason": reason}}
