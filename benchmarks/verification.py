"""How well the intervals and the tercile chances of means over 3 and 12 months verify.

    python benchmarks/verification.py FOLDER [RECORD ...]

FOLDER holds the real records that the contributors' page lists. Each is fitted to its first 70%
with seasonal="anomaly", and scored on the rest.
"""

from __future__ import annotations

import sys
import warnings
from pathlib import Path

import xarray as xr

import xmfactor

RECORDS = {
    "OI SST": "grids/oisst_pacific.nc",
    "Kaplan SST": "grids/kaplan_pacific.nc",
    "ERSST, Pacific": "outlooks/ersst_v5_pacific.nc",
    "GPCP rain, Australia": "grids/gpcp_australia.nc",
    "AWAP rain, Australia": "outlooks/awap_australia_rain.nc",
    "rain, US divisions": "records/us_division_precip.nc",
}


def verify(data: xr.Dataset, window: int) -> list[str]:
    """Coverage and RPSS of the first mean that holds no known month, and a bin of reliability.

    That bin pools the first mean with the one before it and the one three months later.
    """
    result = data.mfactor.backtest(
        [window - 1, window, window + 3], window=window, seasonal="anomaly", baselines=[]
    ).squeeze("model")
    first, likely = result.sel(step=window), result.sel(bin=0.65, method="nearest")
    count = likely.reliability_count.sum()
    happened = (likely.reliability_count * likely.reliability_observed).sum() / count
    share = f"{happened:.0%} of {count:,}" if count else "never given"
    return [f"{first.coverage:.0%}", share, f"{first.rpss:.2f}"]


def main(folder: Path, names: list[str]) -> None:
    warnings.simplefilter("ignore", xmfactor.FitWarning)
    print("| record | months | 90% intervals cover | chances of 60% to 70% came true | RPSS |")
    print("|---|---|---|---|---|")
    for name in names or RECORDS:
        data = xr.load_dataset(folder / RECORDS[name])
        for window in (3, 12):
            print("|", " | ".join([name, str(window), *verify(data, window)]), "|", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
