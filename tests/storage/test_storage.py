"""A saved fit is the same fit, in a file that anything can open."""

import os
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import clean, curvilinear, quick_fit, stamped

import xmfactor
from xmfactor import InputError
from xmfactor.storage.migrations import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


def masked():
    return clean().where(clean().lat + clean().lon < 250)


def ensemble():
    return xr.concat(
        [clean(), clean()[::-1].assign_coords(time=clean().time)], "run"
    ).assign_coords(run=["a", "b"])


def with_odd_labels():
    field = clean().rename(lon="B/M").assign_coords(lat=["é", "$x$", "<b>", "", "a b"])
    field["B/M"].attrs = {"flag": True, "none": None, "nested": {"a": 1}, "ragged": [[1], [2, 3]]}
    field.time.attrs = {"calendar": "standard", "bounds": "time_bnds", "_ChunkSizes": 1}
    return field.assign_coords(
        {
            "is coastal": ("lat", np.arange(5) > 2),
            "opened": ("lat", pd.to_datetime(["1990", None, "1991", "1992", "1993"]).values),
            "label": ("time", [f"step {i}" for i in range(72)]),
            "lag": np.timedelta64(90, "m").astype("m8[ns]"),
            "issued": xr.date_range("2000", periods=1, calendar="noleap")[0],
            "quarter": pd.Period("2000Q1"),
            "model": "one",
            "height": ((), 2.0, {"units": "m"}),
        }
    )


def undecoded():
    return stamped(np.arange(72) + 0.5, {"units": "months since 0000-01-01"})


KINDS = {
    "chosen ranks": (clean, {"rank": "white-noise", "noise_rank": "auto"}),
    "no factors": (clean, {"rank": (0, 0), "seasonal": "difference"}),
    "prepared": (
        masked,
        {"seasonal": "anomaly", "detrend": True, "standardize": True, "weights": "coslat"},
    ),
    "gaps": (lambda: masked().where(clean() < 5), {"seasonal": "difference", "period": 6}),
    "ensemble": (ensemble, {"member_dim": "run", "seasonal": "difference"}),
    "curvilinear": (lambda: curvilinear(clean()).chunk(time=30), {"solver": "streaming"}),
    "odd labels": (with_odd_labels, {"seasonal": "difference"}),
    "undecoded": (undecoded, {"seasonal": "difference", "method": "alpha-pca"}),
    "no labels": (lambda: clean().drop_vars(["time", "lat"]), {"weights": clean().lon}),
    "rotated": (
        lambda: masked().convert_calendar("noleap"),
        {"seasonal": "anomaly", "base": ("2002", "2005")},
    ),
}


@pytest.mark.parametrize(
    ("kind", "suffix"), [*((kind, ".nc") for kind in KINDS), ("odd labels", ".zarr")]
)
def test_loaded_fit_is_the_same(kind, suffix, tmp_path):
    make, options = KINDS[kind]
    data, path = make(), tmp_path / f"fit{suffix}"
    fit = quick_fit(data, **options)
    fit = fit.rotate() if kind == "rotated" else fit
    fit.save(path)
    loaded = xmfactor.load(path)
    for result in (
        lambda f: f.loading_errors(),
        lambda f: f.forecast(3),
        lambda f: f.modes(),
        lambda f: f.transform(data),
        lambda f: f.inverse_transform(f.factors, history=data),
    ):
        found, expected = result(loaded), result(fit)
        xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
        assert found.attrs == expected.attrs
    assert str(loaded.summary()) == str(fit.summary())
    xr.testing.assert_identical(loaded.to_dataset(), fit.to_dataset())


