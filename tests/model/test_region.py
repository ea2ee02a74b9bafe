"""Which cells a region holds and how much each counts, against geometry done by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmfactor
from xmfactor import FitWarning, InputError, InputTypeError
from xmfactor.model.region import index_weights

LAT, LON = np.arange(-75.0, 76, 30), np.arange(0.0, 360, 30)


def field(lat=LAT, lon=LON, seed=0):
    rng = np.random.default_rng(seed)
    shape = len(lat), len(lon)
    values = rng.normal(size=(30, 1, 1)).cumsum(0) + rng.normal(size=(30, *shape))
    coords = {"time": pd.date_range("2000", periods=30, freq="MS"), "lat": lat, "lon": lon}
    return xr.DataArray(values + 10 * rng.normal(size=shape), coords, name="t")


def quick_fit(data, **options):
    return xmfactor.fit(data, rank=(1, 1), noise_rank=(0, 0), method="alpha-pca", **options)


def weights(data, region=None, **options):
    return index_weights(quick_fit(data, **options).state, {} if region is None else region)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(field())


def shares(areas):
    return areas / np.sum(areas)


def bands(edges):
    return abs(np.diff(np.sin(np.deg2rad(edges))))


@pytest.mark.parametrize("seed", range(8))
def test_an_area_mean_does_not_depend_on_how_the_grid_is_stored(seed):
    rng = np.random.default_rng(seed)
    lat = np.sort(rng.choice(np.arange(-88.0, 89, 4), 7, replace=False))
    uneven = np.sort(rng.choice(np.arange(0.0, 360, 7.5), 14, replace=False))
    lon = [LON + 2.5, uneven, np.arange(-50.0, 60, 10) % 360][seed % 3]
    data = field(lat, lon, seed).sortby("lon")
    west, south = rng.choice(lon) - 1, rng.choice(lat[:4]) - 1
    box = {"lon": slice(west, (west + rng.uniform(40, 250)) % 360), "lat": slice(south, 90)}
    options = {"weights": "coslat"} if seed % 4 == 3 else {}

    def mean(data, region=box):
        return np.sum(weights(data, region, **options) * data[-1].values)

    signed = data.assign_coords(lon=(data.lon + 180) % 360 - 180)
    forms = [
        data.roll(lon=rng.integers(1, 10), roll_coords=True),
        data[:, ::-1, ::-1],
        signed,
        signed.sortby("lon"),
        xr.concat([data, data[..., :1].assign_coords(lon=data.lon[:1] + 360)], "lon"),
        data.assign_coords({n: np.deg2rad(data[n]).assign_attrs(units="rad") for n in box}),
    ]
    np.testing.assert_allclose([mean(form) for form in forms], mean(data), rtol=1e-9)


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        (slice(300, 30), [0, 30, 300, 330]),
        (slice(-60, 30), [0, 30, 300, 330]),
        (slice(150, -150), [150, 180, 210]),
        ((-170, -120), [210, 240]),
        (slice(-180, 180), LON),
        (slice(field().lon[1], field().lon[2]), [30, 60]),
        (slice(None, 30), [0, 30]),
        ([-30, 360], [0, 330]),
    ],
)
def test_longitudes_lie_on_a_circle(fit, wanted, expected):
    found = index_weights(fit.state, {"lon": wanted, "lat": slice(50, 10)})
    cells = np.outer(np.isin(LAT, [15, 45]) * np.cos(np.deg2rad(LAT)), np.isin(LON, expected))
    np.testing.assert_allclose(found, shares(cells))


def test_a_forecast_of_a_region_is_the_mean_of_its_cells(fit):
    cells = fit.forecast(2).forecast.sel(lon=[330, 0, 30])
    expected = cells.weighted(np.cos(np.deg2rad(cells.lat))).mean(["lat", "lon"])
    found = fit.forecast(2, region={"lon": slice(-30, 30)}).forecast
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_gaussian_grid_gets_nearly_its_quadrature_weights():
    sines, quadrature = np.polynomial.legendre.leggauss(32)
    found = weights(field(np.rad2deg(np.arcsin(sines))[::-1])).sum(axis=1)
    np.testing.assert_allclose(found, quadrature / 2, rtol=0.01)


def test_bounds_outrank_the_spacing_and_are_saved(tmp_path):
    edges = np.array([-90.0, -50, -40, 0, 20, 70, 80])
    data = field().to_dataset()
    data["lat_bnds"] = ("lat", "nv"), np.column_stack([edges[:-1], edges[1:]])
    quick_fit(data).save(tmp_path / "fit.nc")
    found = index_weights(xmfactor.load(tmp_path / "fit.nc").state, {})
    np.testing.assert_allclose(found.sum(axis=1), shares(bands(edges)), rtol=1e-6)


def test_weights_outrank_cell_measures_which_follow_the_cells():
    areas = field()[0].drop_vars("time") ** 2
    data = xr.Dataset({"t": field().assign_attrs(cell_measures="area: size"), "size": areas.T})
    np.testing.assert_allclose(weights(data), shares(areas.values), rtol=1e-6)
    given = weights(data, weights=1 / areas[::-1])
    np.testing.assert_allclose(given, shares(1 / areas.values), rtol=1e-5)


def test_a_rotated_grid_has_the_areas_of_the_unrotated_one():
    lat, lon = np.arange(-40.0, 41, 4), np.arange(-20.0, 21, 4)
    north, east = np.deg2rad(np.meshgrid(lat, lon, indexing="ij"))
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, z = 0.6 * x - 0.8 * z, 0.8 * x + 0.6 * z
    true = {"lat": np.rad2deg(np.arcsin(z)), "lon": np.rad2deg(np.arctan2(y, x)) % 360}
    data = field(lat, lon).drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    data = data.assign_coords({name: (("y", "x"), values) for name, values in true.items()})
    inside = (true["lat"] <= 60) & ((true["lon"] >= 350) | (true["lon"] <= 15))
    found = weights(data, {"lat": slice(None, 60), "lon": slice(-10, 15)})
    np.testing.assert_allclose(found, shares(np.cos(north) * inside), rtol=0.005)


def test_stations_are_chosen_by_their_positions():
    data = field()[:, :, 0].drop_vars(["lat", "lon"]).rename(lat="station")
    lon = [355.0, 5, 5, 100, 190, 350]
    data = data.assign_coords(lat=("station", [0.0, 60, 60, 0, 0, 80]), lon=("station", lon))
    found = weights(data, {"lon": slice(-20, 20), "lat": slice(0, 70)})
    np.testing.assert_allclose(found.ravel(), [0.5, 0.25, 0.25, 0, 0, 0])


def test_masks_are_aligned_and_numbered_ones_are_not_weights(fit):
    data, state = field(), fit.state
    numbers = (data.lon // 90 + 0 * data.lat).assign_coords(lon=(data.lon + 180) % 360 - 180)
    found = index_weights(state, (numbers == 3).sortby("lon"))
    np.testing.assert_allclose(found, shares(np.outer(np.cos(np.deg2rad(LAT)), LON >= 270)))
    with pytest.warns(FitWarning, match="number several regions"):
        index_weights(state, numbers)
    with pytest.raises(InputError, match="mask == 3"):
        index_weights(state, numbers.assign_attrs(flag_values=[0, 1, 2, 3]))
    with pytest.raises(InputTypeError, match="region=mask"):
        index_weights(state, {"lon": data.lon > 100})


def test_a_layer_without_cells_in_the_region_is_nan():
    data = xr.concat([field(), field(seed=1).where(field().lat > 0)], pd.Index([5, 50], name="z"))
    fit = quick_fit(data, layer_dim="z")
    south = fit.forecast(1, region={"lat": slice(-90, 0)})["t"].forecast
    assert south.isnull().squeeze().values.tolist() == [False, True]
