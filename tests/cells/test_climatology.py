"""The smooth climatology, and seasons that were never observed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import clean, quick_fit, stamped, unreadable

import xmfactor
from xmfactor import InputError


def angle(field):
    return 2 * np.pi * (field.time.dt.dayofyear - 1) / 365.2425


def with_cycle(times, harmonics=2):
    field = stamped(times)
    field = field / field.std()
    return field + 280 + sum(6 * np.cos(k * angle(field) + k) for k in range(1, harmonics + 1))


def least_squares(field, harmonics, trend=False):
    """The fitted values of each cell, with a constant and waves for each hour of the day."""
    turn, hour = angle(field).values, field.time.dt.hour.values
    waves = [f(k * turn) for k in range(1, harmonics + 1) for f in (np.cos, np.sin)]
    columns = [(hour == h) * wave for h in np.unique(hour) for wave in (1, *waves)]
    days = ((field.time - field.time[0]) / np.timedelta64(1000, "D")).values
    design, fitted = np.stack(columns + [days] * trend, 1), np.full(field.shape, np.nan)
    for i, j in np.ndindex(field.shape[1:]):
        if (seen := field[:, i, j].notnull().values).any():
            fitted[:, i, j] = design @ np.linalg.lstsq(design[seen], field.values[seen, i, j])[0]
    return fitted


def normal(fit):
    return fit.inverse_transform(0 * fit.factors.fillna(0))


@pytest.mark.parametrize("chunks", [None, {"time": 200, "lat": 2}])
@pytest.mark.parametrize(
    ("freq", "trend"), [("D", False), ("D", True), ("12h", True), ("7D", False)]
)
def test_the_climatology_is_a_least_squares_fit(freq, trend, chunks, monkeypatch):
    monkeypatch.setattr("xmfactor.passes.blocks.BLOCK_BYTES", 2**14)
    field = with_cycle(pd.date_range("2001-03-01", "2005-06-01", freq=freq))
    field = field.where(field.lat + field.lon < 250)
    field[40:45] = np.nan
    data = field.chunk(chunks) if chunks else field
    fit = quick_fit(
        data, seasonal="anomaly", detrend=trend, solver="streaming" if chunks else "auto"
    )
    harmonics = fit.to_dataset().sizes["cell_wave"] // 2
    assert 2 <= harmonics <= 4
    expected = least_squares(field, harmonics, trend)
    np.testing.assert_allclose(normal(fit), expected, 0, 1e-5)
    share = 1 - np.nansum(fit.residuals() ** 2) / np.nansum((field - expected) ** 2)
    np.testing.assert_allclose(fit.explained_variance_ratio.sum(), share, 1e-5)


@pytest.mark.parametrize(("planted", "most"), [(0, 1), (1, 2), (6, 8), (16, 16)])
def test_held_out_years_choose_the_smoothness(planted, most):
    fit = quick_fit(with_cycle(pd.date_range("2001", "2009"), planted), seasonal="anomaly")
    assert planted <= fit.to_dataset().sizes.get("cell_wave", 0) // 2 <= most


def test_one_leap_day_is_not_the_normal(tmp_path):
    field = with_cycle(pd.date_range("2017", "2023-12-31"), 1)
    field.loc["2020-12-31"] += 10
    quick_fit(field, seasonal="anomaly").save(tmp_path / "fit.nc")
    ahead = xmfactor.load(tmp_path / "fit.nc").forecast(366).forecast[-30:]
    assert abs(ahead - 280 - 6 * np.cos(angle(ahead) + 1)).max() < 0.6


@pytest.mark.parametrize(
    ("freq", "end"),
    [("6h", "2002-12-15"), ("6h", "2001-12-31"), ("3h", "2001-09-30"), ("D", "2002-02-01")],
)
def test_a_short_record_loses_its_annual_cycle(freq, end):
    field = with_cycle(pd.date_range("2001-01-01", end, freq=freq))
    assert 0.8 < (field - normal(quick_fit(field, seasonal="anomaly"))).std() < 1.02


def test_gaps_that_move_leave_the_normal_sound():
    field = with_cycle(pd.date_range("2001", "2006"))
    gappy = field.where(np.random.default_rng(0).random(field.shape) > 0.3)
    gappy[field.time.dt.month.values < 7, 0, 0] = np.nan
    error = abs(
        normal(quick_fit(gappy, seasonal="anomaly")) - normal(quick_fit(field, seasonal="anomaly"))
    )
    assert error.where(gappy.notnull()).max() < 0.5
    assert error.max() < 12


def test_smoothing_reads_no_more_than_plain_means():
    field = with_cycle(pd.date_range("2001", "2004")).chunk(time=300)
    fits = (quick_fit(field, seasonal="anomaly", period=p, solver="streaming") for p in (None, 365))
    smooth, plain = (fit.diagnostics.attrs["reads"] for fit in fits)
    assert smooth == plain


@pytest.mark.parametrize("chunks", [None, {"time": 300, "lon": 4}])
@pytest.mark.parametrize(("freq", "end"), [("D", "2005-02-01"), ("6h", "2002-03-01")])
def test_the_helpers_take_harmonics(freq, end, chunks):
    field = with_cycle(pd.date_range("2001", end, freq=freq))
    field = field.where(np.random.default_rng(0).random(field.shape) > 0.1)
    field[:, 0, 0] = np.nan
    helpers = (field.chunk(chunks) if chunks else field).mfactor
    np.testing.assert_allclose(
        helpers.anomalies(harmonics=2), field - least_squares(field, 2), 0, 1e-5
    )
    smooth = helpers.climatology(harmonics=2)
    np.testing.assert_allclose(smooth[:50], least_squares(field, 2)[:50], 0, 1e-5)


def test_harmonics_of_months_run_from_the_mean_to_the_plain_means():
    field = clean()
    xr.testing.assert_allclose(field.mfactor.anomalies(harmonics=0), field - field.mean("time"))
    xr.testing.assert_allclose(
        field.mfactor.climatology(harmonics=6), field.mfactor.climatology(), atol=1e-6
    )
    assert unreadable(field).mfactor.anomalies(harmonics=2).chunks
    with pytest.raises(InputError, match="at most harmonics=6"):
        field.mfactor.climatology(harmonics=7)


@pytest.mark.parametrize("seasonal", [None, "anomaly", "difference"])
@pytest.mark.parametrize("drop", [False, True], ids=["masked", "dropped"])
@pytest.mark.parametrize(
    ("freq", "months"), [("MS", [12, 1, 2]), ("D", [12, 1, 2]), ("D", [6, 7, 8])]
)
def test_a_season_never_observed_is_never_forecast(freq, months, drop, seasonal, tmp_path):
    field = stamped(pd.date_range("2000" if freq == "D" else "1991", "2005-12-31", freq=freq))
    kept = field.where(field.time.dt.month.isin(months), drop=drop)
    quick_fit(kept.sel(time=slice("2003")), seasonal=seasonal).save(tmp_path / "fit.nc")
    coming = kept.sel(time=slice("2004", None)).dropna("time").time
    ahead = xmfactor.load(tmp_path / "fit.nc").forecast(len(coming))
    np.testing.assert_array_equal(ahead.time, coming)
    assert ahead.forecast.notnull().all()


@pytest.mark.parametrize("freq", ["MS", "D"])
def test_data_of_an_unobserved_season_gets_no_factors(freq):
    field = stamped(pd.date_range("1997", "2003-12-31", freq=freq))
    winter = field.time.dt.season == "DJF"
    factors = quick_fit(field.where(winter), seasonal="anomaly").transform(field)
    assert factors[winter].notnull().all()
    assert factors[field.time.dt.season == "JJA"].isnull().all()
    with pytest.raises(InputError, match="no climatology"):
        quick_fit(field[winter], seasonal="anomaly").transform(field)


def test_nights_and_weekends_that_were_masked_are_not_forecast():
    field = stamped(pd.date_range("2021-01-04", periods=24 * 35, freq="h"))
    hours = field.where((field.time.dt.weekday < 5) & (abs(field.time.dt.hour - 12) < 5))
    coming = hours[24 * 28 :].dropna("time").time
    np.testing.assert_array_equal(quick_fit(hours[: 24 * 28]).forecast(len(coming)).time, coming)


@pytest.mark.parametrize("seasonal", [None, "anomaly"])
def test_days_missing_by_chance_are_forecast(seasonal):
    field = stamped(pd.date_range("2001", "2003-03-01"))
    gappy = field[np.random.default_rng(0).random(len(field)) > 0.3]
    np.testing.assert_array_equal(
        quick_fit(gappy, seasonal=seasonal).forecast(366).lead, np.arange(1, 367)
    )
