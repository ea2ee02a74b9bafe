"""The check that data given to a fit is what was fitted. In these tests a warning is an error."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import quick_fit
from fixtures.planted import red
from fixtures.reads import counted

import xmfactor
from xmfactor import FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:The annual cycle")
MONTHS = pd.date_range("1980", periods=240, freq="MS")
LAT, LON = np.arange(-30.0, 31, 12), np.arange(0.0, 360, 45)


def weather(seed):
    """Anomalies of about 0.6."""
    rng = np.random.default_rng(seed)
    values = red(rng, 240, 0.8)[:, None, None] * np.cos(np.deg2rad(LON / 4))
    values = 0.5 * values / values.std() + 0.3 * rng.normal(size=(240, 6, 8))
    return xr.DataArray(values, {"time": MONTHS, "lat": LAT, "lon": LON}, name="sst")


ANOMALY = weather(0)
NORMAL = 27 - abs(ANOMALY.lat) / 4 + ANOMALY.lat / 10 * np.cos(ANOMALY.time.dt.month * np.pi / 6)
SST = (ANOMALY + NORMAL).rename("sst")
RAIN = SST.copy(data=np.random.default_rng(1).gamma(1.2, 2.5, SST.shape)).rename("pr")
CALLS = {
    "transform": lambda fit, new: fit.transform(new),
    "modes": lambda fit, new: fit.modes(data=new),
    "forecast": lambda fit, new: fit.forecast(1, history=new),
}


def fitted(data, **options):
    return quick_fit(data[:160], rank=(1, 1), method="one-step", **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(SST, seasonal="anomaly", weights="coslat")


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (ANOMALY, "looks like anomalies"),
        (ANOMALY.chunk(time=50, lon=4), "looks like anomalies"),
        (SST + 273.15, "kelvin"),
        (SST * 1.8 + 32, "other units"),
        (SST / 100, "another scale"),
        (SST.rename("tas"), "another variable, 'tas'"),
        (SST.resample(time="YS").mean(), "spans 12 of the fit's monthly steps"),
    ],
)
def test_every_call_names_the_mistake(fit, call, new, cause):
    with pytest.warns(FitWarning, match=cause):
        call(fit, new)


@pytest.mark.parametrize(
    ("old", "new", "options", "cause"),
    [
        (ANOMALY, SST, {}, "raw values"),
        (ANOMALY, ANOMALY * 10, {"standardize": True}, "another scale"),
        (ANOMALY, ANOMALY / 10, {}, "another scale"),
        (SST + 273.15, SST, {}, "kelvin"),
        (SST, ANOMALY[-1:], {"seasonal": "anomaly"}, "anomalies"),
        (SST, SST + 273.15, {"seasonal": "difference"}, "kelvin"),
        (SST, ANOMALY, {"seasonal": "difference"}, "anomalies"),
        (RAIN, RAIN / 86400, {"seasonal": "anomaly"}, "other units"),
        (RAIN / 86400, RAIN, {}, "other units"),
        (RAIN, RAIN - 3, {"seasonal": "anomaly"}, "looks like anomalies"),
        (RAIN - RAIN.mean("time"), RAIN, {}, "raw values"),
        (ANOMALY, ANOMALY * np.nan, {}, "all NaN"),
        (SST.assign_coords(plev=500), SST.assign_coords(plev=700), {}, "plev 700"),
    ],
)
def test_other_mistakes(old, new, options, cause):
    fit = fitted(old, **options)
    with pytest.warns(FitWarning, match=cause):
        fit.forecast(1, history=new)


@pytest.mark.parametrize(
    ("old", "seasonal"),
    [(SST, "anomaly"), (SST + 273.15, None), (ANOMALY, None), (ANOMALY, "difference")],
)
def test_another_climate_or_member_passes(old, seasonal):
    fit, later = fitted(old, seasonal=seasonal), old[160:]
    el_nino = later + 4 * (abs(later.lat) < 10) * (later.time > later.time[-7])
    warming = later + xr.DataArray(np.linspace(1, 5, 80), dims="time")
    member = (later - ANOMALY + weather(5)).assign_coords(member="r2")
    for new in (el_nino, el_nino[-13:], later + 4, warming, member):
        fit.forecast(1, history=new.rename("sst_ssp585"))


def test_a_dry_month_and_another_base_period_pass():
    fitted(RAIN, seasonal="anomaly").transform(RAIN[-1:] / 8)
    fitted(ANOMALY - 0.8).transform(ANOMALY)


def test_standard_names_decide_over_names():
    named = SST.assign_attrs(standard_name="sea_surface_temperature")
    fit = fitted(named)
    fit.transform(named.rename("tos"))
    with pytest.warns(FitWarning, match="air_temperature"):
        fit.transform(named.assign_attrs(standard_name="air_temperature"))


def test_each_part_of_a_joint_fit_is_checked_under_its_joint_name(fit):
    joint = xmfactor.combine({"ocean": fit, "rain": fitted(RAIN)})
    joint.modes(data=xr.Dataset({"ocean": SST, "rain": RAIN}))
    with pytest.warns(FitWarning, match="training data of pr"):
        joint.modes(data=xr.Dataset({"ocean": SST, "rain": RAIN * 30}))


def test_bounds_tell_single_months_from_annual_means(fit):
    def januaries(months):
        data = SST[::12].to_dataset()
        ends = data.indexes["time"] + pd.DateOffset(months=months)
        data["time_bnds"] = ("time", "nv"), np.column_stack([data.time, ends])
        return data.assign_coords(time=data.time.assign_attrs(bounds="time_bnds"))

    np.testing.assert_allclose(fit.transform(januaries(1)), fit.transform(SST)[::12])
    plain = fitted(SST)
    with pytest.warns(FitWarning, match="longer means"):
        plain.transform(januaries(12))


def test_units_may_be_spelled_out_but_not_differ():
    fit = fitted(RAIN.assign_attrs(units="mm/day"))
    for units in ("mm d-1", "millimetres per day", "mm day**-1"):
        fit.transform(RAIN.assign_attrs(units=units))
    with pytest.raises(InputError, match="kg m-2 s-1"):
        fit.transform(RAIN.assign_attrs(units="kg m-2 s-1"))


def test_the_check_reads_nothing_more(fit):
    lazy, reads = counted(SST + 273.15, {"time": 60})
    with pytest.warns(FitWarning, match="kelvin"):
        fit.transform(lazy)
    assert len(reads) == 4


def test_the_grid_in_another_order_and_convention(fit):
    other = SST.assign_coords(lon=(SST.lon + 180) % 360 - 180).sortby("lon")[:, ::-1]
    node = xr.DataTree.from_dict({"ocean": other.T.to_dataset()})["ocean"]
    xr.testing.assert_allclose(fit.transform(node), fit.transform(SST))


def test_a_season_that_a_cell_never_had_is_nan():
    dark = (SST.time.dt.month == 5) & (SST.lat == 30)
    forecast = fitted(SST.where(~dark), seasonal="anomaly").forecast(2).forecast
    np.testing.assert_array_equal(forecast.isnull(), dark[160:162].broadcast_like(forecast))


def test_a_member_that_ends_early_gets_no_made_up_forecast():
    runs = xr.concat([weather(seed) for seed in range(3)], pd.Index([1, 2, 3], name="member"))
    runs[1, -12:] += 2
    runs[1, -2:] = np.nan
    fit = quick_fit(runs, member_dim="member")
    for history in (None, runs):
        with pytest.warns(FitWarning, match="1 of the 3 members"):
            forecast = fit.forecast(1, history=history).forecast
        assert forecast.isnull().all(["time", "lat", "lon"]).values.tolist() == [0, 1, 0]
