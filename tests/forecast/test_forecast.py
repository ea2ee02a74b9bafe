"""Forecasts and backtests."""

import cProfile
import pstats

import numpy as np
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xmfactor
from xmfactor.forecast.dynamics import Autoregression
from xmfactor.numerics.lags import Lags
from xmfactor.passes import lazy


@pytest.fixture(scope="module")
def data():
    cycle = 4 * np.sin(np.arange(144) * np.pi / 6)[:, None, None]
    return reference.labelled(reference.planted(144, (6, 7)) + cycle)


pytestmark = pytest.mark.filterwarnings("ignore:.*annual cycle")


def test_ar_is_one_autoregression_per_factor_and_nothing_else(data):
    fit = data.mfactor.fit(rank=(2, 2))
    x = fit.factors.values
    slopes = np.sum(x[1:] * x[:-1], axis=0) / np.sum(x[:-1] ** 2, axis=0)
    rows, cols = fit.row_loadings.values, fit.col_loadings.values
    expected = [data.values.mean(axis=0) + rows @ (slopes**h * x[-1]) @ cols.T for h in (1, 2, 3)]
    result = fit.forecast(3, dynamics="ar")
    assert_allclose(result.forecast, expected)
    assert (result.time == xr.date_range("2002-01-01", periods=3, freq="MS")).all()
    assert result.forecast.attrs["units"] == "K"


@pytest.mark.parametrize(
    "options", [{"seasonal": "anomaly", "detrend": True}, {"seasonal": "difference"}]
)
def test_cycle_and_trend_are_put_back_beyond_one_period(options):
    steps = np.arange(126)[:, None, None]
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(12, 5, 6))[steps.ravel() % 12] + steps * rng.normal(size=(5, 6)) / 10
    data = reference.labelled(signal + 1e-3 * reference.planted(126, (5, 6)))
    fit = data[:96].mfactor.fit(rank=(2, 2), weights="coslat", standardize=True, **options)
    assert_allclose(fit.forecast(30).forecast, data[96:], atol=0.05)


@pytest.mark.parametrize("seasonal", [None, "anomaly", "difference"])
def test_history_moves_the_origin_without_a_refit(data, seasonal):
    fit = data[:120].mfactor.fit(rank=(2, 2), seasonal=seasonal)
    xr.testing.assert_allclose(fit.forecast(4, history=data[:120]), fit.forecast(4))
    for stop in (121, 140):
        later = fit.forecast(14, history=data[:stop])
        assert later.time[0] == data.time[stop]
        xr.testing.assert_allclose(fit.forecast(14, history=data[120:stop].chunk(time=5)), later)


@pytest.mark.parametrize("seasonal", ["anomaly", "difference"])
def test_a_summer_record_forecasts_the_next_summer(data, seasonal):
    summers = data.sel(time=data.time.dt.month.isin([6, 7, 8]))
    result = summers.mfactor.fit(rank=(1, 1), seasonal=seasonal).forecast(4)
    assert result.time.dt.month.values.tolist() == [6, 7, 8, 6]
    assert result.lead.values.tolist() == [10, 11, 12, 22]
    assert result.upper.notnull().all()


def test_large_forecasts_are_lazy(data, monkeypatch):
    fit = data.mfactor.fit(rank=(2, 2), seasonal="difference")
    expected = fit.forecast(15)
    monkeypatch.setattr(lazy, "LAZY_BYTES", 1000)
    monkeypatch.setattr(lazy.regions, "REGION_BYTES", 1000)
    result = fit.forecast(15)
    assert len(result.lower.chunks[1]) > 1
    xr.testing.assert_allclose(result, expected)


@pytest.mark.parametrize("kind", ["var", "mar", "auto"])
def test_a_planted_matrix_autoregression_is_recovered(kind):
    left, right = np.array([[0.8, 0.3], [-0.3, 0.7]]), np.array([[0.9, 0], [0.4, -0.5]])
    x = np.random.default_rng(0).standard_normal((6000, 2, 2))
    for t in range(1, 6000):
        x[t] += left @ x[t - 1] @ right.T
    model = Autoregression.fit(x.reshape(-1, 4), Lags.of(np.arange(6000), 2), kind, (2, 2))
    assert_allclose(
        model.forecast(np.eye(4)[:, None], 0, 1)[:, 0], np.kron(left, right).T, atol=0.05
    )


@pytest.mark.parametrize("kind", ["var", "mar", "auto"])
def test_no_model_is_explosive(kind):
    x = lfilter([1], [1, -1.04], np.random.default_rng(0).standard_normal((150, 2, 2)), axis=0)
    model = Autoregression.fit(x.reshape(-1, 4), Lags.of(np.arange(150), 2), kind, (2, 2))
    assert np.abs(model.forecast(np.eye(4)[:, None], 0, 20_000)[:, -1]).max() < 1e-3


