"""A saved fit is the same fit, in a file that anything can open."""

import os
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.fields import clean, curvilinear, quick_fit, stamped

import xmfactor
from xmfactor import InputError
from xmfactor.storage import files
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
    "plain": (clean, {}),
    "chosen ranks": (clean, {"rank": "white-noise", "noise_rank": "auto"}),
    "no factors": (clean, {"rank": (0, 0), "seasonal": "difference"}),
    "prepared": (
        masked,
        {"seasonal": "anomaly", "detrend": True, "standardize": True, "weights": "coslat"},
    ),
    "gaps": (lambda: masked().where(clean() < 5), {"seasonal": "difference", "period": 6}),
    "cftime": (lambda: masked().convert_calendar("noleap"), {"seasonal": "anomaly"}),
    "ensemble": (ensemble, {"member_dim": "run", "seasonal": "difference"}),
    "curvilinear": (lambda: curvilinear(clean()).chunk(time=30), {"solver": "streaming"}),
    "odd labels": (with_odd_labels, {"seasonal": "difference"}),
    "undecoded": (undecoded, {"seasonal": "difference", "method": "alpha-pca"}),
    "no labels": (lambda: clean().drop_vars(["time", "lat"]), {"weights": clean().lon}),
    "rotated": (masked, {"seasonal": "anomaly"}),
}


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("kind", KINDS)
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
        lambda f: f.transform(data),
        lambda f: f.inverse_transform(f.factors, history=data),
    ):
        found, expected = result(loaded), result(fit)
        xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
        assert found.attrs == expected.attrs
    assert loaded.summary() == fit.summary()
    xr.testing.assert_identical(loaded.to_dataset(), fit.to_dataset())
    assert set(xr.load_dataset(path).variables) == set(fit.to_dataset().variables)


def assert_gives_stored_answers(path, version, tmp_path):
    fit = xmfactor.load(path)
    shown = xr.load_dataset(path)
    answers = xr.load_dataset(path.with_stem(f"{path.stem}_answers"))
    assert shown.attrs["xmfactor_format_version"] == version
    xr.testing.assert_equal(fit.to_dataset()[list(shown)], shown[list(shown)])
    assert "seasonal differences" in fit.summary()
    fit.save(tmp_path / "again.nc")
    assert xr.load_dataset(tmp_path / "again.nc").xmfactor_format_version == FORMAT_VERSION
    for loaded in (fit, xmfactor.load(tmp_path / "again.nc")):
        for name, found in {
            "factors": loaded.transform(answers.newer),
            "patterns": loaded.patterns(),
            "forecast": loaded.forecast(3, dynamics="ar").forecast,
        }.items():
            np.testing.assert_allclose(found, answers[name], atol=1e-9)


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


def test_the_script_writes_a_fixture_of_the_present_format(tmp_path):
    script = runpy.run_path(str(FIXTURES.parents[1] / "ci" / "make_format_fixture.py"))
    script["main"](tmp_path)
    assert_gives_stored_answers(tmp_path / f"format_{FORMAT_VERSION}.nc", FORMAT_VERSION, tmp_path)
    with pytest.raises(SystemExit, match="exists"):
        script["main"](tmp_path)


def test_plain_xarray_shows_the_fit(tmp_path):
    fit = quick_fit(masked(), seasonal="anomaly")
    fit.save(tmp_path / "fit.nc")
    shown = xr.load_dataset(tmp_path / "fit.nc")
    xr.testing.assert_equal(shown.factors, fit.factors)
    assert shown.cell_level.attrs["units"] == "K"
    assert all("long_name" in variable.attrs for variable in shown.values())
    assert shown.attrs["xmfactor_format_version"] == 2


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
def test_changed_file_is_refused(change, message, tmp_path):
    change(quick_fit(clean(), detrend=True).to_dataset()).to_netcdf(tmp_path / "fit.nc")
    with pytest.raises(InputError, match=message):
        xmfactor.load(tmp_path / "fit.nc")


