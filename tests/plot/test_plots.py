"""What the plots draw."""

import os
import pickle
import socket
import subprocess
import sys
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.text import Text

import xmfactor

matplotlib.use("agg")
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


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return plt.subplots()[1]


def field(steps=96, shape=(6, 8)):
    data = xmfactor.simulate(steps, shape, rank=(1, 2), noise_rank=(0, 0)).y
    data = data.rename("sst").assign_attrs(long_name="sea temperature", units="K")
    return data.assign_coords(time=pd.date_range("2000-01", periods=steps, freq="MS"))


def fitted(data, **options):
    return data.mfactor.fit(**{"rank": (1, 2), "noise_rank": (0, 0), **options})


@pytest.fixture(scope="module")
def fit():
    return fitted(field())


def real(name):
    if "XMFACTOR_TEST_DATA" not in os.environ:
        pytest.skip("XMFACTOR_TEST_DATA does not name the folder of real files")
    return Path(os.environ["XMFACTOR_TEST_DATA"], name)


def mesh_of(ax):
    (mesh,) = (artist for artist in ax.collections if isinstance(artist, QuadMesh))
    return mesh


def cells_of(ax):
    return mesh_of(ax).get_array().filled(np.nan)


def line_of(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line


def title_of(ax):
    return ax.get_title("left")


def legible_texts(figure):
    """The texts that are painted, having checked that none overlaps another or the edge."""
    boxes, paint = {}, Text.draw

    def record(text, renderer):
        paint(text, renderer)
        if text.get_visible() and text.get_text().strip():
            boxes[text] = text.get_window_extent(renderer).padded(-0.5)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.canvas.draw()
    clashes = [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
    clipped = [text for text, box in boxes.items() if figure.bbox.count_contains(box.corners()) < 4]
    assert (clashes, clipped) == ([], [])
    return [text.get_text() for text in boxes]


def test_import_is_light_and_a_missing_matplotlib_names_the_extra():
    script = """
import sys, xmfactor
print(sorted({"matplotlib", "cartopy", "distributed"} & set(sys.modules)))
sys.modules["matplotlib"] = None
plot = xmfactor.simulate(50, (4, 5)).mfactor.fit(rank=(1, 1)).plot
for draw in [plot, *(getattr(plot, name) for name in sys.argv[1:])]:
    try:
        draw()
    except ImportError as error:
        print("xmfactor[plot]" in str(error))
"""
    command = [sys.executable, "-c", script, *PARTS]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert output.split() == ["[]", *["True"] * (1 + len(PARTS))]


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


def test_masked_cells_are_grey_and_a_masked_row_has_no_loading(ax):
    data = field()
    data[:, 2] = data[:, 4, 5] = np.nan
    plot = fitted(data).plot
    (panel,) = plot.patterns(1).axes
    np.testing.assert_array_equal(np.isnan(cells_of(panel)), data[0].isnull())
    red, green, blue, alpha = mesh_of(panel).cmap.get_bad()
    assert 0.5 < red == green == blue < 0.85 < alpha
    plot.loadings("row", ax=ax)
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [False, False, True, False, False, False]
    assert len(plot.loadings("row", kind="bar").axes[0].patches) == 5


@pytest.mark.parametrize(
    ("longitudes", "order"),
    [
        ([160, 170, -180, -170], [0, 1, 2, 3]),
        ([-180, -170, 160, 170], [2, 3, 0, 1]),
        ([340, 350, 0, 10], [0, 1, 2, 3]),
        ([0, 10, 340, 350], [2, 3, 0, 1]),
        ([-170, 180, 170, 160], [3, 2, 1, 0]),
    ],
)
def test_maps_run_west_to_east_and_south_to_north_with_no_seam(longitudes, order, ax):
    data = field(shape=(3, 4)).assign_coords(lat=[10, 0, -10], lon=longitudes)
    fit = fitted(data)
    fit.plot.patterns((1, 1), ax=ax)
    corners = mesh_of(ax).get_coordinates()
    np.testing.assert_allclose(np.diff(corners[0, :, 0]), 10)
    assert (corners[0, 0, 0] + 5 - longitudes[order[0]]) % 360 == 0
    np.testing.assert_allclose(cells_of(ax), fit.patterns().values[0, 0, ::-1][:, order])
    assert ax.get_ylim() == (-15, 15)


def test_north_is_up_when_the_rows_are_longitudes(ax):
    fit = fitted(field(), row_dim="lon", col_dim="lat", rank=(2, 1))
    fit.plot.patterns((1, 1), ax=ax)
    np.testing.assert_allclose(cells_of(ax), fit.patterns()[0, 0].transpose("lat", "lon"))


def curvilinear(lon, lat):
    data = field(shape=lon.shape).drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    return fitted(data.assign_coords(lon=(("j", "i"), lon), lat=(("j", "i"), lat)))


def test_curvilinear_cells_stay_whole_across_the_dateline(ax):
    j, i = np.indices((6, 8))
    fit = curvilinear((165 + 4 * i + j + 180) % 360 - 180.0, 3.0 * j + 0.5 * i)
    fit.plot.patterns((1, 1), ax=ax)
    np.testing.assert_allclose(np.diff(mesh_of(ax).get_coordinates()[..., 0]), 4)
    np.testing.assert_allclose(cells_of(ax), fit.patterns()[0, 0])


def test_a_grid_around_the_pole_puts_each_cell_at_its_own_place(ax):
    y, x = np.indices((6, 8)) - np.array([2.5, 3.5])[:, None, None]
    lon, lat = np.degrees(np.arctan2(y, x)), 90 - 5 * np.hypot(x, y)
    fit = curvilinear(lon, lat)
    fit.plot.patterns((1, 1), ax=ax)
    corners = np.asarray(mesh_of(ax).get_coordinates())
    rows = np.searchsorted(corners[:, 0, 1], lat) - 1
    cols = np.searchsorted(corners[0, :, 0], lon % 360) - 1
    np.testing.assert_allclose(cells_of(ax)[rows, cols], fit.patterns()[0, 0])


def test_coastlines_come_from_disk_and_never_from_the_network(fit, monkeypatch, tmp_path):
    import cartopy

    def coasts():
        (panel,) = fit.plot.patterns(1).axes
        return [artist for artist in panel.collections if artist.get_gid() == "coastlines"]

    monkeypatch.delattr(socket, "socket")
    for key in ("data_dir", "pre_existing_data_dir"):
        monkeypatch.setitem(cartopy.config, key, tmp_path)
    assert coasts() == []
    monkeypatch.setitem(cartopy.config, "pre_existing_data_dir", real("cartopy"))
    points = np.concatenate(coasts()[0].get_segments())
    cape_horn = (360 - 67.3, -55.9)
    assert np.hypot(*(points - cape_horn).T).min() < 2


def test_a_cartopy_axes_gets_the_map_in_degrees(fit):
    from cartopy import crs

    ax = plt.figure().add_subplot(projection=crs.PlateCarree(central_longitude=157.5))
    fit.plot.patterns((1, 1), ax=ax)
    corner = mesh_of(ax).get_transform().transform([(157.5, 0)])
    np.testing.assert_allclose(corner, ax.transData.transform([(0, 0)]), atol=1e-6)


def test_no_line_crosses_a_gap_or_an_empty_step(ax):
    data = field().drop_isel(time=[*range(20, 30), 31])
    data[50] = np.nan
    fitted(data).plot.factors((1, 1), ax=ax)
    times, values = ax.lines[0].get_data()
    joined = np.isfinite(values[1:] + values[:-1])
    assert np.diff(times)[joined].max() == np.timedelta64(31, "D")
    assert np.isfinite(values).sum() == data.sizes["time"] - 1
    assert times[ax.lines[0].get_markevery()] == np.datetime64("2002-07")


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


def test_many_long_labels_are_thinned_until_they_fit():
    labels = {
        "lat": [f"Republic of {n}" for n in range(30)],
        "lon": [f"Goods {n}" for n in range(40)],
    }
    texts = legible_texts(fitted(field(shape=(30, 40)).assign_coords(labels)).plot.forecast(2))
    assert {"Republic of 0", "Goods 0"} <= set(texts)
    assert "Goods 1" not in texts


def test_bare_dimensions_and_one_of_length_one():
    fit = fitted(field().isel(lat=[0]).drop_vars(["lat", "lon"]), rank=(1, 1))
    assert {"lon (index)", "K per s.d."} <= set(legible_texts(fit.plot()))
    assert len(fit.plot.loadings().axes[0].patches) == 1
    assert title_of(fit.plot.eigenvalues().axes[0]) == "M of the rows (lat)"


def test_eigenvalues_with_their_ratios_and_the_chosen_ranks():
    fit = xmfactor.simulate(300, (10, 12)).mfactor.fit(rank=(2, 3), noise_rank=(1, 2))
    figure, values = fit.plot.eigenvalues(6), fit.diagnostics.col_eigenvalues.values[:6]
    np.testing.assert_allclose(line_of(figure.axes[1], "M").get_ydata(), values)
    np.testing.assert_allclose(figure.axes[3].lines[0].get_ydata(), values[1:] / values[:-1])
    marks = [panel.lines[-1].get_xdata()[0] for panel in figure.axes]
    assert marks == [2.5, 3.5, 2.5, 3.5, 1.5, 2.5, 1.5, 2.5]
    assert {"rank 3", "noise rank 1"} <= set(legible_texts(figure))


def test_eigenvalues_leave_out_what_was_not_computed(fit):
    arrays = {k: v for k, v in fit.state.arrays.items() if not ("noise" in k or "projected" in k)}
    arrays["row_eigenvalues"] = np.array([4, 2, 0, np.nan, np.nan, np.nan])
    figure = xmfactor.FactorFit(replace(fit.state, arrays=arrays)).plot.eigenvalues()
    assert len(figure.axes) == 4
    np.testing.assert_array_equal(line_of(figure.axes[0], "M").get_ydata()[:3], [4, 2, np.nan])


def test_rank_path_has_a_mark_for_every_rank_tested():
    fit = fitted(field(300), rank="white-noise")
    figure, path = fit.plot.rank_path(), fit.diagnostics
    for stage, panel in zip(("initial", "final"), figure.axes, strict=True):
        tried = np.c_[path.path_col_rank, path.path_row_rank][path.path_stage == stage]
        marks = np.vstack([line.get_xydata() for line in panel.lines if line.get_marker() == "o"])
        np.testing.assert_array_equal(np.unique(marks, axis=0), np.unique(tried, axis=0))
    chosen = line_of(figure.axes[-1], f"chosen: {fit.rank}")
    assert tuple(chosen.get_xydata()[0, ::-1]) == fit.rank
    assert "<0.001" in legible_texts(figure)


def test_rank_path_of_the_forecast_rule_is_a_table_of_skill():
    fit = fitted(field(), rank="forecast")
    figure, path = fit.plot.rank_path(), fit.diagnostics
    drawn = cells_of(figure.axes[0])[path.path_row_rank - 1, path.path_col_rank - 1]
    np.testing.assert_allclose(drawn, 100 * path.path_statistic)
    assert f"chosen: {fit.rank}" in legible_texts(figure)


def test_rank_path_of_the_default_rule_is_a_table_of_scores():
    fit = fitted(field(300), rank="auto")
    path = fit.diagnostics.isel(path_step=fit.diagnostics.path_stage == "scale-free")
    drawn = cells_of(fit.plot.rank_path().axes[0])[path.path_row_rank - 1, path.path_col_rank - 1]
    np.testing.assert_allclose(drawn, path.path_statistic)
    assert drawn.size


def test_figures_say_why_they_are_empty(fit):
    assert "The rank was given." in " ".join(legible_texts(fit.plot.rank_path())[0].split())
    noise = field().copy(data=np.random.default_rng(1).normal(size=(96, 6, 8)))
    plot = noise.mfactor.fit().plot
    for draw in (plot, plot.patterns, plot.factors, plot.spectrum, plot.loadings):
        assert draw().axes[0].texts[0].get_text().startswith("The rank is (0, 0)")
    assert any("(0, 0)" in text for text in legible_texts(plot.rank_path()))
    assert line_of(plot.eigenvalues().axes[0], "rank 0").get_xdata()[0] == 0.5
    assert np.ptp(line_of(plot.forecast().axes[0], "forecast").get_ydata()) < 0.5


def test_forecast_shows_one_cell_and_maps_of_the_anomaly():
    data = (field() + 20).assign_attrs(field().attrs)
    fit = fitted(data, seasonal="anomaly")
    forecast = fit.forecast(4, level=0.8)
    figure = fit.plot.forecast(forecast, at={"lat": 20, "lon": -100})
    (series, first, _), cell = figure.axes, {"lat": 15, "lon": 270}
    np.testing.assert_allclose(line_of(series, "observed").get_ydata(), data.sel(cell)[-24:])
    np.testing.assert_allclose(line_of(series, "forecast").get_ydata(), forecast.forecast.sel(cell))
    band = series.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(forecast.upper.sel(cell).max())
    np.testing.assert_allclose(cells_of(first), forecast.forecast[0] - data[::12].mean("time"))
    expected = {"At 15°N, 90°W", "80% interval", "sst [K]", "2008-04, 4 steps ahead"}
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


@pytest.mark.parametrize(("row", "step"), [("lat", "step"), ("step", "step_")])
def test_backtest_plots(row, step):
    data = field().rename(lat=row)
    result = data.mfactor.backtest(steps=(1, 3), rank=(1, 2), refit_every=None)
    figure = xmfactor.plot.backtest(result, "rmse")
    styles = {(line.get_color(), line.get_marker()) for line in figure.axes[0].lines}
    assert all(len(set(each)) == result.model.size for each in zip(*styles, strict=True))
    for model, label in {"iterative": "xmfactor", "ar1": "AR(1)", "lim": "LIM"}.items():
        drawn = line_of(figure.axes[0], label).get_data()
        np.testing.assert_allclose(drawn, [(1, 3), result.rmse.sel(model=model)])
    assert "root mean squared error [K]" in legible_texts(figure)
    assert len(xmfactor.plot.backtest(result.sel(model="lim")).axes[0].lines) == 1
    figure = xmfactor.plot.skill_map(result, "persistence", 3)
    expected = result.skill_map.sel({"model": "persistence", step: 3})
    np.testing.assert_allclose(cells_of(figure.axes[0]), expected)
    assert mesh_of(figure.axes[0]).get_clim() == (-1, 1)
    assert "persistence, 3 steps ahead" in legible_texts(figure)
    with pytest.raises(xmfactor.InputError, match=r"no step 2: it has \[1, 3\]"):
        xmfactor.plot.skill_map(result, step=2)


def test_a_rank_of_eight_by_eight_is_legible():
    data = xmfactor.simulate(200, (12, 14), rank=(8, 8), noise_rank=(0, 0)).y
    data = data.copy(data=data.values * 1e-5)
    plot = fitted(
        data.assign_coords(lat=np.arange(12) / 4, lon=np.arange(14) / 5), rank=(8, 8)
    ).plot
    assert "Patterns of simulated field: 8 of 64" in legible_texts(plot.patterns())
    assert sum(" factor 8" in text for text in legible_texts(plot.loadings())) == 2


@pytest.mark.parametrize(
    ("name", "options", "label"),
    [
        ("grids/oisst_pacific.nc", {"seasonal": "anomaly"}, "150°W"),
        ("awkward/pop_curvilinear.nc", {}, "0°"),
        ("awkward/daily_360_day.nc", {"var": "pr"}, "time (360_day calendar)"),
        ("panels/fama_french.nc", {}, "BM10"),
    ],
)
def test_overviews_of_real_files_are_legible(name, options, label):
    fit = fitted(xr.load_dataset(real(name)), method="one-step", **options)
    assert label in legible_texts(fit.plot())
