"""Notes and warnings of one run. Both go to the `sketchreg` logger."""

import logging
import math
from collections.abc import Iterable
from typing import Any

from sketchreg.core.messages import bound_text, printable

logger = logging.getLogger("sketchreg")


class Notices:
    def __init__(self, notes: bool = True, prefix: str = "", is_logged: bool = True) -> None:
        self.notes, self.prefix, self.is_logged = notes, prefix, is_logged
        self.warnings: list[str] = []
        self.expected: set[str] = set()  # Subjects that need no warning in this run.
        self._noted: set[str] = set()
        self.gaps: dict[int, float] = {}  # The worst bound after each pass.

    def note(self, text: str) -> None:
        if self.notes and text not in self._noted:
            self._noted.add(text)
            logger.info("%s", printable(text))

    def gap(self, passes: int, gap: float) -> None:
        """Zero stands for an exact fit, and infinity or NaN for no bound."""
        gap = self.gaps[passes] = math.inf if math.isnan(gap) else gap
        state = "no bound on the gap yet" if gap == math.inf else f"gap <= {bound_text(gap)}"
        self.note(f"Pass {passes}: {state if gap else 'exact fit'}.")

    def warn(self, subject: str, text: str) -> None:
        """Warn once. `subject` is a fixed label for scripts; the text is for people."""
        warning = f"{subject}: {self.prefix}{text}"
        if warning not in self.warnings and subject not in self.expected:
            self.warnings.append(warning)
            if self.is_logged:
                logger.warning("%s", printable(warning))

    def log_warnings(self) -> None:
        """Those that were held back, because the work might have been repeated."""
        for warning in self.warnings:
            logger.warning("%s", printable(warning))

    def repeat(self, warnings: Iterable[str]) -> None:
        """Give those that an earlier run, or another process, gave."""
        for warning in warnings:
            self.warn(*warning.split(": ", 1))

    def __getstate__(self) -> dict[str, Any]:
        """A copy on a cluster's worker only collects warnings."""
        return vars(self) | {"notes": False, "is_logged": False}
