"""Notes and warnings of one run. Both go to the `sketchreg` logger."""

import logging

from sketchreg.text import printable

logger = logging.getLogger("sketchreg")


class Notices:
    def __init__(self, notes: bool = True) -> None:
        self.notes = notes
        self.warnings: list[str] = []

    def note(self, text: str) -> None:
        if self.notes:
            logger.info("%s", printable(text))

    def warn(self, subject: str, text: str) -> None:
        """Warn once. `subject` is a fixed label for scripts; the text is for people."""
        warning = f"{subject}: {text}"
        if warning not in self.warnings:
            self.warnings.append(warning)
            logger.warning("%s", printable(warning))
