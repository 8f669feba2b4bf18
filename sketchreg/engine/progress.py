"""Progress on standard error: a bar on a terminal, or plain lines for a log."""

import sys
import threading
import time
from typing import Any

_LINE_SECONDS = 10.0


class Progress:
    """`mode` is True for plain lines, None for a bar if there is a terminal, False for nothing."""

    def __init__(self, mode: bool | None, label: str, total: int | None) -> None:
        self.label, self.total, self.done, self.skipped = label, total, 0, 0
        self.lines = bool(mode)
        self.lock = threading.Lock()
        self.started = self.shown = time.monotonic()
        self.bar: Any = None
        if mode is None and sys.stderr.isatty():
            from tqdm import tqdm

            tqdm.set_lock(threading.RLock())  # Its default lock is a named semaphore.
            self.bar = tqdm(desc=label, total=total, unit=" rows", unit_scale=True, leave=False)

    def skip(self, rows: int) -> None:
        """Count rows that an earlier run read, but not towards the speed."""
        self.done = self.skipped = rows
        if self.bar is not None:
            self.bar.n = self.bar.last_print_n = self.bar.initial = rows

    def advance(self, rows: int) -> None:
        with self.lock:
            self.done += rows
            if self.bar is not None:
                self.bar.update(rows)
            elif self.lines and time.monotonic() - self.shown >= _LINE_SECONDS:
                self._line()

    def _line(self) -> None:
        self.shown = time.monotonic()
        speed = max(self.done - self.skipped, 1) / max(self.shown - self.started, 1e-9)
        rows, left = f"{self.done:,}", ""
        if self.total:
            rows += f" of {self.total:,}"
            left = f", {(self.total - self.done) / speed:,.0f} s left"
        print(f"{self.label}: {rows} rows, {speed:,.0f} rows/s{left}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        elif self.lines and self.done >= (self.total or 1):
            self._line()
