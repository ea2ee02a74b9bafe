"""What a file says about its values, and what they say about themselves."""

import os
import re

import netCDF4
import numpy as np
import pint
import pytest
import xarray as xr
from fixtures.fields import clean, quick_fit

from xmfactor import InputError, InputTypeError
from xmfactor.cells.screening import screen
from xmfactor.passes import chunking
from xmfactor.prepare import on_disk
from xmfactor.prepare.values import readable

FLAGGED = np.random.default_rng(1).random(clean().shape) < 0.05
UNITS = pint.UnitRegistry(force_ndarray_like=True)


def read(data):
    return readable(data, "time").values


def remedies(error):
    """The calls on ``data`` that an error suggests."""
    return re.findall(r": ([^:]*\bdata\b[^:]*?\))\.(?: |$)", str(error))


@pytest.mark.parametrize(
    ("attrs", "flag"),
    [
        ({"valid_range": np.array([0.0, 100.0])}, 250),
        ({"valid_range": [0, 100]}, -1),
        ({"valid_range": "0, 100"}, 101),
        ({"valid_min": 0}, -3),
        ({"valid_max": np.float32(100)}, 120),
    ],
)
def test_values_outside_the_valid_range_are_gaps(attrs, flag):
    field = clean() + 50
    data = field.where(~FLAGGED, flag).assign_attrs(attrs)
    expected = quick_fit(field.where(~FLAGGED))
    for form in (data, data.chunk(time=30)):
        fit = quick_fit(form)
        np.testing.assert_allclose(fit.forecast(1).forecast, expected.forecast(1).forecast)
        np.testing.assert_allclose(fit.transform(form), expected.factors, atol=1e-8)
    assert data.max() == max(flag, field.max())


@pytest.mark.parametrize("opening", [{}, {"chunks": {"time": 3}}, {"mask_and_scale": False}])
@pytest.mark.parametrize(
    ("stored", "attrs", "kept"),
    [
        (np.int16([-301, -300, 0, 4500, 4501]), {"valid_range": np.int16([-300, 4500])}, [1, 2, 3]),
        (np.int16([-301, -300, 0, 4500]), {"valid_range": np.float32([270.15, 300])}, [1, 2]),
        (np.int16([-1, 0, 7]), {"valid_min": np.int16(0), "scale_factor": -0.01}, [1, 2]),
        (np.int8([0, 100, -6, -5]), {"valid_range": np.int8([1, -6]), "_Unsigned": "true"}, [1, 2]),
    ],
    ids=["packed units", "unpacked units", "negative scale", "unsigned"],
)
def test_valid_range_of_packed_values(stored, attrs, kept, opening, tmp_path):
    attrs = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15), **attrs}
    with netCDF4.Dataset(tmp_path / "packed.nc", "w") as file:
        file.createDimension("time", len(stored))
        file.createVariable("sst", stored.dtype, "time", fill_value=False)[:] = stored
        file["sst"].setncatts(attrs)
    with xr.open_dataarray(tmp_path / "packed.nc", **opening) as data:
        values = read(data)
    assert list(np.flatnonzero(~np.isnan(values))) == kept
    whole = stored.view("u1") if "_Unsigned" in attrs else stored
    np.testing.assert_allclose(values[kept], whole[kept] * attrs["scale_factor"] + 273.15, 1e-6)


def test_the_first_files_packing_does_not_mask_the_second_file(tmp_path):
    field = clean()
    field[36:] *= 3
    for name, part in (("a.nc", field[:36]), ("b.nc", field[36:])):
        packing = {
            "dtype": "i2",
            "scale_factor": float(abs(part).max()) / 3e4,
            "_FillValue": -32768,
        }
        part = part.assign_attrs(valid_range=np.int16([-32767, 32767]))
        part.to_netcdf(tmp_path / name, encoding={"tas": packing})
    with xr.open_mfdataset(str(tmp_path / "*.nc")) as data:
        np.testing.assert_allclose(read(data.tas), field, atol=1e-2)


def test_a_single_precision_value_at_its_limit_is_valid():
    data = xr.DataArray(np.float32([0.05, 0.1]), dims="time", attrs={"valid_max": 0.1})
    assert not np.isnan(read(data)).any()


