"""What the user asked of a solver."""

from dataclasses import dataclass, replace

from sketchreg.core.passes import Passes

APPROXIMATE_EPS = 0.01  # What the approximate methods aim at when they are not told.
CUTTING_PLANE_EPS = 1e-6


@dataclass(frozen=True)
class Settings:
    eps: float | None = None  # None asks for eight digits, and 0 for all there are.
    seed: int = 0
    sketch: str | None = None
    sketch_rows: int | None = None
    iteration: str | None = None
    max_passes: int | None = None
    se: str | None = None  # None asks for classic errors where they cost no extra pass.
    collinear: str = "drop"
    has_frequencies: bool = False  # Whether a row of weight w counts as w observations.
    vcov: bool = False
    preconditioner: str | None = None
    batch_size: int | None = None
    steps: int | None = None
    schedule: str | None = None
    start: str | None = None

    @property
    def is_standard_sgd(self) -> bool:
        """Whether pwSGD runs in the form whose budget is calibrated to deliver eps."""
        is_usual = self.preconditioner in (None, "full") and self.schedule != "constant"
        return is_usual and self.start != "zero" and not (self.steps or self.batch_size)

    def leaving_passes(self, passes: int) -> "Settings":
        """The same, for a stage that must leave some passes within --max-passes."""
        return replace(self, max_passes=self.max_passes and self.max_passes - passes)

    def allows_pass(self, data: Passes, more: int = 1) -> bool:
        return self.max_passes is None or data.passes + more <= self.max_passes
