import ast
import inspect
import re
import subprocess
import sys
import typing

import pytest

import sketchreg
from sketchreg.cli.main import cli
from tests.helpers import ROOT

MAY_IMPORT = {
    "cli": {"api", "output"},
    "api": {
        "output",
        "summaries",
        "solvers",
        "engine",
        "accumulators",
        "dense",
        "design",
        "sources",
        "storage",
    },
    "summaries": {"solvers", "engine", "accumulators", "design", "sources", "storage"},
    "output": {"storage"},
    "solvers": {"accumulators", "dense"},
    "engine": {"design", "sources", "storage"},
    "accumulators": set(),
    "dense": set(),
    "design": {"sources", "storage"},
    "sources": {"storage"},
    "storage": set(),
}


def test_imports_point_down():
    for path in (ROOT / "sketchreg").rglob("*.py"):
        if path.parent.name == "sketchreg" and path.name.startswith("__"):
            continue
        layer = path.relative_to(ROOT / "sketchreg").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                module = getattr(node, "module", "")
                for name in (f"{module}.{alias.name}".lstrip(".") for alias in node.names):
                    top, _, rest = name.partition(".")
                    used = rest.partition(".")[0]
                    if top == "sketchreg" and used in MAY_IMPORT and used != layer:
                        assert used in MAY_IMPORT.get(layer, ()), f"{path} imports {name}"


def test_help_imports_nothing_heavy():
    code = "import sys, sketchreg.cli.main; print({'numpy', 'pyarrow', 'h5py'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", cli.commands)
def test_commands_have_library_twins_and_are_documented(name):
    manual = (ROOT / "docs" / "commands.md").read_text()
    assert f"## {name}\n" in manual
    twin = dict(inspect.signature(getattr(sketchreg, name)).parameters)
    if "options" in twin:
        twin |= typing.get_args(twin["options"].annotation)[0].__annotations__
    for parameter in cli.commands[name].params:
        assert parameter.name in twin or parameter.name in ("format_", "quiet", "progress")
        for flag in (flag for flag in parameter.opts if flag.startswith("--")):
            assert re.search(rf"{flag}\b", manual), f"{name} {flag} is not in the manual"


def test_every_export_exists():
    assert all(getattr(sketchreg, name).__doc__ for name in sketchreg.__all__)


@pytest.mark.parametrize("call", ["solve(A, b)", "solve(A, b, quantile=0.5)", "leverage(A, top=3)"])
def test_narrow_data_need_no_scipy(call):
    code = (
        "import sys, numpy, sketchreg; A = numpy.random.default_rng(0).random((30000, 5)); "
        f"b = A[:, 0] ** 2; sketchreg.{call}; print('scipy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
