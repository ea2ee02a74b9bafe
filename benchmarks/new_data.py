"""False alarms and detections of the check of new data, on real records.

Each variable of each file in the folder ``XMFACTOR_TEST_DATA`` is fitted on its first two thirds,
and the last third is given to that fit: as it is, and with each of the usual mistakes. The table
lists what ``transform`` or ``forecast(history=)`` let pass, or wrongly warned of.

    python benchmarks/new_data.py [part of a file name ...]
"""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import xmfactor

FOLDERS = ("grids", "panels", "records", "outlooks")
MOST_CELLS = 400
"""Larger grids are thinned, which keeps this quick. The check samples 256 cells anyway."""


def fields(path: Path) -> Iterator[xr.DataArray]:
    """Each variable as a field of one or two dimensions beside time. Indices form one vector."""
    data = xr.open_dataset(path)
    series = [name for name, array in data.data_vars.items() if array.ndim == 1]
    if len(series) > 1:
        yield data[series].to_dataarray("series", "indices").drop_attrs(deep=False)
    for array in (array for array in data.data_vars.values() if array.ndim > 1):
        time = time_of(array)
        array = array.transpose(time, ...)
        if array.ndim == 4:
            array = array.isel({min(array.dims[1:], key=array.sizes.get): 0})
        stride = int(np.ceil((array[0].size / MOST_CELLS) ** (1 / (array.ndim - 1))))
        yield array.thin(dict.fromkeys(array.dims[1:], stride)).load()


def time_of(array: xr.DataArray) -> Hashable:
    return "time" if "time" in array.dims else array.dims[0]


def alarms(call: Callable[..., object], *arguments: object, **options: object) -> list[str]:
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return [str(each.message) for each in seen if "new data" in str(each.message)]


def trials(array: xr.DataArray) -> Iterator[tuple[str, bool, list[str]]]:
    """The name of each trial, whether it should warn, and the warnings that it got."""
    time = time_of(array)
    array = array.dropna(time, how="all")
    cut = 2 * array.sizes[time] // 3
    old, new = array.isel({time: slice(cut)}), array.isel({time: slice(cut, None)})
    options = {"rank": (1, 1), "noise_rank": (0, 0), "method": "one-step", "time_dim": time}
    for seasonal in (None, "anomaly", "difference"):
        try:
            fit = xmfactor.fit(old, seasonal=seasonal, **options)
        except xmfactor.InputError:
            continue  # The record is too short for seasons, or has none.
        yield f"last third, {seasonal}", False, alarms(fit.transform, new)
        yield f"history, {seasonal}", False, alarms(fit.forecast, 1, history=new)
        if seasonal != "anomaly":
            continue
        anomalies = array.mfactor.anomalies(time_dim=time)
        size = (anomalies**2).mean([dim for dim in array.dims if dim != time])[cut:]
        yield "most extreme step", False, alarms(fit.transform, new[{time: [int(size.argmax())]}])
        if array.name in ("sst", "ssta", "tmax", "tmin"):
            yield "4 degrees warmer", False, alarms(fit.transform, new + 4)
            yield "plus 273.15", True, alarms(fit.transform, new + 273.15)
        yield "times 100", True, alarms(fit.transform, new * 100)
        yield "over 30", True, alarms(fit.transform, new / 30)
        if np.sqrt(((array - anomalies) ** 2).mean() / (anomalies**2).mean()) > 0.7:
            yield "anomalies for raw", True, alarms(fit.transform, anomalies[{time: np.s_[cut:]}])
            centred = xmfactor.fit(anomalies[{time: np.s_[:cut]}], **options)
            yield "raw for anomalies", True, alarms(centred.transform, new)


def main(words: list[str]) -> None:
    warnings.simplefilter("ignore")
    root, tried, warned = Path(os.environ["XMFACTOR_TEST_DATA"]), Counter(), Counter()
    for path in sorted(path for folder in FOLDERS for path in (root / folder).glob("*.nc")):
        for array in fields(path) if not words or any(w in path.name for w in words) else ():
            for name, expected, said in trials(array):
                tried[name] += 1
                warned[name] += bool(said)
                if bool(said) != expected:
                    print(f"{path.name} {array.name}: {name}: {said or 'missed'}", flush=True)
    for name, count in tried.items():
        print(f"{name}: warned in {warned[name]} of {count}")


if __name__ == "__main__":
    main(sys.argv[1:])
