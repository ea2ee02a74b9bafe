"""Regression maps, beside plain loops and unrelated noise."""

import numpy as np
import pytest
import xarray as xr
from fixtures.reads import counted
from scipy import signal, stats

import xmfactor


def red(seed, memory, **sizes):
    """Monthly AR(1) noise. Time comes first."""
    noise = np.random.default_rng(seed).standard_normal(
        (sizes["time"] + 50, *list(sizes.values())[1:])
    )
    values = signal.lfilter([1], [1, -memory], noise, axis=0)[50:]
    time = xr.date_range("1980", periods=sizes["time"], freq="MS")
    return xr.DataArray(values, {"time": time}, list(sizes))


@pytest.fixture(scope="module")
def pair():
    """The field follows the series three months later."""
    series = red(0, 0.7, time=144).rename("index")
    pattern = xr.DataArray(np.linspace(-1, 1, 20).reshape(4, 5), dims=("lat", "lon"))
    field = red(1, 0.5, time=144, lat=4, lon=5) + pattern * series.shift(time=3, fill_value=0)
    return field.assign_attrs(units="mm").rename("rain"), series


def with_gaps(data, share, seed=2):
    return data.where(np.random.default_rng(seed).random(data.shape) > share)


def by_loops(field, series, lag, from_changes=False):
    """Slope, correlation and p-value of each cell, pairing the steps by their months."""
    month = lambda data: (12 * data.time.dt.year + data.time.dt.month).values.tolist()  # noqa: E731
    given = dict(zip(month(series), series.values, strict=True))
    x = np.array([given.get(m - lag, np.nan) for m in month(field)])
    next_to = np.diff(month(field)) == 1

    def memory(v):
        v = np.where(np.isnan(x), np.nan, v - np.nanmean(v[~np.isnan(x)]))
        return np.nanmean((v[1:] * v[:-1])[next_to]) / np.nanmean(v**2)

    def von_neumann(v):
        v = np.where(np.isnan(x), np.nan, v)
        return 1 - np.nanmean(np.diff(v)[next_to] ** 2) / np.nanvar(v) / 2

    cell_memory = von_neumann if from_changes else memory
    result = np.empty((3, *field.shape[1:]))
    for cell in np.ndindex(field.shape[1:]):
        y = field.values[:, *cell].astype(float)
        both = ~np.isnan(x + y)
        line, ab = stats.linregress(x[both], y[both]), max(memory(x) * cell_memory(y), 0)
        degrees = both.sum() * (1 - ab) / (1 + ab) - 2
        t = abs(line.rvalue) * np.sqrt(degrees / (1 - line.rvalue**2))
        result[:, *cell] = line.slope * np.nanstd(x), line.rvalue, 2 * stats.t.sf(t, degrees)
    return result


def winters(data):
    return data.sel(time=data.time.dt.month.isin([11, 12, 1, 2, 3]))


CASES = {
    "plain": lambda field, series: (field, series),
    "gaps": lambda field, series: (with_gaps(field, 0.1), with_gaps(series, 0.1)),
    "other years": lambda field, series: (field[20:], series[:120]),
    "winters": lambda field, series: (winters(field), series),
    "large mean": lambda field, series: ((field + 1e5).astype("f4"), series + 1e6),
}


@pytest.mark.parametrize("case", CASES)
def test_the_maps_agree_with_plain_loops(pair, case):
    field, series = CASES[case](*pair)
    links = field.mfactor.regress(series, lags=[-2, 0, 3])
    for lag in links.lag.values:
        slope, correlation, p_value = by_loops(field, series, lag)
        own = links.sel(lag=lag)
        np.testing.assert_allclose(own.slope, slope, atol=1e-6)
        np.testing.assert_allclose(own.correlation, correlation, atol=1e-5)
        # The two estimates of the autocorrelation differ at the ends of each run of steps.
        np.testing.assert_allclose(
            stats.norm.isf(own.p_value / 2), stats.norm.isf(p_value / 2), 0.15
        )
        rate = stats.false_discovery_control(own.p_value.values.ravel())
        np.testing.assert_array_equal(own.significant.values.ravel(), rate <= 0.05)
    assert abs(links.correlation).mean(["lat", "lon"]).idxmax() == 3
    assert links.slope.attrs["units"] == "mm"