@pytest.mark.parametrize(("seasonal", "red_noise"), [(None, 0), (None, 0.6), ("difference", 0)])
def test_intervals_cover_held_out_values(seasonal, red_noise):
    data = xmfactor.simulate(1500, (8, 9), strength=(0.6, 0.2), red_noise=red_noise).y
    if seasonal:
        data = data.copy(data=data.values.reshape(-1, 4, 8, 9).cumsum(axis=0).reshape(data.shape))
    options = {"seasonal": seasonal, "period": seasonal and 4, "baselines": []}
    coverage = data.mfactor.backtest([1, 4, 10], start=1200, **options).coverage
    assert 0.85 < coverage.min() <= coverage.max() < 0.95


@pytest.mark.parametrize("seasonal", [None, "anomaly", "difference"])
def test_a_backtest_issues_the_forecasts_of_a_fit(data, seasonal):
    options = {"rank": (2, 2), "seasonal": seasonal, "detrend": True, "weights": "coslat"}
    result = data.mfactor.backtest(14, start=100, refit_every=20, keep_forecasts=True, **options)
    expected = data[:120].mfactor.fit(**options).forecast(14, history=data[:125]).forecast
    assert_allclose(result.forecast.sel(model="iterative", origin=data.time[124]), expected)


def test_nothing_after_an_origin_changes_its_forecast(data):
    changed = data.copy()
    changed[115:] = changed[115:] * -3 + 40
    options = {"seasonal": "anomaly", "detrend": True, "standardize": True, "keep_forecasts": True}
    first, second = (
        field.mfactor.backtest(3, start=110, refit_every=4, **options).forecast
        for field in (data[:122], changed[:122])
    )
    before = {"origin": slice(None, data.time.values[114])}
    xr.testing.assert_equal(first.sel(before), second.sel(before))
    assert not np.allclose(first.sel(origin=data.time[115]), second.sel(origin=data.time[115]))


def test_scores_and_baselines_equal_plain_loops(data):
    result = data.mfactor.backtest([2], start=100, rank=(2, 2), n_eofs=3).sel(step=2)
    y = data.values - data.values[:100].mean(axis=0)
    slope = np.sum(y[1:100] * y[:99], axis=0) / np.sum(y[:99] ** 2, axis=0)
    flat = y.reshape(144, -1)
    eofs = np.linalg.svd(flat[:100], full_matrices=False)[2][:3]
    step = np.linalg.lstsq(flat[:99] @ eofs.T, flat[1:100] @ eofs.T)[0]
    given, actual = y[99:-2], y[101:]
    forecasts = {
        "persistence": given,
        "ar1": slope**2 * given,
        "lim": (flat[99:-2] @ eofs.T @ step @ step @ eofs).reshape(given.shape),
    }
    for name, forecast in forecasts.items():
        scores, error = result.sel(model=name), forecast - actual
        assert_allclose(scores.fe_f, np.mean([np.linalg.norm(e) for e in error]) / np.sqrt(42))
        assert_allclose(scores.fe_2, np.mean([np.linalg.norm(e, 2) for e in error]) / np.sqrt(42))
        assert_allclose(scores.rmse, np.sqrt(np.mean(error**2)))
        assert_allclose(scores.skill, 1 - np.sum(error**2) / np.sum(actual**2))
        assert_allclose(scores.skill_map, 1 - np.sum(error**2, axis=0) / np.sum(actual**2, axis=0))
        sizes = np.linalg.norm(forecast) * np.linalg.norm(actual)
        assert_allclose(scores.anomaly_correlation, np.sum(forecast * actual) / sizes)
    assert result.n_forecasts == 43


def test_a_backtest_takes_members_masks_methods_and_a_date(data):
    runs = xr.concat([data, -data], "run").where(data.lat + data.lon > -60)
    methods = ["one-step", "projected-pca"]
    result = runs.mfactor.backtest(
        2,
        start="1999-12",
        member_dim="run",
        rank=(2, 2),
        methods=methods,
        baselines="ar1",
        seasonal="anomaly",
    )
    assert result.model.values.tolist() == [*methods, "ar1"]
    assert result.n_forecasts.values.tolist() == [48, 46]
    assert (result.skill > 0.1).all()
    assert int(result.skill_map[0, 0].isnull().sum()) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: data.mfactor.backtest(start=144), "nothing to forecast"),
        (lambda data: data.mfactor.backtest(baselines=["persistance"]), "mean 'persistence'"),
        (lambda data: data.mfactor.fit(rank=(1, 1)).forecast(0), "at least 1"),
        (lambda data: data.mfactor.fit(rank=(1, 1)).forecast(1, level=90), "between 0 and 1"),
        (lambda data: data.mfactor.fit(rank=(1, 1)).forecast(1, dynamics="VAR"), "mean 'var'"),
    ],
)
def test_mistakes_are_named(data, call, message):
    with pytest.raises(xmfactor.InputError, match=message):
        call(data)


def test_a_forecast_of_differences_is_linear_in_its_steps(data):
    fit, calls = data.mfactor.fit(rank=(2, 2), seasonal="difference"), []
    for steps in (1, 60, 600):
        with cProfile.Profile() as profile:
            fit.forecast(steps)
        calls.append(pstats.Stats(profile).total_calls)
    assert calls[2] < 11 * calls[1]
