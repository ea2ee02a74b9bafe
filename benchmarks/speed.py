"""Speed and memory, beside mavats, xeofs and one read of the data, all in one run.

    python benchmarks/speed.py [memory file scaling large] [--folder DIR]

Run it on an idle machine. The "large" part writes 8 GB of NetCDF to a temporary folder.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xmfactor

RANK = (2, 3)
PARTS = ("memory", "file", "scaling", "large")


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The best of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def report(what: str, value: float, relation: str, target: float) -> None:
    met = value >= target if relation == ">=" else value <= target
    print(f"  {what:<52}{value:8.2f}   target {relation} {target:g}: {'met' if met else 'MISSED'}")


def ours(data: xr.DataArray, rank: Any = RANK) -> xmfactor.FactorFit:
    return data.mfactor.fit(rank=rank, progress=False)


def eofs(data: xr.DataArray) -> None:
    import xeofs

    model = xeofs.single.EOF(n_modes=6).fit(data, dim="time")
    model.components().compute()


def topup(data: xr.DataArray) -> None:
    import mavats

    mavats.fit_tensor_factor(data.values, RANK, method="topup", lags=2, iterative=True)


def on_disk(folder: Path, steps: int, shape: tuple[int, int], chunk: int) -> Path:
    path = folder / f"example1-{steps}x{shape[0]}x{shape[1]}.nc"
    if not path.exists():
        xmfactor.simulate(steps, shape, chunks=chunk, dtype="float32").y.to_netcdf(path)
    return path


def in_memory(_: Path) -> None:
    small = xmfactor.simulate(600, (90, 180)).y
    fit, peer, eof = (seconds(lambda f=f: f(small)) for f in (ours, topup, eofs))
    print(
        f"In memory, 600 x 90 x 180: xmfactor {fit:.2f} s, mavats {peer:.2f} s, xeofs {eof:.2f} s"
    )
    report("times as fast as mavats", peer / fit, ">=", 5)
    report("times as fast as xeofs", eof / fit, ">=", 2)
    large = xmfactor.simulate(2000, (181, 360), chunks=100).y.compute()
    fit, peer = seconds(lambda: ours(large)), seconds(lambda: topup(large), 1)
    print(f"In memory, 2000 x 181 x 360: xmfactor {fit:.2f} s, mavats {peer:.1f} s")
    report("times as fast as mavats", peer / fit, ">=", 25)


def from_file(folder: Path) -> None:
    data = xr.open_dataarray(on_disk(folder, 2000, (181, 360), 100), chunks={"time": 100})
    floor = seconds(lambda: data.mean("time").compute(), 5)
    fit, default = seconds(lambda: ours(data)), seconds(lambda: ours(data, "auto"))
    eof = seconds(lambda: eofs(data), 1)
    reads = [ours(data, rank).diagnostics.attrs["reads"] for rank in (RANK, "auto")]
    print(
        f"From NetCDF, 2000 x 181 x 360: xmfactor {fit:.2f} s in {reads[0]} reads, with every "
        f"default {default:.2f} s in {reads[1]}, xeofs {eof:.1f} s, mean('time') {floor:.2f} s"
    )
    report("times as fast as xeofs", eof / fit, ">=", 5)
    report("time over the floor", fit / floor, "<=", 8)
    report("time with every default over time with the rank", default / fit, "<=", 2)


def scaling(folder: Path) -> None:
    def timed(steps: int, shape: tuple[int, int]) -> float:
        chunk = max(1, 6_500_000 // (shape[0] * shape[1]))
        data = xr.open_dataarray(on_disk(folder, steps, shape, chunk), chunks={"time": chunk})
        return seconds(lambda: ours(data), 2)

    print("Scaling, from NetCDF")
    ratio = timed(14610, (181, 360)) / timed(1461, (181, 360))
    report("14,610 steps over 1,461, at 181 x 360", ratio, "<=", 12)
    ratio = timed(1020, (721, 1440)) / timed(1020, (228, 455))
    report("721 x 1,440 cells over 228 x 455, at 1,020 steps", ratio, "<=", 12)


def large(folder: Path) -> None:
    for steps, shape, chunk in ((14610, (181, 360), 100), (1020, (721, 1440), 6)):
        path = on_disk(folder, steps, shape, chunk)
        print(f"{steps} x {shape[0]} x {shape[1]}, {path.stat().st_size / 1e9:.1f} GB")
        for where in ("threads", "cluster"):
            script = Path(__file__).with_name("peak_memory.py")
            output = subprocess.check_output([sys.executable, script, path, where], text=True)
            run = json.loads(output)
            print(f"  on {where}: {run['seconds']:.1f} s, {run['reads']} reads")
            report("peak GB of the calling process", run["peak"] / 1e9, "<=", 1.5)
            if where == "cluster":
                report("peak GB of a worker", run["worker_peak"] / 1e9, "<=", 1)
                report("workers restarted", run["restarted"], "<=", 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {PARTS}; by default all")
    parser.add_argument("--folder", type=Path, help="keep the simulated files here")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {sorted(unknown)}")
    print(f"xmfactor {xmfactor.__version__}, NumPy {np.__version__}, xarray {xr.__version__}")
    with tempfile.TemporaryDirectory() as scratch:
        for name, part in zip(PARTS, (in_memory, from_file, scaling, large), strict=True):
            if name in (arguments.parts or PARTS):
                part(arguments.folder or Path(scratch))


if __name__ == "__main__":
    main()
