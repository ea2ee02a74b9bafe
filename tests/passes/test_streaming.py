"""The streaming solver: its answers, its reads, and the layouts that it must cope with."""

import sys
import tracemalloc
from itertools import product

import dask
import dask.array as da
import numpy as np
import pytest
import reference
import xarray as xr
from fixtures.reads import counted, keep_nothing
from numpy.testing import assert_allclose

import xmfactor
from xmfactor import progress, subspace_distance
from xmfactor.estimate import solvers
from xmfactor.passes import blocks, cell_sums, chunking
from xmfactor.passes.reader import Reader
from xmfactor.prepare.field import open_field


def assert_same_space(first, second, tolerance):
    assert subspace_distance(first.row_loadings, second.row_loadings) < tolerance
    assert subspace_distance(first.col_loadings, second.col_loadings) < tolerance


@pytest.fixture(scope="module")
def truth():
    return xmfactor.simulate(600, (40, 60), strength=(0.2, 0.4), dtype="float32")


@pytest.fixture
def small_regions(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**17)
    keep_nothing(monkeypatch)


@pytest.mark.parametrize(
    ("strength", "rank"), [((0, 0), (2, 3)), ((0.2, 0.4), "auto"), ((0.6, 0.2), "auto")]
)
def test_streaming_equals_exact_on_the_papers_designs(strength, rank):
    truth = xmfactor.simulate(1500, (30, 40), strength=strength, random_state=3)
    exact, streamed = (truth.mfactor.fit(rank=rank, solver=s) for s in ("exact", "streaming"))
    assert streamed.diagnostics.attrs["solver"] == "streaming"
    assert_same_space(exact, streamed, 1e-3)
    common = truth.common - truth.common.mean("time")
    errors = [reference.relative_error(f.common_component(), common) for f in (exact, streamed)]
    assert errors[1] < 1.1 * errors[0]
    assert_allclose(streamed.transform(truth), streamed.factors, atol=1e-9)


@pytest.mark.parametrize(
    ("rank", "sizes", "slope"),
    [((1, 1), (10, 13), 0.9), ("auto", (8, 13), 0.9), ("auto", (10, 13), -0.9)],
)
def test_a_weak_persistent_factor_is_found_under_strong_white_patterns(rank, sizes, slope):
    data, rows, cols = reference.hidden_factor(1500, (50, 70), 40, 0, sizes, slope)
    fit = data.mfactor.fit(rank=rank, solver="streaming")
    assert fit.rank == (1, 1)
    assert subspace_distance(fit.row_loadings, rows) < 0.05
    assert subspace_distance(fit.col_loadings, cols) < 0.05
    if rank != "auto":
        assert_same_space(fit, data.mfactor.fit(rank=rank, solver="exact"), 1e-3)


@pytest.mark.parametrize(
    "chunks",
    [{"time": 50}, {"time": 4}, {"time": 200, "lat": 15, "lon": 25}, {"lat": 10, "lon": 20}],
    ids=["by time", "short", "by tile", "all of time"],
)
@pytest.mark.usefixtures("small_regions")
def test_each_chunk_is_read_a_few_times(truth, chunks):
    data, reads = counted(truth.y, chunks)
    fit = data.mfactor.fit(rank=(2, 3), solver="streaming")
    assert max(reads.values()) == fit.diagnostics.attrs["reads"] <= 4
    assert_same_space(fit, truth.mfactor.fit(rank=(2, 3), solver="streaming"), 1e-4)

    sea = truth.y.where(~reference.land((40, 60), 0.3, 0))
    sea["time"] = xr.date_range("1950", periods=600, freq="MS")
    data, reads = counted(sea, chunks)
    fit = data.mfactor.fit(seasonal="anomaly", solver="streaming")
    assert fit.rank == (2, 3)
    assert max(reads.values()) == fit.diagnostics.attrs["reads"] <= 6
    reads.clear()
    lazy = [fit.reconstruct(), fit.residuals(), fit.common_component()]
    assert all(array.chunks for array in lazy)
    assert repr(fit)
    assert fit.loading_errors()
    assert not reads