def test_a_range_left_over_from_other_units_is_refused_and_both_remedies_work():
    data = clean().assign_attrs(valid_range=[0.0, 100.0])
    with pytest.raises(InputError, match="look like data") as caught:
        quick_fit(data)
    masked, cleared = (eval(call, {"data": data}) for call in remedies(caught.value))
    np.testing.assert_array_equal(read(masked), data.where(data >= 0))
    np.testing.assert_array_equal(read(cleared), data)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("field", "codes"),
    [
        (clean() + 10, [-1000]),
        (clean() + 10, [-9.99e8]),
        (clean() + 285, [-1000]),
        (clean() * 300 + 1e5, [-8888]),
        (clean() / 4, [-99]),
        (clean() / 4, [1e10]),
        (clean() / 4, [254]),
        (abs(clean() * 40).round(), [-777]),
        (clean(), [-888, -777]),
        (clean(), [-1000, 1000]),
        (clean() * 1e15, [-(2.0**63)]),
    ],
)
def test_unlisted_fill_codes_are_named_and_the_remedy_works(field, codes, dtype):
    expected = field.where(~FLAGGED).astype(dtype)
    data = expected.fillna(np.resize(codes, 72)[:, None, None]).astype(dtype)
    for code in codes:
        with pytest.raises(InputError, match=re.escape(f"value {code:.6g}, far")) as caught:
            quick_fit(data.chunk(time=30))
        data = eval(*remedies(caught.value), {"data": data})
    xr.testing.assert_equal(data, expected)


def true_fields(rng, shape=(40, 12, 15)):
    noise, wet = rng.standard_normal(shape), rng.random(shape)
    rain = np.where(wet < 0.1, rng.gamma(0.3, 60, shape), 0).round(1)
    yield "rain", rain
    yield "regridded rain", rain.repeat(2, 1).repeat(2, 2)
    yield "rain or none", np.where(wet < 0.5, 200 + noise, 0)
    yield "log rain", np.log(rain + 1e-6)
    yield "ice floor", np.where(wet < 0.3, -1.8, 25 + noise / 3)
    yield "ice floor in kelvin", np.where(wet < 0.3, 271.35, 298 + noise / 3)
    yield "pack ice", np.where(wet < 0.3, 100, abs(noise))
    yield "rare events", rng.poisson(0.02, shape) * 1.0
    yield "bursts", rng.negative_binomial(0.1, 0.005, shape) * 1.0
    yield "switch", 500.0 * (wet < 0.1)
    yield "saturated", np.minimum(np.exp(4 + 1.5 * noise), 1023).round()
    yield "visibility", np.where(wet < 0.9, 1e4, rng.uniform(100, 9000, shape))
    yield "reflectivity", np.where(wet < 0.7, -32, 25 + 6 * noise)
    yield "clipped flux", np.maximum(100 * noise, -200)


