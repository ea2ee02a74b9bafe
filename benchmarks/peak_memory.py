"""One fit in a fresh process, with its peak memory as JSON. speed.py calls it; Linux only.

python benchmarks/peak_memory.py FILE threads|cluster [anomaly]
"""

from __future__ import annotations

import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import xarray as xr

import xmfactor


def peak_bytes() -> int:
    """Unlike getrusage, this does not inherit the peak of the parent process."""
    (kilobytes,) = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024


def fit(path: str, seasonal: Any) -> dict[str, Any]:
    start = time.perf_counter()
    result = xmfactor.fit(xr.open_dataset(path), rank=(2, 3), seasonal=seasonal, progress=False)
    elapsed = time.perf_counter() - start
    return {"seconds": elapsed, "reads": result.diagnostics.attrs["reads"], "peak": peak_bytes()}


def main(path: str, where: str, seasonal: str | None = None) -> dict[str, Any]:
    if where == "threads":
        return fit(path, seasonal)
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1GB",
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        Client(cluster) as client,
    ):
        before = set(client.nthreads())
        result = fit(path, seasonal)
        peaks = client.run(peak_bytes)
        return {**result, "worker_peak": max(peaks.values()), "restarted": len(before - set(peaks))}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
