"""The seasonal helpers, against xarray's, pandas' and cftime's own answers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import CALENDARS, clean, stamped, unreadable

from xmfactor import InputError, InputTypeError


@pytest.fixture(params=[None, {"time": 17, "lat": 2}], ids=["numpy", "dask"])
def backed(request):
    return lambda data: data.chunk(request.param) if request.param else data


def gappy():
    field = clean(77)
    return field.where((field < 4) & (field.lat + field.lon < 250))


def daily(calendar, freq="D"):
    times = xr.date_range("2003-02-01", "2005-03-10", freq=freq, calendar=calendar, use_cftime=True)
    return stamped(times)


def test_monthly_helpers_equal_xarray(backed):
    field = gappy().transpose("lat", "time", "lon")
    helpers, months = backed(field).mfactor, field.groupby("time.month")
    xr.testing.assert_allclose(helpers.climatology(), months.mean().transpose("lat", "month", ...))
    xr.testing.assert_allclose(helpers.anomalies(), (months - months.mean()).drop_vars("month"))
    for period, steps in ((None, 12), (5, 5)):
        expected = (field - field.shift(time=steps))[:, steps:]
        xr.testing.assert_allclose(helpers.seasonal_difference(period), expected)


@pytest.mark.parametrize("calendar", CALENDARS)
def test_daily_climatology_equals_xarray(calendar):
    field = daily(calendar)
    xr.testing.assert_allclose(field.mfactor.climatology(), field.groupby("time.dayofyear").mean())
    xr.testing.assert_allclose(
        field.mfactor.climatology(by="month"), field.groupby("time.month").mean()
    )


@pytest.mark.parametrize(("calendar", "freq"), [*((c, "D") for c in CALENDARS), ("standard", "6h")])
def test_daily_difference_pairs_the_same_date(calendar, freq):
    field = daily(calendar, freq)
    later = field.sel(time=slice("2004-02-01", None))

    def year_before(date):
        try:
            return date.replace(year=date.year - 1)
        except ValueError:
            return date.replace(year=date.year - 1, day=28)

    earlier = field.sel(time=[year_before(date) for date in later.time.values])
    change = field.mfactor.seasonal_difference()
    xr.testing.assert_allclose(change, later - earlier.values)
    xr.testing.assert_allclose(change.mfactor.undo_seasonal_difference(field[:-100]), later)


def test_short_hourly_record_loses_its_daily_cycle_and_a_long_one_both():
    field = stamped(pd.date_range("2003-01-01", "2005-01-10", freq="6h"))
    xr.testing.assert_allclose(
        field[:200].mfactor.climatology(), field[:200].groupby("time.hour").mean()
    )
    slot = field.time.dt.dayofyear.values * 24 + field.time.dt.hour.values
    table = pd.DataFrame(field.values.reshape(len(field), -1))
    expected = table - table.groupby(slot).transform("mean")
    np.testing.assert_allclose(
        field.mfactor.anomalies().values.reshape(table.shape), expected, atol=1e-12
    )


def test_one_year_of_days_has_monthly_means():
    field = stamped(pd.date_range("2003-01-01", periods=365))
    expected = field.groupby("time.month").mean()
    xr.testing.assert_allclose(field.mfactor.climatology(by="month"), expected)


def test_difference_follows_stamps_across_gaps_and_disorder(backed):
    field = clean().drop_isel(time=[3, 40])
    padded = field.reindex(time=clean().time)
    expected = (padded - padded.shift(time=12)).dropna("time")
    xr.testing.assert_allclose(backed(field[::-1]).mfactor.seasonal_difference(), expected)


DATES = clean().indexes["time"]


@pytest.mark.parametrize(
    ("times", "attrs", "base"),
    [
        (DATES, None, ("2002", "2004")),
        (DATES, None, (2002, 2004)),
        (DATES, None, slice("2002-01", "2004-12-01")),
        (DATES, None, (pd.Timestamp("2002"), np.datetime64("2004-12-31"))),
        (DATES.strftime("%Y-%m"), None, ("2002", "2004")),
        (DATES.to_period("M"), None, ("2002", "2004")),
        (DATES.tz_localize("Asia/Tokyo"), None, ("2002", "2004")),
        (
            xr.date_range("2001", periods=72, freq="ME", calendar="360_day"),
            None,
            ("2002-01-01", "2004-12-31"),
        ),
        (np.arange(72), {"units": "months since 2001-01-01"}, ("2002", "2004")),
        (np.arange(72), {"units": "months since 2001-01-01"}, (12, 47)),
        (np.arange(72), {"units": "months since 2001-01-01"}, ("12", "47")),
        (pd.timedelta_range(0, periods=72, freq="730h30min"), None, ("365D", "1440D")),
    ],
)
def test_base_period_counts_both_ends_whole(times, attrs, base):
    field = stamped(times, attrs)
    means = field.values[12:48].reshape(3, 12, 5, 6).mean(0)
    np.testing.assert_allclose(field.mfactor.climatology(base), means)
    np.testing.assert_allclose(field.mfactor.anomalies(base), field - np.tile(means, (6, 1, 1)))


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (DATES, None),
        (DATES, 5),
        (DATES.to_period("M"), None),
        (DATES.tz_localize("Asia/Tokyo"), None),
        (DATES.strftime("%Y-%m"), None),
    ],
)
def test_undo_restores_values_and_attributes(period, times, backed):
    field, steps = stamped(times), period or 12
    change = backed(field).mfactor.seasonal_difference(period)
    restored = change.mfactor.undo_seasonal_difference(field[:steps, ::-1].T)
    xr.testing.assert_allclose(restored, field[steps:])
    assert restored.attrs == field.attrs


def test_undo_with_no_stamps():
    field = clean().drop_vars("time")
    change = field.mfactor.seasonal_difference(12)
    xr.testing.assert_allclose(change.mfactor.undo_seasonal_difference(field[:12]), field[12:])


def test_dataset_keeps_what_is_not_a_field(backed):
    field = clean()
    edges = (("time", "nv"), np.stack([DATES, DATES + pd.offsets.MonthBegin()], 1))
    data = xr.Dataset(
        {"tas": field, "index": field[:, 0, 0].drop_vars(["lat", "lon"]), "time_bnds": edges},
        attrs={"title": "kept"},
    )
    data["area"] = field.lat * field.lon
    helpers = backed(data).mfactor
    change = helpers.seasonal_difference()
    xr.testing.assert_identical(change.time_bnds.compute(), data.time_bnds[12:])
    xr.testing.assert_allclose(
        change.mfactor.undo_seasonal_difference(data), data.isel(time=slice(12, None))
    )
    for name in ("anomalies", "climatology"):
        result = getattr(helpers, name)()
        assert result.attrs == data.attrs
        xr.testing.assert_equal(result.area, data.area)
        for key in ("tas", "index"):
            xr.testing.assert_allclose(result[key], getattr(data[key].mfactor, name)())
    assert "time" not in helpers.climatology().dims


@pytest.mark.parametrize("wrap", [lambda field: field, xr.DataArray.to_dataset])
def test_helpers_are_lazy(wrap):
    data = wrap(unreadable(clean()))
    change = data.mfactor.seasonal_difference()
    results = [change, change.mfactor.undo_seasonal_difference(data)]
    results += [data.mfactor.anomalies(("2002", "2004")), data.mfactor.climatology()]
    assert all(result.chunks for result in results)


def test_types_names_and_attributes(backed):
    field = backed((280 + clean()).astype("float32")).assign_coords(month=7)
    field.attrs = {"units": "K", "standard_name": "air_temperature", "valid_min": 200}
    assert field.mfactor.climatology().dims == ("month_", "lat", "lon")
    for result in (field.mfactor.anomalies(), field.mfactor.seasonal_difference()):
        assert result.compute().dtype == result.dtype == "float32"
        assert result.attrs["units"] == "K"
        assert not {"standard_name", "valid_min"} & set(result.attrs)
    counts = xr.DataArray(np.array([200, 100, 50, 250], "uint8"), dims="time")
    np.testing.assert_array_equal(counts.mfactor.seasonal_difference(1), [-100, -50, 200])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: f[:12].mfactor.seasonal_difference(), InputError, "too short"),
        (lambda f: f[:14].mfactor.anomalies(), InputError, "too short"),
        (lambda f: f.mfactor.seasonal_difference(0), InputError, "at least 1"),
        (lambda f: f.mfactor.seasonal_difference(12.0), InputTypeError, "whole number"),
        (lambda f: f.drop_vars("time").mfactor.anomalies(), InputError, "period=12"),
        (lambda f: f.mfactor.anomalies(("1961", "1990")), InputError, "holds 0 steps"),
        (lambda f: f.mfactor.anomalies(("2001-03", "2001-06")), InputError, "not every month"),
        (lambda f: f.mfactor.anomalies(("last year", None)), InputError, "not a time"),
        (lambda f: f.mfactor.anomalies("2001"), InputTypeError, "base must be"),
        (lambda f: f.mfactor.climatology(by="season"), InputError, "not one of"),
        (lambda f: f.mfactor.climatology(by="hour"), InputError, "several steps a day"),
        (lambda f: f[24:].mfactor.undo_seasonal_difference(f[:20]), InputError, "lacks the step"),
        (lambda f: f[24:].mfactor.undo_seasonal_difference(f[:, 1:]), InputError, "different grid"),
        (
            lambda f: f[24:].mfactor.undo_seasonal_difference(f.convert_calendar("noleap")),
            InputError,
            "noleap dates and standard dates",
        ),
        (
            lambda f: f[12:].mfactor.undo_seasonal_difference(
                f.assign_coords(time=DATES + pd.Timedelta("14D"))
            ),
            InputError,
            "Stamp them alike",
        ),
    ],
)
def test_mistakes_are_named_before_any_read(call, error, message):
    with pytest.raises(error, match=message):
        call(unreadable(clean()))


@pytest.mark.parametrize("name", ["seasonal_difference", "anomalies", "climatology"])
def test_a_fill_value_does_not_cancel_itself(name, backed):
    with pytest.raises(InputError, match="fill value"):
        getattr(backed(gappy().fillna(1e20)).mfactor, name)().compute()
