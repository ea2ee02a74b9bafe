"""A joint fit and files: how often they are read, what is saved, and the command."""

import shlex
import shutil
import threading
from collections import Counter
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.coupled import QUICK, coupled, layered
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

import xmfactor
from xmfactor import InputError
from xmfactor.cli import main

STREAMED = {**QUICK, "solver": "streaming"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def reads(monkeypatch):
    """How often each variable was read whole. A chunk counts in full, however little is used."""
    counts, read, lock = Counter(), NetCDF4ArrayWrapper._getitem, threading.Lock()

    def counted(self, key):
        if len(self.shape) > 2:
            touched = np.zeros(self.shape, bool)
            touched[key] = True
            if self.variable_name == "hgt":
                touched[:] = touched.any(axis=1, keepdims=True)
            with lock:
                counts[self.variable_name] += touched.mean()
        return read(self, key)

    monkeypatch.setattr(NetCDF4ArrayWrapper, "_getitem", counted)
    return counts


def write_levels(data=None):
    data = layered() if data is None else data
    data.to_netcdf("hgt.nc", encoding={"hgt": {"chunksizes": (30, 3, 5, 6), "zlib": True}})


@pytest.mark.parametrize("chunks", [None, {}])
def test_layers_in_the_same_chunks_are_read_together(chunks, reads):
    write_levels()
    with xr.open_dataset("hgt.nc", chunks=chunks) as data:
        joint = data.mfactor.fit(layer_dim="level", **STREAMED)
        # The second read is for the maps of the joint modes.
        assert round(reads["hgt"], 6) in (1, 2)
        alone = data.sel(level=500).mfactor.fit(**STREAMED)
        xr.testing.assert_allclose(joint.fits["hgt", 500].residuals(), alone.residuals())


def test_a_backtest_reads_the_layers_once(reads):
    write_levels()
    with xr.open_dataset("hgt.nc", chunks={}) as data:
        data.mfactor.backtest(1, layer_dim="level", start=115, baselines=[], **QUICK)
    assert reads["hgt"] == pytest.approx(1)


def test_a_file_that_changes_after_the_fit_is_noticed():
    write_levels()
    with xr.open_dataset("hgt.nc", chunks={}) as data:
        joint = data.mfactor.fit(layer_dim="level", **QUICK)
    write_levels(layered() + 1)
    with pytest.raises(InputError, match="has changed"):
        joint.fits["hgt", 500].residuals().compute()


def test_each_variable_is_read_at_most_once_more_than_alone(reads):
    coupled().to_netcdf("both.nc")
    with xr.open_dataset("both.nc", chunks={"time": 100}) as data:
        data.mfactor.fit(["sst", "slp"], **STREAMED)
        together = dict(reads)
        reads.clear()
        for name in data:
            data.mfactor.fit(name, **STREAMED)
    assert all(round(together[name] - reads[name], 6) in (0, 1) for name in ("sst", "slp"))


@pytest.mark.slow
def test_layers_are_fitted_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    write_levels()
    local = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "n_workers": 1,
    }
    with distributed.Client(**local), xr.open_dataset("hgt.nc", chunks={}) as data:
        joint = data.mfactor.fit(layer_dim="level", **QUICK)
    expected = layered().mfactor.fit(layer_dim="level", **QUICK)
    xr.testing.assert_allclose(joint.modes()["series"], expected.modes()["series"])


@pytest.fixture(scope="module")
def joint():
    slp = coupled(120).slp.mfactor.fit(seasonal="difference", **QUICK)
    hgt = layered().mfactor.fit(layer_dim="level", **QUICK)
    return xmfactor.combine({"z": hgt, "sea level $": slp}, weights={"z": 2})


@pytest.fixture(scope="module")
def saved(joint, tmp_path_factory):
    path = tmp_path_factory.mktemp("joint") / "fit.nc"
    joint.save(path)
    return path


def test_a_loaded_fit_gives_the_same(joint, saved):
    loaded = xmfactor.load(saved)
    assert list(loaded.fits) == [("z", 850), ("z", 500), ("z", 200), "sea level $"]
    assert loaded.summary() == joint.summary()
    for call in (lambda f: f.modes(), lambda f: f.forecast(2), lambda f: f.ensemble(2, 3)):
        xr.testing.assert_identical(call(loaded), call(joint))


