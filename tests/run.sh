#!/usr/bin/env bash
# Sets up .venv if need be, then lints, type-checks and tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
# Only the modules that are used get compiled, once each, though the tests start many processes.
unset PYTHONDONTWRITEBYTECODE
# uv installs the test dependencies in a sixth of pip's time. It reads UV_DEFAULT_INDEX, not pip.conf.
.venv/bin/python -m pip install --quiet uv
.venv/bin/uv pip install --quiet --python .venv/bin/python --editable '.[dev]'
.venv/bin/ruff check .
.venv/bin/ruff format --check .
.venv/bin/mypy
.venv/bin/python -m pytest -q -n auto --dist loadgroup "$@"
