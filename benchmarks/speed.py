"""Speed and memory of the default fit, beside xeofs and one read of the data.

    python benchmarks/speed.py [file archive grids precision large cluster scaling mesh paper]
                               [--folder FOLDER] [--against CHECKOUT]

Every job runs in a process of its own. Run this on an idle machine. "grids" and "precision" need
XMFACTOR_TEST_DATA, and the others write up to 11 GB to a temporary folder, or to --folder.
--against names a checkout of another version, whose times are then shown beside this one's.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from climate_field import climate_field

import xmfactor

GRIDS = {
    "grids/oisst_pacific.nc": "sst",
    "records/ncep_slp_nh.nc": "slp",
    "records/ersst_global.nc": "sst",
    "records/ncep_hgt_4d.nc": "hgt",
}
DAILY, FINE = (14610, 180, 360, "D"), (1020, 720, 1440, "MS")
OTHER_VERSION: list[str] = []


def run(job: str, path: Path, *flags: object, checkout: str | None = None) -> dict[str, Any]:
    """One job's times and memory."""
    script = Path(__file__).with_name("one_run.py")
    command = [sys.executable, script, job, path, *map(str, flags)]
    environment = {**os.environ, "PYTHONPATH": checkout} if checkout else None
    result = json.loads(subprocess.check_output(command, text=True, env=environment))
    if OTHER_VERSION and not checkout and job.startswith(("fit", "backtest")):
        other = run(job, path, *flags, checkout=OTHER_VERSION[0])["seconds"]
        what = f"{job} of {path.name} over the other version's {other:.2f} s"
        report(what, result["seconds"] / other, "<=", 0.5 if job == "backtest" else 1.25)
    return result


def report(what: str, value: float, relation: str, target: float) -> None:
    met = value >= target if relation == ">=" else value <= target
    verdict = "met" if met else "MISSED"
    print(f"  {what:<54}{value:9.4g}   target {relation} {target:g}: {verdict}", flush=True)


def on_disk(folder: Path, *size: Any, compressed: bool = False) -> Path:
    path = folder / f"climate-{'-'.join(map(str, size))}{'-zlib' * compressed}.nc"
    if not path.exists():
        encoding = {"zlib": True, "complevel": 1, "chunksizes": (1, *size[1:3])}
        climate_field(*size).to_netcdf(path, encoding={"sst": encoding} if compressed else None)
    return path


def real(name: str) -> Path:
    return Path(os.environ["XMFACTOR_TEST_DATA"], name)


def file(folder: Path) -> None:
    for compressed in (False, True):
        path = on_disk(folder, 2000, 180, 360, compressed=compressed)
        ours, floor = (run(job, path, "--repeats", 3) for job in ("fit", "mean"))
        print(f"{path.name}: {ours['seconds']:.2f} s, mean('time') {floor['seconds']:.2f} s")
        report("reads", ours["reads"], "<=", 3)
        if compressed:
            report("time over that of mean('time')", ours["seconds"] / floor["seconds"], "<=", 2)
        else:
            peer = run("xeofs", path, "--repeats", 2)["seconds"]
            report(f"times as fast as xeofs's {peer:.1f} s", peer / ours["seconds"], ">=", 6)


def archive(folder: Path) -> None:
    """Ten years of days as a model writes them: time bounds, and a chunk for each step."""
    path = folder / "archive"
    if not path.exists():
        path.mkdir()
        whole = climate_field(3650, 180, 360, "D").to_dataset()
        whole["time_bnds"] = ("time", "nb"), whole.time.values[:, None] + np.array([0, 1], "m8[D]")
        encoding = {"sst": {"chunksizes": (1, 180, 360)}, "time_bnds": {"chunksizes": (1, 2)}}
        for first in (0, 1825):
            whole.isel(time=slice(first, first + 1825)).to_netcdf(
                path / f"{first}.nc", encoding=encoding
            )
    ours, floor = (run(job, path, "--repeats", 2)["seconds"] for job in ("fit", "mean"))
    print(f"The tropics of an archive: {ours:.1f} s, mean('time') {floor:.1f} s")
    report("time over that of mean('time')", ours / floor, "<=", 1)


def grids(_: Path) -> None:
    ratios = []
    for name, var in GRIDS.items():
        flags = "--var", var, "--load", "--repeats", 7
        ours, peer = (run(job, real(name), *flags)["seconds"] for job in ("fit", "xeofs"))
        print(f"{name}, in memory: {ours:.3f} s, xeofs {peer:.3f} s")
        ratios.append(ours / peer)
    report("geometric mean of our time over xeofs's", np.exp(np.mean(np.log(ratios))), "<=", 1)
    buoys = run("fit", real("records/tao_buoys_daily.nc"), "--var", "sst", "--load", "--repeats", 3)
    report("seconds for the buoys, whose gaps move", buoys["seconds"], "<=", 2)


def precision(_: Path) -> None:
    for name, var in {**GRIDS, "grids/kaplan_pacific.nc": "ssta"}.items():
        data = xr.load_dataset(real(name))[var]
        data = data.isel({data.dims[1]: 0}) if data.ndim == 4 else data
        options: dict[str, Any] = {"seasonal": "anomaly", "weights": "coslat"}
        core = data.mfactor.fit(**options)
        fits = core, data.mfactor.fit(rank=core.rank, solver="exact", tol=1e-5, **options)
        shares = [float(fit.explained_variance_ratio.sum()) for fit in fits]
        series = [fit.modes(1).series.values[:, 0] for fit in fits]
        print(f"{name} at rank {core.rank}, {core.diagnostics.attrs['solver']} against exact")
        report("difference in explained variance", abs(shares[0] - shares[1]), "<=", 0.003)
        report("correlation of the first mode", np.corrcoef(*series)[0, 1], ">=", 0.999)


