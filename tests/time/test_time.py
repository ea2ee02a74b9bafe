"""Every kind of time axis: its steps, its seasons, and the stamps that follow it."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import CALENDARS, assert_same_fit, clean, quick_fit, stamped

import xmfactor
from xmfactor import InputError

MONTHS = pd.date_range("2001-01-01", periods=86, freq="MS")


def months_in(calendar, place, start="2001-01-01", count=86):
    edges = xr.date_range(start, periods=count + 1, freq="MS", calendar=calendar, use_cftime=True)
    first, after = edges.values[:-1], edges.values[1:]
    day = pd.Timedelta(days=1).to_pytimedelta()
    return {
        "start": first,
        "15th": first + 14 * day,
        "middle": first + (after - first) / 2,
        "end": after - day / 2,
    }[place]


def days_of_each_month(days, years=4):
    return pd.DatetimeIndex(
        [month.replace(day=day) for month in MONTHS[: 12 * years] for day in days]
    )


def days_of_each_year(step, years=5):
    starts = pd.date_range("2001", periods=years, freq="YS")
    return pd.DatetimeIndex([s + pd.Timedelta(days=d) for s in starts for d in range(0, 365, step)])


def pentads():
    common_year = pd.date_range("2001-01-01", periods=73, freq="5D")
    return pd.DatetimeIndex([d.replace(year=y) for y in range(2001, 2006) for d in common_year])


MONTHLY = {
    **{
        f"{calendar} {place}": (months_in(calendar, place), None)
        for calendar in CALENDARS
        for place in ("start", "15th", "middle", "end")
    },
    "year 1": (months_in("noleap", "middle", "0001-01-01"), None),
    "the lost days of 1582": (months_in("standard", "start", "1580-01-01"), None),
    "month ends": (MONTHS + pd.offsets.MonthEnd(), None),
    "seconds": (MONTHS.as_unit("s"), None),
    "periods": (MONTHS.to_period("M"), None),
    "east of Greenwich": (MONTHS.tz_localize("Australia/Sydney"), None),
    "west of Greenwich": (MONTHS.tz_localize("America/New_York"), None),
    "yyyymm": (MONTHS.strftime("%Y%m").astype(int), {"units": "months"}),
    "yyyyddd": (MONTHS.strftime("%Y%j").astype(int), None),
    "yyyymm as floats": (MONTHS.strftime("%Y%m").astype(float), None),
    "yyyymmddhh": (MONTHS.strftime("%Y%m%d12").astype(int), None),
    "cdo": (MONTHS.strftime("%Y%m15.5").astype(float), {"units": "day as %Y%m%d.%f"}),
    "months since": (np.arange(86) + 0.5, {"units": "months since 1960-01-01", "calendar": "360"}),
    "days since": ((MONTHS - MONTHS[0]).days, {"units": "days since 2001-1-1 00:00:0.0"}),
}


@pytest.mark.parametrize("kind", MONTHLY)
def test_monthly_stamps_of_every_kind(kind, check_axis):
    times, attrs = MONTHLY[kind]
    check_axis(times, 72, attrs, period=12)


@pytest.fixture(scope="module")
def by_month():
    return quick_fit(clean(86)[:72], seasonal="difference")


@pytest.mark.parametrize("kind", ["year 1", "seconds", "periods", "east of Greenwich", "cdo"])
def test_saved_differences_keep_their_kind_of_stamp(kind, by_month, tmp_path):
    field = stamped(*MONTHLY[kind])
    quick_fit(field[:72], seasonal="difference").save(tmp_path / "fit.nc")
    loaded = xmfactor.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.transform(field[72:]), by_month.transform(clean(86)[72:]))
    np.testing.assert_allclose(field.mfactor.climatology()[0], field[::12].mean("time"))
    # Results have the starts of periods, as no file can hold the periods themselves.
    expected = MONTHS if kind == "periods" else field.indexes["time"]
    following = loaded.forecast(14, dynamics="ar").indexes["time"]
    assert (list(following), following.dtype.kind) == (list(expected[72:]), expected.dtype.kind)


@pytest.mark.parametrize(
    "labels",
    [
        MONTHS.strftime("%Y-%m"),
        MONTHS.strftime("%Y%m"),
        MONTHS.strftime("%Y%m%d"),
        np.array(MONTHS.strftime("%Y-%m-%dT00:00"), "S"),
        MONTHS.date,
    ],
)
def test_text_and_python_dates_go_on_as_datetimes(labels, check_axis):
    check_axis(labels, 72, expected=MONTHS, period=12)


@pytest.mark.parametrize(
    "times",
    [
        *(
            pd.date_range("2003-12-20", periods=80, freq=freq)
            for freq in ("100ms", "10min", "h", "6h", "D", "5D", "W", "QS-DEC", "QE", "YS", "YE")
        ),
        *(
            xr.date_range("2003-12-20", periods=80, calendar=calendar, use_cftime=True)
            for calendar in CALENDARS
        ),
        pd.date_range("2021-03-26", periods=60, freq="h", tz="Europe/Paris"),
        pd.date_range("2021-10-29", periods=80, freq="h", tz="Europe/Paris"),
        pd.date_range("2021-01-15", periods=80, freq="D", tz="Europe/Paris"),
        pd.date_range("2021-03-01", periods=250, freq="D", tz="Europe/Paris"),
        pd.date_range("2021-10-15", periods=72, freq="6h").tz_localize("Europe/Paris"),
        pd.period_range("2001", periods=60, freq="Q"),
        pd.period_range("2001", periods=60, freq="W"),
        pd.timedelta_range(0, periods=60, freq="6h"),
        np.arange(1950, 2010),
        np.arange(60) / 4,
        days_of_each_month((1, 11, 21)),
        days_of_each_year(8),
        pentads(),
    ],
    ids=lambda times: f"{times[1]}",
)
def test_every_spacing_has_no_gaps_and_carries_on(times, check_axis):
    check_axis(times, len(times) - 14)


def test_forecast_beyond_the_last_year_of_nanoseconds():
    times = pd.date_range("2200", periods=60, freq="YS", unit="ns")
    assert list(quick_fit(stamped(times)).forecast(5).time.dt.year) == list(range(2260, 2265))


def test_whole_numbers_of_days_stay_whole():
    days = np.asarray((MONTHS[:72] - MONTHS[0]).days, float)
    found = quick_fit(stamped(days, {"units": "days"}), seasonal="anomaly").forecast(2).time
    np.testing.assert_array_equal(found, [2190, 2221])


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (days_of_each_month((1, 11, 21)), 36),
        (days_of_each_month((1, 16)), 24),
        (days_of_each_year(8), 46),
        (pentads(), 73),
        (pd.date_range("2001-01-01", periods=72, freq="730h30min"), 12),
    ],
)
def test_steps_that_divide_a_year_each_get_a_season(times, period):
    field = stamped(times)
    means = [field[first::period].mean("time") for first in range(period)]
    np.testing.assert_allclose(field.mfactor.climatology(), means)
    # Seasons are numbered from January, wherever the record starts.
    np.testing.assert_allclose(field[5:].mfactor.climatology()[5:], means[5:])


def test_weeks_do_not_drift_through_the_seasons():
    field = stamped(pd.date_range("1990-01-03", periods=1600, freq="7D"))
    week = np.minimum((field.time.dt.dayofyear - 1) // 7, 51)
    np.testing.assert_allclose(field.mfactor.climatology(), field.groupby(week).mean())
    counted = [field[first::52].mean("time") for first in range(52)]
    np.testing.assert_allclose(field.mfactor.climatology(period=52), counted)


def test_hours_decoded_from_single_precision_days():
    days = (300 + np.arange(240) / 24).astype("float32")
    field = stamped(cftime.num2date(days.astype(float), "days since 2001-01-01", "noleap"))
    climatology = field.mfactor.climatology()
    np.testing.assert_array_equal(climatology.hour, np.arange(24))
    np.testing.assert_allclose(climatology, field.values.reshape(10, 24, 5, 6).mean(0))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-03-20", periods=480, freq="h", tz="Europe/Paris"),
        pd.date_range("2021-03-20", periods=90, freq="6h").tz_localize("Europe/Paris"),
    ],
)
def test_hours_of_a_time_zone_are_local(times):
    field = stamped(times)
    means = [field.values[times.hour == hour].mean(0) for hour in np.unique(times.hour)]
    np.testing.assert_allclose(field.mfactor.climatology(), means)


@pytest.mark.parametrize(
    "kept",
    [
        lambda: clean(240).sel(time=clean(240).time.dt.month.isin([6, 7, 8])),
        lambda: clean().drop_isel(time=[5, 30, 31]),
    ],
    ids=["summers", "missing months"],
)
def test_an_absent_step_is_an_empty_step(kept):
    field = kept()
    padded = field.resample(time="MS").asfreq()
    assert_same_fit(quick_fit(field), quick_fit(padded), 1e-8)
    consecutive = quick_fit(field.drop_vars("time"))
    assert abs(quick_fit(field).row_loadings - consecutive.row_loadings).max() > 1e-5


def test_new_data_may_be_stamped_elsewhere_in_the_month_or_day():
    monthly = clean()
    daily = stamped(pd.date_range("2001-01-01", periods=72))
    for field, shift in ((monthly, "20D"), (daily, "12h")):
        fit = quick_fit(field, detrend=True)
        moved = field.assign_coords(time=field.time + pd.Timedelta(shift))
        np.testing.assert_allclose(fit.transform(moved), fit.factors, atol=1e-10)


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (MONTHS, pd.date_range("2010", periods=9), "do not fall"),
        (pd.date_range("2010", periods=60), MONTHS, "do not fall"),
        (
            pd.date_range("1950", periods=60, freq="YS"),
            pd.date_range("2010", periods=9, freq="YE"),
            "do not fall",
        ),
        (MONTHS, months_in("360_day", "start"), "360_day dates"),
        (MONTHS, np.arange(9), "plain numbers"),
        (MONTHS, MONTHS.tz_localize("Asia/Tokyo"), "Asia/Tokyo"),
    ],
)
def test_new_data_on_other_steps_is_refused(ours, theirs, message):
    with pytest.raises(InputError, match=message):
        quick_fit(stamped(ours), detrend=True).transform(stamped(theirs))
