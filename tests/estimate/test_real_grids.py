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
    data = xr.load_dataarray(real_data / name)[-240:, :, :40]
    for seasonal in {None, GRIDS[name]}:
        fit = data.mfactor.fit(seasonal=seasonal)
        anomalies = fit.residuals() + fit.common_component()
        assert (fit.residuals() ** 2).sum() <= (anomalies**2).sum()
        assert (fit.explained_variance_ratio >= 0).all()


@pytest.mark.parametrize("name", GRIDS)
def test_streaming_equals_exact(real_data, name):
    data = xr.load_dataarray(real_data / name)[-240:, :, :60]
    exact, streamed = (
        data.mfactor.fit(rank=(3, 4), seasonal=GRIDS[name], solver=s)
        for s in ("exact", "streaming")
    )
    assert subspace_distance(exact.row_loadings, streamed.row_loadings) < 1e-3
    assert subspace_distance(exact.col_loadings, streamed.col_loadings) < 1e-3
    errors = [float((fit.residuals() ** 2).sum()) ** 0.5 for fit in (exact, streamed)]
    assert errors[1] < 1.1 * errors[0]


def test_sst_forecasts_beat_the_baselines_and_their_intervals_hold(real_data):
    result = xr.load_dataarray(real_data / "grids/oisst_pacific.nc").mfactor.backtest(
        [1, 3, 6], seasonal="anomaly", baselines=["ar1", "lim"], progress=False
    )
    gain = result.skill.sel(model="iterative") - result.skill.sel(model=["ar1", "lim"]).max("model")
    assert gain.min() > 0
    assert gain.mean() > 0.04
    assert_allclose(result.coverage.sel(model="iterative"), 0.9, atol=0.05)


def test_nearly_white_rainfall_is_not_forecast_badly(real_data):
    data = xr.load_dataarray(real_data / "grids/gpcp_australia.nc")
    result = data.mfactor.backtest([1, 3, 6], seasonal="anomaly", progress=False)
    assert (result.skill.sel(model="iterative") > -0.02).all()


RECORDS = {
    "ncep_slp_nh": lambda file: file.slp[-240:, ::3, ::6],
    "ncep_hgt_4d": lambda file: file.hgt[-240:, 0, ::4, ::6],
    "ersst_global": lambda file: file.sst[:, ::4, ::4],
    "pacific_sst_slp": lambda file: file.slp[-480:],
    "monsoon_olr_wind_daily": lambda file: file.olr[-1100:],
    "tao_buoys_daily": lambda file: file.sst[-1100:],
    "bering_sea_ice": lambda file: file.siconc[:, ::2, ::2],
    "alboran_sst_clouds": lambda file: file.sst[:, ::2, ::2],
    "australia_mortality": lambda file: file.mortality[..., 0],
    "gvar_macro": lambda file: file.value,
}
"""Every record with rows and columns, thinned so that the test is quick."""


@pytest.mark.parametrize("name", RECORDS)
@pytest.mark.filterwarnings("ignore::xmfactor.FitWarning")
def test_every_record_forecasts_and_backtests_with_no_absurd_score(real_data, name):
    data = RECORDS[name](xr.open_dataset(real_data / f"records/{name}.nc")).load()
    yearless = name in ("alboran_sst_clouds", "australia_mortality", "gvar_macro")
    options = {"seasonal": None if yearless else "anomaly", "progress": False}
    result, observed = data.mfactor.fit(**options).forecast(3), data.notnull().any(data.dims[0])
    assert (result.lower <= result.upper).sum() == 3 * observed.sum()
    span = float(data.max() - data.min())
    assert data.min() - span < result.lower.min() < result.upper.max() < data.max() + span
    scores = data.mfactor.backtest(
        2, start=max(0.7, 1 - 100 / len(data)), refit_every=100, **options
    )
    assert (scores.skill > -3).all()
    ours = scores.sel(model="iterative")
    assert (ours.skill > scores.skill.sel(model="ar1") - 0.1).all()
    assert np.isfinite(scores.crps).all()
    assert (ours.coverage > 0.5).all()


def test_nino_34_is_forecast_with_intervals_that_hold(real_data):
    region = {"lat": slice(-5, 5), "lon": slice(-170, -120)}
    result = xr.load_dataarray(real_data / "grids/kaplan_pacific.nc")[-720:].mfactor.backtest(
        [1, 6], seasonal="anomaly", region=region, baselines="climatology", progress=False
    )
    assert_allclose(result.coverage.sel(model="iterative"), 0.9, atol=0.06)
    assert (result.crps.sel(model="iterative") < result.crps.sel(model="climatology")).all()
