#!/usr/bin/env bash
# Sets up .venv if need be, then lints, type-checks and tests. Arguments go to pytest.
# With --lowest first, it only tests, in .venv/lowest, at the lowest versions in pyproject.toml.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
# Only the modules that are used get compiled, once each, though the tests start many processes.
unset PYTHONDONTWRITEBYTECODE
# uv installs the test dependencies in a sixth of pip's time. It reads UV_DEFAULT_INDEX, not pip.conf.
.venv/bin/python -m pip install --quiet uv
if [ "${1:-}" = --lowest ]; then
    shift
    venv=.venv/lowest
    .venv/bin/uv venv --quiet --clear --python .venv/bin/python $venv
    .venv/bin/uv pip install --quiet --python $venv/bin/python --resolution lowest-direct --editable '.[dev]'
else
    venv=.venv
    .venv/bin/uv pip install --quiet --python $venv/bin/python --editable '.[dev]'
    .venv/bin/ruff check .
    .venv/bin/ruff format --check .
    .venv/bin/mypy
fi
$venv/bin/python -m pytest -q -n auto --dist loadgroup "$@"
