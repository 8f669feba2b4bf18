"""What a fit minimises, as far as options and tables need to know it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Loss:
    name: str  # In --loss and in the JSON.
    title: str  # Heads the printed table.
    objective: str | None = "loss"  # What that table calls the objective. None leaves it out.
    errors: str = "classic"  # The kind that --vcov gives without --se.


L2 = Loss("l2", "Least squares", None)
L1 = Loss("l1", "Least absolute deviations", "l1 norm", "kernel")
QUANTILE = Loss("quantile", "Quantile", "check loss", "kernel")  # --quantile asks for it.
