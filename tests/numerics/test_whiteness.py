"""The white-noise tests: formulas, size and power."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

import xmfactor
from xmfactor.numerics import whiteness
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import principal_scores

SERIES = np.random.default_rng(0).standard_normal((80, 3)) @ [[1, 1, 0], [0, 2, 1], [0, 0, 3]]
CENTRED = SERIES - SERIES.mean(axis=0)


def run(test, series=SERIES, order=4):
    lags = Lags.of(np.arange(len(series)), order)
    return whiteness.run_test(test, series, lags, np.random.default_rng(0), draws=199)


def test_ljung_box_is_hoskings_statistic():
    inverse = np.linalg.inv(CENTRED.T @ CENTRED / 80)
    covariances = {k: CENTRED[k:].T @ CENTRED[:-k] / 80 for k in range(1, 5)}
    expected = sum(
        80**2 * np.trace(c.T @ inverse @ c @ inverse) / (80 - k) for k, c in covariances.items()
    )
    assert run("ljung-box")[:2] == pytest.approx((expected, stats.chi2.sf(expected, 9 * 4)))


@pytest.mark.parametrize("series", [CENTRED, np.round(CENTRED[:, :1])], ids=["distinct", "tied"])
def test_tsay_is_the_largest_rank_correlation(series):
    u = stats.rankdata(principal_scores(series - series.mean(axis=0)), axis=0) - 81 / 2
    expected = max(
        np.abs(
            u[k:].T @ u[:-k] / (80 * (80**2 - 1) / 12) + np.eye(u.shape[1]) * (80 - k) / (80 * 79)
        ).max()
        * np.sqrt(5 * 80**2 / (5 * (80 - k) - 4))
        for k in range(1, 5)
    )
    assert run("tsay", series).statistic == pytest.approx(expected)


def test_tsays_critical_value():
    assert whiteness.tsay_p_value(4.40504, 20**2 * 10) == pytest.approx(0.05, abs=1e-6)


def test_chang_yao_zhou_is_the_largest_correlation():
    z = CENTRED / CENTRED.std(axis=0)
    expected = max(np.abs(z[k:].T @ z[:-k]).max() for k in range(1, 5)) / np.sqrt(80)
    assert run("chang-yao-zhou").statistic == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("bandwidth", [0.6, 3.0])
def test_multipliers_have_the_quadratic_spectral_covariance(bandwidth):
    draws = whiteness._multipliers(200, bandwidth, 2000, np.random.default_rng(0))
    x = 6 * np.pi * np.arange(1, 5) / bandwidth / 5
    kernel = np.append(1, 3 / x**2 * (np.sin(x) / x - np.cos(x)))
    measured = [np.mean(draws[:, k:] * draws[:, : 200 - k]) for k in range(5)]
    assert measured == pytest.approx(kernel, abs=0.015)


def test_the_bootstrap_takes_andrews_bandwidth(monkeypatch):
    used, draw = [], whiteness._multipliers
    monkeypatch.setattr(whiteness, "_multipliers", lambda *a: used.append(a[1]) or draw(*a))
    series = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((400, 1)), axis=0)
    run("chang-yao-zhou", series, order=1)
    z = series[:, 0] - series.mean()
    products = np.append(0, z[1:] * z[:-1])
    products -= products.mean()
    slope = products[1:] @ products[:-1] / (products @ products)
    expected = 1.3221 * (4 * slope**2 / (1 - slope) ** 4 * 400) ** 0.2
    assert used == [pytest.approx(expected, rel=1e-4)]


@pytest.mark.parametrize("test", whiteness.TESTS)
def test_size_and_power(test):
    rng = np.random.default_rng(1)
    white = rng.standard_normal((150, 200, 6))
    p_values = np.array([run(test, series).p_value for series in white])
    assert 0.01 <= np.mean(p_values < 0.05) <= 0.08
    assert 0.3 <= np.mean(p_values < 0.5) <= 0.65
    red = lfilter([1], [1, -0.35], white[:20], axis=1)
    assert np.mean([run(test, series).p_value < 0.05 for series in red]) >= 0.9


@pytest.mark.parametrize("test", whiteness.TESTS)
@pytest.mark.parametrize("rank", [(0, 0), (2, 3)])
def test_any_field_can_be_tested(test, rank):
    data = xmfactor.simulate(200, (15, 20), rank=rank).y.chunk(time=50)
    result = data.where(data.lat > -70).mfactor.white_noise_test(test, lags=3)
    assert bool(result.rejected) == (rank != (0, 0)) == (result.p_value < 0.05)
    assert "principal components" in result.attrs["tested"]


def test_null_directions_do_not_count_as_dependence():
    rng = np.random.default_rng(0)
    values = (rng.standard_normal((150, 3)) @ rng.standard_normal((3, 30))).reshape(150, 5, 6)
    result = xr.DataArray(values, dims=("time", "y", "x")).mfactor.white_noise_test()
    assert result.attrs["tested"] == "3 cells"
    assert not result.rejected
