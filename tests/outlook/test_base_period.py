"""``fit(base=)``, the terciles of the base period, and the ranked probability score."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import xmfactor
from tests.fixtures.reads import counted
from xmfactor.model import base_period

BASE = ("1991", "2000")


def warming(steps=360, freq="MS", start="1981", members=()):
    """A red pattern and noise, on a trend, with annual cycles in the mean and in the spread."""
    rng, time = np.random.default_rng(0), xr.date_range(start, periods=steps, freq=freq)
    shocks = rng.standard_normal((steps, *members, 5, 6)) + rng.standard_normal(
        (steps, *members, 1, 1)
    )
    cycle = np.cos(2 * np.pi * time.day_of_year.values / 365.25)
    values = signal.lfilter([1], [1, -0.6], shocks, axis=0).T * (1 + 0.4 * cycle)
    values = (values + 280 + 5 * cycle + np.linspace(0, 6, steps)).T
    dims = ("time", *["member"] * len(members), "lat", "lon")
    return xr.DataArray(values, {"time": time, "lat": [0, 20, 40, 60, 90]}, dims, "tas")


def gappy():
    field = warming()
    field[:, 0, 0] = np.nan
    return field.where(np.random.default_rng(1).random(field.shape) > 0.1)


CASES = {
    "monthly": (warming, {"weights": "coslat", "standardize": True}),
    "detrended": (warming, {"detrend": True}),
    "gaps": (gappy, {"detrend": True}),
    "daily": (lambda: warming(1880, "D", "1987"), {"base": ("1989", "1991")}),
    "members": (lambda: warming(members=(2,)), {"member_dim": "member"}),
}


@pytest.mark.parametrize("case", CASES)
def test_anomalies_are_from_the_base_years_also_when_loaded(case, tmp_path):
    field, options = CASES[case][0](), {"base": BASE} | CASES[case][1]
    fit = field.mfactor.fit(seasonal="anomaly", rank=(1, 1), **options)
    fit.save(tmp_path / "fit.nc")
    normal = field.mfactor.climatology(base=options["base"])
    normal = normal.mean("member") if "member" in field.dims else normal
    plain, season = fit.forecast(14).forecast, normal.dims[0]
    # The base years have no leap day, and the day before stands in for the year's 366th.
    expected = plain - normal.sel({season: getattr(plain.time.dt, season)}, method="nearest")
    for each in (fit, xmfactor.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(each.forecast(14, anomaly=True).forecast, expected, atol=1e-6)


def test_a_base_period_costs_no_read_and_leaves_the_model_alone(monkeypatch):
    monkeypatch.setattr("xmfactor.passes.blocks.BLOCK_BYTES", 2**13)
    field, options = warming(), {"seasonal": "anomaly", "rank": (1, 1), "solver": "streaming"}
    lazy, reads = counted(field, {"time": 25, "lat": 3})
    plain = lazy.mfactor.fit(**options)
    before = max(reads.values())
    fit = lazy.mfactor.fit(base=BASE, **options)
    assert max(reads.values()) == 2 * before
    xr.testing.assert_allclose(fit.factors, plain.factors)
    anomalies = field.mfactor.anomalies(base=BASE).sel(time=slice(*BASE))
    np.testing.assert_allclose(fit.state.arrays["base_deviation"], anomalies.std("time"))


def shares(state, values, window, weights=None):
    """How often the means of ``window`` steps fall below and above the edges, by calendar month."""
    last = np.arange(12, len(values))
    means = values[last[:, None] - np.arange(window)].mean(axis=1)
    windows = np.arange(12, 24)[:, None] + np.arange(1 - window, 1)
    if weights is None:
        edges = base_period.tercile_edges(state, windows)
    else:
        edges = base_period.index_tercile_edges(state, windows, weights)
        means = np.tensordot(means, weights)
    outcome = base_period.tercile_outcome(means, edges[:, last % 12])
    return outcome[::2].reshape(2, len(last) // 12, 12, -1).mean(axis=(1, 3))


@pytest.mark.parametrize("options", [{}, {"detrend": True}, {"base": ("1921", "1980")}])
def test_the_edges_part_the_base_years_into_thirds(options):
    field = warming(1800, start="1871")
    state = field.mfactor.fit(seasonal="anomaly", rank=(1, 1), **options).state
    values = field.sel(time=slice(*options.get("base", [None]))).values
    for window in (1, 3):
        np.testing.assert_allclose(shares(state, values, window), 1 / 3, atol=0.05)
        index = shares(state, values, window, np.full((5, 6), 1 / 30))
        np.testing.assert_allclose(index.mean(axis=1), 1 / 3, atol=0.05)


def test_the_edges_follow_the_skew_of_rain():
    rain = warming(1200)
    rain[:] = np.random.default_rng(2).gamma(2, size=rain.shape)
    state = rain.mfactor.fit(seasonal="anomaly", rank=(1, 1), noise_rank=(0, 0)).state
    for window in (1, 3):
        found = shares(state, rain.values, window).mean(axis=1)
        np.testing.assert_allclose(found, 1 / 3, atol=0.02)


def test_the_score_agrees_with_xskillscore():
    xskillscore = pytest.importorskip("xskillscore")
    rng, edges = np.random.default_rng(3), np.array([-0.4, 0.5])
    members, observed = rng.standard_normal((50, 20)), rng.standard_normal(20)
    chances = base_period.tercile_outcome(members, edges).mean(axis=1)
    theirs = xskillscore.rps(
        xr.DataArray(observed, dims="time"),
        xr.DataArray(members, dims=("member", "time")),
        edges,
        [],
    )
    np.testing.assert_allclose(
        base_period.ranked_probability_score(chances, observed, edges), theirs
    )


def test_a_value_on_an_edge_is_normal_and_a_gap_is_not_scored():
    observed, edges = np.array([0.0, 1.0, np.nan]), np.zeros((2, 3))
    scores = base_period.ranked_probability_score(np.array([0.1, 0.7, 0.2]), observed, edges)
    np.testing.assert_allclose(scores, [0.01 + 0.04, 0.01 + 0.64, np.nan])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base": ("1951", "1960")}, "holds 0 steps"),
        ({"base": ("1951", "1960"), "seasonal": None}, "holds 0 steps"),
        ({"base": ("1991-01", "1991-06")}, "not every season"),
        ({"base": BASE, "seasonal": "difference"}, "no climatology"),
    ],
)
def test_a_base_period_that_cannot_serve_is_refused(options, message):
    with pytest.raises(xmfactor.InputError, match=message):
        warming().mfactor.fit(**{"seasonal": "anomaly"} | options)
