"""Fits on a real cluster of worker processes, on loopback."""

import os
import time
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import xmfactor
from xmfactor.passes import regions
from xmfactor.passes.reader import Reader

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "env": {"OPENBLAS_NUM_THREADS": "2"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Its monthly climatology, at 14 MB, is too large to ride in a graph."""
    data = xmfactor.simulate(48, (300, 500), dtype="float32").y
    data["time"] = xr.date_range("2000", periods=48, freq="MS")
    data[:, :40, :90] = np.nan
    path = tmp_path_factory.mktemp("cluster") / "y.nc"
    data.to_netcdf(path)
    return path


OPTIONS = {"rank": (2, 3), "seasonal": "anomaly", "progress": False}


@pytest.fixture(scope="module")
def expected(path):
    return xr.load_dataarray(path).mfactor.fit(**OPTIONS)


def assert_same(fit, expected):
    assert_allclose(fit.factors, expected.factors, atol=1e-3 * float(expected.factors.std()))


@pytest.mark.parametrize("loaded", [False, True], ids=["from a file", "chunked in memory"])
def test_the_active_client_does_the_work_with_no_large_graph(client, path, expected, loaded):
    data = (
        xr.load_dataarray(path).chunk(time=6)
        if loaded
        else xr.open_dataarray(path, chunks={"time": 6})
    )
    with distributed.get_task_stream() as stream, warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*large graph")
        fit = data.mfactor.fit(**OPTIONS)
    assert any("project" in str(task["key"]) for task in stream.data)
    assert_same(fit, expected)


def test_an_array_that_the_workers_already_hold_is_fitted(client, path, expected):
    data = xr.open_dataarray(path, chunks={"time": 6}).expand_dims("run").persist()
    fit = data.mfactor.fit(member_dim="run", **OPTIONS)
    np.testing.assert_allclose(fit.row_loadings, expected.row_loadings, atol=1e-3)


def test_a_killed_worker_changes_nothing(client, path, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(regions, "REGION_BYTES", 2**21)
    folder = str(tmp_path)

    def die_in_the_second_read(block, block_id=None):
        if block_id[0] == 5:
            count = len(os.listdir(folder))
            open(os.path.join(folder, str(count)), "w").close()
            if count == 1:
                os._exit(1)
        return block

    data = xr.open_dataarray(path, chunks={"time": 6})
    data = data.copy(data=data.data.map_blocks(die_in_the_second_read, meta=data.data._meta))
    before = set(client.nthreads())
    fit = data.mfactor.fit(**OPTIONS)
    assert before - set(client.nthreads())
    assert_same(fit, expected)


def test_a_shared_mean_is_computed_once_and_a_changed_file_is_noticed(
    client, tmp_path, monkeypatch
):
    monkeypatch.setattr(regions, "REGION_BYTES", 2**12)
    field = xmfactor.simulate(120, (10, 12)).y
    np.save(file := tmp_path / "y.npy", field.values)

    def read(_, block_id=None):
        with open(tmp_path / "reads", "a") as log:
            log.write(".")
        return np.load(file)[4 * block_id[0] :][:4]

    data = field.copy(data=field.chunk(time=4).data.map_blocks(read, meta=np.empty((0, 0, 0))))
    options = {"rank": (2, 3), "solver": "streaming"}
    fit = (data - data.mean("time")).mfactor.fit(**options)
    # A worker may still hold a chunk from the wave before, which saves its read.
    assert (tmp_path / "reads").stat().st_size / 30 <= fit.diagnostics.attrs["reads"] == 4
    assert_allclose(fit.residuals(), field.mfactor.fit(**options).residuals(), atol=1e-6)
    np.save(file, 2 * field.values)
    with pytest.raises(xmfactor.InputError, match="has changed"):
        fit.residuals().compute()


def test_workers_start_on_the_next_wave_before_the_last_is_taken(client, tmp_path, monkeypatch):
    monkeypatch.setattr(regions, "REGION_BYTES", 8 * 100)

    def note(values, region):
        (tmp_path / str(region.steps.start)).touch()
        return region.steps.start

    reader = Reader(da.zeros((1, 8, 10, 10), chunks=(1, 1, 10, 10)))
    results = reader.scan("notes", note, yields=lambda region: np.inf)
    taken, deadline = [next(results)[1]], time.monotonic() + 30
    while len(list(tmp_path.iterdir())) < 4 and time.monotonic() < deadline:
        time.sleep(0.05)
    assert sorted(path.name for path in tmp_path.iterdir()) == list("0123")
    assert taken + [step for _, step in results] == list(range(8))


def test_tasks_use_one_blas_thread_and_restore_the_setting(client):
    def blas_threads(*_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    values = xmfactor.simulate(20, (4, 5), chunks=5).y.data[None]
    assert [count for _, count in Reader(values).scan("threads", blas_threads)] == [{1}]
    with threadpool_limits(2):
        before = blas_threads()
        local = Reader(values, local=True).scan("threads", blas_threads)
        assert [count for _, count in local] == [{1}]
        assert blas_threads() == before
