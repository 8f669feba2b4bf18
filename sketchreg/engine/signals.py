"""Lets a run save its state before a signal ends it."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any


class SaveOnSignal:
    """While in force, SIGINT, SIGTERM and SIGHUP call `save` and then do what they would have."""

    def __init__(self, save: Callable[[], None]) -> None:
        self.save = save
        self.previous: dict[int, Any] = {}
        self.is_held = False
        self.pending: int | None = None

    def __enter__(self) -> "SaveOnSignal":
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGINT", "SIGTERM", "SIGHUP"):
                number = getattr(signal, name, None)
                if number and signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self.previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *fault: object) -> None:
        for number, handler in self.previous.items():
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)
        if self.pending is not None:
            signal.raise_signal(self.pending)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """A signal waits until the block has ended, for the state is unfit to save within it."""
        self.is_held = True
        yield
        self.is_held = False
        if self.pending is not None:
            self._handle(self.pending, None)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.is_held:
            self.pending = number
            return
        self.is_held = True
        self.save()
        self.is_held, self.pending = False, None
        signal.signal(number, self.previous[number])
        signal.raise_signal(number)


@contextlib.contextmanager
def interrupts_blocked() -> Iterator[None]:
    """For this thread, and for any thread or process that it starts meanwhile."""
    with contextlib.ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            from multiprocessing import resource_tracker

            resource_tracker.ensure_running()  # Starting it later would lift the block.
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield
