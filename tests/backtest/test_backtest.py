"""A backtest's scores, its baselines, its reads, and what it hands to other packages."""

import threading
import warnings
from collections import Counter

import numpy as np
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xmfactor
from xmfactor.backtest import baselines, scores
from xmfactor.passes import lazy, regions

BOX = {"lat": slice(-20, 60), "lon": slice(40, 160)}
OPTIONS = {"start": 100, "rank": (2, 2), "keep_forecasts": True}


@pytest.fixture(scope="module")
def data():
    return reference.labelled(reference.planted(144, (6, 7)))


@pytest.fixture(scope="module")
def kept(data):
    return data.mfactor.backtest(2, weights="coslat", **OPTIONS)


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


@pytest.mark.parametrize("region", [None, BOX])
def test_coverage_is_that_of_the_fits_own_intervals(data, region):
    options = {"rank": (2, 2), "seasonal": "anomaly", "weights": "coslat"}
    result = data.mfactor.backtest(
        [2], start=120, region=region, level=0.6, keep_forecasts=True, **options
    )
    fit, areas = data[:120].mfactor.fit(**options), np.cos(np.deg2rad(data.lat))
    actual = data if region is None else data.sel(BOX).weighted(areas).mean(["lat", "lon"])
    issued = xr.concat(
        [
            fit.forecast(2, history=data[:stop], region=region, level=0.6)
            .isel(time=[1])
            .reset_coords(drop=True)
            for stop in range(120, 143)
        ],
        "time",
    )
    assert_allclose(result.forecast.sel(model="iterative", step=2)[:-1], issued.forecast)
    assert_allclose(result.observed.sel(step=2)[:-1], actual[121:])
    inside = (issued.lower <= actual) & (actual <= issued.upper)
    expected = inside.mean() if region else inside.weighted(areas).mean()
    assert_allclose(result.coverage.sel(model="iterative"), expected)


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


def test_a_large_field_is_streamed_in_a_few_reads_with_the_same_scores(data, monkeypatch):
    runs = xr.concat([data, data.copy(data=data.values[::-1])], "run").where(
        data.lat + data.lon > -60
    )
    options = {
        "start": 100,
        "rank": (2, 2),
        "member_dim": "run",
        "n_eofs": 4,
        "solver": "streaming",
    }
    expected = runs.mfactor.backtest([1, 3], **options)
    reads, lock = Counter(), threading.Lock()

    def read(block, block_id=None):
        with lock:
            reads[block_id] += 1
        return block

    chunked = runs.chunk(run=1, time=10)
    chunked = chunked.copy(data=chunked.data.map_blocks(read, meta=chunked.data._meta))
    monkeypatch.setattr(lazy, "LAZY_BYTES", 0)
    monkeypatch.setattr(baselines, "_EXACT_ELEMENTS", 0)
    monkeypatch.setattr(regions, "REGION_BYTES", 8000)
    chunked[:, :100].mfactor.fit(**{key: options[key] for key in ("rank", "member_dim", "solver")})
    of_a_fit = reads.pop((0, 0, 0, 0))
    reads.clear()
    found = chunked.mfactor.backtest([1, 3], **options)
    assert reads[0, 0, 0, 0] == of_a_fit + 2
    assert reads[0, 12, 0, 0] == 1
    for name in ("skill", "crps", "fe_2"):
        assert_allclose(found[name], expected[name], atol=3e-3)


def test_cautions_are_given_once_and_the_filters_are_never_touched(data, monkeypatch):
    cycle = data + 20 * np.sin(np.arange(144) * np.pi / 6)[:, None, None]
    monkeypatch.setattr(warnings, "simplefilter", _refusing(warnings.simplefilter))
    with pytest.warns(xmfactor.FitWarning) as caught:
        cycle.mfactor.backtest(1, start=140, refit_every=1, rank=(2, 2))
    assert sum("In a refit" in str(w.message) and "cycle" in str(w.message) for w in caught) == 1


def _refusing(simplefilter):
    def checked(action, category=Warning, *others):
        assert category is not xmfactor.FitWarning
        simplefilter(action, category, *others)

    return checked


@pytest.mark.parametrize("steps", [10**9, [1, 10**7], range(1, 10**9)])
def test_steps_beyond_the_record_are_refused(data, steps):
    with pytest.raises(xmfactor.InputError, match="nothing could verify"):
        data.mfactor.backtest(steps)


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
