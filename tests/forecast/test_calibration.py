"""Skill and coverage on planted designs, where a simpler forecast or error model goes wrong."""

import cloudpickle
import numpy as np
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xmfactor
from xmfactor.passes import lazy

QUICK = {"rank": (2, 2), "noise_rank": (0, 0), "method": "one-step"}
pytestmark = pytest.mark.filterwarnings("ignore::xmfactor.FitWarning")


def red(seed, shape, memory):
    """Independent AR(1) series of variance 1."""
    shocks = np.random.default_rng(seed).standard_normal((shape[0] + 200, *shape[1:]))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[200:]


def fitted(values, **options):
    return reference.labelled(values).mfactor.fit(**QUICK | options)


def coverage(result, actual):
    return np.mean((result.lower.values < actual) & (actual < result.upper.values), axis=(-2, -1))


def test_a_wet_seasons_anomaly_is_not_carried_whole_into_the_dry_season():
    sizes = np.where(np.arange(366) % 12 < 6, 1, 0.1)[:, None, None]
    rain = red(0, (366 + 6, 12, 12), 0.8)
    past, future = rain[:366] * sizes, 0.1 * rain[366:]
    forecast = fitted(past, seasonal="anomaly").forecast(6).forecast.values
    assert np.mean((forecast - future)[1:4] ** 2) < np.mean(future[1:4] ** 2)


@pytest.mark.parametrize(("slope", "followed"), [(0, 0), (0.1, 1)])
def test_a_trend_is_followed_only_as_far_as_it_is_real(slope, followed):
    values = red(1, (72, 20, 20), 0.6) + slope * np.arange(72)[:, None, None]
    slopes = np.polyfit(np.arange(72), values.reshape(72, -1), 1)[0]
    far = fitted(values, detrend=True).forecast(100).forecast.values.reshape(100, -1)
    assert (far[-1] - far[-2]) @ slopes / (slopes @ slopes) == pytest.approx(followed, abs=0.3)


@pytest.mark.parametrize("window", [3, 12])
def test_long_means_cover_where_a_slow_part_lies_under_white_weather(window):
    values = 0.5 * red(2, (312, 24, 24), 0.97) + red(3, (312, 24, 24), 0)
    result = fitted(values[:300]).forecast(window, window=window).isel(time=-1)
    assert coverage(result, values[300 : 300 + window].mean(axis=0)) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("dynamics", ["ar", "var", "mar"])
def test_intervals_cover_slow_noise_at_every_lead(dynamics):
    values = red(4, (210, 24, 24), 0.9)
    assert_allclose(
        coverage(fitted(values[:200]).forecast(10, dynamics=dynamics), values[200:]), 0.9, 0.06
    )


def test_a_var_of_more_factors_than_steps_stays_modest():
    values = red(5, (16, 9, 9), 0.7)
    result = fitted(values, rank=(5, 5)).forecast(6, dynamics="var")
    assert np.abs(result.to_array().values).max() < 3 * np.abs(values).max()


def test_joint_samples_share_the_weather_that_no_factor_holds():
    weather = red(6, (200, 8, 8), 0)
    later = reference.labelled(0.8 * weather + 0.6 * red(7, (200, 8, 8), 0))[65:]
    later["time"] = later.time + np.timedelta64(14, "D")
    fits = {"a": fitted(weather), "b": later.mfactor.fit(**QUICK | {"rank": (1, 1)})}
    runs = xmfactor.combine(fits).ensemble(1, 400)
    found = xr.corr(runs["a"].forecast[:, 0], runs["b"].forecast[:, 0], "sample").mean()
    assert found == pytest.approx(0.8, abs=0.08)


def test_the_tasks_of_a_lazy_ensemble_share_one_copy_of_the_model(monkeypatch):
    fit = fitted(red(8, (60, 40, 40), 0.5))
    monkeypatch.setattr(lazy, "LAZY_BYTES", 1000)
    monkeypatch.setattr(lazy.blocks, "BLOCK_BYTES", 2**19)
    runs, size = fit.ensemble(3, 20), fit.to_dataset().nbytes
    sizes = np.array(
        [len(cloudpickle.dumps(task)) for task in dict(runs.__dask_graph__()).values()]
    )
    assert runs.data.npartitions > 3
    assert np.sum(sizes > size / 2) == 1


@pytest.mark.parametrize("options", [{"seasonal": "anomaly"}, {"seasonal": "difference"}])
def test_a_window_is_the_mean_of_known_and_forecast_steps(options):
    values = red(9, (96, 5, 6), 0.7)
    fit = fitted(values, **options)
    steps = np.vstack([values[-2:], fit.forecast(14).forecast])
    means = fit.forecast(14, window=3)
    assert_allclose(means.forecast, (steps[:-2] + steps[1:-1] + steps[2:]) / 3, atol=1e-5)
    assert means.lead.values.tolist() == list(range(1, 15))
    one = fit.forecast(1)
    assert_allclose((means.upper - means.lower)[0], (one.upper - one.lower)[0] / 3)


def test_tercile_chances_are_a_third_without_skill_and_nan_where_masked():
    values = red(10, (360, 8, 8), 0.7)
    values[:, 0, 0], values[-1, 1, 1] = np.nan, 4
    fit = fitted(values, seasonal="anomaly")
    chances = fit.forecast(48, window=3, terciles=True).probability
    assert chances.category.values.tolist() == ["below", "normal", "above"]
    assert chances[..., 0, 0].isnull().all()
    assert_allclose(chances[:, :, 1:].sum("category"), 1)
    assert chances.sel(category="above")[1, 1, 1] > 0.7
    assert_allclose(chances[:, -1].mean(["lat", "lon"]), 1 / 3, atol=0.03)
    runs = fit.ensemble(1, 20)
    assert np.isnan((runs > 1).where(runs.notnull()).mean("sample")[0, 0, 0])


def test_joint_samples_warn_where_the_fits_overlap_too_little_to_link_them():
    data = reference.labelled(red(11, (600, 3, 3), 0))
    fits = {"a": data.mfactor.fit(**QUICK), "b": data[-48:].mfactor.fit(**QUICK)}
    with pytest.warns(xmfactor.FitWarning, match="steps in common"):
        xmfactor.combine(fits).ensemble(1, 2)
