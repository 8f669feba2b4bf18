"""Finds the memory that a whole job needs, so that a refusal can name a size that works.

A job asks for memory step by step, and the first step that fails knows nothing of the later ones.
So the job gets dry runs, which stop at its solver's first pass, with each size that a step asks
for, until none asks for more.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from sketchreg.api.run import Run
from sketchreg.core.sizes import MIB
from sketchreg.engine.dry_run import dry_runs
from sketchreg.errors import TooLittleMemory, WouldRead

T = TypeVar("T")
_MOST_ROUNDS = 40


def within_memory(run: Run[Any], job: Callable[[Run[Any]], T]) -> T:
    """Run a job that starts with `run.data.begin`."""
    try:
        return job(run)
    except TooLittleMemory as refusal:
        cause, needed, hint = refusal.args  # Its traceback would keep the step's memory.
    dry_run = dry_runs(run.data) if run.data.has_rows else run.data.dry_run
    if dry_run is None:
        raise TooLittleMemory(cause, needed, hint)
    needed = max(needed or 0, run.data.memory.resources.memory + MIB)
    for _ in range(_MOST_ROUNDS):
        data = dry_run(needed)
        try:
            job(dataclasses.replace(run, data=data, notices=data.notices))
        except WouldRead:
            break
        except TooLittleMemory as later:
            needed = max(later.needed or needed + needed // 8, needed + MIB)
    raise TooLittleMemory(cause, needed, hint)
