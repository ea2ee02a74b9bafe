"""A backtest issues the forecasts that a fit would have, however its data is cut up."""

import pickle
import threading
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from fixtures.coupled import QUICK, coupled
from numpy.testing import assert_allclose

from xmfactor.backtest import baselines, run
from xmfactor.passes import blocks, lazy

BOX = {"lat": slice(-20, 60), "lon": slice(40, 160)}
BOTH = ["sst", "slp"]


@pytest.mark.parametrize(
    ("seasonal", "window"), [("anomaly", 1), ("anomaly", 3), ("difference", 1), ("difference", 3)]
)
def test_a_backtest_issues_the_forecasts_of_a_fit(seasonal_data, seasonal, window):
    data = seasonal_data.where(seasonal_data.lat + seasonal_data.lon > -60)
    options = {"rank": (2, 2), "seasonal": seasonal, "detrend": True, "weights": "coslat"}
    given = {"window": window, "refit_every": 8, "keep_forecasts": True, "baselines": []}
    result = data.mfactor.backtest([1, 2, 14], start=120, **given, **options)
    result = result.sel(model="iterative", origin=data.time[128])
    expected = data[:128].mfactor.fit(**options).forecast(14, history=data[:129], window=window)
    assert_allclose(result.forecast, expected.forecast[[0, 1, 13]])
    assert_allclose(result.observed, data.rolling(time=window).mean()[[129, 130, 142]])


@pytest.mark.parametrize(("region", "window"), [(None, 1), (None, 3), (BOX, 3)])
def test_intervals_and_chances_are_those_of_a_fit(seasonal_data, region, window):
    data, years = seasonal_data, seasonal_data.time.dt.year.values.astype(str)
    options = {
        "rank": (2, 2),
        "seasonal": "anomaly",
        "weights": "coslat",
        "base": (years[12], years[95]),
    }
    asked = {"region": region, "level": 0.6, "window": window, "terciles": True}
    result = data.mfactor.backtest(
        [2], start=136, keep_forecasts=True, baselines=[], **asked, **options
    )
    result = result.squeeze().isel(origin=slice(-1))
    fit, areas = data[:136].mfactor.fit(**options), np.cos(np.deg2rad(data.lat))
    actual = data if region is None else data.sel(BOX).weighted(areas).mean(["lat", "lon"])
    actual = actual.rolling(time=window).mean()[137:]
    each = [fit.forecast(2, history=data[:stop], **asked) for stop in range(136, 143)]
    issued = xr.concat([own.isel(time=[1]).reset_coords(drop=True) for own in each], "time")
    assert_allclose(result.forecast, issued.forecast)
    assert_allclose(result.probability, issued.probability, atol=1e-6)
    assert_allclose(result.observed, actual)
    inside = (issued.lower <= actual) & (actual <= issued.upper)
    assert_allclose(result.coverage, inside.mean() if region else inside.weighted(areas).mean())


@pytest.mark.parametrize("has_base", [False, True])
def test_nothing_after_an_origin_changes_its_forecast_or_its_terciles(seasonal_data, has_base):
    data, changed = seasonal_data[:120], seasonal_data[:120].copy()
    changed[115:] = changed[115:] * -3 + 40
    options = {"seasonal": "anomaly", "detrend": True, "standardize": True, "rank": (2, 2)}
    options |= {"base": (None, data.time.values[100]) if has_base else None, "window": 2}
    first, second = (
        field.mfactor.backtest(
            3, start=111, refit_every=5, keep_forecasts=True, terciles=True, **options
        )[["forecast", "probability", "tercile_edge"]]
        for field in (data, changed)
    )
    xr.testing.assert_equal(first.isel(origin=slice(5)), second.isel(origin=slice(5)))
    assert not np.allclose(first.forecast[:, 5], second.forecast[:, 5])


@pytest.mark.parametrize(("dynamics", "seasonal"), [("auto", "anomaly"), ("var", "difference")])
def test_a_backtest_makes_the_forecasts_that_the_past_alone_gives(dynamics, seasonal):
    data = coupled(120)
    data["slp"][112] = np.nan
    options = {**QUICK, "seasonal": seasonal}
    kept = data.mfactor.backtest(
        2, var=BOTH, start=110, dynamics=dynamics, keep_forecasts=True, baselines=[], **options
    )
    joint = data.isel(time=slice(110)).mfactor.fit(BOTH, **options)
    ahead = joint.forecast(2, history=data.isel(time=slice(115)), dynamics=dynamics)
    for name in BOTH:
        np.testing.assert_allclose(kept[name].forecast[0, 5], ahead[name].forecast, atol=1e-7)


def test_the_ocean_improves_the_forecast_of_the_air():
    data = coupled(500)
    together = data.mfactor.backtest(1, var=BOTH, start=300, baselines="ar1", **QUICK)["slp"]
    alone = data.slp.mfactor.backtest(1, start=300, baselines="ar1", **QUICK)
    gain = together.skill - alone.skill
    assert (gain.sel(model="iterative") > 0.02).all()
    np.testing.assert_allclose(gain.sel(model="ar1"), 0, atol=1e-12)
    np.testing.assert_allclose(together.coverage.sel(model="iterative"), 0.9, atol=0.05)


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
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 8000)
    chunked[:, :100].mfactor.fit(**{key: options[key] for key in ("rank", "member_dim", "solver")})
    of_a_fit = reads.pop((0, 0, 0, 0))
    reads.clear()
    found = chunked.mfactor.backtest([1, 3], **options)
    assert reads[0, 0, 0, 0] == of_a_fit + 2
    assert reads[0, 12, 0, 0] == 1
    for name in ("skill", "crps", "fe_2"):
        assert_allclose(found[name], expected[name], atol=3e-3)


def test_chunks_change_nothing_and_tasks_can_be_sent_away(data, monkeypatch):
    """Each model gets tasks of its own, and each chunk is shorter than the longest lead."""
    runs = xr.concat([data, data.copy(data=data.values[::-1])], "run").drop_isel(time=[60, 133])
    runs[0, 128:131, :3], runs[:, 135] = np.nan, np.nan
    options = {"start": 124, "rank": (2, 2), "member_dim": "run", "solver": "exact"}
    options |= {"window": 4, "keep_forecasts": True, "terciles": True}
    expected = runs.mfactor.backtest([1, 7], **options)
    monkeypatch.setattr(lazy, "LAZY_BYTES", 0)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1000)
    score = run.score_chunks
    monkeypatch.setattr(
        run, "score_chunks", lambda v, h, *rest: score(v, pickle.loads(pickle.dumps(h)), *rest)
    )
    found = runs.chunk(run=1, time=12, lat=3).mfactor.backtest([1, 7], **options)
    xr.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("region", [None, BOX])
def test_daily_chances_with_a_trend_are_those_of_a_fit(data, region):
    days = np.arange(800)[:, None, None]
    values = np.tile(data.values, (6, 1, 1))[:800] + 5 * np.sin(days / 58.1) + days / 400
    daily = data[0].drop_vars("time").expand_dims(time=xr.date_range("2001", periods=800))
    daily = daily.copy(data=values)
    options = {"rank": (2, 2), "seasonal": "anomaly", "detrend": True}
    asked = {"region": region, "window": 2, "terciles": True}
    result = daily.mfactor.backtest(
        2, start=798, keep_forecasts=True, baselines=[], **asked, **options
    )
    expected = daily[:798].mfactor.fit(**options).forecast(2, **asked).probability
    assert_allclose(result.probability[0, :, 0], expected, atol=1e-6)
