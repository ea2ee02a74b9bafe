"""Regions, anomalies, bounds, seasonal intervals and ensembles."""

from pathlib import Path

import numpy as np
import pytest
import reference
import xarray as xr
from fixtures.fields import curvilinear
from numpy.testing import assert_allclose
from scipy import stats
from scipy.ndimage import uniform_filter
from scipy.signal import lfilter

import xmfactor
from xmfactor.passes import lazy

BOX = {"lat": slice(-20, 40), "lon": slice(40, 160)}


@pytest.fixture(scope="module")
def data():
    """Factors, and a smooth red residual that an area mean does not average away."""
    noise = np.random.default_rng(1).standard_normal((300, 6, 7))
    smooth = lfilter([1], [1, -0.5], uniform_filter(noise, (1, 3, 3)), axis=0)
    field = reference.labelled(reference.planted(300, (6, 7)) + 4 * smooth)
    return field.where((field.lat != 12) | (field.lon != 100))


@pytest.fixture(scope="module")
def fit(data):
    return data.mfactor.fit(rank=(2, 2), seasonal="anomaly")


@pytest.fixture(scope="module")
def rain():
    """White and skewed, and four times as variable in January as in July."""
    sizes = 2 ** np.cos(np.arange(720) * np.pi / 6)[:, None, None]
    return reference.labelled(np.random.default_rng(0).gamma(2, size=(720, 6, 7)) * sizes)


def area_mean(field):
    return field.weighted(np.cos(np.deg2rad(field.lat))).mean(["lat", "lon"])


def test_an_index_is_the_area_mean_with_a_narrower_interval(fit):
    cells, index = fit.forecast(4).sel(BOX), fit.forecast(4, region=BOX)
    assert_allclose(index.forecast, area_mean(cells.forecast))
    assert index.forecast.dims == ("time",)
    assert (index.upper - index.lower < 0.8 * area_mean(cells.upper - cells.lower)).all()


def test_a_region_of_one_cell_has_that_cells_interval(fit):
    cell = {"lat": 36, "lon": 150}
    expected = fit.forecast(14).sel(cell, drop=True)
    xr.testing.assert_allclose(fit.forecast(14, region=cell), expected, atol=0.01)


@pytest.mark.parametrize(
    ("region", "longitudes"),
    [
        ({"lon": slice(140, -150), "lat": slice(40, -20)}, [150, 200]),
        ({"lon": slice(-70, 50), "lat": slice(-20, 40)}, [300, 0, 50]),
        ({"lon": slice(290, 10), "lat": [-12, 12, 36]}, [300, 0]),
        ({"lon": slice(-180, 180), "lat": slice(-12, 36)}, [0, 50, 100, 150, 200, 250, 300]),
        ({"lon": [-60, 0], "lat": slice(-12, 36)}, [300, 0]),
    ],
)
def test_regions_cross_any_meridian_with_latitude_in_either_order(fit, data, region, longitudes):
    mask = data.lon.isin(longitudes) & (abs(data.lat - 12) < 30)
    expected = area_mean(fit.forecast(1).forecast.where(mask))
    assert_allclose(fit.forecast(1, region=region).forecast, expected)
    assert_allclose(fit.forecast(1, region=mask.sortby("lat", ascending=False)).forecast, expected)


def test_regions_by_two_dimensional_coordinates_labels_and_given_areas(data):
    bent = curvilinear(data)
    areas = (bent.nav_lon + 100).rename("area")
    fit = bent.mfactor.fit(rank=(2, 2), weights=areas, standardize=True)
    expected = fit.forecast(1).forecast.where(bent.nav_lat > 0).weighted(areas).mean()
    assert_allclose(fit.forecast(1, region={"nav_lat": slice(0, None)}).forecast, expected)
    panel = data.rename(lat="size", lon="value").assign_coords(size=list("uvwxyz"))
    fit = panel.mfactor.fit(rank=(2, 2), row_dim="size", col_dim="value")
    expected = fit.forecast(1).forecast.sel(size=["v", "w", "x"]).mean()
    assert_allclose(fit.forecast(1, region={"size": slice("v", "x")}).forecast, expected)