def large(folder: Path) -> None:
    for size in (DAILY, FINE):
        path = on_disk(folder, *size)
        print(f"{path.name}, {path.stat().st_size / 1e9:.1f} GB")
        for job in ("fit", "backtest"):
            result = run(job, path)
            report(
                f"peak GB of {job}, in {result['seconds']:.1f} s", result["peak"] / 1e9, "<=", 1.5
            )


def cluster(folder: Path) -> None:
    """The share of the work that no number of workers would shorten: the client's and scheduler's.

    It is taken of the processor time that three more files add to three, so that the costs that
    do not grow with the record drop out.
    """
    short, long = folder / "three-files", folder / "six-files"
    if not long.exists():
        short.mkdir(), long.mkdir()
        whole = climate_field(1440, 360, 720, "MS")
        for number in range(6):
            path = long / f"{number}.nc"
            whole[240 * number : 240 * (number + 1)].to_netcdf(path)
            if number < 3:
                os.link(path, short / path.name)
    for job, target in (("fit", 0.08), ("backtest", 0.25)):
        flags = "--workers", 2, "--repeats", 3 if job == "fit" else 1
        first, second = (run(job, path, *flags) for path in (short, long))
        serial, parallel = (second[key] - first[key] for key in ("serial", "parallel"))
        print(
            f"{job} of 1440 x 360 x 720 on two workers: {second['seconds']:.1f} s; processor "
            f"seconds of the client and scheduler {second['serial']:.1f}, of the workers "
            f"{second['parallel']:.1f}; peak GB of the client {second['peak'] / 1e9:.2f}, of a "
            f"worker {second['worker_peak'] / 1e9:.2f}"
        )
        report("their share of the added time", serial / (serial + parallel), "<=", target)


def scaling(folder: Path) -> None:
    print("Scaling, from NetCDF")
    for what, whole, tenth in (
        ("steps", DAILY, (1461, 180, 360, "D")),
        ("cells", FINE, (1020, 228, 455, "MS")),
    ):
        times = [run("fit", on_disk(folder, *size), "--repeats", 2) for size in (whole, tenth)]
        report(f"ten times the {what}", times[0]["seconds"] / times[1]["seconds"], "<=", 12)


def mesh(folder: Path) -> None:
    print("Meshes of 300 steps")
    for cells, size, flags in ((20_000, (100, 200), ["--load"]), (10**6, (1000, 1000), [])):
        path = folder / f"mesh-{cells}.nc"
        if not path.exists():
            grid = climate_field(300, *size, "MS")
            values = grid.data.reshape(300, cells)
            xr.DataArray(values, {"time": grid.time}, ("time", "cell"), "sst").to_netcdf(path)
        result = run("fit-anomaly", path, *flags)
        if flags:
            report(f"seconds for {cells} cells", result["seconds"], "<=", 5)
        else:
            what = f"peak GB for {cells} cells, in {result['seconds']:.1f} s"
            report(what, result["peak"] / 1e9, "<=", 1.5)


def paper(folder: Path) -> None:
    """The paper's Example 1, whose flat floor of white noise needs the streaming solver."""
    small, path = folder / "example1-small.nc", folder / "example1.nc"
    xmfactor.simulate(600, (90, 180)).y.to_netcdf(small)
    if not path.exists():
        xmfactor.simulate(2000, (181, 360), chunks=100, dtype="float32").y.to_netcdf(path)
    ours, peer = (run(job, small, "--load", "--repeats", 3) for job in ("fit-given", "mavats"))
    print(f"Example 1, 600 x 90 x 180 in memory: {ours['seconds']:.2f} s")
    report("times as fast as mavats", peer["seconds"] / ours["seconds"], ">=", 5)
    given, chosen, floor = (
        run(job, path, "--repeats", 3)["seconds"] for job in ("fit-given", "fit-plain", "mean")
    )
    print(
        f"Example 1, 2000 x 181 x 360 from NetCDF: {given:.2f} s with the rank given, "
        f"{chosen:.2f} s by default, mean('time') {floor:.2f} s"
    )
    report("time with the rank given over that of mean('time')", given / floor, "<=", 8)


def main() -> None:
    parts = {
        part.__name__: part
        for part in (file, archive, grids, precision, large, cluster, scaling, mesh, paper)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {list(parts)}; by default all")
    parser.add_argument("--folder", type=Path, help="keep the simulated files here")
    parser.add_argument("--against", help="a checkout of another version, to compare times with")
    arguments = parser.parse_args()
    OTHER_VERSION.extend(filter(None, [arguments.against]))
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {sorted(unknown)}")
    print(f"xmfactor {xmfactor.__version__}, NumPy {np.__version__}, xarray {xr.__version__}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts or parts:
            if name in ("grids", "precision") and "XMFACTOR_TEST_DATA" not in os.environ:
                print(f"Skipping {name}: XMFACTOR_TEST_DATA is not set.")
            else:
                parts[name](arguments.folder or Path(scratch))


if __name__ == "__main__":
    main()
