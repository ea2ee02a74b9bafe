"""Published and physical answers on real records."""

import numpy as np
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose

from xmfactor import subspace_distance

GRIDS = {
    "grids/oisst_pacific.nc": "anomaly",
    "grids/kaplan_pacific.nc": None,
    "grids/gpcp_australia.nc": "anomaly",
    "grids/h2_north_america.nc": "difference",
    "panels/fama_french.nc": None,
}


@pytest.fixture
def h2(real_data):
    return xr.load_dataset(real_data / "grids/h2_north_america.nc")


def test_the_papers_hydrogen_loadings(h2):
    fit = h2.mfactor.fit(seasonal="difference", rank=(2, 2))
    latitude = [
        [-3.8, -3.8, -3.7, -3.6, -3.5, -3.4, -3.3, -3.2],
        [-4.0, -3.7, -2.9, -1.3, 0.7, 2.7, 4.5, 5.7],
    ]
    longitude = [
        [2.9, 2.9, 2.8, 2.7, 2.7, 2.6, 2.6, 2.6, 2.6, 2.6, 2.6, 2.6, 2.6, 2.6],
        [-6.0, -4.6, -3.1, -1.6, -0.3, 0.7, 1.5, 1.9, 2.2, 2.3, 2.3, 2.2, 1.9, 1.6],
    ]
    assert_allclose(10 * fit.row_loadings, reference.signed(np.transpose(latitude)), atol=0.25)
    assert_allclose(10 * fit.col_loadings, reference.signed(np.transpose(longitude)), atol=0.25)


@pytest.mark.filterwarnings("ignore:.*inflates")
def test_the_papers_hydrogen_forecast_errors(h2):
    options = {"rank": (2, 2), "noise_rank": (5, 1), "dynamics": "ar", "baselines": "ar1"}
    differences = h2.mfactor.seasonal_difference()
    result = differences.mfactor.backtest([1, 2, 3, 4, 6], start=100, refit_every=1, **options)
    assert_allclose(result.fe_f.sel(model="iterative"), [8.55, 8.43, 8.92, 9.08, 8.61], rtol=0.04)
    assert_allclose(result.fe_f.sel(model="ar1"), [8.79, 8.86, 9.18, 9.20, 8.68], rtol=0.01)


def test_the_default_fit_finds_el_nino(real_data):
    sst = xr.open_dataset(real_data / "grids/oisst_pacific.nc", chunks={"time": 60}).sst
    fit = sst.mfactor.fit(seasonal="anomaly")
    sst = sst.compute()
    anomalies = sst.groupby("time.month") - sst.groupby("time.month").mean()
    index = anomalies.sel(lat=slice(5, -5), lon=slice(190, 240)).mean(["lat", "lon"])
    assert abs(xr.corr(fit.factors, index, "time")).max() > 0.9
    assert 1 - ((anomalies - fit.common_component()) ** 2).sum() / (anomalies**2).sum() > 0.7
    assert max(fit.rank) <= 12
    assert (fit.reconstruct().isnull() == sst.isnull()).all()


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.filterwarnings("ignore:.*annual cycle")
def test_no_default_fit_explains_a_negative_share(real_data, name):
    data = xr.load_dataarray(real_data / name)
    for seasonal in {None, GRIDS[name]}:
        fit = data.mfactor.fit(seasonal=seasonal)
        anomalies = fit.residuals() + fit.common_component()
        assert (fit.residuals() ** 2).sum() <= (anomalies**2).sum()
        assert (fit.explained_variance_ratio >= 0).all()


@pytest.mark.parametrize("name", GRIDS)
def test_streaming_equals_exact(real_data, name):
    data = xr.load_dataarray(real_data / name)
    exact, streamed = (
        data.mfactor.fit(rank=(3, 4), seasonal=GRIDS[name], solver=s)
        for s in ("exact", "streaming")
    )
    assert subspace_distance(exact.row_loadings, streamed.row_loadings) < 1e-3
    assert subspace_distance(exact.col_loadings, streamed.col_loadings) < 1e-3
    errors = [float((fit.residuals() ** 2).sum()) ** 0.5 for fit in (exact, streamed)]
    assert errors[1] < 1.1 * errors[0]


@pytest.mark.parametrize("name", ["grids/oisst_pacific.nc", "grids/kaplan_pacific.nc"])
def test_sst_forecasts_match_the_baselines_and_their_intervals_hold(real_data, name):
    data = xr.load_dataarray(real_data / name).mfactor.anomalies()
    skill = data.mfactor.backtest([1, 3, 6], baselines=["ar1", "lim"], progress=False).skill
    ours, rivals = skill.sel(model="iterative"), skill.sel(model=["ar1", "lim"])
    assert (ours > rivals.max("model") - 0.02).all()
    assert (ours.mean() > rivals.mean("step")).all()
    start = int(0.7 * len(data))
    fit, inside = data[:start].mfactor.fit(), []
    for origin in range(start, len(data) - 6, 7):
        result, actual = fit.forecast(6, history=data[:origin]), data[origin : origin + 6]
        covered = ((result.lower <= actual) & (actual <= result.upper)).where(actual.notnull())
        inside.append(float(covered.mean()))
    assert 0.85 < np.mean(inside) < 0.95


def test_nearly_white_rainfall_is_not_forecast_badly(real_data):
    data = xr.load_dataarray(real_data / "grids/gpcp_australia.nc")
    result = data.mfactor.backtest([1, 3, 6], seasonal="anomaly", progress=False)
    assert (result.skill.sel(model="iterative") > -0.02).all()
