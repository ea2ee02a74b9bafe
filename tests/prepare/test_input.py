"""One field, written in many forms, gives the fit of its clean form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import assert_same_fit, clean, curvilinear, quick_fit

import xmfactor
from xmfactor import InputError


@pytest.fixture(scope="module")
def expected():
    return quick_fit(clean())


def with_decoys(field):
    edges = np.stack([field.time, field.time + np.timedelta64(27, "D")], 1)
    return xr.Dataset(
        {
            "quality": xr.ones_like(field, int),
            "tas": field.assign_attrs(ancillary_variables="quality", grid_mapping="crs"),
            "crs": 0,
            "time_bnds": (("time", "nv"), edges),
            "lat_vertices": (("lat", "lon", "corner"), np.zeros((5, 6, 4))),
            "soil": (("layer", "lat", "lon"), np.zeros((3, 5, 6))),
            "source": field.astype(str),
        }
    )


def by_attributes(field, key, row, col):
    field = field.rename(lat="b", lon="a").transpose("a", "time", "b")
    return field.assign_coords(
        a=field.a.assign_attrs({key: col}), b=field.b.assign_attrs({key: row})
    )


def panel(field, labels=list):
    index = pd.MultiIndex.from_product(
        [field.indexes["time"], labels("abcde"), labels("uvwxyz")], names=["date", "size", "B/M"]
    )
    return pd.DataFrame({"returns": field.values.ravel()}, index).to_xarray()


def stacked(field):
    rows = pd.MultiIndex.from_arrays([list("aabbc"), [1, 2, 1, 2, 1]], names=["country", "sector"])
    bare = field.drop_vars("lat").rename(lat="row")
    return bare.assign_coords(xr.Coordinates.from_pandas_multiindex(rows, "row"))


FORMS = {
    "decoys": with_decoys,
    "time last": lambda f: f.transpose("lon", "lat", "time"),
    "capitals": lambda f: f.rename(time="TIME", lat="Latitude", lon="LON").T,
    "axis": lambda f: by_attributes(f, "axis", "Y", "X"),
    "units": lambda f: by_attributes(f, "units", "degree_N", "degrees_east"),
    "standard names": lambda f: by_attributes(f, "standard_name", "grid_latitude", "longitude"),
    "wrf": lambda f: f.drop_vars(f.coords).rename(lat="south_north", lon="west_east").T,
    "length one": lambda f: f.expand_dims(depth=[5.0], member=["r1"]),
    "no coordinates": lambda f: f.drop_vars(f.coords),
    "no name": lambda f: f.rename(None).drop_attrs(),
    "panel": panel,
    "categorical panel": lambda f: panel(f, lambda text: pd.CategoricalIndex(list(text))),
    "intervals": lambda f: f.assign_coords(lat=pd.interval_range(0, 5)),
    "multiindex": stacked,
    "curvilinear": curvilinear,
    "our dimensions": lambda f: f.rename(lat="row_factor", lon="col_factor"),
    "our variables": lambda f: f.assign_coords(
        factors=1, lead=2, forecast=3, iteration=f.lat * 2, row_factor=4, row_factor_=5
    ),
    "reversed time": lambda f: f[::-1],
    "shuffled time": lambda f: f[np.random.default_rng(0).permutation(len(f))],
    "big-endian": lambda f: f.astype(">f8"),
    "masked array": lambda f: f.copy(data=np.ma.masked_array(f.values)),
}
ALSO_CHUNKED = {*list(FORMS)[-4:], "decoys", "time last", "length one", "multiindex", "curvilinear"}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_fit(form, expected, tmp_path):
    data = FORMS[form](clean())
    before = data.copy(deep=True)
    fit = quick_fit(data)
    assert_same_fit(fit, expected)
    if form in ALSO_CHUNKED:
        assert_same_fit(quick_fit(data.chunk(dict.fromkeys(data.dims, 25))), expected)
    fit.save(tmp_path / "fit.nc")
    for either in (fit, xmfactor.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(either.transform(data), expected.factors, atol=1e-8)
    assert len(either.forecast(1).data_vars) == 3
    xr.testing.assert_identical(data, before)


def test_labels_reach_the_outputs_and_none_is_invented():
    field = curvilinear(clean()).expand_dims(depth=[5.0])
    fit = quick_fit(field)
    for output in (fit.patterns(), fit.reconstruct(), fit.forecast(1).forecast):
        xr.testing.assert_identical(output.nav_lat.variable, field.nav_lat.variable)
        assert output.depth == 5
        assert not {"i", "j"} & set(output.coords)
    assert "time" not in quick_fit(clean().drop_vars("time")).factors.coords


@pytest.mark.parametrize("form", ["time last", "multiindex", "our dimensions", "shuffled time"])
def test_outputs_line_up_with_the_input(form):
    data = FORMS[form](clean())
    fit = quick_fit(data)
    assert fit.reconstruct().dims == data.dims
    np.testing.assert_allclose(data - fit.reconstruct() - fit.residuals(), 0 * data, atol=1e-10)


@pytest.mark.parametrize("seasonal", [None, "anomaly", "difference"])
def test_read_only_input_is_enough(seasonal):
    field = clean().where(clean() < 6)
    field.values.flags.writeable = False
    before = field.copy(deep=True)
    fit = quick_fit(field, seasonal=seasonal, detrend=True, standardize=True, weights="coslat")
    fit.residuals().lat.attrs["note"] = "changed"
    xr.testing.assert_identical(field, before)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e20, 1e30])
@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_any_magnitude(scale, dtype, solver, expected):
    fit = quick_fit((clean() * scale).astype(dtype), solver=solver)
    assert_same_fit(fit, expected, 1e-3 if solver == "streaming" else 1e-6)
    for part in ("forecast", "upper"):
        np.testing.assert_allclose(
            fit.forecast(2)[part] / scale, expected.forecast(2)[part], atol=0.02
        )


def test_tiny_signal_on_a_large_single_precision_mean():
    field = (1e5 + clean() / 10).astype("float32")
    assert_same_fit(quick_fit(field), quick_fit(field.astype(float) - 1e5), 1e-7)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int64", "float16"])
def test_integers_do_not_wrap_when_differenced(dtype):
    counts = (clean() * 4 + 60).round().clip(0, 127)
    fits = (quick_fit(form, seasonal="difference") for form in (counts.astype(dtype), counts))
    assert_same_fit(*fits, 1e-6)


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.parametrize("chunks", [None, {"time": 20}])
def test_packed_file_gives_the_fit_and_is_not_inherited(decode, chunks, tmp_path):
    field = 280 + clean().where(clean().lat + clean().lon < 250)
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 280.0, "_FillValue": -32768}
    field.to_netcdf(tmp_path / "packed.nc", encoding={"tas": packing})
    with xr.open_dataset(tmp_path / "packed.nc", mask_and_scale=decode, chunks=chunks) as packed:
        fit = quick_fit(packed)
        assert_same_fit(fit, quick_fit(field), 1e-3)
        outputs = [fit.reconstruct(), fit.residuals(), fit.forecast(2).upper, fit.patterns()]
        for output in (*outputs, packed.tas.mfactor.anomalies()):
            output.compute().to_netcdf(tmp_path / "output.nc")
            xr.testing.assert_equal(xr.load_dataarray(tmp_path / "output.nc"), output)


def test_unsigned_bytes_that_netcdf3_stores_as_signed():
    counts = (clean() * 6 + 128).round().clip(0, 255).astype("uint8")
    raw = counts.copy(data=counts.values.view("int8")).assign_attrs(_Unsigned="true")
    assert_same_fit(quick_fit(raw), quick_fit(counts))


def test_units_and_names_of_the_outputs():
    fit = quick_fit(clean().assign_attrs(standard_name="air_temperature", valid_range=[-99, 99]))
    anomalies = [fit.factors, fit.patterns(), fit.common_component(), fit.residuals()]
    whole = [fit.reconstruct(), *fit.forecast(1).values()]
    for output in anomalies + whole:
        assert output.attrs["units"] == "K"
        assert output.attrs["long_name"]
        assert "valid_range" not in output.attrs
    assert all("standard_name" not in output.attrs for output in anomalies)
    assert all(output.attrs["standard_name"] == "air_temperature" for output in whole)
    assert fit.row_loadings.attrs["units"] == "1"
    assert quick_fit(clean(), standardize=True).factors.attrs["units"] == "1"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_poles_are_weighted_and_recovered(dtype):
    field = clean().assign_coords(lat=np.linspace(-90, 90, 5, dtype=dtype))
    fit = quick_fit(field, weights="coslat")
    inner = field[:, 1:-1]
    reference = quick_fit(inner * np.sqrt(np.cos(np.deg2rad(inner.lat.astype(float)))))
    np.testing.assert_allclose(fit.row_loadings[1:-1], reference.row_loadings, atol=1e-6)
    for output in (fit.patterns(), fit.reconstruct(), *fit.forecast(2).values()):
        assert np.isfinite(output).all()
        assert abs(output).max() < 3 * abs(field).max()


def test_coslat_finds_a_curvilinear_latitude():
    field = curvilinear(clean())
    by_hand = field * np.sqrt(np.cos(np.deg2rad(field.nav_lat)))
    assert_same_fit(quick_fit(field, weights="coslat"), quick_fit(by_hand))


@pytest.mark.parametrize("on_land", [np.nan, 0, 1e20, 9.96921e36])
def test_areas_align_by_label_and_land_does_not_count(on_land):
    sea = clean().lat + clean().lon < 250
    areas = (clean().lat + 50) * clean().lon
    field = clean().where(sea)
    fit = quick_fit(field, weights=areas.where(sea, on_land)[::-1].T)
    assert_same_fit(fit, quick_fit(field * np.sqrt(areas)), 1e-7)


def indexed_by_nothing(field):
    return field.rename(lat="y").drop_vars("y").assign_coords(latitude=("y", field.lat.values))


@pytest.mark.parametrize(
    "form", [lambda f: f, indexed_by_nothing, stacked, lambda f: panel(f).returns]
)
def test_transform_aligns_by_label(form):
    field = form(clean())
    fit = quick_fit(field, seasonal="anomaly", detrend=True)
    moved = field[::-1, ::-1, [3, 1, 0, 2, 5, 4]].transpose(*field.dims[::-1])
    xr.testing.assert_allclose(fit.transform(moved), fit.factors)


def test_transform_of_one_step_and_of_single_precision_labels():
    field = clean()
    fit = quick_fit(field, seasonal="anomaly", detrend=True)
    rounded = field.assign_coords(lat=field.lat.astype("float32"))
    np.testing.assert_allclose(fit.transform(rounded[40]), fit.factors[[40]], atol=1e-10)


def test_transform_of_new_times_uses_the_fitted_climatology():
    field = clean()
    fit = quick_fit(field[:48], seasonal="anomaly")
    new = field[53:]
    anomaly = new.groupby("time.month") - field[:48].groupby("time.month").mean()
    by_hand = np.einsum("tij,ia,jb->tab", anomaly, fit.row_loadings, fit.col_loadings)
    np.testing.assert_allclose(fit.transform(new), by_hand, atol=1e-10)


@pytest.mark.parametrize(
    ("form", "change"),
    [
        (clean, lambda f: f[:, 1:]),
        (clean, lambda f: f.assign_coords(lon=f.lon + 0.01)),
        (lambda: curvilinear(clean()), lambda f: f[:, ::-1]),
        (lambda: indexed_by_nothing(clean()), lambda f: f.assign_coords(latitude=f.latitude + 1)),
        (
            lambda: clean().assign_coords(lat=10**9 + 100 * np.arange(5)),
            lambda f: f.assign_coords(lat=f.lat + 1),
        ),
    ],
)
def test_another_grid_is_refused(form, change):
    with pytest.raises(InputError, match="different grid"):
        quick_fit(form()).transform(change(form()))


@pytest.mark.parametrize(
    ("ours", "same", "other"),
    [("m s-1", "m/s", "m s-2"), ("degC", "°C", "K"), ("K", "kelvin", "degF")],
)
def test_transform_minds_units_but_not_their_spelling(ours, same, other):
    fit = quick_fit(clean().assign_attrs(units=ours))
    xr.testing.assert_allclose(fit.transform(clean().assign_attrs(units=same)), fit.factors)
    with pytest.raises(InputError, match=other):
        fit.transform(clean().assign_attrs(units=other))
