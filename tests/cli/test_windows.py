"""Windows is refused in one line, before anything that it lacks is used."""

import runpy
import subprocess
import sys

import pytest

import sketchreg

MESSAGE = "sketchreg does not run on Windows. Install it in WSL, the Windows Subsystem for Linux."
# click is imported first, since on Windows it would load modules that only Windows has.
AS_WINDOWS = """
import click, os, signal, sys
sys.platform = "win32"
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp"]))
del os.pread, os.sysconf, os.fork, signal.SIGHUP, signal.SIGPIPE, signal.pthread_sigmask
"""


def as_windows(code, *arguments):
    command = [sys.executable, "-c", AS_WINDOWS + code, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("arguments", [["solve", "data.h5"], ["--help"]])
def test_the_command(arguments):
    done = as_windows("import sketchreg.__main__", *arguments)
    assert (done.returncode, done.stdout, done.stderr) == (1, "", f"Error: {MESSAGE}\n")


def test_the_library():
    done = as_windows("from sketchreg import solve")
    assert done.stderr.splitlines()[-1] == f"sketchreg.errors.DataError: {MESSAGE}"


def test_the_estimators(monkeypatch):
    path = sketchreg.estimators.__file__
    with monkeypatch.context() as patch, pytest.raises(sketchreg.DataError, match="WSL"):
        patch.setattr(sys, "platform", "win32")
        runpy.run_path(path)