def test_floors_ceilings_and_long_tails_are_data():
    for name, values in true_fields(np.random.default_rng(0)):
        for part in (values, *values, values[:, :3, :3]):
            assert screen(part) is part, name


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_no_real_file_raises_a_false_alarm(real_data):
    checked = 0
    for path in sorted(real_data.glob("*/*.nc")):
        with xr.open_dataset(path, decode_times=False) as dataset:
            for field in dataset.data_vars.values():
                if field.ndim > 1 and field.dtype.kind == "f" and "_bnds" not in field.name:
                    values = field.values
                    for part in (values, *values[:: max(1, len(values) // 10)], values[:, :2]):
                        checked += screen(part) is part
    assert checked > 300


@pytest.mark.parametrize("chunks", [None, {"time": 30}])
def test_pint_quantities_keep_their_units(chunks):
    plain = clean().chunk(chunks) if chunks else clean()
    data = plain.copy(data=UNITS.Quantity(plain.data, "m/s")).drop_attrs()
    fit = quick_fit(data)
    np.testing.assert_allclose(fit.factors, quick_fit(clean()).factors)
    assert fit.forecast(1).forecast.units == data.mfactor.anomalies().units == "m/s"
    assert (fit.residuals().chunks is None) == (chunks is None)
    with pytest.raises(InputError, match="new data is in 'km/h'"):
        fit.transform(data.copy(data=data.data.to("km/h")))


@pytest.mark.parametrize("chunks", [None, {"time": 30}])
def test_durations_are_fitted_in_days(chunks):
    days = (clean() + 15).where(~FLAGGED)
    data = days.copy(data=(days.values * 86400e9).astype("m8[ns]")).drop_attrs()
    forecast = quick_fit((data.chunk(chunks) if chunks else data).to_dataset()).forecast(1).forecast
    np.testing.assert_allclose(forecast, quick_fit(days).forecast(1).forecast)
    assert forecast.units == "days"


def test_valid_range_of_durations_is_in_the_units_of_the_file():
    data = xr.DataArray(np.array([12, 36], "m8[h]"), dims="time", attrs={"valid_max": 24})
    data.encoding = {"units": "hours", "dtype": "int32"}
    np.testing.assert_array_equal(read(data), [0.5, np.nan])


@pytest.mark.parametrize("dtype", [complex, object, str, "M8[ns]"])
def test_the_conversion_suggested_for_other_types_works(dtype):
    field = (clean() - clean().min()).where(~FLAGGED)
    data = field.copy(data=(field.values * (86400e9 if dtype == "M8[ns]" else 1)).astype(dtype))
    with pytest.raises(InputTypeError, match="real numbers") as caught:
        quick_fit(data)
    converted = eval(*remedies(caught.value), {"data": data, "np": np})
    np.testing.assert_allclose(read(converted), field, atol=1e-9)


@pytest.fixture
def parts(tmp_path):
    """Two NetCDF3 files, with the field last in each."""
    for name, part in (("a.nc", clean()[:36]), ("b.nc", clean()[36:])):
        dataset = part.coords.to_dataset().assign(tas=part)
        dataset.to_netcdf(tmp_path / name, format="NETCDF3_64BIT", engine="netcdf4")
    return [tmp_path / "a.nc", tmp_path / "b.nc"]


@pytest.mark.parametrize(
    "opened",
    [
        lambda paths: xr.open_dataset(paths[1]),
        lambda paths: xr.load_dataset(paths[1]).isel(lat=slice(3)),
        lambda paths: xr.open_mfdataset(paths),
        lambda paths: xr.open_mfdataset(paths).tas - 273.15,
    ],
)
def test_truncated_netcdf3_is_refused(opened, parts):
    fit = quick_fit(opened(parts))
    os.truncate(parts[1], parts[1].stat().st_size - 400)
    for call in (quick_fit, fit.transform, lambda data: data.mfactor.anomalies()):
        with pytest.raises(InputError, match=r"b\.nc is truncated"):
            call(opened(parts))


def test_what_is_assumed_of_xarrays_lazy_arrays_still_holds(parts):
    with xr.open_dataarray(parts[0]) as data:
        assert on_disk.is_unread(data.variable)
        assert on_disk.is_unread(data[3:].variable)
        assert not on_disk.is_unread(data.chunk().variable)
        assert data.values.size
        assert not on_disk.is_unread(data.variable)
    assert not on_disk.is_unread(clean().variable)
    with xr.open_mfdataset(parts) as data:
        assert on_disk.files_behind(data.tas * 2) == parts


def test_files_get_other_chunks_unless_their_values_were_changed_or_shuffled(parts):
    with xr.open_mfdataset(parts, chunks={"time": 1, "lat": 1}) as data:
        mended = chunking.mend_chunks(data.tas.data, {}, 0)
        assert mended.npartitions == 2
        np.testing.assert_array_equal(mended, clean())
    with xr.open_dataarray(parts[0], chunks={"time": 1, "lat": 1}) as data:
        assert chunking.mend_chunks(data.data, {}, 0).npartitions == 1
        for changed in (-data, data.roll(time=1), data.roll(lat=1), data[[0, 1, *range(3, 30)]]):
            array = changed.data
            assert chunking.mend_chunks(array, {}, 0) is array
