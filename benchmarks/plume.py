"""Our hindcasts of Niño 3.4 beside the forecasts that IRI collected in real time.

    python benchmarks/plume.py FOLDER

FOLDER holds the real records that the contributors' page lists. We fit tropical ERSST from 1950
to 2003, once. That record has been revised since, which the real-time forecasts could not use.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import xmfactor  # noqa: F401

NINO_34 = {"lat": slice(-5, 5), "lon": slice(190, 240)}
SEASONS = [1, 4, 7, 9]


def main(folder: Path) -> None:
    sst = xr.load_dataset(folder / "outlooks/ersst_v5_global.nc").sst
    sst = sst.sel(time=slice("1950", None), lat=slice(-30, 30))
    plume = xr.load_dataset(folder / "outlooks/iri_enso_plume.nc").sel(lead=SEASONS)
    # A January forecast knows December, and its first season ends in March, three steps ahead.
    result = sst.mfactor.backtest(
        [season + 2 for season in SEASONS],
        start="2003",
        window=3,
        region=NINO_34,
        baselines="seasonal_lim",
        keep_forecasts=True,
        seasonal="anomaly",
        weights="coslat",
    )
    climatology = sst.sel(time=slice(None, "2003")).sel(NINO_34).groupby("time.month").mean()
    normals = climatology.weighted(np.cos(np.deg2rad(climatology.lat))).mean(["lat", "lon"])
    months = result.origin.dt.month + result.step
    normal = sum(normals.sel(month=(months - back - 1) % 12 + 1) for back in range(3)) / 3
    ours = (result.forecast - normal).rename(origin="time", step="lead")
    ours = ours.assign_coords(time=ours.indexes["time"].shift(1, "MS"), lead=SEASONS)
    ours, plume = xr.align(ours, plume)
    verified = ours.notnull().all("model") & plume.to_dataarray().notnull().all("variable")
    rows = {
        "xmfactor": ours.sel(model="iterative"),
        "`seasonal_lim`": ours.sel(model="seasonal_lim"),
        "mean of IRI's statistical models": plume.statistical,
        "mean of IRI's dynamical models": plume.dynamical,
    }
    print(f"Starts: {verified.sum('time').values}")
    print("| correlation at season | 1 | 4 | 7 | 9 |\n|---|---|---|---|---|")
    for name, forecast in rows.items():
        correlations = xr.corr(forecast.where(verified), plume.observed, "time").values
        print("|", " | ".join([name, *(f"{value:.2f}" for value in correlations)]), "|")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