@pytest.mark.parametrize("case", CASES)
def test_the_p_values_follow_their_formula(pair, case):
    field, series = CASES[case](*pair)
    expected = by_loops(field, series, 3, from_changes=True)[2]
    np.testing.assert_allclose(field.mfactor.regress(series, lags=3).p_value, expected, 1e-3)


def test_chunks_are_read_once_and_change_nothing(pair, monkeypatch):
    monkeypatch.setattr("xmfactor.passes.blocks.BLOCK_BYTES", 2**9)
    field, series = with_gaps(pair[0], 0.1), pair[1]
    lazy, reads = counted(field, {"time": 7, "lat": 3})
    links = lazy.mfactor.regress(series, lags=[0, 1])
    assert set(reads.values()) == {1}
    monkeypatch.undo()
    xr.testing.assert_allclose(links, field.mfactor.regress(series, lags=[0, 1]))


def test_the_annual_cycle_and_trend_leave_both_records(pair):
    field, series = pair
    steps = xr.DataArray(np.arange(144.0), dims="time")
    extra = 5 * np.cos(steps * np.pi / 6) + steps / 10
    design = np.column_stack([np.eye(12)[np.arange(144) % 12], steps])
    cleaning = xr.DataArray(np.eye(144) - design @ np.linalg.pinv(design), dims=("new", "time"))
    clean = [cleaning.dot(d).rename(new="time").assign_coords(time=d.time) for d in pair]
    links = (field + extra).mfactor.regress(
        series - extra, lags=3, seasonal="anomaly", detrend=True
    )
    np.testing.assert_allclose([links.slope, links.correlation], by_loops(*clean, 3)[:2], atol=1e-8)
    changes = [data - data.shift(time=12) for data in pair]
    links = field.mfactor.regress(series, seasonal="difference")
    np.testing.assert_allclose(links.slope, by_loops(*changes, 0)[0], atol=1e-8)


def test_members_are_pooled_and_further_dimensions_stay():
    series = red(3, 0.0, time=60, member=3, mode=2).assign_coords(member=[1, 2, 3], mode=["a", "b"])
    field = red(4, 0.0, time=60, member=3, lat=2, lon=2) + series.sel(mode="b", drop=True)
    links = field.mfactor.regress(series.sel(member=[3, 1, 2]), member_dim="member")
    assert links.slope.dims == ("mode", "lat", "lon")
    for mode in "ab":
        pooled = xr.corr(field, series.sel(mode=mode), ["time", "member"])
        np.testing.assert_allclose(links.correlation.sel(mode=mode), pooled)
    shared = field.mfactor.regress(series.mean("member"), member_dim="member")
    np.testing.assert_allclose(
        shared.slope, field.mean("member").mfactor.regress(series.mean("member")).slope
    )


@pytest.mark.parametrize(
    "stamps",
    [{"freq": "ME"}, {"freq": "ME", "calendar": "360_day"}, {"freq": "MS", "calendar": "noleap"}],
)
def test_months_are_paired_however_they_are_stamped(pair, stamps):
    field, series = pair
    other = series.assign_coords(time=xr.date_range("1980", periods=144, **stamps))
    for a, b in ((field, other), (field.assign_coords(time=other.time), series)):
        xr.testing.assert_allclose(a.mfactor.regress(b), field.mfactor.regress(series))