def test_anomalies_leave_out_the_climatology(fit, data):
    normal = data.groupby("time.month").mean().values[:5]
    for part in ("forecast", "upper"):
        assert_allclose(fit.forecast(5, anomaly=True)[part], fit.forecast(5)[part] - normal)
    assert_allclose(fit.ensemble(5, 3, anomaly=True), fit.ensemble(5, 3) - normal)
    expected = area_mean(fit.forecast(5, anomaly=True).forecast.sel(BOX))
    assert_allclose(fit.forecast(5, anomaly=True, region=BOX).forecast, expected)


def test_nothing_falls_outside_the_bounds(fit, data):
    free, held = fit.forecast(3), fit.forecast(3, bounds=(4, 6))
    assert free.lower.min() < 4 < 6 < free.upper.max()
    xr.testing.assert_allclose(held, free.clip(4, 6))
    xr.testing.assert_allclose(fit.ensemble(3, 5, bounds=(4, None)), fit.ensemble(3, 5).clip(4))
    index = fit.forecast(3, bounds=(4.9, 5.1), region=BOX).to_array()
    assert 4.9 <= index.min() <= index.max() <= 5.1
    normal = data.groupby("time.month").mean().values[:3]
    assert_allclose(fit.forecast(3, bounds=(4, 6), anomaly=True).lower, held.lower - normal)


def test_intervals_follow_the_season_and_the_skew(rain):
    fit = rain[:360].mfactor.fit(rank=(1, 1), method="one-step", seasonal="anomaly")
    result, actual = fit.forecast(12), rain.values[360:].reshape(30, 12, 6, 7)
    for outside in (actual < result.lower.values, actual > result.upper.values):
        assert_allclose(outside.mean(axis=(0, 2, 3)), 0.05, atol=0.045)
    inside = (result.lower.values < actual) & (actual < result.upper.values)
    assert_allclose(inside.mean(axis=(0, 2, 3)), 0.9, atol=0.05)
    assert 0.7 < np.mean(stats.skew(fit.ensemble(1, 2000), axis=0)) < 1.6


@pytest.mark.parametrize("dynamics", ["auto", "ar"])
def test_intervals_allow_for_a_climatology_of_few_years(dynamics):
    """Anomalies from the mean of four years have 3/5 of the variance of later ones."""
    data = reference.labelled(np.random.default_rng(0).standard_normal((60, 20, 20)))
    result = (
        data[:48]
        .mfactor.fit(rank=(1, 1), method="one-step", seasonal="anomaly")
        .forecast(12, dynamics=dynamics)
    )
    assert 0.87 < float(((result.lower < data[48:]) & (data[48:] < result.upper)).mean()) < 0.94


@pytest.mark.parametrize("dynamics", ["auto", "ar"])
def test_intervals_widen_when_the_record_ends_livelier_than_it_began(dynamics):
    rng = np.random.default_rng(0)
    shocks = (
        rng.standard_normal((900, 2, 2)) * np.where(np.arange(900) < 400, 1, 2.5)[:, None, None]
    )
    data = reference.labelled(lfilter([1], [1, -0.6], shocks, axis=0))
    result = data.mfactor.fit(rank=(2, 2)).forecast(1, dynamics=dynamics)
    # The whole record's shocks have a standard deviation of 2.0.
    assert float((result.upper - result.lower).mean()) / 3.29 == pytest.approx(2.5, abs=0.25)


