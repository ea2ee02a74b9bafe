"""What the figures of forecasts draw."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from figures import cells_of, field, fitted, legible_texts, line_of, title_of
from numpy.testing import assert_allclose, assert_array_equal

import xmfactor

BOX = {"lat": slice(-20, 20), "lon": slice(40, 140)}


def band_of(ax):
    """The distinct values on the outline of the widest interval."""
    return np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])


def box_mean(data):
    """Both rows of the box are 15° from the equator, so that its cells are equally large."""
    return data.sel(BOX).mean(["lat", "lon"])


def test_a_plume_fans_out_from_the_last_observation():
    fit = fitted(field(), seasonal="anomaly")
    (ax,) = fit.plot.plume(5, region=BOX, anomaly=True, members=3).axes
    past, expected = (
        box_mean(field().mfactor.anomalies()),
        fit.forecast(5, region=BOX, anomaly=True),
    )
    assert_allclose(line_of(ax, "observed").get_ydata(), past[-24:])
    assert_allclose(line_of(ax, "forecast").get_ydata(), expected.forecast)
    path = box_mean(fit.ensemble(5, 3, anomaly=True))[0]
    assert_allclose(line_of(ax, "possible paths").get_ydata(), [past[-1], *path])
    assert_allclose(band_of(ax), np.sort([past[-1], *expected.lower, *expected.upper]))
    (link,) = (line for line in ax.lines if line.get_linewidth() > 1 and len(line.get_xdata()) == 2)
    assert_array_equal(link.get_xdata(), [past.time[-1].values, expected.time[0].values])
    assert_allclose(link.get_ydata(), [past[-1], expected.forecast[0]])
    for figure in (fit.plot.forecast(5, region=BOX), fit.plot.forecast(expected, region=BOX)):
        assert title_of(figure.axes[0]) == f"Area mean over {expected.region}"


def test_forecast_shows_one_cell_and_maps_of_the_anomaly():
    data = (field() + 20).assign_attrs(field().attrs)
    fit = fitted(data, seasonal="anomaly")
    forecast = fit.forecast(4, level=0.975)
    figure = fit.plot.forecast(forecast, at={"lat": 20, "lon": -100})
    (series, first, _), cell = figure.axes, {"lat": 15, "lon": 270}
    np.testing.assert_allclose(line_of(series, "observed").get_ydata(), data.sel(cell)[-24:])
    np.testing.assert_allclose(line_of(series, "forecast").get_ydata(), forecast.forecast.sel(cell))
    ends = [data.sel(cell)[-1], *forecast.lower.sel(cell), *forecast.upper.sel(cell)]
    assert_allclose(band_of(series), np.sort(ends))
    np.testing.assert_allclose(cells_of(first), forecast.forecast[0] - data[::12].mean("time"))
    expected = {"At 15°N, 90°W", "97.5% interval", "sst [K]", "2008-04, 4 steps ahead"}
    assert expected <= set(legible_texts(figure))


def test_forecast_from_newer_data_starts_at_its_end(ax):
    data = field()
    fitted(data[:60]).plot.forecast(2, history=data, ax=ax)
    assert line_of(ax, "observed").get_xdata()[-1] == data.time[-1]
    assert line_of(ax, "forecast").get_xdata()[0] == np.datetime64("2008-01")


@pytest.mark.parametrize(
    ("seasonal", "past"), [(None, "reconstructed"), ("difference", "observed")]
)
def test_a_loaded_fit_needs_no_training_data(seasonal, past, tmp_path):
    fit = fitted(field(), seasonal=seasonal)
    fit.save(tmp_path / "fit.nc")
    plot = xmfactor.load(tmp_path / "fit.nc").plot
    np.testing.assert_allclose(cells_of(plot.patterns((1, 2)).axes[0]), fit.patterns()[0, 1])
    series = plot.forecast(at={"lat": 15, "lon": 90}).axes[0]
    expected = (field() if seasonal else fit.reconstruct()).sel(lat=15, lon=90)
    np.testing.assert_allclose(line_of(series, past).get_ydata()[-12:], expected[-12:])
    assert len(line_of(series, "forecast").get_ydata()) == 6


@pytest.mark.parametrize("width", [3, 4.5])
def test_the_legend_of_a_plume_stays_above_its_lines(fit, width):
    ax = plt.subplots(figsize=(width, 3.5))[1]
    fit.plot.plume(3, members=2, ax=ax)
    highest = ax.transData.transform([0, ax.dataLim.y1])[1]
    assert ax.get_legend().get_window_extent().y0 > highest
