"""What the user asked of a solver."""

from dataclasses import dataclass

from sketchreg.passes import Passes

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

    def allows_pass(self, data: Passes, more: int = 1) -> bool:
        return self.max_passes is None or data.passes + more <= self.max_passes
