"""What the figures of factors draw, and what all figures have in common."""

import pickle
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from figures import cells_of, field, fitted, legible_texts, line_of, mesh_of, title_of
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import xmfactor

PARTS = (
    "modes",
    "oscillations",
    "patterns",
    "factors",
    "spectrum",
    "loadings",
    "eigenvalues",
    "rank_path",
    "forecast",
)


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    plot = fitted(field()).plot
    for name in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, name, None)
    for draw in [plot, *(getattr(plot, name) for name in PARTS)]:
        with pytest.raises(ImportError, match=r"xmfactor\[plot]"):
            draw()


def test_overview_pairs_each_pattern_with_its_standardized_series(fit):
    settings = dict(plt.rcParams)
    figure = fit.plot(4)
    assert isinstance(figure, Figure)
    order = np.argsort(-fit.explained_variance_ratio.values[0])
    for col, left, right in zip(order, figure.axes[::2], figure.axes[1::2], strict=True):
        series = fit.factors[:, 0, col]
        np.testing.assert_allclose(cells_of(left), fit.patterns()[0, col])
        np.testing.assert_allclose(right.lines[0].get_ydata(), series / series.std())
        np.testing.assert_array_equal(right.lines[0].get_xdata(), series.time)
        assert sum(mesh_of(left).get_clim()) == 0
        assert title_of(left).startswith(f"(1, {col + 1}): ")
    expected = {"Patterns and factors of sea temperature", "K per s.d.", "time", "180°"}
    assert expected <= set(legible_texts(figure))
    assert dict(plt.rcParams) == settings
    assert len(pickle.loads(pickle.dumps(figure)).axes) == 4


def test_no_line_crosses_a_gap_or_an_empty_step(ax):
    data = field().drop_isel(time=[*range(20, 30), 31])
    data[50] = np.nan
    fitted(data).plot.factors((1, 1), ax=ax)
    times, values = ax.lines[0].get_data()
    joined = np.isfinite(values[1:] + values[:-1])
    assert np.diff(times)[joined].max() == np.timedelta64(31, "D")
    assert np.isfinite(values).sum() == data.sizes["time"] - 1
    assert times[ax.lines[0].get_markevery()] == np.datetime64("2002-07")


@pytest.mark.parametrize("summers", ["dropped", "empty"])
def test_winters_are_points_and_a_bar_for_each(summers, ax):
    data = field(144)
    fit = fitted(data.where(data.time.dt.month <= 3, drop=summers == "dropped"))
    fit.plot.factors((1, 1), ax=ax)
    values, points = fit.factors[:, 0, 0].dropna("time"), ax.lines[0]
    assert (points.get_linestyle(), points.get_marker()) == ("None", "o")
    assert np.isfinite(points.get_ydata()).sum() == values.size
    assert_allclose(ax.containers[0].datavalues, values.groupby("time.year").mean())
    middles = [matplotlib.dates.num2date(bar.get_center()[0]) for bar in ax.patches]
    assert [(day.year, day.month) for day in middles] == [(2000 + n, 2) for n in range(12)]


def dates(calendar, start="2000", freq="MS"):
    return xr.date_range(start, periods=96, freq=freq, calendar=calendar, use_cftime=True)


@pytest.mark.parametrize(
    ("time", "label", "tick"),
    [
        (dates("360_day", freq="D"), "time (360_day calendar)", "2000-03-01"),
        (dates("noleap", "0001"), "time (noleap calendar)", "4"),
        (dates("all_leap", freq="h"), "time (all_leap calendar)", "2000-01-03"),
        (pd.period_range("1990Q1", periods=96, freq="Q"), "time", "2000"),
        (("time", np.arange(96), {"units": "months since 1958-01-01"}), "time", "1960"),
        (np.arange(1900, 1996), "time", "19"),
        (pd.to_timedelta(np.arange(96), "D"), "time [days]", "0"),
        (None, "time [steps]", "0"),
    ],
    ids=["360_day", "year_one", "hourly", "period", "undecoded", "years", "durations", "none"],
)
def test_every_kind_of_time_axis_is_labelled(time, label, tick):
    data = field().drop_vars("time")
    plot = fitted(data if time is None else data.assign_coords(time=time)).plot
    texts = legible_texts(plot.factors(1))
    assert label in texts
    assert any(text.startswith(tick) for text in texts)
    ax = plot.forecast(3, ax=plt.subplots()[1]).axes[0]
    past, coming = (line_of(ax, name).get_xydata()[:, 0] for name in ("observed", "forecast"))
    assert coming[0] - past[-1] == pytest.approx(past[-1] - past[-2], rel=0.11)


def test_an_ensemble_is_its_members_under_their_mean(ax):
    data = xr.concat([field(), -0.5 * field()], "member")
    fit = fitted(data, member_dim="member")
    fit.plot.factors((1, 2), ax=ax)
    runs = fit.factors.sel(row_factor=1, col_factor=2)
    drawn = [line.get_ydata() for line in ax.lines[:3]]
    np.testing.assert_allclose(drawn, [*runs.values, runs.mean("member")])
    assert "forecast, ensemble mean" in legible_texts(fit.plot.forecast(1))