def test_days_are_paired_by_date_across_calendars(pair):
    field, series = (d.assign_coords(time=xr.date_range("1980", periods=144)) for d in pair)
    links = field.convert_calendar("noleap").mfactor.regress(series)
    xr.testing.assert_allclose(links.slope, field.drop_isel(time=59).mfactor.regress(series).slope)
    flat = series.assign_coords(time=xr.date_range("1980", periods=144, calendar="360_day"))
    with pytest.raises(xmfactor.InputError, match="days cannot be paired"):
        field.mfactor.regress(flat)


def test_a_yearly_series_is_paired_with_single_months(pair):
    field, series = pair
    with pytest.warns(xmfactor.FitWarning, match="one value in 12 steps"):
        links = field.mfactor.regress(series[::12], lags=[0, 3])
    aprils = field[3::12].assign_coords(time=series.time[::12]).mfactor.regress(series[::12])
    np.testing.assert_allclose(links.p_value.sel(lag=3), aprils.p_value)


@pytest.mark.parametrize("options", [{}, {"seasonal": "anomaly", "detrend": True}])
def test_masked_and_constant_cells_are_not_significant(pair, options):
    field = pair[0] + 273
    field[:, 0, 0], field[:, 0, 1] = np.nan, 271.35
    links = field.mfactor.regress(pair[1], lags=3, **options).isel(lat=0)
    np.testing.assert_array_equal(links.slope[:2], [np.nan, 0])
    assert links.p_value[:2].isnull().all()
    assert links.significant.values.tolist() == [False, False, True, True, True]


@pytest.mark.parametrize(("memory", "steps"), [(0.0, 60), (0.6, 120), (0.9, 360)])
def test_unrelated_red_noise_is_seldom_significant_anywhere(memory, steps):
    field, series = red(5, memory, time=steps, lat=8, lon=8), red(6, memory, time=steps, draw=800)
    links = field.mfactor.regress(series, seasonal="anomaly")
    assert links.significant.any(["lat", "lon"]).mean() <= 0.07
    assert 0.03 < (links.p_value < 0.05).mean() < 0.065


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda s: s[:4], {}, "share 4 steps"),
        (lambda s: s, {"lags": 200}, "At lag 200"),
        (lambda s: s, {"lags": [1, 1]}, "differ"),
        (lambda s: 0 * s + 0.1, {}, "does not vary"),
        (lambda s: s.expand_dims(lat=4), {}, "dimension 'lat'"),
        (lambda s: s.resample(time="D").ffill(), {}, "do not fall on the field's steps"),
        (lambda s: s.drop_vars("time"), {}, "plain numbers"),
    ],
)
def test_bad_input_is_named(pair, change, options, message):
    with pytest.raises(xmfactor.InputError, match=message):
        pair[0].mfactor.regress(change(pair[1]), **options)


def test_el_nino_dries_eastern_australia_and_wets_florida(real_data):
    nino = xr.load_dataset(real_data / "records/climate_indices.nc").nino34
    rain = xr.load_dataset(real_data / "outlooks/awap_australia_rain.nc")
    east = rain.mfactor.regress(nino, seasonal="anomaly").sortby("lat")
    east = east.sel(lat=slice(-32, -20), lon=slice(143, 151))
    assert east.slope.max() < 0
    assert east.significant.mean() > 0.8
    rain = xr.load_dataset(real_data / "records/us_division_precip.nc").precip
    states = winters(rain).mfactor.regress(nino, seasonal="anomaly")
    florida = states.sel(division=states.division.str.startswith("FL"))
    assert (florida.significant & (florida.slope > 0)).all()


def test_records_that_meet_only_at_a_lag_are_regressed_at_that_lag_alone():
    field = red(0, 0.5, time=120, lat=2, lon=3)
    series = field[:60, 0, 0]
    field[60:, 1, 2] = 2 * series.values
    later = field[60:]
    assert later.mfactor.regress(series, lags=[60]).correlation[0, 1, 2] == pytest.approx(1)
    with pytest.raises(xmfactor.InputError, match="share 0 steps"):
        later.mfactor.regress(series, lags=[-60])