@pytest.mark.parametrize(("strength", "reads"), [((0, 0), 3), ((0.6, 0.2), 4)])
def test_strong_factors_of_a_given_rank_need_only_one_projection(strength, reads):
    data = xmfactor.simulate(400, (50, 70), strength=strength)
    streamed, exact = (data.mfactor.fit(rank=(2, 3), solver=s) for s in ("streaming", "exact"))
    assert streamed.diagnostics.attrs["reads"] == reads
    assert_same_space(streamed, exact, 1e-3)


def test_a_small_field_is_read_once(truth):
    data, reads = counted(truth.y, {"time": 100})
    fit = data.mfactor.fit(rank=(2, 3))
    fit.forecast(2)
    assert fit.diagnostics.attrs["solver"] == "exact"
    assert set(reads.values()) == {1}


@pytest.mark.parametrize(
    ("seasonal", "gaps"),
    [(None, "none"), *product(["anomaly", "difference"], ["land", "scattered"])],
)
@pytest.mark.usefixtures("small_regions")
def test_every_preparation_streams(seasonal, gaps):
    data = reference.labelled(reference.planted(96, (27, 30)))
    data[:, :6, :9] += np.nan if gaps == "land" else 0
    data[1::3, 5::4, ::3] += np.nan if gaps == "scattered" else 0
    data[40] = np.nan
    data = xr.concat([data, data.copy(data=data.values[::-1])], "run")
    options = {"rank": (2, 2), "noise_rank": (1, 1), "seasonal": seasonal, "member_dim": "run"}
    options |= {"detrend": True, "standardize": True, "weights": "coslat"}
    exact = data.mfactor.fit(solver="exact", **options)
    lazy = data.chunk(run=1, time=40, lon=16)
    fit = lazy.mfactor.fit(solver="streaming", **options)
    assert_same_space(fit, exact, 1e-3)
    assert reference.relative_error(fit.common_component(), exact.common_component()) < 0.01
    assert_allclose(fit.explained_variance_ratio, exact.explained_variance_ratio, atol=2e-3)
    assert_allclose(fit.transform(lazy), fit.factors, atol=1e-8)
    assert_allclose(fit.forecast(3).upper, exact.forecast(3).upper, atol=0.1)


def test_a_tiny_signal_on_a_large_single_precision_mean():
    signal = xmfactor.simulate(300, (30, 40)).y / 50
    pressure = (signal + 1e5 + np.arange(40) / 3).astype("float32")
    fit = pressure.mfactor.fit(rank=(2, 3), solver="streaming")
    assert_same_space(fit, pressure.astype(float).mfactor.fit(rank=(2, 3), solver="exact"), 1e-5)
    assert abs(fit.factors.mean("time")).max() < 1e-5 * fit.factors.std()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_single_precision_of_any_magnitude(truth, scale):
    fit = (truth.y * np.float32(scale)).mfactor.fit(rank=(2, 3), solver="streaming")
    expected = truth.mfactor.fit(rank=(2, 3), solver="streaming")
    assert_allclose(
        fit.factors / scale, expected.factors, atol=1e-3 * float(expected.factors.std())
    )


def test_a_store_opened_without_chunks_is_read_in_its_own(truth, tmp_path, monkeypatch):
    monkeypatch.setattr("xmfactor.prepare.values._LOAD_BYTES", 2**20)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**20)
    truth[["y"]].chunk(time=50).to_zarr(tmp_path / "y", zarr_format=2)
    data = xr.open_dataset(tmp_path / "y", engine="zarr")
    assert open_field(data).values.chunksize == (1, 100, 40, 60)


