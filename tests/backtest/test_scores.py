"""A backtest's scores and baselines, against plain formulas and other packages."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial import distance

import xmfactor
from xmfactor.backtest import baselines, scores

BOX = {"lat": slice(-20, 60), "lon": slice(40, 160)}
OPTIONS = {"start": 100, "rank": (2, 2), "keep_forecasts": True}


@pytest.fixture(scope="module")
def kept(data):
    return data.mfactor.backtest(2, weights="coslat", **OPTIONS)


def test_scores_and_baselines_equal_plain_loops(data):
    result = data.mfactor.backtest([2], start=100, rank=(2, 2), n_eofs=3).sel(step=2)
    y = data.values - data.values[:100].mean(axis=0)
    slope = np.sum(y[1:100] * y[:99], axis=0) / np.sum(y[:99] ** 2, axis=0)
    flat = y.reshape(144, -1)
    eofs = np.linalg.svd(flat[:100], full_matrices=False)[2][:3]
    step = np.linalg.lstsq(flat[:99] @ eofs.T, flat[1:100] @ eofs.T)[0]
    given, actual = y[99:-2], y[101:]
    forecasts = {
        "persistence": given,
        "ar1": slope**2 * given,
        "lim": (flat[99:-2] @ eofs.T @ step @ step @ eofs).reshape(given.shape),
    }
    for name, forecast in forecasts.items():
        scores, error = result.sel(model=name), forecast - actual
        assert_allclose(scores.fe_f, np.mean([np.linalg.norm(e) for e in error]) / np.sqrt(42))
        assert_allclose(scores.fe_2, np.mean([np.linalg.norm(e, 2) for e in error]) / np.sqrt(42))
        assert_allclose(scores.rmse, np.sqrt(np.mean(error**2)))
        assert_allclose(scores.skill, 1 - np.sum(error**2) / np.sum(actual**2))
        assert_allclose(scores.skill_map, 1 - np.sum(error**2, axis=0) / np.sum(actual**2, axis=0))
        sizes = np.linalg.norm(forecast) * np.linalg.norm(actual)
        assert_allclose(scores.anomaly_correlation, np.sum(forecast * actual) / sizes)
    assert result.n_forecasts == 43


@pytest.mark.parametrize(
    ("unit", "area", "standardize"),
    [(1e22, 1, False), (1e-25, 1, True), (1e60, 1, False), (1e11, 1e14, True), (1, 1e-50, False)],
)
def test_a_large_grid_scores_alike_in_any_units(data, monkeypatch, unit, area, standardize):
    monkeypatch.setattr(scores, "_SINGLE_PRECISION_CELLS", 0)
    monkeypatch.setattr(baselines, "_EXACT_ELEMENTS", 0)
    areas = np.cos(np.deg2rad(data.lat))
    options = {"start": 135, "rank": (2, 2), "standardize": standardize}
    expected = data.mfactor.backtest(1, weights=areas, **options)
    found = (data * unit).mfactor.backtest(1, weights=areas * area, **options)
    for name in ("skill", "skill_map", "anomaly_correlation"):
        assert_allclose(found[name], expected[name], atol=1e-3)
    for name in ("rmse", "fe_f", "fe_2", "crps"):
        assert_allclose(found[name] / unit, expected[name], 1e-3)


def test_scores_are_weighted_by_area(kept, data):
    areas, over = np.cos(np.deg2rad(data.lat)), ["origin", "lat", "lon"]
    errors = kept.forecast - kept.observed
    assert_allclose(kept.observed.sel(step=2)[:-1], data[101:])
    squares = (errors**2).weighted(areas).mean(over)
    assert_allclose(kept.rmse, np.sqrt(squares))
    assert_allclose(kept.skill, 1 - squares / squares.sel(model="climatology"))
    actual = -errors.sel(model="climatology")
    predicted = errors.sel(model="lim") + actual
    terms = predicted * actual, predicted**2, actual**2
    product, first, second = (term.weighted(areas).sum(over) for term in terms)
    assert_allclose(kept.anomaly_correlation.sel(model="lim"), product / np.sqrt(first * second))


def test_skill_by_month_and_differences_follow_from_the_errors(kept, data):
    squares = ((kept.forecast - kept.observed) ** 2 * np.cos(np.deg2rad(data.lat))).sum(
        ["lat", "lon"]
    )
    monthly = squares.groupby("origin.month").sum().transpose("model", "step", "month")
    assert_allclose(kept.skill_by_month, 1 - monthly / monthly.sel(model="climatology"))
    pair = kept.sel(model="iterative", versus="climatology")
    assert_allclose(pair.skill_difference, pair.skill)
    assert (pair.skill_difference_lower < pair.skill).all()
    assert (pair.skill_difference_upper > pair.skill).all()


def test_the_interval_on_a_difference_covers_it_under_red_errors():
    rng, inside = np.random.default_rng(0), []
    for _ in range(60):
        errors = np.lib.stride_tricks.sliding_window_view(rng.normal(size=(3, 103)), 4, 1).sum(2)
        found = scores.skill_differences(errors[:, None] ** 2, np.array([4]), 0.9)
        _, low, high = found[:, 1, 2, 0]
        inside.append(low < 0 < high)
    assert 0.8 <= np.mean(inside) <= 0.97


def test_crps_of_climatology_is_that_of_a_gaussian(data):
    plain = data.drop_vars("time")
    result = plain.mfactor.backtest(1, start=100, rank=(2, 2)).crps.squeeze("step")
    anomalies = (plain - plain[:100].mean("time")).values
    deviation = np.sqrt(np.mean(anomalies[1:100] ** 2, axis=0))
    z = anomalies[100:] / deviation
    expected = deviation * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert_allclose(result.sel(model="climatology"), expected.mean(), rtol=1e-5)
    assert result.sel(model="iterative") < 0.85 * result.sel(model="climatology")


def test_the_seasonal_inverse_model_equals_a_ridge_regression(data):
    result = data.mfactor.backtest([1], baselines="seasonal_lim", n_eofs=3, **OPTIONS)
    mean = data.values[:100].mean(axis=0)
    flat = (data.values - mean).reshape(144, -1)
    eofs = np.linalg.svd(flat[:100], full_matrices=False)[2][:3]
    series, angle = flat @ eofs.T, np.arange(144)[:, None] * np.pi / 6
    design = np.hstack([series, series * np.cos(angle), series * np.sin(angle)])
    ridge = np.diag([0] * 3 + [10 * np.mean(series[:100] ** 2)] * 6)
    slopes = np.linalg.solve(design[:99].T @ design[:99] + ridge, design[:99].T @ series[1:100])
    expected = design[99:-1] @ slopes @ eofs
    found = result.forecast.sel(model="seasonal_lim", step=1)
    assert_allclose(found, mean + expected.reshape(-1, 6, 7))


def test_forecasts_are_stable_in_a_cell_that_hardly_varies(data):
    frozen = data.copy()
    frozen[:, 0, 0] = -1.8 + 1e-7 * np.random.default_rng(0).standard_normal(144)
    frozen[98:, 0, 0] += np.append([1e-5, 1e-4], np.ones(44))
    result = frozen.mfactor.backtest(6, start=100, rank=(2, 2))
    assert (result.skill.sel(model="ar1") > -0.2).all()
    assert (
        abs(frozen[:98].mfactor.fit(rank=(2, 2)).forecast(3).forecast[:, 0, 0] + 1.8).max() < 1e-5
    )


def test_kept_forecasts_go_into_xskillscore_and_climpred(data, monkeypatch):
    xskillscore, climpred = pytest.importorskip("xskillscore"), pytest.importorskip("climpred")
    # To label its coordinates, climpred would download the table of CF standard names.
    monkeypatch.setattr("socket.getaddrinfo", lambda *_, **__: pytest.fail("no network in tests"))
    monkeypatch.setattr(
        "cf_xarray.accessor.CFAccessor.add_canonical_attributes", lambda self, **_: self._obj
    )
    result = data.mfactor.backtest(3, region=BOX, **OPTIONS).sel(model="iterative", drop=True)
    found = xskillscore.rmse(result.forecast, result.observed, "origin", skipna=True)
    assert_allclose(found, result.rmse)
    index = data.sel(BOX).weighted(np.cos(np.deg2rad(data.lat))).mean(["lat", "lon"])
    hindcast = climpred.HindcastEnsemble(result.forecast.rename(origin="init", step="lead"))
    verified = hindcast.add_observations(index.rename("forecast")).verify(
        metric="rmse", comparison="e2o", dim="init", alignment="maximize"
    )
    assert_allclose(verified.forecast, result.rmse)


def test_the_rpss_and_the_reliability_are_those_of_xskillscore(seasonal_data):
    xskillscore = pytest.importorskip("xskillscore")
    data = seasonal_data.where(seasonal_data.lat + seasonal_data.lon > -60)
    data[130, 2:4] = np.nan
    options = {"seasonal": "anomaly", "weights": "coslat", "baselines": "ar1", "terciles": True}
    result = data.mfactor.backtest([3], window=2, **OPTIONS, **options).squeeze("step")
    low, high = (result.tercile_edge.sel(edge=edge, drop=True) for edge in ("lower", "upper"))
    observed = result.observed
    occurred = [observed < low, (low <= observed) & (observed <= high), observed > high]
    occurred = xr.concat(occurred, result.category)

    def rps(chances):
        found = xskillscore.rps(occurred, chances, None, dim=[], input_distributions="p")
        return found.where(observed.notnull())

    ours, thirds = rps(result.probability), rps(xr.full_like(occurred, 1 / 3, float))
    areas, over = np.cos(np.deg2rad(data.lat)), ["origin", "lat", "lon"]
    assert_allclose(result.rpss, 1 - (ours * areas).sum(over) / (thirds * areas).sum(over))
    expected = 1 - ours.mean("origin") / thirds.mean("origin")
    assert_allclose(result.rpss_map, expected.transpose(*result.rpss_map.dims))
    one, known = result.sel(model="iterative", category="above"), observed.notnull().values
    table = xskillscore.reliability(
        xr.DataArray(occurred.values[2][known]),
        xr.DataArray(one.probability.values[known]),
        probability_bin_edges=np.linspace(0, 1, 11),
    )
    assert_allclose(one.reliability_count, table.samples)
    assert_allclose(one.reliability_observed, table)
    assert abs(one.reliability_forecast - one.bin).max() < 0.05


@pytest.mark.parametrize("seasonal", [None, "difference"])
def test_the_baselines_intervals_cover_means_over_a_window(seasonal):
    data = xmfactor.simulate(700, (8, 9), red_noise=0.6).y.drop_vars("time")
    if seasonal:
        data = data.copy(data=data.values.reshape(-1, 4, 8, 9).cumsum(axis=0).reshape(data.shape))
    options = {"seasonal": seasonal, "period": seasonal and 4, "rank": (2, 3), "start": 620}
    result = data.mfactor.backtest([2, 4], window=3, **options)
    assert_allclose(result.coverage, 0.9, atol=0.05)


def test_a_base_period_sets_the_anomalies_and_the_climatology(seasonal_data):
    data = seasonal_data + np.linspace(0, 9, 144)[:, None, None]
    years = str(data.time.dt.year.item(0)), str(data.time.dt.year.item(47))
    options = {"seasonal": "anomaly", "base": years, "baselines": ["climatology"], **OPTIONS}
    result = data.mfactor.backtest([1], window=2, **options).squeeze("step")
    normals = np.tile(data.values[:48].reshape(4, 12, 6, 7).mean(axis=0), (12, 1, 1))
    normals = (normals[99:-1] + normals[100:]) / 2
    assert_allclose(result.forecast.sel(model="climatology"), normals)
    ours, actual = (result.forecast[0] - normals).values, (result.observed - normals).values
    assert_allclose(
        result.anomaly_correlation[0], 1 - distance.cosine(ours.ravel(), actual.ravel())
    )
    assert result.rpss.sel(model="climatology") == 0


def test_a_sample_of_the_origins_gives_nearly_the_same_costly_scores(data, kept, monkeypatch):
    monkeypatch.setattr(scores, "_SAMPLED_VALUES", 0)
    monkeypatch.setattr(scores, "_FEWEST_ORIGINS", 22)
    found = data.mfactor.backtest(2, weights="coslat", **OPTIONS)
    xr.testing.assert_allclose(found.skill, kept.skill)
    assert found.reliability_count.sum() < 0.6 * kept.reliability_count.sum()
    assert_allclose(found.fe_2, kept.fe_2, 0.04)
    assert_allclose(found.crps, kept.crps, 0.12)