def test_spectrum_peaks_at_a_planted_cycle_and_holds_all_the_variance(ax):
    data = field(600)
    cycle = np.sin(2 * np.pi * np.arange(600) / 30)
    fitted(data + 100 * cycle[:, None, None], rank=(1, 1)).plot.spectrum(ax=ax)
    frequency, density = line_of(ax, "factor").get_data()
    assert ax.get_xlabel() == "frequency [cycles per year]"
    assert frequency[np.argmax(density)] == pytest.approx(12 / 30, rel=0.03)
    assert np.trapezoid(density, frequency) == pytest.approx(1, rel=0.02)


def test_loadings_lie_against_latitude_within_their_intervals(fit):
    rows, *cols = fit.plot.loadings(level=0.9).axes
    np.testing.assert_allclose(rows.lines[0].get_data(), [field().lat, fit.row_loadings[:, 0]])
    band, errors = rows.collections[0].get_paths()[0].vertices[:, 1], fit.loading_errors(0.9)
    assert (band.min(), band.max()) == pytest.approx(
        (errors.row_lower.min().item(), errors.row_upper.max().item())
    )
    assert [panel.get_xlabel() for panel in (rows, *cols)] == ["latitude", "", "longitude"]
    table = fit.plot.loadings("col", kind="heatmap").axes[0]
    np.testing.assert_allclose(cells_of(table), fit.col_loadings.T)


def test_labels_make_bars_and_dollar_signs_are_text():
    names = [f"$x_{{{n}$ industry" for n in range(8)]
    data = field().rename(lat="a$^$", lon="row_factor")
    data = data.assign_coords({"a$^$": list("abcdef"), "row_factor": names})
    fit = fitted(data.assign_attrs(long_name="$ per $^", units="$_$"))
    figure = fit.plot.loadings()
    np.testing.assert_allclose(figure.axes[0].containers[-1].datavalues, fit.row_loadings[:, 0])
    assert {name.replace("$", r"\$") for name in names} <= set(legible_texts(figure))
    assert {r"\$_\$ per s.d.", r"a\$^\$"} <= set(legible_texts(fit.plot(1)))
    figures = fit.plot.factors(1), fit.plot.eigenvalues(), fit.plot.forecast(1)
    texts = [text.get_text() for figure in figures for text in figure.findobj(Text)]
    assert not any("$" in text.replace(r"\$", "") for text in texts)


def test_figures_say_why_they_are_empty(fit):
    assert "The rank was given." in " ".join(legible_texts(fit.plot.rank_path())[0].split())
    noise = field().copy(data=np.random.default_rng(1).normal(size=(96, 6, 8)))
    plot = noise.mfactor.fit().plot
    for draw in (plot, plot.patterns, plot.factors, plot.spectrum, plot.loadings):
        assert draw().axes[0].texts[0].get_text().startswith("The rank is (0, 0)")
    assert any("(0, 0)" in text for text in legible_texts(plot.rank_path()))
    assert line_of(plot.eigenvalues().axes[0], "rank 0").get_xdata()[0] == 0.5
    assert np.ptp(line_of(plot.forecast().axes[0], "forecast").get_ydata()) < 0.5


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plot: plot((2, 1)), r"no factor \(2, 1\)"),
        (lambda plot: plot("all"), "a count, a pair"),
        (lambda plot: plot.factors(0), "at least 1"),
        (lambda plot: plot.factors(ax=plt.gca()), "2 panels, but ax holds 1"),
        (lambda plot: plot.factors(ax=plt.gcf()), "must be a matplotlib Axes"),
        (lambda plot: plot.loadings("rows"), "Did you mean 'row'"),
        (lambda plot: plot.forecast(at={"lat": 0}), "a label for each"),
        (lambda plot: plot.forecast(at={"lat": "N", "lon": 0}), "no label 'N'"),
        (lambda plot: plot.forecast(field().to_dataset()), "this fit's forecast"),
        (lambda plot: xmfactor.plot.backtest(field().to_dataset()), "mfactor.backtest"),
    ],
)
def test_mistakes_are_named(fit, draw, message):
    with pytest.raises((xmfactor.InputError, xmfactor.InputTypeError), match=message):
        draw(fit.plot)


def test_a_rank_of_eight_by_eight_is_legible():
    data = xmfactor.simulate(200, (12, 14), rank=(8, 8), noise_rank=(0, 0)).y
    data = data.copy(data=data.values * 1e-5)
    plot = fitted(
        data.assign_coords(lat=np.arange(12) / 4, lon=np.arange(14) / 5), rank=(8, 8)
    ).plot
    assert "Patterns of simulated field: 8 of 64" in legible_texts(plot.patterns())
    assert "row factor 8" in " ".join(legible_texts(plot.loadings("row")))
