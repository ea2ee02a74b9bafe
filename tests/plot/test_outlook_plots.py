"""What the figures of regressions and of terciles draw."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from figures import cells_of, field, fitted, legible_texts, line_of, mesh_of, title_of
from numpy.testing import assert_allclose, assert_array_equal

import xmfactor

CATEGORY = {"category": ["below", "normal", "above"]}


def colours_of(ax):
    """The red, green and blue of each cell."""
    return mesh_of(ax).to_rgba(mesh_of(ax).get_array())[..., :3]


def test_a_regression_is_stippled_where_it_is_significant():
    noise = np.random.default_rng(0).normal(size=(96, 6, 8))
    rain = xr.DataArray(noise, field().coords, field().dims, "precip")
    series = rain[:, 0, 0].drop_vars(["lat", "lon"]).rename("index")
    rain[:, 1:3] += 2 * series
    links = rain.mfactor.regress(series, lags=[0, 2])
    figure = xmfactor.plot.regression(links)
    for lag, panel in zip((0, 2), figure.axes, strict=True):
        own = links.sel(lag=lag)
        (dots,) = (line for line in panel.lines if line.get_gid() == "stipple")
        rows, cols = np.nonzero(own.significant.values)
        assert_array_equal(dots.get_xydata(), np.c_[own.lon[cols], own.lat[rows]])
        assert len(rows) >= 17 if lag == 0 else len(rows) == 0
        assert_allclose(cells_of(panel), own.slope)
        assert mesh_of(panel).get_clim()[1] == abs(links.slope).max()
        assert (title_of(panel), mesh_of(panel).cmap.name) == (f"lag {lag}", "BrBG")
    assert any("false discovery rate of 5%" in text for text in legible_texts(figure))


@pytest.fixture
def outlook():
    """Dry, near normal, wet, wetter; then no skill, equal chances, a desert and a masked cell."""
    wet = [0.1, 0.25, 0.65]
    chances = [[[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.25, 0.3, 0.45], wet]]
    chances += [[wet, [1 / 3] * 3, wet, [np.nan] * 3]]
    cells = ("lat", "lon")
    variables = {
        "probability": ((*cells, "category"), chances),
        "forecast": (cells, np.ones((2, 4)), {"long_name": "forecast of rainfall"}),
        "rpss": (cells, [[0.1] * 4, [-0.01, 0.1, 0.1, np.nan]]),
        "tercile": (("edge", *cells), [np.zeros((2, 4)), [[1] * 4, [1, 1, 0, np.nan]]]),
    }
    return xr.Dataset(variables, {"lat": [0, 5], "lon": [10, 15, 20, 25], **CATEGORY})


def test_an_outlook_is_the_likeliest_tercile_and_blank_without_skill(outlook):
    figure = xmfactor.plot.outlook(outlook)
    (dry, normal, wet, wetter), (*blank, masked) = colours_of(figure.axes[0])
    assert dry[0] > dry[1] > dry[2]
    assert normal[0] == normal[1] == normal[2] < 0.6
    assert wet[1] > wet[0]
    assert wetter[1] > wetter[0]
    assert wetter.sum() < wet.sum()
    assert_array_equal(blank, 1)
    assert 0.8 < masked.mean() < 1
    assert {"below normal", "above normal"} <= set(legible_texts(figure))


def test_the_outlook_of_an_index_is_bars_that_are_faint_without_skill(outlook):
    for lat, opacity in ((0, 1), (1, 0.3)):
        own = outlook.isel(lat=lat, lon=0, drop=True)
        bars = xmfactor.plot.outlook(own).axes[0].patches
        assert_allclose([bar.get_height() for bar in bars], 100 * own.probability)
        assert {bar.get_facecolor()[3] for bar in bars} == {opacity}
    with pytest.raises(xmfactor.InputError, match="all three categories"):
        xmfactor.plot.outlook(outlook.sel(category="above"))


def test_a_plume_takes_its_window_base_and_terciles():
    data, base, row = field(240), ("2000", "2014"), {"lat": slice(0, 20)}
    data = data + np.linspace(0, 3, 240)[:, None, None]
    fit = fitted(data, seasonal="anomaly", base=base)
    options = {"region": row, "anomaly": True, "window": 3, "terciles": True}
    series, bars = fit.plot.plume(4, members=2, **options).axes
    index, expected = data.sel(row).mean(["lat", "lon"]), fit.forecast(4, **options)
    normal = index.sel(time=slice(*base)).groupby("time.month").mean()
    past = (index.groupby("time.month") - normal).rolling(time=3).mean()
    assert_allclose(line_of(series, "observed").get_ydata(), past[-24:])
    assert_allclose(line_of(series, "forecast").get_ydata(), expected.forecast)
    heights = [each.datavalues for each in bars.containers]
    assert_allclose(heights, 100 * expected.probability.transpose("category", ...))


def test_a_forecast_maps_its_likeliest_tercile():
    fit = fitted(field(240), seasonal="anomaly")
    forecast = fit.forecast(1, window=2, terciles=True)
    chances = forecast.probability.isel(time=0)
    own = fit.plot.forecast(1, window=2, terciles=True).axes[1]
    assert title_of(own) == "2019-12 to 2020-01, 1 step ahead"
    for panel in (own, xmfactor.plot.outlook(forecast, ax=plt.subplots()[1]).axes[0]):
        red, _, blue = np.moveaxis(colours_of(panel), -1, 0)
        assert_array_equal(red > blue, chances.idxmax("category") == "above")
        assert_array_equal(red < blue, chances.idxmax("category") == "below")


@pytest.mark.parametrize("cells", [{}, {"lon": 0}], ids=["map", "profile"])
def test_the_terciles_of_an_ensemble_are_its_mean_chances(cells):
    data = xr.concat([field(240), -0.5 * field(240)], "run").isel(cells, drop=True)
    fit = fitted(data, seasonal="anomaly", member_dim="run", rank=(1, 1))
    chances = fit.forecast(1, terciles=True).probability.mean("run").isel(time=0)
    panel = fit.plot.forecast(1, terciles=True).axes[1]
    if cells:
        assert_allclose(panel.containers[2].datavalues, 100 * chances.sel(category="above"))
    else:
        red, _, blue = np.moveaxis(colours_of(panel), -1, 0)
        likely = chances.max("category") >= 0.34
        assert_array_equal(red > blue, likely & (chances.idxmax("category") == "above"))