def assert_gives_stored_answers(path, version, tmp_path):
    fit = xmfactor.load(path)
    shown = xr.load_dataset(path)
    answers = xr.load_dataset(path.with_stem(f"{path.stem}_answers"))
    assert shown.attrs["xmfactor_format_version"] == version
    xr.testing.assert_equal(fit.to_dataset()[list(shown)], shown[list(shown)])
    assert "seasonal differences" in fit.summary()
    fit.save(tmp_path / "again.nc")
    assert xr.load_dataset(tmp_path / "again.nc").xmfactor_format_version == FORMAT_VERSION
    again = xmfactor.load(tmp_path / "again.nc")
    xr.testing.assert_identical(again.to_dataset(), fit.to_dataset())
    for name, found in {
        "factors": fit.transform(answers.newer.rename("tas")),
        "patterns": fit.patterns(),
        "forecast": fit.forecast(3, dynamics="ar").forecast,
    }.items():
        np.testing.assert_allclose(found, answers[name], atol=1e-9)
    for result in (fit.forecast(2).upper[0], fit.modes(1).pattern[0]):
        np.testing.assert_array_equal(result.notnull(), answers.newer[0].notnull())


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_format_opens_whole_and_gives_its_stored_answers(version, tmp_path):
    assert_gives_stored_answers(FIXTURES / f"format_{version}.nc", version, tmp_path)


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_each_format_of_a_joint_fit_gives_its_stored_answers(version):
    joint = xmfactor.load(FIXTURES / f"format_{version}_joint.nc")
    answers = xr.load_dataset(FIXTURES / f"format_{version}_joint_answers.nc")
    assert list(joint.fits) == [("tas", 850), ("tas", 200), "mesh"]
    for name, found in {
        "series": joint.modes(2, by="variance")["series"],
        "errors": joint.fits["mesh"].loading_errors().row_standard_error,
        "forecast": joint.forecast(3, dynamics="ar")["tas"].forecast,
    }.items():
        np.testing.assert_allclose(found, answers[name], rtol=1e-6, atol=1e-9)


def test_the_script_keeps_the_fixture_unless_told_to_replace_it():
    script = runpy.run_path(str(FIXTURES.parents[1] / "ci" / "make_format_fixture.py"))
    with pytest.raises(SystemExit, match="exists"):
        script["main"](replace=False)


def test_the_fixture_has_the_arrays_that_a_fit_has_today():
    script = runpy.run_path(str(FIXTURES.parents[1] / "ci" / "make_format_fixture.py"))
    today = script["single_fit"](script["simulated_field"]()).to_dataset()
    with xr.open_dataset(FIXTURES / f"format_{FORMAT_VERSION}.nc") as stored:
        assert {n: v.dims for n, v in stored.items()} == {n: v.dims for n, v in today.items()}


@pytest.fixture(scope="module")
def plain_fit():
    return quick_fit(clean(), detrend=True)


def test_a_grid_mapping_and_a_name_with_a_slash_survive(tmp_path):
    crs = xr.DataArray(0, attrs={"grid_mapping_name": "lambert_conformal_conic"})
    field = clean().assign_coords({"crs": crs, "m/s": ("lat", np.arange(5))})
    quick_fit(field.assign_attrs(grid_mapping="crs")).save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", decode_coords="all") as shown:
        assert shown.cell_gain.encoding["grid_mapping"] == "crs"
    pattern = xmfactor.load(tmp_path / "fit.nc").modes(1).pattern
    assert pattern[pattern.attrs["grid_mapping"]].attrs == crs.attrs
    np.testing.assert_array_equal(pattern["m/s"], np.arange(5))


def test_results_of_a_fit_to_periods_can_be_written_by_xarray(tmp_path):
    quarters = pd.period_range("1990Q2", periods=73, freq="Q")
    fit = quick_fit(stamped(quarters[:72]))
    for result, expected in ((fit.forecast(1), quarters[72:]), (fit.modes(1), quarters[:72])):
        result.to_netcdf(tmp_path / "result.nc")
        stamps = xr.load_dataset(tmp_path / "result.nc").time
        np.testing.assert_array_equal(stamps, expected.to_timestamp())


def test_plain_xarray_shows_the_fit(tmp_path):
    fit = quick_fit(masked(), seasonal="anomaly")
    fit.save(tmp_path / "fit.nc")
    shown = xr.load_dataset(tmp_path / "fit.nc")
    xr.testing.assert_equal(shown.factors, fit.factors)
    assert shown.cell_level.attrs["units"] == "K"
    assert all("long_name" in variable.attrs for variable in shown.values())
    assert set(shown.variables) == set(fit.to_dataset().variables)
    assert shown.attrs["xmfactor_format_version"] == FORMAT_VERSION