@pytest.mark.slow
def test_a_file_opened_without_chunks_is_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**20)
    monkeypatch.setattr(cell_sums, "_BAND_ELEMENTS", 2**18)
    truth = xmfactor.simulate(1600, (120, 180), chunks=100, dtype="float32")
    truth[["y"]].to_netcdf(tmp_path / "y.nc")
    data = xr.open_dataset(tmp_path / "y.nc")
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        fit = data.mfactor.fit(rank=(2, 3), progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * data.y.nbytes
    assert fit.residuals().chunks
    assert subspace_distance(fit.row_loadings, truth.row_loadings) < 0.03


def test_one_step_chunks_of_files_are_read_in_runs(tmp_path, truth):
    for part in range(3):
        steps = truth[["y"]].isel(time=slice(200 * part, 200 * part + 200))
        steps.to_netcdf(tmp_path / f"{part}.nc", encoding={"y": {"chunksizes": (1, 40, 60)}})
    with xr.open_mfdataset(str(tmp_path / "*.nc")) as data:
        assert data.y.data.npartitions == 600
        mended = chunking.mend_chunks(data.y.data, {0: 1, 1: 40, 2: 60}, 0)
        assert mended.npartitions == 3
        assert_allclose(mended, truth.y)
        changed = (data.y + 1).data
        assert chunking.mend_chunks(changed, {}, 0) is changed


def test_what_cannot_fit_is_refused_before_any_read():
    def never(block):
        raise AssertionError("the data was read")

    values = da.zeros((400_000, 500, 500), chunks=(10_000, -1, -1), dtype="float32")
    data = xr.DataArray(values.map_blocks(never, meta=values._meta), dims=("time", "lat", "lon"))
    with pytest.raises(xmfactor.TooLargeError, match=r"TiB.*solver='streaming'"):
        data.mfactor.fit(solver="exact")
    covariance = data[:50].mfactor.lagged_covariance(1)
    for compute in (covariance.compute, lambda: covariance.values):
        with pytest.raises(xmfactor.TooLargeError, match=r"GiB.*\.sel\(\)"):
            compute()
    with pytest.raises(xmfactor.TooLargeError, match="Coarsen"):
        data.mfactor.backtest(keep_forecasts=True)


def test_progress_shows_on_request_or_on_long_fits_only(capsys, monkeypatch):
    truth = xmfactor.simulate(60, (6, 7))
    truth.mfactor.fit(rank=(2, 3), progress=True)
    assert "read 1" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e6)
    truth.mfactor.fit(rank=(2, 3))
    assert tuple(capsys.readouterr()) == ("", "")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    truth.mfactor.fit(rank=(2, 3))
    assert "read 1" in capsys.readouterr().err


@pytest.mark.usefixtures("small_regions")
def test_an_interrupt_stops_the_reading(truth):
    data, reads = counted(truth.y, {"time": 5})

    def interrupt(block):
        if len(reads) > 5:
            raise KeyboardInterrupt
        return block

    data = data.copy(data=data.data.map_blocks(interrupt, meta=data.data._meta))
    with pytest.raises(KeyboardInterrupt), dask.config.set(num_workers=2):
        data.mfactor.fit(solver="streaming")
    assert len(reads) < 20


@pytest.mark.usefixtures("small_regions")
def test_steps_too_large_for_a_long_chunk_are_read_once_in_bands():
    truth = xmfactor.simulate(150, (61, 60), random_state=3).y
    options = {"rank": (2, 3), "seasonal": "anomaly", "period": 12, "solver": "streaming"}
    data, reads = counted(truth, {"time": 4})
    tiles = Reader(data.data[None]).read("shapes", lambda values, _: [values.shape], over="time")
    assert [shapes[0] for _, shapes in tiles] == [(1, 32, 8, 60)] * 7 + [(1, 32, 5, 60)]
    assert set(reads.values()) == {1}
    banded, plain = data.mfactor.fit(**options), truth.mfactor.fit(**options)
    assert banded.diagnostics.attrs["reads"] == plain.diagnostics.attrs["reads"]
    xr.testing.assert_allclose(banded.forecast(3), plain.forecast(3), atol=1e-6)


@pytest.mark.parametrize(("compressed", "reads"), [(True, 1), (False, 3)])
def test_a_file_that_fits_in_memory_is_decompressed_once(tmp_path, monkeypatch, compressed, reads):
    monkeypatch.setattr(solvers, "_HELD_ELEMENTS", 0)
    field = xmfactor.simulate(200, (20, 30)).y
    field.to_netcdf(tmp_path / "y.nc", encoding={"y": {"zlib": compressed}})
    with xr.open_dataarray(tmp_path / "y.nc") as stored:
        plain = stored.chunk(time=50).mfactor.fit(rank=(2, 3), solver="streaming")
        # Counting is work on top of the read, so it is done once even for a plain file.
        data, counts = counted(stored, {"time": 50})
        fit = data.mfactor.fit(rank=(2, 3), solver="streaming")
    assert plain.diagnostics.attrs["reads"] == reads
    assert set(counts.values()) == {1} == {fit.diagnostics.attrs["reads"]}
    expected = field.mfactor.fit(rank=(2, 3), solver="streaming")
    assert_allclose(fit.factors, expected.factors, atol=1e-6)
