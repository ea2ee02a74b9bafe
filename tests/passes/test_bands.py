"""Files with large steps, whose sums over time are read in bands of rows."""

import dask
import dask.array as da
import numpy as np
import pytest
import reference
import xarray as xr
from fixtures.reads import keep_nothing

import xmfactor
from xmfactor.estimate import solvers
from xmfactor.passes import blocks
from xmfactor.prepare import values
from xmfactor.prepare.field import open_field

OPTIONS = {"rank": (2, 3), "seasonal": "anomaly", "detrend": True, "solver": "streaming"}


@pytest.fixture(autouse=True)
def large_steps(monkeypatch):
    """Four steps fill a region, and no file is small enough to be loaded."""
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 4 * 8 * 40 * 30)
    monkeypatch.setattr(values, "_LOAD_BYTES", 0)
    monkeypatch.setattr(solvers, "_HELD_ELEMENTS", 0)
    keep_nothing(monkeypatch)


@pytest.fixture(scope="module")
def sea():
    field = xmfactor.simulate(300, (40, 30), random_state=1).y
    field["time"] = xr.date_range("1950", periods=300, freq="MS")
    return field.where(~reference.land((40, 30), 0.2, 0))


def with_clouds(field):
    return field.where(np.random.default_rng(0).random(field.shape) > 0.05)


@pytest.mark.parametrize(
    ("change", "encoding", "chunks"),
    [
        (lambda y: y, {}, None),
        (lambda y: y, {}, {"time": 4}),
        (lambda y: y, {"chunksizes": (1, 5, 30), "zlib": True}, None),
        (lambda y: y, {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}, None),
        (lambda y: y.assign_attrs(valid_max=25.0), {}, None),
        (lambda y: y[::-1], {}, None),
        (lambda y: y.transpose("time", "lon", "lat"), {}, None),
        (lambda y: y.expand_dims(level=[850], axis=1), {}, None),
        (with_clouds, {}, None),
    ],
    ids=["plain", "chunked", "tiles", "packed", "range", "reversed", "turned", "level", "clouds"],
)
def test_bands_give_the_fit_of_the_same_values_in_memory(
    tmp_path, monkeypatch, sea, change, encoding, chunks
):
    change(sea[:48]).to_netcdf(tmp_path / "y.nc", encoding={"y": encoding})
    with xr.open_dataarray(tmp_path / "y.nc", chunks=chunks) as data:
        field = open_field(data)
        assert field.bands.chunksize[1] >= 4 * field.values.chunksize[1]
        np.testing.assert_array_equal(field.bands, field.values)
        banded = data.mfactor.fit(**OPTIONS)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**25)
    held = xr.load_dataarray(tmp_path / "y.nc").mfactor.fit(**OPTIONS)
    assert banded.diagnostics.attrs["reads"] == held.diagnostics.attrs["reads"]
    xr.testing.assert_allclose(banded.forecast(3), held.forecast(3), atol=1e-6)


def test_members_of_unequal_length_are_pooled_alike(tmp_path, sea):
    sea = sea[:96]
    runs = xr.concat(
        [sea, sea[::-1].assign_coords(time=sea.time).where(sea.time.dt.year > 1954)], "run"
    )
    runs.transpose("time", ...).to_netcdf(tmp_path / "y.nc")
    with xr.open_dataarray(tmp_path / "y.nc") as data:
        assert open_field(data, member_dim="run").bands is not None
        banded = data.mfactor.fit(member_dim="run", **OPTIONS)
    held = runs.mfactor.fit(member_dim="run", **OPTIONS)
    for name in ("season_spread", "season_skew", "sampled_fields", "residual_means"):
        np.testing.assert_allclose(banded.state.arrays[name], held.state.arrays[name], atol=1e-6)


@pytest.mark.parametrize(
    "hide", [lambda y: y, lambda y: dask.optimize(y)[0], lambda y: y.persist()]
)
def test_arithmetic_on_a_file_is_never_passed_over(tmp_path, sea, hide):
    sea.to_netcdf(tmp_path / "y.nc")
    with xr.open_dataarray(tmp_path / "y.nc", chunks={"time": 4}) as data:
        field = open_field(data.copy(data=hide(data.data + 1)))
        assert field.bands is None
        np.testing.assert_array_equal(field.values[0], sea + 1)


def test_a_backtest_takes_the_same_steps_of_both_layouts(tmp_path, sea):
    sea.to_netcdf(tmp_path / "y.nc")
    with xr.open_dataarray(tmp_path / "y.nc") as data:
        part = open_field(data).at(np.arange(20, 210))
        np.testing.assert_array_equal(part.bands, sea.values[None, 20:210])


def test_what_would_be_read_many_times_over_has_no_bands(tmp_path, sea):
    sea.to_netcdf(tmp_path / "steps.nc", encoding={"y": {"chunksizes": (1, 40, 30), "zlib": True}})
    sea.to_netcdf(tmp_path / "plain.nc")
    with (
        xr.open_dataarray(tmp_path / "steps.nc") as compressed,
        xr.open_dataarray(tmp_path / "plain.nc", chunks={"time": 4}) as plain,
    ):
        assert isinstance(open_field(plain).bands, da.Array)
        for data in (compressed, compressed.drop_encoding()):
            assert open_field(data).bands is None


def test_a_file_read_in_bands_is_still_watched_for_changes(tmp_path, sea):
    sea.to_netcdf(tmp_path / "y.nc")
    with xr.open_dataarray(tmp_path / "y.nc") as data:
        fit = data.mfactor.fit(**OPTIONS)
        assert np.isfinite(fit.residuals().sum())
    (sea + (sea.time == sea.time[200])).rename("y").to_netcdf(tmp_path / "y.nc")
    with pytest.raises(xmfactor.InputError, match="has changed"):
        fit.residuals().compute()


@pytest.mark.parametrize("change", [lambda y: y, with_clouds], ids=["masked", "clouds"])
def test_a_mesh_is_read_in_bands_of_cells_and_watched_for_changes(tmp_path, sea, change):
    mesh = change(sea[:96]).stack(cell=["lat", "lon"], create_index=False)
    mesh.to_netcdf(tmp_path / "y.nc")
    with xr.open_dataarray(tmp_path / "y.nc") as data:
        assert open_field(data).bands.chunksize[1] == 96
        banded = data.mfactor.fit(rank=3, seasonal="anomaly")
    held = mesh.mfactor.fit(rank=3, seasonal="anomaly")
    xr.testing.assert_allclose(banded.modes().pattern, held.modes().pattern, atol=1e-5)
    (mesh + (mesh.time == mesh.time[50])).rename("y").to_netcdf(tmp_path / "y.nc")
    with pytest.raises(xmfactor.InputError, match="has changed"):
        banded.residuals().compute()
