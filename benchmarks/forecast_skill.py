"""The default forecast on real records: skill, El Niño beside XRO, and interval coverage.

    python benchmarks/forecast_skill.py FOLDER [skill] [nino] [coverage]

FOLDER holds the real records that the contributors' page lists. "nino" needs
the package xro. Fits are to the first 70% with seasonal="anomaly", unless they say otherwise.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xmfactor

STEPS = [1, 3, 6]
NINO_34 = {"lat": slice(-5, 5), "lon": slice(190, 240)}
SEASONAL = {"hydrogen differences": "difference", "Fama-French returns": None}
FIRST_YEARS = 1950, 1965, 1980
XRO_TRAINING, XRO_STEPS = 331, [6, 9, 12]


def records(folder: Path) -> Iterator[tuple[str, bool, xr.DataArray]]:
    """Each record's name, whether the forecast's options were chosen on it, and its field."""

    def load(name: str, variable: str) -> xr.DataArray:
        return xr.load_dataset(folder / f"{name}.nc")[variable]

    height = load("records/ncep_hgt_4d", "hgt")
    yield "OI SST", True, load("grids/oisst_pacific", "sst")
    yield "Kaplan SST", False, load("grids/kaplan_pacific", "ssta")
    yield "Pacific pressure", True, load("records/pacific_sst_slp", "slp")
    yield "500 hPa height", False, height.sel({height.dims[1]: 500})[:, ::2, ::2]
    yield "ERSST", True, load("records/ersst_global", "sst")[:, ::2, ::2]
    yield "sample zonal wind", False, xmfactor.datasets.load_winds().uwnd
    yield "northern pressure", False, load("records/ncep_slp_nh", "slp")
    yield "GPCP rainfall", False, load("grids/gpcp_australia", "precip")
    yield "buoys' SST, daily", True, load("records/tao_buoys_daily", "sst")
    yield "hydrogen differences", True, load("grids/h2_north_america", "h2")
    yield "Fama-French returns", True, load("panels/fama_french", "returns")


def row(values: Any, digits: int = 3) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in np.asarray(values))


def skill(folder: Path) -> None:
    print("\n| record | xmfactor | better of AR(1) and LIM | seasonal LIM | coverage |")
    means = []
    for name, tuned, data in records(folder):
        result = data.mfactor.backtest(
            STEPS, seasonal=SEASONAL.get(name, "anomaly"), progress=False
        )
        ours = result.sel(model="iterative")
        simple = result.skill.sel(model=["ar1", "lim"]).max("model")
        scores = ours.skill, simple, result.skill.sel(model="seasonal_lim")
        means.append(np.mean(scores, axis=1))
        print(
            f"| {name}{' †' * tuned}, {' x '.join(map(str, data.shape))} |",
            f"{' | '.join(map(row, scores))} | {row(100 * ours.coverage, 0)} |",
            flush=True,
        )
    print(f"mean of each column of skill: {row(np.mean(means, axis=0), 4)}")


def nino(folder: Path) -> None:
    from XRO import XRO

    indices = xr.load_dataset(folder / "records/xro_indices.nc")
    actual = indices.Nino34.values

    def report(name: str, forecasts: np.ndarray) -> None:
        """``forecasts`` is (origin, step), from the last step of training on."""
        found = [
            np.corrcoef(own[: len(actual) - first], actual[first:])[0, 1]
            for own, first in zip(forecasts.T, np.add(XRO_STEPS, XRO_TRAINING - 1), strict=True)
        ]
        print(f"| {name} | {row(found, 2)} | {np.mean(found):.3f} |")

    print("\n| Niño 3.4 correlation | 6 / 9 / 12 months | mean |")
    panel = indices.to_array("index").expand_dims("column")
    for options in (
        {"standardize": True, "seasonal": "anomaly"},
        {"seasonal": "anomaly"},
    ):
        result = panel.mfactor.backtest(
            XRO_STEPS,
            start=XRO_TRAINING,
            row_dim="index",
            col_dim="column",
            region={"index": "Nino34"},
            keep_forecasts=True,
            progress=False,
            **options,
        )
        report(f"xmfactor, {options}", result.forecast.sel(model="iterative").values)
    model = XRO(ncycle=12, ac_order=2)
    fitted = model.fit_matrix(
        indices.isel(time=slice(XRO_TRAINING)), maskb=["IOD"], maskNT=["T2", "TH"]
    )
    runs = model.reforecast(fitted, indices, n_month=12, ncopy=1, noise_type="zero")
    report("XRO", runs.Nino34.sel(lead=XRO_STEPS).values[XRO_TRAINING - 1 :])


def coverage(folder: Path) -> None:
    print("\n| index | coverage | CRPS | CRPS of climatology |")
    for name, _, data in list(records(folder))[:2]:
        result = data.mfactor.backtest(
            STEPS, seasonal="anomaly", region=NINO_34, baselines="climatology", progress=False
        )
        ours, plain = result.sel(model="iterative"), result.sel(model="climatology")
        scores = row(100 * ours.coverage, 0), row(ours.crps), row(plain.crps)
        print(f"| {name}, Niño 3.4 | {' | '.join(scores)} |", flush=True)
    sst = xr.load_dataset(folder / "outlooks/ersst_v5_global.nc").sst.sel(lat=slice(-30, 30))
    kaplan, shares = xr.load_dataset(folder / "grids/kaplan_pacific.nc").ssta, []
    for (name, data), year in product({"ERSST": sst, "Kaplan SST": kaplan}.items(), FIRST_YEARS):
        years = data.sel(time=slice(str(year), str(year + 34)))
        options = {"seasonal": "anomaly", "region": NINO_34, "baselines": [], "progress": False}
        shares.append(100 * years.mfactor.backtest(STEPS, start=240, **options).coverage[0])
        print(f"| {name}, Niño 3.4, fitted to the 20 years from {year} | {row(shares[-1], 0)} |")
    print(f"mean of those: {row(np.mean(shares, axis=0), 0)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[2:] or ("skill", "nino", "coverage"):
        {"skill": skill, "nino": nino, "coverage": coverage}[part](Path(sys.argv[1]))
