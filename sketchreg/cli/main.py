"""The `sketchreg` command: its subcommands, its signals and its exit status."""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType
from typing import Any, NoReturn

import click

from sketchreg.cli import generate, info, leverage, merge, predict, sample, sketch, solve, table
from sketchreg.core.messages import printable
from sketchreg.core.system import check_system
from sketchreg.errors import OptionError, SketchregError
from sketchreg.version import VERSION

_SIGPIPE = 13


class _Interrupted(BaseException):
    """Unwinds the stack for a signal, so that temporary files are removed."""

    def __init__(self, number: int) -> None:
        self.number = number


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # click would turn it into status 1.
            raise _Interrupted(_SIGPIPE) from None


@click.group(
    cls=_Commands,
    commands=[
        each.command
        for each in (info, solve, leverage, sample, sketch, merge, predict, table, generate)
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  sketchreg info sales.csv
  sketchreg solve sales.csv -y price -x size,town -o model.json
  sketchreg predict model.json new.csv
  sketchreg solve --help""",
)
@click.version_option(VERSION, prog_name="sketchreg")
def cli() -> None:
    """Regression on files too big for memory, with an honest bound on the error."""


def _fail(message: object, status: int) -> int:
    with contextlib.suppress(OSError):
        print(f"Error: {printable(str(message))}", file=sys.stderr)
    return status


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and give its exit status."""
    try:
        check_system()
        cli.main(arguments, prog_name="sketchreg")
    except SystemExit as done:
        return int(done.code or 0)
    except _Interrupted as interrupted:
        status = 128 + interrupted.number
        if interrupted.number == _SIGPIPE:
            return status
        return _fail(f"Stopped by {signal.Signals(interrupted.number).name}.", status)
    except SketchregError as error:
        return _fail(error, 2 if isinstance(error, OptionError) else 1)
    except MemoryError:
        return _fail("The system ran out of memory. Give a --memory that it really has.", 1)
    except OSError as error:
        return _fail(f"{error.filename or 'Standard output'}: {error.strerror or error}.", 1)


def _interrupt(number: int, frame: FrameType | None) -> NoReturn:
    signal.signal(number, signal.SIG_DFL)  # A second one ends the process at once.
    raise _Interrupted(number)


def main() -> NoReturn:
    # numpy and scipy each bring an OpenBLAS whose idle threads would spin against the other's.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    gc.set_threshold(150_000)  # The imports make many objects and no garbage.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, _interrupt)
    if sys.stdout is None:  # It was closed. Writing to this fails as writing to that would.
        sys.stdout = open(os.open(os.devnull, os.O_RDONLY), "w")  # noqa: SIM115
    if sys.stderr is None:  # Or notes would be printed among the results.
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    status = run()
    try:
        sys.stdout.flush()
    except OSError as error:
        status = status or _fail(f"Standard output: {error.strerror}.", 1)
        # Python would try again on its way out, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # Spares a last, pointless collection.
    sys.exit(status)