def test_a_store_that_lost_a_chunk_is_refused(tmp_path):
    quick_fit(clean()).save(tmp_path / "fit.zarr")
    next((tmp_path / "fit.zarr" / "cell_level").glob("[0-9]*")).unlink()
    with pytest.raises(InputError, match="checksum"):
        xmfactor.load(tmp_path / "fit.zarr")


def test_a_faithful_copy_passes_the_checksum(tmp_path):
    fit = quick_fit(masked(), seasonal="anomaly")
    fit.save(tmp_path / "fit.zarr")
    copy = xr.load_dataset(tmp_path / "fit.zarr").drop_encoding().assign_attrs(history="copied")
    copy.to_netcdf(tmp_path / "copy.nc", encoding={"cell_level": {"zlib": True}})
    xr.testing.assert_identical(xmfactor.load(tmp_path / "copy.nc").factors, fit.factors)


def test_what_is_not_a_fit_is_refused(tmp_path):
    quick_fit(clean()).save(tmp_path / "fit.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:-500])
    with pytest.raises(InputError, match="damaged"):
        xmfactor.load(tmp_path / "cut.nc")
    with pytest.raises(InputError, match="is a folder"):
        xmfactor.load(tmp_path)
    with pytest.raises(FileNotFoundError):
        xmfactor.load(tmp_path / "absent.nc")


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
@pytest.mark.parametrize("stage", ["write", "move"])
def test_failure_leaves_the_old_fit(name, stage, tmp_path, monkeypatch):
    quick_fit(clean()).save(tmp_path / name)
    newer, move = quick_fit(clean(), rank=(1, 1)), os.replace

    def half_write(*_, **options):
        raise OSError("disk full")

    def failing_move(source, target):
        if Path(target).name == name:
            raise OSError("disk full")
        move(source, target)

    with monkeypatch.context() as patch:
        if stage == "move":
            patch.setattr(files, "_exchange", lambda *_: False)
            patch.setattr(os, "replace", failing_move)
        else:
            patch.setattr(
                xr.Dataset, "dump_to_store" if name == "fit.nc" else "to_zarr", half_write
            )
        with pytest.raises(OSError, match="disk full"):
            newer.save(tmp_path / name)
    assert xmfactor.load(tmp_path / name).rank == (2, 2)
    newer.save(tmp_path / name)
    assert xmfactor.load(tmp_path / name).rank == (1, 1)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_kill_at_any_move_leaves_a_whole_fit(can_exchange, tmp_path, monkeypatch):
    folder, states = tmp_path / "live", []
    folder.mkdir()
    quick_fit(clean()).save(folder / "fit.zarr")

    def recorded(move):
        """What a kill would leave is what is on disk at that moment."""

        def moving(source, target):
            result = move(source, target)
            if len(Path(target).relative_to(folder).parts) == 1:
                states.append(shutil.copytree(folder, tmp_path / str(len(states))))
            return result

        return moving

    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", recorded(os.rename))
        patch.setattr(os, "replace", recorded(os.replace))
        exchange = recorded(files._exchange) if can_exchange else lambda *_: False
        patch.setattr(files, "_exchange", exchange)
        quick_fit(clean(), rank=(1, 1)).save(folder / "fit.zarr")
    ranks = [xmfactor.load(state / "fit.zarr").rank for state in states]
    assert ranks[-1] == (1, 1)
    assert can_exchange or ranks == [(2, 2), (1, 1)]
    quick_fit(clean(), rank=(1, 2)).save(states[0] / "fit.zarr")
    assert xmfactor.load(states[0] / "fit.zarr").rank == (1, 2)
    assert not list(states[0].glob(".xmfactor-old*"))


@pytest.mark.parametrize(("name", "mode"), [("fit.nc", 0o600), ("fit.zarr", 0o700)])
def test_a_private_file_stays_private(name, mode, tmp_path):
    fit = quick_fit(clean())
    fit.save(tmp_path / name)
    (tmp_path / name).chmod(mode)
    fit.save(tmp_path / name)
    assert (tmp_path / name).stat().st_mode & 0o777 == mode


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
