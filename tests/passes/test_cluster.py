"""Fits on a real cluster of worker processes, on loopback."""

import os
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from fixtures.reads import keep_nothing
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import xmfactor
from xmfactor.passes import blocks
from xmfactor.passes.reader import Reader
from xmfactor.prepare import anomalies
from xmfactor.progress import Progress

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options["env"] = {"OPENBLAS_NUM_THREADS": "2"}
    with (
        # Otherwise a worker waits half a minute for the data of one that was killed.
        dask.config.set({"distributed.comm.timeouts.connect": "8s"}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
    ):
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


def test_an_array_that_the_workers_already_hold_is_fitted(client, path):
    data = xr.open_dataarray(path, chunks={"time": 6})[:, :80, :150]
    options = {"solver": "streaming", **OPTIONS}
    expected, data = data.compute().mfactor.fit(**options), data.expand_dims("run").persist()
    fit = data.mfactor.fit(member_dim="run", **options)
    np.testing.assert_allclose(fit.row_loadings, expected.row_loadings, atol=1e-3)


@pytest.mark.parametrize("kept", [False, True], ids=["read each time", "kept by the workers"])
def test_a_killed_worker_changes_nothing(client, path, tmp_path, monkeypatch, kept):
    data = xr.open_dataarray(path, chunks={"time": 6})[:, :80, :150]
    expected = data.compute().mfactor.fit(solver="streaming", **OPTIONS)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**18)
    keep_nothing(monkeypatch, room=2**30 * kept)

    def die_once(*arguments):
        from xmfactor.prepare.anomalies import _project  # the worker's own, which is not patched

        if arguments[1].steps.start >= 30 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return _project(*arguments)

    monkeypatch.setattr(anomalies, "_project", die_once)
    before = set(client.nthreads())
    fit = data.mfactor.fit(solver="streaming", **OPTIONS)
    assert before - set(client.nthreads())
    assert_same(fit, expected)


def test_a_shared_mean_is_computed_once_and_a_changed_file_is_noticed(
    client, tmp_path, monkeypatch
):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**12)
    keep_nothing(monkeypatch)
    field = xmfactor.simulate(120, (10, 12)).y
    np.save(file := tmp_path / "y.npy", field.values)

    def read(_, block_id=None):
        with open(tmp_path / "reads", "a") as log:
            log.write(".")
        return np.load(file)[4 * block_id[0] :][:4]

    data = field.copy(data=field.chunk(time=4).data.map_blocks(read, meta=np.empty((0, 0, 0))))
    options = {"rank": (2, 3), "solver": "streaming"}
    fit = (data - data.mean("time")).mfactor.fit(**options)
    assert (tmp_path / "reads").stat().st_size / 30 <= fit.diagnostics.attrs["reads"] == 4
    assert_allclose(fit.residuals(), field.mfactor.fit(**options).residuals(), atol=1e-6)
    np.save(file, 2 * field.values)
    with pytest.raises(xmfactor.InputError, match="has changed"):
        fit.residuals().compute()


def test_fits_run_inside_the_tasks_of_a_cluster(client):
    def fit_one(seed):
        data = xmfactor.simulate(60, (6, 7), random_state=seed, chunks=20)
        return data.mfactor.fit(rank=(2, 3), solver="streaming", progress=True).factors

    # More fits than the cluster has threads.
    found = [future.result(timeout=120) for future in client.map(fit_one, range(3))]
    for seed, factors in enumerate(found):
        data = xmfactor.simulate(60, (6, 7), random_state=seed, chunks=20).compute()
        assert_allclose(
            factors, data.mfactor.fit(rank=(2, 3), solver="streaming").factors, atol=1e-6
        )


def test_the_workers_merge_and_keep_a_field_that_fits(client, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 800)

    def note(chunk):
        with open(tmp_path / "reads", "a") as log:
            log.write(".")
        return chunk

    class Process:
        def __init__(self, *_):
            self.id = None

        def __add__(self, _):
            merged = Process()
            merged.id = os.getpid()
            return merged

    values = da.ones((1, 20, 10, 10), chunks=(1, 1, 10, 10))
    with Progress(True) as bar:
        reader = Reader(values.map_blocks(note, meta=values._meta), bar).keep()
        for _ in range(2):
            ((_, merged_by),) = reader.read("processes", Process, over="time", whole_steps=True)
    assert merged_by.id in client.run(os.getpid).values()
    assert ((tmp_path / "reads").stat().st_size, reader.reads) == (20, 1)


def test_tasks_use_one_blas_thread_and_restore_the_setting(client):
    def blas_threads(*_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    values = xmfactor.simulate(20, (4, 5), chunks=5).y.data[None]
    assert Reader(values).read("threads", blas_threads, over="time")[0][1] == {1}
    with threadpool_limits(2):
        before = blas_threads()
        assert Reader(values.compute()).read("threads", blas_threads, over="time")[0][1] == {1}
        assert blas_threads() == before