def test_loaded_fit_outlives_its_file_and_says_what_it_lacks(tmp_path):
    fit = quick_fit(clean())
    fit.save(tmp_path / "fit.nc")
    loaded = xmfactor.load(tmp_path / "fit.nc")
    loaded.save(tmp_path / "fit.nc")
    (tmp_path / "fit.nc").unlink()
    xr.testing.assert_allclose(loaded.reconstruct(), fit.reconstruct())
    with pytest.raises(InputError, match="needs the training data") as caught:
        loaded.residuals()
    remedy = re.search(r"fit\.inverse_transform\(.*\)", str(caught.value))[0]
    xr.testing.assert_allclose(eval(remedy, {"fit": loaded, "data": clean()}), fit.reconstruct())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved.assign_attrs(xmfactor_format_version=99), "version 99.*Upgrade"),
        (lambda saved: saved.drop_attrs(), "not a saved fit"),
        (lambda saved: saved.drop_vars("row_filter"), "missing or changed"),
        (lambda saved: saved.isel(lat=[0, 1]), "missing or changed"),
        (lambda saved: saved.isel(time=slice(9)), "missing or changed"),
        (lambda saved: saved.assign_attrs(xmfactor_format_version=1, lags=3), "checksum"),
        (lambda saved: saved.assign_attrs(seasonal="anomaly"), "checksum"),
        (lambda saved: saved.drop_vars("cell_trend"), "checksum"),
        (lambda saved: saved.assign(cell_level=np.nextafter(saved.cell_level, 9)), "checksum"),
        (lambda saved: saved.assign_coords(lat=saved.lat + 1), "checksum"),
        (lambda saved: saved.assign_coords(time=saved.time + np.timedelta64(1, "D")), "checksum"),
    ],
)
def test_changed_file_is_refused(change, message, plain_fit, tmp_path):
    change(plain_fit.to_dataset()).to_netcdf(tmp_path / "fit.nc")
    with pytest.raises(InputError, match=message):
        xmfactor.load(tmp_path / "fit.nc")


def test_a_faithful_copy_passes_the_checksum_and_a_store_that_lost_a_chunk_does_not(tmp_path):
    fit = quick_fit(masked(), seasonal="anomaly")
    fit.save(tmp_path / "fit.zarr")
    copy = xr.load_dataset(tmp_path / "fit.zarr").drop_encoding().assign_attrs(history="copied")
    copy.to_netcdf(tmp_path / "copy.nc", encoding={"cell_level": {"zlib": True}})
    xr.testing.assert_identical(xmfactor.load(tmp_path / "copy.nc").factors, fit.factors)
    next((tmp_path / "fit.zarr" / "cell_level").glob("[0-9]*")).unlink()
    with pytest.raises(InputError, match="checksum"):
        xmfactor.load(tmp_path / "fit.zarr")


def test_what_is_not_a_fit_is_refused(tmp_path):
    quick_fit(clean()).save(tmp_path / "fit.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:-500])
    with pytest.raises(InputError, match="damaged"):
        xmfactor.load(tmp_path / "cut.nc")
    with pytest.raises(InputError, match="is a folder"):
        xmfactor.load(tmp_path)
    with pytest.raises(FileNotFoundError):
        xmfactor.load(tmp_path / "absent.nc")


def test_save_destroys_nothing_else(tmp_path):
    fit = quick_fit(clean())
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr" / "notes.txt").write_text("mine")
    os.mkfifo(tmp_path / "pipe")
    for path, options, message in (
        ("notes.zarr", {}, "is a folder"),
        ("notes.zarr/notes.txt", {"overwrite": False}, "exists already"),
        ("absent/fit.nc", {}, "does not exist"),
        ("pipe", {}, "a pipe"),
    ):
        with pytest.raises(OSError, match=message):
            fit.save(tmp_path / path, **options)
    assert (tmp_path / "notes.zarr" / "notes.txt").read_text() == "mine"
