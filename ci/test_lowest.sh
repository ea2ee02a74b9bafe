#!/usr/bin/env bash
# Runs the tests with the lowest versions that pyproject.toml allows. Arguments go to pytest.
# The environment is thrown away, unless LOWEST_VENV names a folder to keep it in.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
venv=${LOWEST_VENV:-$scratch/venv}

if [ ! -x "$venv/bin/uv" ]; then
    bash ci/make_venv.sh "${PYTHON:-python3}" "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check uv
fi
# With --upgrade, a kept environment follows the bounds down as well as up.
"$venv/bin/uv" pip install --quiet --python "$venv/bin/python" --resolution lowest-direct \
    --upgrade --requirements pyproject.toml --extra test --extra peers --editable .
"$venv/bin/uv" pip list --quiet --python "$venv/bin/python" | grep -iE '^(numpy|xarray|dask) '

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
if [ $# -eq 0 ]; then
    set -- -n 2
fi
"$venv/bin/python" -m pytest "$@"
