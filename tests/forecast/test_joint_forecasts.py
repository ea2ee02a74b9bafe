"""Forecasts and ensembles of a joint fit."""

import numpy as np
import pytest
import xarray as xr
from fixtures.coupled import QUICK, coupled, layered
from fixtures.planted import red

from xmfactor import FitWarning, combine

BOTH = ["sst", "slp"]


@pytest.fixture(scope="module")
def joint():
    return coupled().mfactor.fit(BOTH, **QUICK)


def test_a_variable_is_forecast_from_another_that_leads_it():
    rng = np.random.default_rng(0)
    ocean = red(rng, 201, 0.5, 1, 1) + 0.1 * rng.standard_normal((201, 3, 4))
    fields = {"ocean": ocean[1:], "air": ocean[:-1] + 0.1 * rng.standard_normal((200, 3, 4))}
    fits = {
        name: xr.DataArray(values, dims=("time", "row", "col")).mfactor.fit(rank=(1, 1))
        for name, values in fields.items()
    }
    together, alone = combine(fits).forecast(1)["air"], fits["air"].forecast(1)
    assert ((together.upper - together.lower) / (alone.upper - alone.lower)).max() < 0.5
    assert abs(together.forecast.mean() - ocean[-1].mean()) < 0.2


@pytest.mark.parametrize("dynamics", ["auto", "ar"])
def test_samples_are_coherent_across_the_variables(joint, dynamics):
    data, samples = coupled(), joint.ensemble(24, 600, dynamics=dynamics)
    ocean, air = (samples[name].forecast[:, -1].mean(axis=(1, 2)) for name in BOTH)
    observed = xr.corr(*(data[name].mean(axis=(1, 2)) for name in BOTH))
    assert observed < -0.7
    assert abs(xr.corr(ocean, air) - observed) < 0.15
    ahead = joint.forecast(24, dynamics=dynamics)["slp"]
    inside = (ahead.lower < samples["slp"].forecast) & (samples["slp"].forecast < ahead.upper)
    assert abs(inside.mean() - 0.9) < 0.02


def test_samples_go_together_by_date_where_one_variable_skips_seasons():
    sst = coupled().sst[:-4]
    summer = sst.sel(time=sst.time.dt.month.isin([6, 7, 8]))
    fits = {"all": sst.mfactor.fit(**QUICK), "summer": summer.mfactor.fit(**QUICK)}
    samples = combine(fits).ensemble(12, 300)
    index = [samples[name].forecast.mean(["lat", "lon"]) for name in fits]
    assert abs(xr.corr(index[0][:, 0], index[1][:, 0])) < 0.5
    assert xr.corr(*(each.sel(time="2005-08-01") for each in index)) > 0.7


def test_a_field_of_weather_does_not_crowd_out_a_slow_one():
    rng = np.random.default_rng(0)
    slow = red(rng, 300, 0.9, 16, 1) * 0.7 ** np.arange(16)[:, None]
    fields = {"slow": slow, "weather": rng.standard_normal((300, 24, 1))}
    fits = {
        name: xr.DataArray(values, dims=("time", "row", "col")).mfactor.fit(
            rank=values.shape[1:], noise_rank=(0, 0)
        )
        for name, values in fields.items()
    }
    together = combine(fits).forecast(1, dynamics="var")["slow"]
    alone = fits["slow"].forecast(1, dynamics="var")
    widths = [(each.upper - each.lower)[0, :8] for each in (together, alone)]
    assert (widths[0] / widths[1]).max() < 1.3


def test_what_the_factors_leave_is_coherent_too():
    sst = coupled().sst
    twins = xr.Dataset({"a": sst, "b": -2 * sst}).mfactor.fit(["a", "b"], **QUICK).ensemble(1, 200)
    assert xr.corr(twins["a"].forecast, twins["b"].forecast, "sample").max() < -0.95


def test_regions_and_bounds_may_be_for_one_variable(joint):
    whole = joint.forecast(2)
    some = joint.forecast(2, region={"sst": {"lat": 0}}, bounds={"slp": (1e5, None)})
    expected = whole["sst"].forecast.sel(lat=0).mean("lon")
    np.testing.assert_allclose(some["sst"].forecast, expected)
    np.testing.assert_allclose(some["slp"].lower, whole["slp"].lower.clip(1e5))
    assert joint.forecast(2, region={})["slp"].forecast.dims == ("time",)


def test_a_variable_that_runs_on_is_forecast_alone_and_the_other_catches_up():
    data = coupled()
    fits = [data.sst.mfactor.fit(**QUICK), data.slp[:-2].mfactor.fit(**QUICK)]
    with pytest.warns(FitWarning, match="last step of sst"):
        ahead = combine(fits).forecast(3)
    xr.testing.assert_allclose(ahead["sst"].forecast, fits[0].forecast(3).forecast)
    level = combine(fits).forecast(5, history=data.isel(time=slice(-2)))
    np.testing.assert_allclose(ahead["slp"].upper, level["slp"].upper[2:])
    xr.testing.assert_equal(ahead["slp"].time, ahead["sst"].time)


def test_a_faint_layer_is_forecast_as_a_strong_one_is():
    data = layered()
    scale = xr.DataArray([1, 10, 100], dims="level")
    even = (data / scale).rename("hgt")
    first, second = (each.mfactor.fit(layer_dim="level", **QUICK) for each in (data, even))
    xr.testing.assert_allclose(
        first.forecast(2)["hgt"].upper, second.forecast(2)["hgt"].upper * scale
    )
