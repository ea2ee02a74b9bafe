"""Where maps put their cells, and in which colours."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cartopy import crs
from figures import cells_of, field, fitted, legible_texts, mesh_of, title_of
from fixtures.planted import plain_fit, wave

import xmfactor
from xmfactor.plot.canvas import typeset
from xmfactor.plot.maps import colour_map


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


def test_coastlines_come_from_disk_and_never_from_the_network(fit, monkeypatch, real_data):
    import cartopy

    def coasts():
        (panel,) = fit.plot.patterns(1).axes
        return [artist for artist in panel.collections if artist.get_gid() == "coastlines"]

    assert coasts() == []
    monkeypatch.setitem(cartopy.config, "pre_existing_data_dir", real_data / "cartopy")
    points = np.concatenate(coasts()[0].get_segments())
    cape_horn = (360 - 67.3, -55.9)
    assert np.hypot(*(points - cape_horn).T).min() < 2


def test_a_cartopy_axes_gets_the_map_in_degrees(fit):
    from cartopy import crs

    ax = plt.figure().add_subplot(projection=crs.PlateCarree(central_longitude=157.5))
    fit.plot.patterns((1, 1), ax=ax)
    corner = mesh_of(ax).get_transform().transform([(157.5, 0)])
    np.testing.assert_allclose(corner, ax.transData.transform([(0, 0)]), atol=1e-6)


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


@pytest.mark.parametrize(("sign", "kind"), [(1, crs.NorthPolarStereo), (-1, crs.SouthPolarStereo)])
def test_a_polar_cap_is_drawn_as_one(sign, kind):
    field = wave().assign_coords(lat=sign * np.linspace(20, 90, 8), lon=np.arange(10) * 36)
    plot = plain_fit(field).plot
    panel = plot.modes(1).axes[0]
    assert isinstance(panel.projection, kind)
    assert sum(panel.get_xlim()) == pytest.approx(0, abs=1e3)
    assert f"60°{'SN'[sign > 0]}" in legible_texts(panel.figure)
    assert not hasattr(plot.patterns(1, projection=None).axes[0], "projection")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_given_projection_is_used_and_shows_the_region():
    field = wave()
    field[:, 0, 0] = np.nan
    plot = plain_fit(field).plot
    (panel,) = plot.patterns(1, projection=crs.PlateCarree(195)).axes
    np.testing.assert_allclose(
        [*panel.get_xlim(), *panel.get_ylim()], [-50, 50, -40, 40], atol=1e-6
    )
    assert {"180°", "0°", "20°N"} <= set(legible_texts(panel.figure))
    assert isinstance(plot.modes(1, projection=crs.Robinson()).axes[0].projection, crs.Robinson)


@pytest.mark.parametrize(
    ("units", "printed"),
    [
        ("m s-1", "m s⁻¹"),
        ("m**2 s**-2", "m² s⁻²"),
        ("W/m^2", "W m⁻²"),
        ("kg/m2/s", "kg m⁻² s⁻¹"),
        ("mm/day", "mm day⁻¹"),
        ("1/s", "s⁻¹"),
        ("degrees_Celsius", "°C"),
        ("degC/decade", "°C decade⁻¹"),
        ("degK", "K"),
        ("degrees_north", "degrees_north"),
        ("1e-3", "1e-3"),
        ("ppm CO2", "ppm CO2"),
        ("USD/head", "USD/head"),
        ("days since 1950-01-01", "days since 1950-01-01"),
        ("", ""),
    ],
)
def test_units_are_typeset_and_other_text_is_left(units, printed):
    assert typeset(units) == printed


@pytest.mark.parametrize(
    ("name", "options", "label"),
    [
        ("grids/oisst_pacific.nc", {"seasonal": "anomaly"}, "150°W"),
        ("awkward/pop_curvilinear.nc", {}, "0°"),
        ("awkward/daily_360_day.nc", {"var": "pr"}, "time (360_day calendar)"),
        ("panels/fama_french.nc", {}, "BM10"),
    ],
)
def test_overviews_of_real_files_are_legible(name, options, label, real_data):
    fit = fitted(xr.load_dataset(real_data / name), method="one-step", **options)
    assert label in legible_texts(fit.plot.modes(1))


@pytest.mark.parametrize(
    ("name", "attrs", "wet"),
    [
        ("pr", {}, True),
        ("x", {"long_name": "monthly Rainfall"}, True),
        ("x", {"standard_name": "lwe_precipitation_rate"}, True),
        ("x", {"units": "mm/day"}, True),
        ("slope", {"long_name": "SST per standard deviation of rain"}, False),
        ("pres", {"long_name": "pressure over terrain", "units": "hPa"}, False),
        ("price", {"long_name": "grain prices"}, False),
        ("zos", {"long_name": "sea level", "units": "mm"}, False),
    ],
)
def test_wet_is_green_and_warm_is_red(name, attrs, wet):
    about = xr.DataArray(0, name=name, attrs=attrs)
    red, green, *_ = colour_map(None, about)(0.9)
    assert (green > red) == wet


def test_every_map_of_a_fit_takes_a_colormap():
    plot = plain_fit(wave().rename("precip")).plot
    assert mesh_of(plot.modes(1).axes[0]).cmap.name == "BrBG"
    for draw in (plot, plot.modes, plot.oscillations, plot.patterns, plot.forecast):
        panel = draw(1, cmap="PuOr").axes[int(draw == plot.forecast)]
        assert mesh_of(panel).cmap.name == "PuOr"
    with pytest.raises(xmfactor.InputError, match="Did you mean 'BrBG'"):
        plot(cmap="brbg")
