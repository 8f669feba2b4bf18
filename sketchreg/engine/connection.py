"""The connection to a Dask scheduler, and what to tell the user when it fails."""

import contextlib
import logging
import os
import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from sketchreg.core.messages import count
from sketchreg.core.notices import Notices
from sketchreg.core.sizes import MIB
from sketchreg.engine.memory import Resources
from sketchreg.engine.signals import interrupts_blocked
from sketchreg.errors import DataError, OptionError
from sketchreg.storage.temporary import temporary_space

PATIENCE = 600.0  # Seconds to wait while there is no worker: they may be in a batch queue.
_POLL = 2.0
_LOGGERS = ("distributed", "distributed.client", "tornado.application", "asyncio")


class Connection:
    BYTES = 64 * MIB  # Dask's modules, and messages on their way.

    def __init__(self, resources: Resources, notices: Notices) -> None:
        try:
            import distributed
        except ImportError:
            raise DataError(
                "--scheduler needs Dask. Run: pip install 'dask[distributed]'"
            ) from None
        self.dask, self.resources, self.notices = distributed, resources, notices
        given = resources.scheduler
        self.label = given if isinstance(given, str) else "the Dask client"
        if isinstance(given, str) and given != "local" and not os.path.isfile(given):
            if not given.rpartition(":")[2].isdigit():
                raise OptionError(
                    f"--scheduler {given} is not tcp://HOST:PORT, a scheduler file that exists, "
                    "or `local`."
                )
        elif not isinstance(given, str | distributed.Client):
            raise OptionError("`scheduler` is an address, a scheduler file, 'local' or a Client.")
        elif getattr(given, "status", "") in ("closing", "closed"):
            raise OptionError("The Dask client is closed. Pass one that is connected.")
        self._client: Any = None
        self._stack = contextlib.ExitStack()

    @property
    def client(self) -> Any:
        """Connected at first use, so that a fault in the options is found without waiting."""
        if self._client is None:
            self._client = self._connect(self.resources.scheduler)
        return self._client

    def _connect(self, given: Any) -> Any:
        import dask

        quiet = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
        self._stack.enter_context(dask.config.set(quiet))
        if not isinstance(given, str):
            return given
        for logger in map(logging.getLogger, _LOGGERS):  # Its faults are told once, in our words.
            self._stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        if given == "local":
            with interrupts_blocked():  # Workers inherit that, and so leave Ctrl-C to us.
                given = self._start_local().scheduler_address
        where = {"scheduler_file" if os.path.isfile(given) else "address": given}
        try:
            client = self.dask.Client(**where, set_as_default=False)
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            raise DataError(
                f"Cannot reach a Dask scheduler at {self.label} ({error}). Start one with "
                "`dask scheduler`, and give the address that it prints."
            ) from error
        self._stack.callback(client.close)
        return client

    def _start_local(self) -> Any:
        with temporary_space(self.resources.temp_dir):
            folder = tempfile.TemporaryDirectory(dir=self.resources.temp_dir, prefix="sketchreg-")
        cluster = self.dask.LocalCluster(
            n_workers=self.resources.threads,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            local_directory=self._stack.enter_context(folder),
        )
        return self._stack.enter_context(cluster)

    @contextlib.contextmanager
    def talking(self) -> Iterator[None]:
        """Within it, the cluster's failures are explained."""
        from distributed.client import ClosedClientError
        from distributed.comm.core import CommClosedError

        try:
            yield
        except self.dask.KilledWorker as error:
            raise DataError(
                "Workers keep dying on one part of the data, perhaps for want of memory. Give "
                "--memory what one worker thread may use."
            ) from error
        except (CancelledError, CommClosedError, ClosedClientError) as error:
            raise DataError(
                f"Lost the Dask scheduler at {self.label}. Start it and run again; with "
                "--checkpoint the work so far is kept."
            ) from error
        except ImportError as error:
            raise DataError(
                f"The cluster lacks a module ({error}). Install this same sketchreg and its extras "
                "for the scheduler and every worker."
            ) from error

    def threads(self) -> int:
        """Of all the workers. Waits for the first."""
        started, is_told = time.monotonic(), False
        while not (threads := sum(self.client.nthreads().values())):
            if not is_told:
                is_told = True
                self.notices.note(f"Waiting for a worker to join {self.label}.")
            if time.monotonic() - started > PATIENCE:
                raise DataError(
                    f"{self.label} has had no worker for {count(round(PATIENCE), 'second')}. "
                    "Start some with `dask worker`."
                )
            time.sleep(0.2)
        return int(threads)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.client.submit(function, *arguments, pure=False)

    def share(self, value: Any) -> Any:
        """As a task's result, which unlike scattered data outlives the worker that held it."""
        return self.submit(bytes, pickle.dumps(value, 5))

    def result(self, future: Any) -> Any:
        while True:
            with contextlib.suppress(TimeoutError), self.client.as_current():
                self.dask.wait([future], _POLL)
            if future.done():
                return future.result()
            self.threads()

    def close(self) -> None:
        self._stack.close()
