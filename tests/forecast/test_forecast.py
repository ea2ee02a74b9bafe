"""Forecasts of a single field, by each kind of dynamics."""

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
    monkeypatch.setattr(lazy.blocks, "BLOCK_BYTES", 1000)
    result = fit.forecast(15)
    assert len(result.lower.chunks[1]) > 1
    xr.testing.assert_allclose(result, expected)


@pytest.mark.parametrize("kind", ["var", "mar"])
def test_a_planted_matrix_autoregression_is_recovered(kind):
    left, right = np.array([[0.8, 0.3], [-0.3, 0.7]]), np.array([[0.9, 0], [0.4, -0.5]])
    x = np.random.default_rng(0).standard_normal((6000, 2, 2))
    for t in range(1, 6000):
        x[t] += left @ x[t - 1] @ right.T
    model = Autoregression.fit(x.reshape(-1, 4), Lags.of(np.arange(6000), 2), kind, (2, 2))
    assert_allclose(
        model.forecast(np.eye(4)[:, None], 0, 1)[:, 0], np.kron(left, right).T, atol=0.05
    )


@pytest.mark.parametrize("kind", ["var", "mar"])
def test_no_model_is_explosive(kind):
    x = lfilter([1], [1, -1.04], np.random.default_rng(0).standard_normal((150, 2, 2)), axis=0)
    model = Autoregression.fit(x.reshape(-1, 4), Lags.of(np.arange(150), 2), kind, (2, 2))
    assert np.abs(model.forecast(np.eye(4)[:, None], 0, 12_000)[:, -1]).max() < 1e-3


def test_intervals_of_seasonal_differences_widen_with_each_period():
    walks = np.random.default_rng(0).standard_normal((33, 4, 24, 24)).cumsum(axis=0)
    data = reference.labelled(walks.reshape(132, 24, 24))
    fit = data[:120].mfactor.fit(rank=(1, 1), method="one-step", seasonal="difference", period=4)
    result = fit.forecast(12)
    assert_allclose(((result.lower < data) & (data < result.upper)).mean(["lat", "lon"]), 0.9, 0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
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
    for steps in (1, 24, 240):
        with cProfile.Profile() as profile:
            fit.forecast(steps)
        calls.append(pstats.Stats(profile).total_calls)
    assert calls[2] < 11 * calls[1]
