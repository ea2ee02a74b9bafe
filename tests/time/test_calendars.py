"""Bounds, restarting calendars, business days, labels, and dates that are not the index."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import assert_same_fit, clean, curvilinear, quick_fit, stamped

import xmfactor
from xmfactor import FitWarning, InputError
from xmfactor.time.axis import TimeAxis, with_bounds

DAY = pd.Timedelta(days=1)


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return xmfactor.load(tmp_path / "fit.nc")


def bounded(edges, place):
    """A Dataset whose steps run between ``edges``, stamped ``place`` of the way through."""
    edges = np.asarray(edges)
    stamps = edges[:-1] + np.diff(edges) * place
    data = stamped(stamps, {"bounds": "time_bnds"}).to_dataset()
    return data.assign(time_bnds=(("time", "nb"), np.stack([edges[:-1], edges[1:]], 1)))


EDGES = {
    "months": pd.date_range("2001", periods=73, freq="MS"),
    "noleap months": xr.date_range("2001", periods=73, freq="MS", calendar="noleap"),
    "seasons": pd.date_range("2000-12", periods=73, freq="QS-DEC"),
    "half years": pd.date_range("2000-09", periods=73, freq="6MS"),
    "years": pd.date_range("1950", periods=73, freq="YS"),
    "days": pd.date_range("2003-06-01", periods=801),
    "dekads": [
        pd.Timestamp(y, m, d) for y in range(2001, 2005) for m in range(1, 13) for d in (1, 11, 21)
    ],
}


@pytest.mark.parametrize("kind", EDGES)
def test_bounds_decide_the_period_wherever_it_is_stamped(kind):
    start, middle, end = (bounded(pd.Index(EDGES[kind]), place) for place in (0, 0.5, 1))
    xr.testing.assert_allclose(end.mfactor.climatology(), start.mfactor.climatology())
    times = [with_bounds(data.tas, data, "time").time for data in (start, middle, end)]
    axis, steps = TimeAxis.of(times[-1][:-9]), np.arange(len(end.time))
    for time in (*times, end.time):
        np.testing.assert_array_equal(axis.step_numbers_of(time), steps)
    np.testing.assert_array_equal(axis.codec.labels(axis.numbers_at(steps)), end.time)
    np.testing.assert_array_equal(axis.codec.labels(axis.edges_at(steps)[0]), start.time)


def test_a_saved_fit_keeps_its_bounds(tmp_path):
    start, middle, end = (bounded(EDGES["seasons"], place) for place in (0, 0.5, 1))
    options = {"seasonal": "anomaly", "detrend": True}
    expected = quick_fit(start.isel(time=slice(-9)), **options)
    fit = reloaded(quick_fit(end.isel(time=slice(-9)), **options), tmp_path)
    for form in (start, middle, end, end.tas):
        np.testing.assert_allclose(fit.transform(form), expected.transform(start), atol=1e-8)
    ahead = fit.forecast(9)
    np.testing.assert_allclose(ahead.forecast, expected.forecast(9).forecast, atol=1e-8)
    np.testing.assert_array_equal(ahead.time, end.time[-9:])
    np.testing.assert_array_equal(ahead[ahead.time.attrs["bounds"]], end.time_bnds[-9:])
    np.testing.assert_allclose(
        fit.inverse_transform(fit.factors), expected.reconstruct(), atol=1e-8
    )
    assert set(fit.factors.coords) == {"time", "row_factor", "col_factor"}


def test_end_stamped_months_against_plain_means():
    data = bounded(EDGES["noleap months"], 1)
    years = data.tas.values.reshape(6, 12, 5, 6)
    np.testing.assert_allclose(data.mfactor.climatology().tas, years.mean(0))
    np.testing.assert_allclose(data.mfactor.climatology(("2002", "2004")).tas, years[1:4].mean(0))
    assert set(data.mfactor.anomalies().variables) == set(data.variables)
    fit = quick_fit(data, seasonal="anomaly")
    centred = bounded(EDGES["noleap months"], 0.5).tas
    np.testing.assert_allclose(fit.transform(centred), fit.factors, atol=1e-9)
    plain = quick_fit(clean(), seasonal="anomaly")
    np.testing.assert_allclose(
        plain.transform(bounded(EDGES["months"], 1)), plain.factors, atol=1e-9
    )


@pytest.mark.parametrize(
    "decoding", [{"decode_times": False}, {"decode_coords": "all"}, {"chunks": {}}]
)
def test_bounds_of_a_file_reach_the_file_of_its_forecast(decoding, tmp_path):
    data = bounded(EDGES["noleap months"], 1)
    data.time.encoding["units"] = "days since 2001-01-01"
    data.isel(time=slice(70)).to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc", **decoding) as opened:
        quick_fit(opened, seasonal="anomaly").forecast(2).to_netcdf(tmp_path / "out.nc")
    ahead = xr.load_dataset(tmp_path / "out.nc", decode_timedelta=True)
    np.testing.assert_array_equal(ahead.time_bnds, data.time_bnds[70:])
    assert ahead.forecast_reference_time == data.time[69]
    np.testing.assert_array_equal(ahead.forecast_period / np.timedelta64(1, "D"), [30, 61])


def test_files_stamped_in_two_ways_join():
    end, middle = (bounded(EDGES["months"], place) for place in (1, 0.5))
    data = xr.concat([end.isel(time=slice(30)), middle.isel(time=slice(30, None))], "time")
    fit, expected = (quick_fit(form, seasonal="anomaly") for form in (data, middle))
    xr.testing.assert_allclose(fit.forecast(3), expected.forecast(3))


def test_bounds_that_do_not_hold_their_stamps_are_ignored():
    data = bounded(EDGES["months"], 0.5)
    data["time_bnds"] = data.time_bnds - np.timedelta64(400, "D")
    xr.testing.assert_allclose(data.mfactor.climatology().tas, clean().mfactor.climatology())


def test_an_array_without_its_bounds_warns_where_they_matter():
    end, middle = (bounded(EDGES["months"], place) for place in (1, 0.5))
    fit = quick_fit(end.tas, seasonal="anomaly")
    np.testing.assert_allclose(fit.transform(end), fit.factors, atol=1e-9)
    middle.tas.mfactor.climatology()
    for call in (
        end.tas.mfactor.climatology,
        lambda: end.tas.mfactor.anomalies(("2002", "2004")),
        lambda: fit.forecast(1, history=middle),
        lambda: quick_fit(middle.tas, seasonal="anomaly").transform(end.tas),
    ):
        with pytest.warns(FitWarning, match="bounds"):
            call()


def test_a_forecast_says_when_it_was_issued():
    field = clean()
    ahead = quick_fit(field[:50]).forecast(3, history=field[:60])
    assert ahead.forecast_reference_time == field.time[59]
    np.testing.assert_array_equal(ahead.forecast_reference_time + ahead.forecast_period, ahead.time)
    for name in ("forecast_reference_time", "forecast_period"):
        assert ahead[name].attrs["standard_name"] == name
    assert "forecast_period" not in quick_fit(field.drop_vars("time")).forecast(1).coords


YEARS = range(2001, 2006)
RESTARTING = {
    **{
        f"{length} days": [
            pd.Timestamp(y, 1, 1) + d * DAY for y in YEARS for d in range(0, 365, length)
        ]
        for length in (4, 8, 16)
    },
    "52 weeks": [pd.Timestamp(y, 1, 1) + 7 * week * DAY for y in YEARS for week in range(52)],
    **{
        str(days): [pd.Timestamp(y, m, d) for y in YEARS for m in range(1, 13) for d in days]
        for days in ((1, 15), (1, 16), (1, 11, 21), (1, 8, 15, 22), (1, 6, 11, 16, 21, 26))
    },
}
PLACES = {
    "start": lambda start, stop: start,
    "middle": lambda start, stop: start + (stop - start) / 2,
    "middle day": lambda start, stop: (start + (stop - start) / 2).floor("D"),
    "last day": lambda start, stop: stop - DAY,
    "a fixed time in": lambda start, stop: start + (stop[0] - start[0]) / 2,
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", RESTARTING)
def test_restarting_calendars_carry_on_into_a_leap_year(kind, place, check_axis):
    edges = pd.DatetimeIndex([*RESTARTING[kind], "2006"])
    period = len(edges) // 5
    check_axis(PLACES[place](edges[:-1], edges[1:]), 3 * period - 2, period=period)


def test_composites_with_gaps_and_scattered_stamps():
    starts = pd.DatetimeIndex(RESTARTING["8 days"])
    field = stamped(starts).drop_isel(time=[7, 45, 46, 100])
    numbered = field.assign_coords(time=np.delete(np.arange(len(starts)), [7, 45, 46, 100]))
    days = np.random.default_rng(0).integers(0, 5, len(field)).astype("m8[D]")
    for form in (field, field.assign_coords(time=field.time + days)):
        assert_same_fit(quick_fit(form), quick_fit(numbered))
    fit = quick_fit(field, seasonal="anomaly")
    with pytest.raises(InputError, match="do not fall"):
        fit.transform(stamped(pd.date_range("2006", periods=20, freq="10D")))


def test_composites_that_lost_their_leap_day_still_restart():
    field = stamped(RESTARTING["8 days"])
    converted = field.convert_calendar("noleap")
    assert_same_fit(quick_fit(converted), quick_fit(field))
    assert list(quick_fit(converted).forecast(2).time.dt.day) == [1, 9]


@pytest.mark.parametrize("freq", ["BME", "BMS", "BQE"])
def test_months_stamped_on_a_working_day_keep_to_one(freq, check_axis):
    check_axis(pd.date_range("2001", periods=80, freq=freq), 50)


def test_weeks_with_a_moved_day_do_not_restart():
    weeks = pd.date_range("2001-01-05", periods=130, freq="7D")
    moved = weeks.where(np.arange(130) != 14, weeks - DAY)
    np.testing.assert_array_equal(quick_fit(stamped(moved[:90])).forecast(40).time, weeks[90:])


@pytest.mark.parametrize("week", ["Sun Mon Tue Wed Thu", "Mon Tue Wed Thu Fri Sat"])
def test_the_first_working_day_follows_the_last(week, check_axis):
    check_axis(pd.bdate_range("2021-01-04", periods=120, freq="C", weekmask=week), 100)


def test_business_days_with_holidays(tmp_path):
    days, count = pd.bdate_range("2021-01-04", periods=120), 5
    field = stamped(days)
    holidays = [10, 37, 38]
    kept = field[:100].drop_isel(time=holidays)
    fit = reloaded(quick_fit(kept, seasonal="anomaly", period=count), tmp_path)
    numbered = kept.assign_coords(time=np.delete(np.arange(100), holidays))
    assert_same_fit(fit, quick_fit(numbered, seasonal="anomaly", period=count))
    ahead = fit.forecast(20)
    np.testing.assert_array_equal(ahead.time, days[100:])
    np.testing.assert_array_equal(ahead.lead, np.arange(1, 21))
    weekdays = kept.groupby("time.weekday")
    for period in (count, 7):
        np.testing.assert_allclose(
            kept.mfactor.anomalies(period=period), weekdays - weekdays.mean()
        )
    with pytest.raises(InputError, match="do not fall"):
        fit.transform(stamped(pd.date_range("2022-01-03", periods=9)))


def test_business_days_are_differenced_by_weeks_and_keep_their_fixed_holidays():
    days = pd.bdate_range("2010-01-04", "2019-12-20")
    field = stamped(days[(days.month != 12) | (days.day != 25)])
    change = field.mfactor.seasonal_difference()
    earlier = field.sel(time=change.time - np.timedelta64(364, "D"))
    np.testing.assert_allclose(change, field.sel(time=change.time) - earlier.values)
    assert list(quick_fit(field).forecast(4).time.dt.day) == [23, 24, 26, 27]


@pytest.mark.parametrize(
    ("freq", "label"),
    [
        ("MS", lambda t: f"{t.year}M{t.month:02d}"),
        ("MS", lambda t: f"{t.year}-M{t.month}"),
        ("MS", lambda t: f"{t:%Y %b}".upper()),
        ("MS", lambda t: f"{t:%B %Y}"),
        ("QS", lambda t: f"{t.year} Q{t.quarter}"),
        ("QS", lambda t: f"Q{t.quarter}-{t.year}"),
        ("QS", lambda t: f"{t.quarter}Q{t.year}"),
        ("QS", lambda t: f"{t.year}KW{t.quarter:02d}"),
        ("6MS", lambda t: f"{t.year}-S{1 + t.month // 7}"),
        ("W-MON", lambda t: f"{t:%G-W%V}"),
        ("YS", lambda t: f"YR{t.year}"),
        ("YS", lambda t: f"{t.year}/{(t.year + 1) % 100:02d}"),
    ],
)
def test_labels_of_statistical_agencies(freq, label, check_axis):
    times = pd.date_range("2004", periods=63, freq=freq)
    check_axis([label(time) for time in times], 60, expected=times)


def test_labels_are_put_in_the_order_of_time_not_of_the_alphabet():
    labelled = stamped(clean().indexes["time"].strftime("%B %Y")).sortby("time")
    assert_same_fit(quick_fit(labelled), quick_fit(clean()))


@pytest.mark.parametrize("freq", ["h", "D", "MS"])
def test_text_with_utc_offsets_is_read_as_its_zone(freq):
    times = pd.date_range("2020-10-20", periods=240, freq=freq, tz="Europe/Berlin")
    text, zoned = stamped([str(time) for time in times]), stamped(times)
    options = {"detrend": True, "seasonal": None if freq == "D" else "anomaly"}
    fit, expected = (quick_fit(form[:200], **options) for form in (text, zoned))
    np.testing.assert_allclose(
        fit.transform(text[200:]), expected.transform(zoned[200:]), atol=1e-9
    )
    following = times[200] if freq == "h" else times[200].tz_localize(None)
    assert fit.forecast(1).indexes["time"][0] == following


def as_wrf(field, dates):
    """No index, and a latitude that repeats at every step."""
    data = field.drop_vars(field.coords).rename(time="Time", lat="south_north", lon="west_east")
    latitude = field.lat.broadcast_like(field).values
    data = data.assign_coords(XLAT=(data.dims, latitude, {"units": "degree_north"})).to_dataset()
    times = field.indexes["time"]
    minutes = (
        "Time",
        (times - times.min()).total_seconds() / 60,
        {"units": "minutes since 2005-01-01"},
    )
    return {
        "XTIME": data.assign_coords(XTIME=("Time", times)),
        "undecoded": data.assign_coords(XTIME=minutes),
        "Times": data.assign(Times=("Time", np.array(times.strftime("%Y-%m-%d_%H:%M:%S"), "S19"))),
        "numbered": data.assign_coords(Time=np.arange(len(times)), date=("Time", times)),
    }[dates]


@pytest.mark.parametrize("dates", ["XTIME", "undecoded", "Times", "numbered"])
def test_dates_beside_the_index_give_the_order_and_the_gaps(dates, tmp_path):
    field = stamped(pd.date_range("2005", periods=120, freq="3h")).drop_isel(time=[50, 51, 52])
    data = as_wrf(field.roll(time=40, roll_coords=True), dates)
    options = {"seasonal": "anomaly", "weights": "coslat"}
    fit, expected = quick_fit(data, **options), quick_fit(field, **options)
    fit = reloaded(fit, tmp_path) if dates in ("undecoded", "numbered") else fit
    np.testing.assert_allclose(fit.transform(data), expected.factors, atol=1e-9)
    np.testing.assert_allclose(fit.transform(data.isel(Time=[40])), expected.factors[:1], atol=1e-9)
    np.testing.assert_allclose(
        fit.inverse_transform(fit.factors), expected.reconstruct(), atol=1e-9
    )
    np.testing.assert_allclose(fit.forecast(2).forecast, expected.forecast(2).forecast, atol=1e-9)
    anomalies = data.mfactor.anomalies()
    np.testing.assert_allclose(anomalies.tas, field.mfactor.anomalies(), atol=1e-12)
    assert set(anomalies.variables) == set(data.variables)
    if dates == "numbered":
        assert (data.tas - fit.reconstruct()).shape == field.shape
    if dates != "undecoded":
        np.testing.assert_array_equal(fit.forecast(2).Time, expected.forecast(2).time)


def test_a_latitude_that_moves_is_refused():
    data = as_wrf(clean(), "XTIME")
    moving = data.assign_coords(XLAT=data.XLAT.variable + xr.Variable("Time", np.arange(72) / 9))
    with pytest.raises(InputError, match="fixed grid"):
        quick_fit(moving, weights="coslat")


@pytest.mark.parametrize(("chunks", "hours"), [(None, 6), ({"time": 50}, 6), (None, 14 * 24)])
def test_monthly_variables_merged_with_other_stamps(chunks, hours):
    field = clean()
    late = field.rename("tp").assign_coords(time=field.time + np.timedelta64(hours, "h"))
    data = xr.merge([field, late], join="outer")
    data = data.chunk(chunks) if chunks else data
    xr.testing.assert_allclose(data.mfactor.climatology().tp, field.mfactor.climatology())
    xr.testing.assert_allclose(data.mfactor.anomalies().tp.dropna("time"), late.mfactor.anomalies())
    fit = quick_fit(data, var="tp", seasonal="anomaly")
    xr.testing.assert_allclose(fit.transform(data), quick_fit(late, seasonal="anomaly").factors)


def test_monthly_means_by_hour_are_not_split_by_leap_years():
    times = [
        month + pd.Timedelta(hours=h) for month in clean().indexes["time"] for h in (0, 6, 12, 18)
    ]
    field = stamped(times)
    np.testing.assert_allclose(
        field.mfactor.climatology(), field.values.reshape(6, 48, 5, 6).mean(0)
    )


def test_special_indexes_and_the_atomic_calendar():
    cftime = pytest.importorskip("cftime", "1.6.5")
    expected = quick_fit(clean())
    days = cftime.num2date(np.arange(74), "days since 1980-01-01", "tai")
    np.testing.assert_array_equal(quick_fit(stamped(days[:72])).forecast(2).time, days[72:])
    if hasattr(xr.indexes, "NDPointIndex"):
        points = curvilinear(clean()).set_xindex(("nav_lat", "nav_lon"), xr.indexes.NDPointIndex)
        ranged = xr.Coordinates.from_xindex(xr.indexes.RangeIndex.arange(6.0, dim="lon"))
        for data in (points, clean().assign_coords(ranged)):
            fit = quick_fit(data, weights=xr.ones_like(data[0], float))
            np.testing.assert_allclose(fit.transform(data), expected.factors, atol=1e-9)
            assert (data - fit.reconstruct()).shape == data.shape


def test_stacked_factors_go_back():
    fit = quick_fit(clean())
    modes = fit.factors.stack(mode=["row_factor", "col_factor"])
    diagonal = fit.inverse_transform(fit.factors * np.eye(2))
    for chosen in (modes.isel(mode=[3, 0]), modes.reset_index("mode").isel(mode=[0, 3])):
        xr.testing.assert_allclose(fit.inverse_transform(chosen), diagonal)
    first = fit.inverse_transform(fit.factors[:, :1, :1])
    xr.testing.assert_allclose(fit.inverse_transform(modes.isel(mode=0)), first)


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "cal yr BP"},
        {"units": "ka"},
        {"units": "kyr", "long_name": "Ice age"},
        {"units": "years", "long_name": "years before 1950"},
        {"units": "yrBP"},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", ["uint16", float])
def test_ages_are_known_by_their_attributes(attrs, dtype, check_axis):
    check_axis((720 - 10 * np.arange(72)).astype(dtype), 60, attrs)


def test_ages_run_towards_the_present(tmp_path):
    ages, attrs = (720 - 10 * np.arange(72)).astype("uint16"), {"units": "cal yr BP"}
    core, forwards = stamped(ages, attrs), quick_fit(stamped(np.arange(72)))
    fit = reloaded(quick_fit(core.sortby("time")), tmp_path)
    assert fit.forecast(2).time.values.tolist() == [0, -10]
    np.testing.assert_allclose(fit.forecast(2).forecast, forwards.forecast(2).forecast)
    assert fit.forecast(1, history=core[:50]).time.item() == 220
    for base in ((720, 490), (490, 720)):
        normal = core.mfactor.climatology(base, period=1)
        np.testing.assert_allclose(normal.squeeze(), core[:24].mean("time"))


def test_negative_ages_already_rise_with_time():
    model = stamped(np.arange(-72, 0), {"units": "ka BP"})
    assert quick_fit(model).forecast(1).time.item() == 0


def test_an_age_with_no_direction_is_flagged():
    with pytest.warns(FitWarning, match="years before present"):
        quick_fit(stamped(np.arange(1, 73), {"units": "years", "long_name": "age"}))
    quick_fit(stamped(np.arange(1, 73), {"units": "years since birth", "long_name": "age"}))


@pytest.mark.parametrize(
    ("first", "second", "days"), [("YS", "YE", 0), ("YE", "YS", 182), ("QS", "QE", 0)]
)
def test_a_calendar_period_is_the_same_wherever_it_is_stamped(first, second, days):
    ours, theirs = (pd.date_range("1900", periods=72, freq=rule) for rule in (first, second))
    whole = quick_fit(stamped(ours))
    later = quick_fit(stamped(theirs + days * DAY)[10:])
    joint = xmfactor.combine({"a": whole, "b": later})
    np.testing.assert_array_equal(joint.modes(1)["series"].time, ours[10:])


def test_winters_are_not_taken_for_calendar_quarters():
    rules = ("QS", "QS-DEC")
    fits = {r: quick_fit(stamped(pd.date_range("1900", periods=72, freq=r))) for r in rules}
    with pytest.raises(InputError, match="fall at different times"):
        xmfactor.combine(fits)
