#!/usr/bin/env bash
# Installs sketchreg into .venv, then fits arrival delays on a year of New York's flights.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
.venv/bin/python -m pip install --quiet --editable '.[examples]'
export PATH="$PWD/.venv/bin:$PATH"
python examples/flights.py examples/output
cd examples/output

show() {
    printf '\n$ %s\n' "$*"
    "$@"
}
model=(-y arr_delay -x dep_delay,air_time,distance)

show sketchreg solve flights.parquet "${model[@]}"
show sketchreg solve flights.h5 "${model[@]}" --eps 1e-8 --sketch countsketch
show sketchreg solve flights.h5 "${model[@]}" --eps 1e-8 --sketch srht
show sketchreg leverage flights.parquet "${model[@]}" --top 5 --format table \
    --keep carrier,flight,origin,dest,dep_delay
