#!/usr/bin/env bash
# Installs the package outside the checkout, from a wheel and from a git URL, and uses it.
# The git URL gives the last commit. XMFACTOR_TEST_DATA adds a run of the command on real data.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
sst=${XMFACTOR_TEST_DATA:+$(cd "$XMFACTOR_TEST_DATA" && pwd)/grids/oisst_pacific.nc}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export PIP_DISABLE_PIP_VERSION_CHECK=1

fit_sample() {
    "$1/bin/python" - <<'PYTHON'
import sys

import xmfactor

assert xmfactor.__file__.startswith(sys.prefix), xmfactor.__file__
fit = xmfactor.datasets.load_winds().mfactor.fit("uwnd", seasonal="anomaly")
assert fit.explained_variance_ratio.sum() > 0.3, fit
fit.save("sample.nc")
PYTHON
    "$1/bin/xmfactor" summary sample.nc | grep '^Rank'
}

echo "From a git URL, with no extras"
bash "$checkout/ci/make_venv.sh" "${PYTHON:-python3}" from-git
from-git/bin/pip install --quiet --no-compile "git+file://$checkout"
fit_sample from-git

echo "From a wheel, built by way of the source distribution"
from-git/bin/pip install --quiet build
from-git/bin/python -m build --outdir dist "$checkout" >build.log 2>&1 || { cat build.log; exit 1; }
bash "$checkout/ci/make_venv.sh" "${PYTHON:-python3}" from-wheel
wheel=(dist/*.whl)
from-wheel/bin/pip install --quiet --no-compile "${wheel[0]}[plot]"
fit_sample from-wheel

if [ -n "$sst" ]; then
    echo "The wheel's command, on sea surface temperatures"
    from-wheel/bin/xmfactor fit "$sst" --seasonal anomaly -o fit.nc --plot fit.png
    from-wheel/bin/xmfactor forecast fit.nc --steps 6 -o next.nc
    test -s fit.png
    from-wheel/bin/python - "$sst" <<'PYTHON'
import sys

import xarray as xr

import xmfactor

fit = xr.open_dataset(sys.argv[1]).mfactor.fit(seasonal="anomaly")
xr.testing.assert_allclose(xmfactor.load("fit.nc").factors, fit.factors, atol=1e-6)
xr.testing.assert_allclose(xr.load_dataset("next.nc"), fit.forecast(6), rtol=1e-7)
PYTHON
fi
echo "Both installations work."
