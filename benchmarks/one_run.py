"""One job in a process of its own, with its time and peak memory as JSON. Linux only.

    python benchmarks/one_run.py JOB FILE [--var NAME] [--load] [--workers N] [--repeats N]

speed.py calls it, so that no library's threads or caches affect another's time.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

CLIMATE: dict[str, Any] = {"seasonal": "anomaly", "weights": "coslat", "progress": False}


def fit(data: xr.DataArray, **options: Any) -> dict[str, Any]:
    import xmfactor

    found = xmfactor.fit(data, **(options or CLIMATE)).diagnostics.attrs
    return {"reads": found["reads"], "solver": found["solver"], "rank": found["rank"]}


def backtest(data: xr.DataArray) -> None:
    import xmfactor  # noqa: F401

    data.mfactor.backtest(**CLIMATE)


def eofs(data: xr.DataArray) -> None:
    """Ten EOFs of the monthly anomalies, as an xeofs user gets them."""
    import xeofs

    anomalies = data.groupby("time.month") - data.groupby("time.month").mean()
    model = xeofs.single.EOF(n_modes=10, use_coslat=True).fit(anomalies, dim="time")
    model.components().compute()


def topup(data: xr.DataArray) -> None:
    import mavats

    mavats.fit_tensor_factor(data.values, (2, 3), method="topup", lags=2, iterative=True)


def mean(data: xr.DataArray) -> None:
    (data if data.chunks else data.chunk(time=100)).mean("time").compute()


JOBS: dict[str, Callable[[xr.DataArray], Any]] = {
    "fit": fit,
    "fit-given": lambda data: fit(data, rank=(2, 3), progress=False),
    "fit-anomaly": lambda data: fit(data, seasonal="anomaly", progress=False),
    "fit-plain": lambda data: fit(data, progress=False),
    "backtest": backtest,
    "xeofs": eofs,
    "mavats": topup,
    "mean": mean,
}


def peak_bytes() -> int:
    """Unlike getrusage, this does not inherit the peak of the parent process."""
    (kilobytes,) = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024


def host(workers: int, pipe: Any) -> None:
    """Run a cluster until ``pipe`` says to stop."""
    from distributed import LocalCluster

    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=workers, threads_per_worker=1, memory_limit="2GB", **place
    ) as local:
        pipe.send(local.scheduler_address)
        pipe.recv()


@contextmanager
def cluster(workers: int) -> Iterator[Any]:
    """The scheduler is in another process, so that the time of this one is the client's alone."""
    if not workers:
        yield None
        return
    from distributed import Client

    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=host, args=(workers, theirs))
    process.start()
    theirs.close()
    try:
        with Client(ours.recv()) as client:
            client.run(exec, "import xmfactor")
            yield client
    finally:
        ours.send("stop")
        process.join()


def opened(path: Path, var: str | None) -> Any:
    """A file's variable at its first level, or a folder of files. Of the archive, the tropics."""
    if path.is_dir():
        files = xr.open_mfdataset(sorted(path.iterdir()))
        return files.sel(lat=slice(-30, 30)) if path.name == "archive" else files
    dataset = xr.open_dataset(path)
    data = dataset[var or next(iter(dataset.data_vars))]
    return data.isel({data.dims[1]: 0}) if data.ndim == 4 else data


def processor_seconds(client: Any) -> np.ndarray:
    """So far: of this process and the scheduler together, and of the workers."""
    if client is None:
        return np.array([time.process_time(), 0])
    scheduler, workers = client.run_on_scheduler(time.process_time), client.run(time.process_time)
    return np.array([time.process_time() + scheduler, sum(workers.values())])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("file")
    parser.add_argument("--var")
    parser.add_argument("--load", action="store_true", help="hold the field in memory")
    parser.add_argument("--workers", type=int, default=0, help="of a local cluster")
    parser.add_argument("--repeats", type=int, default=1, help="report the best of so many")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    data = opened(Path(arguments.file), arguments.var)
    data = data.load() if arguments.load else data
    runs = []
    with cluster(arguments.workers) as client:
        for _ in range(arguments.repeats):
            wall, before = time.perf_counter(), processor_seconds(client)
            found = JOBS[arguments.job](data) or {}
            runs.append((time.perf_counter() - wall, *processor_seconds(client) - before))
        worker_peak = max(client.run(peak_bytes).values()) if client else np.nan
    times = dict(zip(("seconds", "serial", "parallel"), min(runs), strict=True))
    print(json.dumps({**found, **times, "peak": peak_bytes(), "worker_peak": worker_peak}))


if __name__ == "__main__":
    main()