@pytest.mark.parametrize("damage", ["weight", "values", "group"])
def test_damage_to_a_saved_fit_is_noticed(damage, saved):
    shutil.copy(saved, "fit.nc")
    with netCDF4.Dataset("fit.nc", "a") as file:
        if damage == "weight":
            file.xmfactor_variables = file.xmfactor_variables.replace("2.0", "3.0")
        elif damage == "values":
            file["part_2/factors"][5] = 0
        else:
            file.renameGroup("part_2", "other")
    with pytest.raises(InputError, match="damaged"):
        xmfactor.load("fit.nc")


def test_a_slash_in_a_coordinate_of_the_layers_is_saved():
    data = layered().isel(level=[0, 1]).assign_coords({"z/km": ("level", [1.5, 5.5])})
    data.mfactor.fit(layer_dim="level", **QUICK).save("fit.zarr")
    loaded = xmfactor.load("fit.zarr")
    assert loaded.fits["hgt", 500].row_loadings["z/km"] == 5.5
    assert loaded.modes(1)["hgt"].pattern.sizes["level"] == 2


def test_a_fit_of_format_1_can_be_a_part():
    old = xmfactor.load(Path(__file__).parents[1] / "fixtures/format_1.nc")
    joint = xmfactor.combine({"a": old, "b": old})
    np.testing.assert_allclose(joint.modes(1)["series"], old.modes(1).series, atol=1e-8)
    assert np.isfinite(joint.forecast(2)["a"].upper).any()


def test_the_command_fits_variables_from_several_files(capsys):
    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        output = capsys.readouterr()
        return output.err if status else output.out

    write_levels()
    coupled(132).to_netcdf("both.nc")
    quick = "--rank 2,2 --noise-rank 0,0 --overwrite -o fit.nc"
    assert "--var sst --var slp" in run(f"fit both.nc {quick}", 1)
    assert "--layer-dim level" in run(f"fit hgt.nc {quick}", 1)
    both = f"fit hgt.nc both.nc --var hgt --var slp --sel time=..1989 {quick}"
    assert "level" not in run(f"{both} --sel level=500")
    assert run(f"{both} --layer-dim level") == run("summary fit.nc")
    data = xr.Dataset({"hgt": layered(), "slp": coupled(132).slp[:120]})
    joint = data.mfactor.fit(["hgt", "slp"], layer_dim="level", **QUICK)
    table = run("forecast fit.nc --steps 2")
    assert f"{float(joint.forecast(2)['hgt'].upper[1, 2].mean()):.6g}" in table.splitlines()[7]
    assert "The modes of hgt and slp" in run("modes fit.nc")
    run("modes fit.nc -o modes.nc")
    run("modes fit.nc -n 1 --plot modes.png")
    run("forecast fit.nc --steps 2 --history hgt.nc both.nc --sel time=..1988 -o ahead.nc")
    ahead = joint.forecast(2, history=data.sel(time=slice("1988")))
    for name, expected in (("modes.nc", joint.modes()), ("ahead.nc", ahead)):
        with xr.open_datatree(name, decode_timedelta=True) as found:
            for child in expected.children:
                xr.testing.assert_allclose(found[child].to_dataset(), expected[child].to_dataset())


def test_a_joint_forecast_as_csv_has_a_row_for_each_variable_and_layer():
    data = xr.Dataset({"hgt": layered(), "top": layered().isel(level=0, drop=True) ** 3})
    joint = data.mfactor.fit(["hgt", "top"], layer_dim="level", **QUICK)
    joint.save("fit.nc")
    assert main(["forecast", "fit.nc", "--region", "lat=..", "-o", "both.csv"]) == 0
    rows, expected = pd.read_csv("both.csv"), joint.forecast(1, region={})
    assert list(rows.variable) == ["hgt", "hgt", "hgt", "top"]
    np.testing.assert_allclose(rows.upper, [*expected["hgt"].upper[0], expected["top"].upper[0]])