@pytest.mark.parametrize(
    "options", [{"seasonal": "anomaly"}, {"seasonal": "difference", "period": 3}]
)
def test_the_ensemble_agrees_with_the_intervals_of_cells_and_of_an_index(data, options):
    fit = data.mfactor.fit(rank=(2, 2), **options)
    runs = fit.ensemble(8, 4000)
    assert runs.dims == ("sample", "time", "lat", "lon")
    pairs = (runs, fit.forecast(8)), (area_mean(runs.sel(BOX)), fit.forecast(8, region=BOX))
    for values, expected in pairs:
        found = [values.values.mean(axis=0), *np.quantile(values, [0.05, 0.95], axis=0)]
        misses = (found - expected.to_array()) / (expected.upper - expected.lower)
        assert float(abs(misses).max()) < 0.05


def test_the_ensemble_has_the_correlations_of_the_data_in_space_and_time(fit, data):
    runs = fit.ensemble(40, 1500, anomaly=True).values[:, -2:]
    anomalies = data.mfactor.anomalies().values
    cells = ~np.isnan(anomalies[0])
    found = np.corrcoef(runs[:, :, cells].reshape(len(runs), -1).T)
    real = np.corrcoef(np.hstack([anomalies[:-1, cells], anomalies[1:, cells]]).T)
    count = cells.sum()
    assert np.abs(found - real)[:count, :count].mean() < 0.08
    assert abs(np.mean(np.diag(found, count) - np.diag(real, count))) < 0.08


def test_ensembles_are_seeded_lazy_when_large_and_keep_members(data, monkeypatch):
    fit = xr.concat([data, -data], "run").mfactor.fit(rank=(2, 2), member_dim="run")
    expected = fit.ensemble(3, 10)
    assert expected.dims == ("sample", "run", "time", "lat", "lon")
    assert float(abs(fit.ensemble(3, 10, random_state=1) - expected).mean()) > 0.5
    monkeypatch.setattr(lazy, "LAZY_BYTES", 1000)
    monkeypatch.setattr(lazy.blocks, "BLOCK_BYTES", 3000)
    found = fit.ensemble(3, 10)
    assert min(len(found.chunksizes[dim]) for dim in ("sample", "lat")) > 1
    xr.testing.assert_allclose(found, expected)


def test_a_loaded_or_rotated_fit_gives_the_same_index_and_ensemble(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for other in (xmfactor.load(tmp_path / "fit.nc"), fit.rotate()):
        xr.testing.assert_allclose(other.forecast(3, region=BOX), fit.forecast(3, region=BOX))
        xr.testing.assert_allclose(other.ensemble(3, 4), fit.ensemble(3, 4))


def test_a_fit_of_format_1_forecasts_and_cautions_about_its_area_means():
    fit = xmfactor.load(Path(__file__).parents[1] / "fixtures/format_1.nc")
    result = fit.forecast(3)
    with pytest.warns(xmfactor.FitWarning, match="Refit"):
        runs = fit.ensemble(3, 2000)
    assert float((result.upper - result.lower).min()) > 0
    assert_allclose(runs.std("sample"), (result.upper - result.lower) / 3.29, rtol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(1, region={"latt": 0}), "mean 'lat'"),
        (lambda fit: fit.forecast(1, region={"lat": slice(70, 80)}), "selects nothing"),
        (lambda fit: fit.forecast(1, region={"lat": 13}), "no such label"),
        (lambda fit: fit.forecast(1, region={"lat": 12, "lon": 100}), "no cell with data"),
        (lambda fit: fit.forecast(1, region="nino34"), "must be a dict"),
        (lambda fit: fit.forecast(1, region=-abs(fit.row_loadings[:, 0])), "not negative"),
        (lambda fit: fit.forecast(1, bounds=0), r"such as \(0, None\)"),
        (lambda fit: fit.forecast(1, bounds=(1, 0)), "least value first"),
        (lambda fit: fit.forecast(1, anomaly="yes"), "True or False"),
        (lambda fit: fit.forecast(10**9), "at most 10000"),
        (lambda fit: fit.ensemble(10**9), "at most 10000"),
        (lambda fit: fit.ensemble(1, 10**12), "fewer members"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises((xmfactor.InputError, TypeError), match=message):
        call(fit)
