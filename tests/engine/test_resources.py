import os
import subprocess
import sys

import pytest

from sketchreg.api.resources import make_resources
from tests.helpers import simple, write_hdf5


def test_variables_give_defaults_and_options_win(monkeypatch, tmp_path):
    for name, value in [("MEMORY", "300M"), ("THREADS", "7"), ("TEMP_DIR", str(tmp_path))]:
        monkeypatch.setenv(f"SKETCHREG_{name}", value)
    found = make_resources({})
    assert (found.memory, found.threads, found.temp_dir) == (300 << 20, 7, str(tmp_path))
    found = make_resources({"memory": "1G", "threads": 2})
    assert (found.memory, found.threads) == (1 << 30, 2)


@pytest.mark.parametrize("name", ["MEMORY", "THREADS", "TEMP_DIR"])
def test_a_bad_variable_is_named(monkeypatch, tmp_path, cli, name):
    A, b = simple()
    monkeypatch.setenv(f"SKETCHREG_{name}", "lots")
    outcome = cli("solve", write_hdf5(tmp_path / "d.h5", A=A, b=b))
    assert outcome.status
    assert outcome.err.startswith(f"Error: SKETCHREG_{name}")


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("sk", "plain,sketch"),
        ("solve --check", "plain,--checkpoint"),
        ("solve da", "file,da"),
        ("solve d.h5 --method pre", "plain,precondition"),
        ("sketch d.h5 -o s", "file,s"),
    ],
)
def test_shell_completion(typed, offered):
    asked = {"COMP_WORDS": f"sketchreg {typed}", "COMP_CWORD": str(len(typed.split()))}
    environment = os.environ | asked | {"_SKETCHREG_COMPLETE": "bash_complete"}
    printed = subprocess.check_output(
        [sys.executable, "-m", "sketchreg"], env=environment, text=True
    )
    assert printed.split() == [offered]
