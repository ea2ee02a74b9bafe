"""Each mistake is named, before any data is read where the labels can show it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import clean, quick_fit, stamped, unreadable

import xmfactor
from xmfactor import InputError, InputTypeError

MISTAKES = (InputError, InputTypeError)
DATES = clean().indexes["time"]


def test_errors_are_of_the_standard_kinds():
    assert issubclass(InputError, ValueError)
    assert issubclass(InputTypeError, TypeError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": (6, 2)}, r"larger than the grid.*rank=\(5, 2\)"),
        ({"rank": 2}, "must be a pair"),
        ({"rank": (2, -1)}, "at least 0"),
        ({"rank": "whitenoise"}, "Did you mean 'white-noise'"),
        ({"rank": (2, 2), "noise_rank": (4, 1)}, "too large"),
        ({"lags": 0}, "at least 1"),
        ({"lags": 70}, "Too few steps"),
        ({"seasonal": "anomalies"}, "Did you mean 'anomaly'"),
        ({"seasonal": True}, "not one of"),
        ({"seasonal": "difference", "period": 72}, "too short"),
        ({"seasonal": "difference", "period": 70}, "after differencing"),
        ({"period": 12}, "needs seasonal"),
        ({"method": "onestep"}, "Did you mean 'one-step'"),
        ({"solver": "stream"}, "Did you mean 'streaming'"),
        ({"detrend": "linear"}, "True or False"),
        ({"standardize": "no"}, "True or False"),
        ({"row_dim": "latt"}, "Did you mean 'lat'"),
        ({"row_dim": "lat", "col_dim": "lat"}, "must differ"),
        ({"var": "tas"}, "this is a DataArray"),
        ({"weights": "cos_lat"}, "Did you mean 'coslat'"),
        ({"weights": np.ones(5)}, "or a DataArray"),
        ({"weights": clean()}, "may only have"),
        ({"weights": clean().lat}, "none negative"),
        ({"weights": clean().lon.astype(str)}, "real numbers"),
        ({"weights": clean().lon[1:]}, "different grid"),
    ],
)
def test_wrong_option(options, message):
    with pytest.raises(MISTAKES, match=message):
        xmfactor.fit(unreadable(clean()), **options)


def by_year_and_month(field):
    index = pd.MultiIndex.from_arrays([DATES.year, DATES.month], names=["year", "month"])
    return field.drop_vars("time").assign_coords(
        xr.Coordinates.from_pandas_multiindex(index, "time")
    )


def mixed_calendars(field):
    later = field[36:].convert_calendar("noleap").time.values
    return field.assign_coords(time=np.array([*DATES[:36], *later], object))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.data, "Expected an xarray"),
        (lambda f: xr.Dataset({"u": f, "v": f}), r"\['u', 'v'\]. Choose one: var='u'"),
        (lambda f: f[0].to_dataset(), "No variable is a numeric field"),
        (lambda f: f[:, 0, 0], "expand_dims"),
        (lambda f: f[:0], "empty"),
        (lambda f: f[:1], "single step"),
        (lambda f: f[0], r"single step.*\[0\]"),
        (lambda f: f.drop_vars("lat").rename(lat=1), "named by text"),
        (lambda f: f[:4], "Too few steps"),
        (lambda f: f.astype(complex), "real numbers"),
        (lambda f: f.expand_dims(plev=[850, 500]), r"data.sel\(plev=850\)"),
        (lambda f: f.expand_dims(number=3), "member_dim='number'"),
        (lambda f: xr.DataArray(f.data), "time_dim='dim_0'"),
        (lambda f: xr.concat([f, f[3:5]], "time"), "2 duplicate stamps: 2001-04-01.*2001-05-01"),
        (lambda f: f.assign_coords(time=DATES.where(DATES.year > 2001)), "missing stamps"),
        (lambda f: f.assign_coords(time=np.cumsum(1.1 ** np.arange(72))), "uneven"),
        (lambda f: f.assign_coords(time=DATES.strftime("%d/%m/%Y")), "pandas.to_datetime"),
        (by_year_and_month, "MultiIndex.*reset_index"),
        (mixed_calendars, "mixes stamps"),
    ],
)
def test_wrong_data(change, message):
    with pytest.raises(MISTAKES, match=message):
        xmfactor.fit(change(unreadable(clean())))


def test_the_remedy_for_a_multiindex_works():
    fit = quick_fit(by_year_and_month(clean()).reset_index("time"), seasonal="anomaly", period=12)
    np.testing.assert_allclose(fit.factors, quick_fit(clean(), seasonal="anomaly").factors)


def test_misspelled_variable_and_missing_latitude():
    with pytest.raises(InputError, match="Did you mean 'tas'"):
        xmfactor.fit(unreadable(clean()).to_dataset(), "TAS")
    with pytest.raises(InputError, match="needs a latitude"):
        xmfactor.fit(unreadable(clean()).rename(lat="station"), weights="coslat")


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (clean() * np.nan, {}, "all NaN"),
        (clean() * 0 + 0.1, {}, "no variance"),
        ((clean() * 0 + 0.1).astype("float32"), {}, "no variance"),
        (clean() * 0 + clean().time.dt.month, {"seasonal": "anomaly"}, "no variance"),
        (clean().where(clean() < 5, np.inf), {}, "infinite"),
        (clean().where(clean() < 5, -np.inf), {"seasonal": "difference"}, "infinite"),
        (clean() * 1e200, {}, "Rescale"),
        (clean(), {"weights": clean().lon.where(clean().lon > 110)}, "5 cells that hold data"),
        (clean(), {"weights": clean().lon.where(clean().lon > 110, 1e20)}, "fill value in 5"),
        (
            clean().where(clean().lon > 110),
            {"weights": clean().lon < 110},
            "zero in every cell that holds data",
        ),
    ],
)
def test_values_that_cannot_be_fitted(field, options, message):
    for form in (field, field.chunk(time=30)):
        with pytest.raises(InputError, match=message):
            quick_fit(form, **options)


@pytest.mark.parametrize("fill", [1e20, -1e34, 9.96921e36, 2.5e17, -99.9, -999, 999.9, -32768])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_fill_value_is_named_and_the_remedy_works(fill, dtype):
    # Air temperatures in Celsius range as far as -99.9 is from them.
    field = (45 * np.tanh(clean())).astype(dtype).where(clean().lat + clean().lon < 250)
    data = field.fillna(fill)
    with pytest.raises(InputError, match="fill value") as caught:
        quick_fit(data.chunk(time=30), seasonal="difference")
    remedy = str(caught.value).rpartition(": ")[2].removesuffix(".")
    xr.testing.assert_equal(eval(remedy, {"data": data}), field)


def test_fill_value_smeared_by_interpolation():
    field = clean()
    field[:, 0, :3] = [3.7e19, 8.1e18, 2.2e17]
    with pytest.raises(InputError, match="fill value"):
        quick_fit(field)


def rain():
    field = np.exp(clean() / 2)
    field = (400 * field / field.max()).round()
    field[7, 2, 2] = 999
    return field


@pytest.mark.parametrize(
    "field",
    [
        rain(),
        (clean() * 8000).clip(-32768, 32767).astype("int16"),
        (clean() * 300).clip(-999, 999).round(),
        (990 + clean() * 4).clip(max=999).round(),
        10 ** (4 + 13 * clean() / clean().max()),
    ],
    ids=["rain", "saturated", "capped", "pressure", "emissions"],
)
def test_real_extremes_are_not_taken_for_fill_values(field):
    expected = (field - field.mean("time")).values
    np.testing.assert_allclose(
        field.mfactor.anomalies(period=1), expected, atol=1e-6 * abs(expected).max()
    )


def test_mixed_daily_and_monthly_steps_are_uneven():
    times = pd.date_range("2000-12-28", periods=4).append(DATES[:68])
    with pytest.raises(InputError, match="uneven"):
        quick_fit(unreadable(stamped(times)))
