"""The process is left as it was found, and its limits are respected."""

import subprocess
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from fixtures.fields import clean, quick_fit

from xmfactor import FitWarning, TooLargeError, memory, progress
from xmfactor.errors import collected_warnings, warn

THREADED_USE = """
import multiprocessing, sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import dask, netCDF4, xarray as xr, zarr, xmfactor
from threadpoolctl import threadpool_info
from xmfactor.passes import blocks

blocks.BLOCK_BYTES = 2**14
xmfactor.simulate(200, (8, 9)).y.to_netcdf("y.nc")
data = xr.open_dataarray("y.nc", chunks={"time": 5})

def state():
    blas = [pool["num_threads"] for pool in threadpool_info()]
    return blas, list(warnings.filters), dask.config.get("scheduler", None)

def work(number):
    form = data if number % 2 else loaded
    fit = xmfactor.fit(form, rank=(2, 3), solver="streaming")
    for name in ("fit.nc", f"{number}.nc", "fit.zarr")[: 2 + (number < 2)]:
        fit.save(name)
        assert xmfactor.load(name).rank == (2, 3)

loaded = data.compute()
before = state()
xmfactor.fit(loaded, rank=(2, 3), progress=True)
assert multiprocessing.get_start_method(allow_none=True) is None
with ThreadPoolExecutor(3) as pool:
    list(pool.map(work, range(6)))
assert state() == before, (before, state())
assert not any("monitor" in type(thread).__name__.lower() for thread in threading.enumerate())
"""


@pytest.mark.slow
def test_threads_that_fit_save_and_load_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    result = subprocess.run(
        [sys.executable, "-c", THREADED_USE],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr


def test_warnings_are_collected_for_one_thread_only():
    filters = list(warnings.filters)
    with collected_warnings() as collected, ThreadPoolExecutor(1) as pool:
        assert warnings.filters == filters
        warn("ours")
        with pytest.warns(FitWarning, match="theirs"):
            pool.submit(warn, "theirs").result()
    assert [str(warning) for warning in collected] == ["ours"]


@pytest.mark.parametrize("place", ["log", "terminal", "notebook"])
def test_a_bar_that_nobody_asked_for_shows_only_to_a_person(place, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "find_spec", lambda name: None)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    shell = types.SimpleNamespace(kernel=None) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    quick_fit(clean())
    assert ("read 1" in capsys.readouterr().err) == (place != "log")


GIB = 2**30


@pytest.fixture
def machine(monkeypatch):
    """64 GiB, with no limits but the files that a test adds."""
    files = {}
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=64 * GIB))
    monkeypatch.setattr(memory, "_text", lambda path: str(files.get(str(path), "")))
    for name in ("MEM_PER_NODE", "MEM_PER_CPU"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    return files


@pytest.mark.parametrize(
    ("group", "limits"),
    [
        ("0::/job/task", {"job/task/memory.max": "max", "job/memory.max": 2 * GIB}),
        ("5:cpu:/x\n4:memory,hugetlb:/job/task", {"memory/job/memory.limit_in_bytes": 2 * GIB}),
        ("0::/outside/the/container", {"memory.max": 2 * GIB, "other/memory.max": GIB}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_a_control_groups_limit_is_seen(machine, group, limits):
    assert memory.memory_limit() == 64 * GIB
    machine["/proc/self/cgroup"] = group
    machine |= {f"/sys/fs/cgroup/{path}": limit for path, limit in limits.items()}
    assert memory.memory_limit() == 2 * GIB


@pytest.mark.usefixtures("machine")
@pytest.mark.parametrize("job", [{"MEM_PER_NODE": 2048}, {"MEM_PER_CPU": 512, "CPUS_ON_NODE": 4}])
def test_a_slurm_jobs_limit_is_seen(job, monkeypatch):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert memory.memory_limit() == 2 * GIB


@pytest.mark.usefixtures("machine")
def test_ulimit_counts_what_is_mapped_already(monkeypatch):
    resource = pytest.importorskip("resource")
    limit, unlimited = psutil.Process().memory_info().vms + GIB // 16, resource.RLIM_INFINITY
    limits = {resource.RLIMIT_AS: (limit, unlimited)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (unlimited,) * 2))
    assert memory.memory_limit() == limit
    memory.require_memory(GIB // 64, "This", "")
    with pytest.raises(TooLargeError, match="This needs about 128"):
        memory.require_memory(GIB // 8, "This", "")
