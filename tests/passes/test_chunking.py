"""Archives with a chunk for each step are read in a few runs, also after a selection."""

import dask
import dask.array as da
import numpy as np
import pytest
import reference
import xarray as xr
from dask.utils import SerializableLock
from hypothesis import given, settings
from hypothesis import strategies as st
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

from xmfactor.passes import blocks, chunking
from xmfactor.passes.chunking import file_sources

SHAPE = (24, 3, 5, 4)
NUMBERS = np.arange(np.prod(SHAPE), dtype=float).reshape(SHAPE)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder, whole = tmp_path_factory.mktemp("archive"), xr.DataArray(NUMBERS, dims=[*"tzyx"])
    for name, steps in (("a", slice(9)), ("b", slice(9, 10)), ("c", slice(10, None))):
        whole[steps].rename("v").to_netcdf(folder / f"{name}.nc")
    options = {"combine": "nested", "concat_dim": "t", "chunks": {"t": 2, "y": 2}}
    with xr.open_mfdataset(sorted(folder.iterdir()), **options) as data:
        yield data.v


def slices(size):
    ends = st.none() | st.integers(-size, size)
    return st.builds(slice, ends, ends, st.sampled_from([1, -1]))


@settings(max_examples=50)
@given(
    first=st.tuples(slices(24), slices(3) | st.integers(-3, 2), slices(5), st.just(slice(None))),
    second=st.tuples(slices(8), slices(2)),
)
def test_slices_of_files_are_traced_to_the_same_values(archive, first, second):
    for array, expected in (
        (archive[first], NUMBERS[first]),
        (archive[first][second], NUMBERS[first][second]),
    ):
        if expected.size and all(map(all, array.chunks)):
            sources = file_sources(array.data, 0)
            parts = [da.from_array(each, (3, 2, 2, 4)[: each.ndim], name=False) for each in sources]
            found = da.concatenate(parts).compute(scheduler="sync")
            np.testing.assert_array_equal(found, expected, strict=True)


def fused(array):
    with dask.config.set({"optimization.fuse.active": False}):
        return dask.optimize(array)[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda v: v[1:] + 1,
        lambda v: (v + 1)[1:],
        lambda v: v[::2],
        lambda v: v[..., ::-2],
        lambda v: v[:, None],
        lambda v: v.swapaxes(1, 2),
        lambda v: v[[0, 1, 5, 3]],
        lambda v: da.roll(v, 2, axis=2),
        lambda v: da.concatenate([v[:2], v[:2]]),
        lambda v: da.concatenate([v[:4, :, :2], v[4:8, :, 2:4]]),
        lambda v: da.concatenate([v[:4, :1], v[10:14, :1]], axis=1),
        lambda v: da.stack([v[:, 0], v[:, 1]], axis=1),
        lambda v: v.map_blocks(np.negative),
        lambda v: v.persist(),
    ],
)
def test_anything_else_is_left_alone(archive, change):
    assert file_sources(change(archive.data), 0) is None


def test_arithmetic_that_is_fused_into_the_read_is_left_alone(tmp_path):
    xr.DataArray(NUMBERS, name="v").to_netcdf(tmp_path / "v.nc")
    with xr.open_dataarray(tmp_path / "v.nc", chunks=2) as data:
        assert file_sources(data.data, 0)
        assert file_sources(fused(data.data + 1), 0) is None


def test_a_read_under_the_users_lock_is_left_alone(tmp_path):
    xr.DataArray(NUMBERS, name="v").to_netcdf(tmp_path / "v.nc")
    with xr.open_dataarray(tmp_path / "v.nc", cache=False) as data:
        assert file_sources(data.chunk(dim_0=1).data, 0)
        assert file_sources(data.chunk(dim_0=1, lock=SerializableLock()).data, 0) is None


def test_slices_can_be_refused(archive):
    assert len(file_sources(archive.data, 0, sliced=False)) == 3
    assert file_sources(archive[1:].data, 0, sliced=False) is None


@pytest.mark.parametrize("chosen", [{}, {"time": slice("1951", None), "lat": slice(-30, None)}])
def test_a_model_archive_takes_a_few_reads_with_its_bounds(tmp_path, monkeypatch, chosen):
    edges = xr.date_range("1950", periods=201, freq="MS", calendar="noleap").values
    whole = reference.labelled(reference.planted(200, (6, 7))).to_dataset(name="tas")
    whole = whole.assign_coords(time=edges[1:], lead=("time", np.arange(200)))
    whole["time_bnds"] = ("time", "nb"), np.stack([edges[:-1], edges[1:]], 1)
    whole = whole.expand_dims(plev=[850, 500], axis=1).assign(time_bnds=whole.time_bnds)
    for first in (0, 100):
        whole.isel(time=slice(first, first + 100)).to_netcdf(tmp_path / f"{first}.nc")
    reads, original = [], NetCDF4ArrayWrapper._getitem

    def counting(self, key):
        reads.append(self.variable_name)
        return original(self, key)

    options = {"var": "tas", "rank": (2, 2), "seasonal": "anomaly"}
    with xr.open_mfdataset(sorted(tmp_path.iterdir()), chunks={"time": 1}) as data:
        monkeypatch.setattr(NetCDF4ArrayWrapper, "_getitem", counting)
        fit = data.sel(plev=500, **chosen).mfactor.fit(**options)
    assert [reads.count(name) for name in ("tas", "time_bnds", "lead")] == [2, 2, 2]
    expected = whole.sel(plev=500, **chosen).mfactor.fit(**options)
    xr.testing.assert_allclose(fit.forecast(2), expected.forecast(2))


@pytest.mark.filterwarnings("error::dask.array.PerformanceWarning")
def test_tiny_chunks_that_must_be_read_get_advice_that_works(tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "_SLOW_CHUNKS", 100)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 50 * 8 * 6 * 7)
    reference.labelled(reference.planted(100, (6, 7))).to_netcdf(tmp_path / "y.nc")
    with xr.open_dataarray(tmp_path / "y.nc", chunks={"time": 1}) as data:
        data.mfactor.fit(rank=(2, 2))
        with pytest.warns(da.PerformanceWarning, match="100 chunks .* chunks={'time': 32}"):
            (data - 273).mfactor.fit(rank=(2, 2))
    monkeypatch.setattr(chunking, "_SLOW_CHUNKS", 1)
    monkeypatch.setattr(chunking, "_FEW_CHUNKS", 1)
    for chunks in ({"time": 32}, {"lat": 1, "lon": 2}):
        with xr.open_dataarray(tmp_path / "y.nc", chunks=chunks) as data:
            (data - 273).mfactor.fit(rank=(2, 2))
