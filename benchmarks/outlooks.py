"""Seasonal outlooks on real records.

    python benchmarks/outlooks.py FOLDER [rain] [cca] [terciles]

FOLDER holds the outlooks/ and records/ that the contributors' page lists. "rain" scores
``predict``, "cca" scores canonical correlation analysis on the same cases, which takes several
minutes, and "terciles" checks a fit's tercile edges.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import special

import xmfactor
from xmfactor.model import base_period

# Name, file, the last month known, and the season's first month where the record is monthly.
# The settings of predict were chosen on the cases with a dagger.
RAIN = [
    ("Lesotho OND †", "outlooks/lesotho_ond_rain", 9, None),
    ("South Asia OND", "outlooks/south_asia_ond_rain", 9, None),
    ("East Africa ND †", "outlooks/chirps_east_africa_nd", 10, None),
    ("Australia JJA", "outlooks/awap_australia_rain", 5, 6),
    ("Australia SON †", "outlooks/awap_australia_rain", 8, 9),
    ("Australia DJF", "outlooks/awap_australia_rain", 11, 12),
    ("US DJF †", "records/us_division_precip", 10, 12),
    ("US JFM", "records/us_division_precip", 11, 1),
]


def tropical_sst(folder: Path) -> xr.DataArray:
    sst = xr.load_dataset(folder / "outlooks/ersst_v5_global.nc").sst
    return sst.sel(time=slice("1950", None), lat=slice(-30, 30))


def complete_cells(field: xr.DataArray) -> xr.DataArray:
    return field.stack(cell=[dim for dim in field.dims if dim != "time"]).dropna("cell")


def areas(cells: xr.DataArray) -> np.ndarray:
    return (
        np.cos(np.deg2rad(cells.lat.values)) if "lat" in cells.coords else np.ones(cells.shape[1])
    )


def seasonal_rain(folder: Path, file: str, first: int | None) -> xr.DataArray:
    """``(year, cell)``, without the cells that are so dry that their terciles tie."""
    rain = xr.load_dataset(folder / f"{file}.nc").precip
    if first:
        totals = rain.rolling(time=3).sum().shift(time=-2).sel(time=slice("1950-02", None))
        rain = totals.sel(time=totals.time.dt.month == first).dropna("time", how="all")
    cells = complete_cells(rain).astype(float)
    steps = np.diff(np.quantile(cells, [0.1, 1 / 3, 2 / 3], axis=0), axis=0, prepend=0)
    return cells[:, np.all(steps > 0, axis=0)]


def training_years(count: int) -> Iterator[np.ndarray]:
    return (np.flatnonzero(np.abs(np.arange(count) - year) > 2) for year in range(count))


def cca_predictions(
    sst: np.ndarray, rain: np.ndarray, train: np.ndarray, new: np.ndarray, weights: list[np.ndarray]
) -> np.ndarray:
    """``(model, new year, cell)``: with up to 8 EOFs of SST, 6 of rain and 3 canonical pairs."""
    components, patterns = [], []
    for values, area in zip((sst, rain), weights, strict=True):
        scale = np.sqrt(area) / values[train].std(axis=0)
        anomalies = (values - values[train].mean(axis=0)) * scale
        squares, vectors = np.linalg.eigh(anomalies[train] @ anomalies[train].T)
        maps = vectors[:, :-9:-1].T @ anomalies[train]
        components.append(anomalies @ maps.T / squares[:-9:-1])
        patterns.append(maps / scale)
    correlations = components[0][train].T @ components[1][train]
    slopes = []
    for i, j, pairs in product(range(1, 9), range(1, 7), range(1, 4)):
        if pairs <= min(i, j):
            left, sizes, right = np.linalg.svd(correlations[:i, :j])
            kept = left[:, :pairs] * sizes[:pairs] @ right[:pairs]
            slopes.append(np.pad(kept, [(0, 8 - i), (0, 8 - j)]))
    return rain[train].mean(axis=0) + components[0][new] @ np.array(slopes) @ patterns[1]


def cca_chances(sst: np.ndarray, rain: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
    """``(category, year, cell)``. Blocks of five training years choose the model and the spread."""
    chances = []
    for year, train in enumerate(training_years(len(rain))):
        squares = 0
        for block in np.array_split(train, len(train) // 5):
            guesses = cca_predictions(sst, rain, np.setdiff1d(train, block), block, weights)
            squares += np.sum((guesses - rain[block]) ** 2, axis=1) / len(train)
        best = np.argmin(squares @ (weights[1] / rain[train].var(axis=0)))
        centre = cca_predictions(sst, rain, train, np.array([year]), weights)[best]
        edges = np.quantile(rain[train], [1 / 3, 2 / 3], axis=0)
        under = special.ndtr((edges - centre) / np.sqrt(squares[best]))
        chances.append(np.diff(under, axis=0, prepend=0, append=1))
    return np.stack(chances, axis=1)


def held_out_edges(rain: np.ndarray) -> np.ndarray:
    each = [np.quantile(rain[train], [1 / 3, 2 / 3], axis=0) for train in training_years(len(rain))]
    return np.stack(each, axis=1)


def rpss(chances: np.ndarray, rain: np.ndarray, area: np.ndarray) -> float:
    score, reference = (
        base_period.ranked_probability_score(each, rain, held_out_edges(rain)).sum(axis=0) @ area
        for each in (chances, np.full(3, 1 / 3))
    )
    return float(1 - score / reference)


def cca_table(folder: Path) -> None:
    sst, rows = tropical_sst(folder), []
    print("| RPSS | CCA | CCA on the root |\n|---|---|---|")
    for name, file, start, first in RAIN:
        rain = seasonal_rain(folder, file, first)
        ocean = complete_cells(sst.sel(time=sst.time.dt.month == start))
        ocean = ocean.sel(time=rain.time, method="ffill").astype(float)
        weights, targets = [areas(ocean), areas(rain)], (rain.values, rain.values**0.5)
        rows.append([rpss(cca_chances(ocean.values, y, weights), y, weights[1]) for y in targets])
        print(table_row(name, rows[-1], 3), flush=True)
    print(table_row("mean", np.mean(rows, axis=0), 3))
    print(table_row("mean without a dagger", np.mean(rows[1::2], axis=0), 3))


def rain_table(folder: Path) -> None:
    sst, rows, pairs = tropical_sst(folder), [], []
    fit = sst.mfactor.fit(seasonal="anomaly", weights="coslat")
    print("| RPSS | predict | years shuffled |\n|---|---|---|")
    for name, file, start, first in RAIN:
        rain = seasonal_rain(folder, file, first)
        values, tried = rain.values, []
        for y in (values, np.random.default_rng(0).permutation(values)):
            outlook = fit.predict(rain.copy(data=y), start=start)
            tried.append((outlook.hindcast_probability.values, y))
        rows.append([rpss(chances, y, areas(rain)) for chances, y in tried])
        outcome = base_period.tercile_outcome(values, held_out_edges(values))
        pairs.append([tried[0][0].ravel(), outcome.ravel()])
        print(table_row(name, rows[-1], 3), flush=True)
    print(table_row("mean", np.mean(rows, axis=0), 3))
    print(table_row("mean without a dagger", np.mean(rows[1::2], axis=0), 3))
    chance, happened = np.hstack(pairs)
    for low in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6):
        share = happened[(low <= chance) & (chance < low + 0.1)].mean()
        print(f"Given a chance of {low:.0%} to {low + 0.1:.0%}, {share:.0%} happened.")


def tercile_table(folder: Path) -> None:
    """The root mean square, over cells and months, of an outer category's frequency less 1/3."""
    print("| error of the frequency | 1 month | 3 months | 12 months |\n|---|---|---|---|")
    for file in (
        "outlooks/ersst_v5_pacific",
        "records/us_division_precip",
        "outlooks/awap_australia_rain",
    ):
        data = xr.load_dataset(folder / f"{file}.nc")
        state, errors = xmfactor.fit(data, seasonal="anomaly").state, []
        values = data[state.frame.name].values.reshape(state.frame.shape[1:])
        for window in (1, 3, 12):
            steps = np.arange(12, len(values))[:, None] + np.arange(1 - window, 1)
            means = values[steps].mean(axis=1).reshape(-1, 12, *values.shape[1:])
            outcome = base_period.tercile_outcome(
                means, base_period.tercile_edges(state, steps[:12])
            )
            errors.append(np.sqrt(np.nanmean((outcome[::2].mean(axis=1) - 1 / 3) ** 2)))
        print(table_row(file, errors, 2))


def table_row(name: str, values: object, digits: int) -> str:
    return " | ".join([f"| {name}", *(f"{v:.{digits}f}" for v in np.asarray(values))]) + " |"


if __name__ == "__main__":
    TABLES = {"rain": rain_table, "cca": cca_table, "terciles": tercile_table}
    for table in sys.argv[2:] or TABLES:
        TABLES[table](Path(sys.argv[1]))
