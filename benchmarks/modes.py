"""How far modes and oscillations can be trusted: python benchmarks/modes.py [PART ...]

The parts are planted, coverage, alarms, white, speed, real and peers. The last two read the
folder named by XMFACTOR_TEST_DATA, and peers needs xeofs.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, signal

import xmfactor

SHAPE = (12, 16)
ROWS, COLS = np.meshgrid(*(np.linspace(-1, 1, size) for size in SHAPE), indexing="ij")
Generator = np.random.Generator
CLIMATE: dict[str, Any] = {"seasonal": "anomaly", "weights": "coslat"}


def red(rng: Generator, steps: int, slope: float, shape: tuple[int, ...] = ()) -> np.ndarray:
    shocks = rng.standard_normal((steps + 200, *shape))
    return signal.lfilter([np.sqrt(1 - slope**2)], [1, -slope], shocks, axis=0)[200:]


def smooth(rng: Generator, steps: int, slope: float) -> np.ndarray:
    values = ndimage.gaussian_filter(red(rng, steps, slope, SHAPE), (0, 2, 2))
    return values / values.std()


def wave(rng: Generator, steps: int, period: float, decay: float) -> np.ndarray:
    """Crests that cross the grid on a slant. With no decay they are perfectly regular."""
    root = np.exp(2j * np.pi / period - 1 / decay)
    amplitude = root ** np.arange(steps) * np.exp(2j * np.pi * rng.random())
    if np.isfinite(decay):
        shocks = rng.standard_normal((steps + 500, 2)) @ [1, 1j]
        amplitude = signal.lfilter([np.sqrt((1 - abs(root) ** 2) / 2)], [1, -root], shocks)[500:]
    crests = 2 * np.exp(-(ROWS**2) - 1j * np.pi * (1.5 * COLS + 0.5 * ROWS))
    return np.real(amplitude[:, None, None] * crests)


def fitted(values: np.ndarray, **options: Any) -> xmfactor.FactorFit:
    months = pd.date_range("1700-01", periods=len(values), freq="MS")
    return xr.DataArray(values, {"time": months}, ("time", "y", "x")).mfactor.fit(**options)


def streams(draws: int) -> Iterator[Generator]:
    return (np.random.default_rng([2, draw]) for draw in range(draws))


def correlation(first: Any, second: Any) -> float:
    first, second = np.ravel(first), np.ravel(second)
    known = np.isfinite(first + second)
    return abs(np.corrcoef(first[known], second[known])[0, 1])


def planted(draws: int) -> None:
    tilted = np.exp(-(((ROWS - COLS) / 0.5) ** 2) - (ROWS + COLS) ** 2)
    blob = np.exp(-(((ROWS - 0.4) / 0.5) ** 2) - ((COLS + 0.4) / 0.5) ** 2)
    found = []
    for rng in streams(draws):
        values = red(rng, 600, 0.8)[:, None, None] * tilted
        values += 2 * red(rng, 600, 0)[:, None, None] * blob + 0.2 * red(rng, 600, 0, SHAPE)
        mode = fitted(values).modes().pattern[:1]
        eof = np.linalg.svd(values.reshape(600, -1), full_matrices=False)[2][0]
        found.append([correlation(mode, tilted) if mode.size else 0, correlation(eof, tilted)])
    for name, values in zip(("first mode", "first EOF"), np.transpose(found), strict=True):
        print(f"{name}: median {np.median(values):.3f}, above 0.95 in {np.mean(values > 0.95):.0%}")


def coverage(draws: int) -> None:
    print("| wave | steps | noise's slope | found | within 10% | interval covers |")
    for period, decay, steps, slope in [
        (20, 20, 600, 0),
        (20, 20, 600, 0.7),
        (45, 15, 600, 0.7),
        (8, 8, 120, 0),
        (36, 30, 144, 0.7),
        (20, np.inf, 600, 0),
        (20, np.inf, 600, 0.7),
        (37, np.inf, 240, 0.7),
    ]:
        hits = []
        for rng in streams(draws):
            values = wave(rng, steps, period, decay) + smooth(rng, steps, slope)
            first = fitted(values).oscillations().isel(oscillation=slice(1))
            if first.period.size:
                inside = first.period_lower.item() <= period <= first.period_upper.item()
                hits.append([abs(first.period.item() / period - 1) < 0.1, inside])
        close, covered = np.mean(hits, axis=0)
        print(
            f"| period {period}, decay {decay} | {steps} | {slope} | {len(hits) / draws:.0%} | "
            f"{close:.0%} | {covered:.0%} |"
        )


def alarms(draws: int) -> None:
    ramp = np.linspace(-2, 2, 400)[:, None, None]
    designs: dict[str, tuple[Callable[[Generator], np.ndarray], dict[str, Any]]] = {
        "slope 0.3": (lambda rng: smooth(rng, 400, 0.3), {}),
        "slope 0.8": (lambda rng: smooth(rng, 400, 0.8), {}),
        "slope 0.98": (lambda rng: smooth(rng, 400, 0.98), {}),
        "60 steps": (lambda rng: smooth(rng, 60, 0.6), {}),
        "with a trend": (lambda rng: smooth(rng, 400, 0.8) + ramp * ROWS + ramp**2 * COLS, {}),
        "anomalies": (lambda rng: smooth(rng, 120, 0.8), {"seasonal": "anomaly"}),
        "differences": (lambda rng: smooth(rng, 400, 0.8), {"seasonal": "difference"}),
        "short differences": (lambda rng: smooth(rng, 132, 0.8), {"seasonal": "difference"}),
        "running mean": (lambda rng: ndimage.uniform_filter1d(smooth(rng, 400, 0.5), 7, 0), {}),
    }
    for name, (make, options) in designs.items():
        counts = [fitted(make(rng), **options).oscillations().period.size for rng in streams(draws)]
        print(f"{name}: an oscillation in {np.mean(np.array(counts) > 0):.0%} of draws")


def white(draws: int) -> None:
    noises = {"rough": partial(red, shape=SHAPE), "smooth": smooth}
    designs = [(60, (2, 2), "anomaly"), (300, (1, 1), None), (300, (3, 3), None)]
    for name, (steps, rank, seasonal) in product(noises, designs):
        fields = (noises[name](rng, steps, 0) for rng in streams(draws))
        fits = (fitted(values, rank=rank, seasonal=seasonal) for values in fields)
        skill = np.array([fit.modes(1).skill[0, :6] for fit in fits])
        print(
            f"{name}, {steps} steps, rank {rank}, seasonal={seasonal}: first mode's skill "
            f"{skill[:, 0].mean():+.4f} at lead 1, {skill.mean():+.4f} over leads 1 to 6"
        )


def speed(_draws: int) -> None:
    rng = np.random.default_rng(0)
    for steps, rank in [(2000, 12), (15000, 20)]:
        values = red(rng, steps, 0.7, (24, 24))
        values[:, :12, :16] += wave(rng, steps, 20, 20)
        data = xr.DataArray(values, dims=("time", "y", "x"))
        record = data.mfactor.fit(rank=(rank, rank), noise_rank=(0, 0), max_iter=2).state
        for call in ("modes", "oscillations", "summary"):
            fit, start = xmfactor.FactorFit(record), time.process_time()
            getattr(fit, call)()
            print(f"{steps} steps, rank {fit.rank}, {call}: {time.process_time() - start:.2f} s")


def opened(name: str) -> xr.Dataset:
    return xr.load_dataset(Path(os.environ["XMFACTOR_TEST_DATA"], name))


def against_index(series: xr.DataArray, name: str) -> float:
    index = opened("records/climate_indices.nc")[name].to_series().to_period("M")
    return correlation(series, index.reindex(series.to_series().to_period("M").index))


def print_period(name: str, fit: xmfactor.FactorFit) -> None:
    first = fit.oscillations().sel(oscillation=1)
    print(
        f"{name}: period {first.period:.1f} ({first.period_lower:.1f} to {first.period_upper:.1f}),"
        f" decay time {first.decay_time:.1f}, {first.explained_variance_ratio:.0%} of the variance"
    )


def real(_draws: int) -> None:
    sst = opened("grids/oisst_pacific.nc").sst
    fit = sst.mfactor.fit(**CLIMATE)
    mode, anomalies = fit.modes().sel(mode=1), sst.mfactor.anomalies()
    root = np.sqrt(np.cos(np.radians(sst.lat)))
    cells = (anomalies * root).fillna(0).values.reshape(len(sst), -1)
    eof = np.linalg.svd(cells, full_matrices=False)[2][0]
    print(f"SST, first mode with Niño 3.4: {against_index(mode.series, 'nino34'):.3f}")
    print(f"SST, its map with the first EOF: {correlation(mode.pattern * root, eof):.3f}")
    pressure = opened("records/ncep_slp_nh.nc").slp.mfactor.fit(**CLIMATE).modes(1, by="variance")
    arctic = against_index(pressure.series[:, 0], "ao")
    print(f"Pressure, first mode by variance with the Arctic Oscillation: {arctic:.3f}")
    print_period("SST", fit)
    winds = opened("records/qbo_radiosonde.nc").u.dropna("level")
    rmm = opened("records/rmm_index.nc")[["rmm1", "rmm2"]].sel(time=slice("1979", "2022"))
    print_period("QBO", winds.mfactor.fit())
    print_period("RMM", rmm.to_array("index").mfactor.fit())


def peers(_draws: int) -> None:
    """xeofs is given the same field as we analyse: the fit's common component."""
    from xeofs.single import EOF, OPA, POP

    fit = opened("grids/oisst_pacific.nc").sst.mfactor.fit(**CLIMATE)
    field, shared = fit.common_component(), {"use_coslat": True, "solver": "full"}
    # OPA sums autocorrelations, and we their squares. Both single out the series of a mixture
    # of independent autoregressions.
    rng = np.random.default_rng(0)
    series = np.column_stack([red(rng, 3000, slope) for slope in (0.9, 0.7, 0.4, 0)])
    mixture = fitted(np.tensordot(series, rng.standard_normal((4, 3, 4)), 1), rank=(3, 4))
    for name, source, by, model in [
        ("SST", fit, "variance", EOF(n_modes=3, **shared)),
        ("SST", fit, "persistence", OPA(n_modes=3, tau_max=6, n_pca_modes=12, **shared)),
        ("mixture", mixture, "persistence", OPA(n_modes=3, tau_max=3, n_pca_modes=4)),
    ]:
        theirs = model.fit(source.common_component(), "time").scores()
        ours = source.modes(3, by=by).series
        alike = [round(correlation(theirs.sel(mode=n), ours.sel(mode=n)), 4) for n in (1, 2, 3)]
        print(f"{name}, by={by!r} with {type(model).__name__}: series correlate by", *alike)
    pop = POP(n_modes=6, use_pca=True, n_pca_modes=6, **shared).fit(field, "time")
    turning = np.isfinite(pop.periods()) & (pop.periods() > 2)
    ours = fit.oscillations()
    print("POP's periods", pop.periods().values[turning], "and ours", ours.period.values)
    print("POP's decay", pop.damping_times().values[turning], "and ours", ours.decay_time.values)


def main() -> None:
    parts = {f.__name__: f for f in (planted, coverage, alarms, white, speed, real, peers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="PART")
    parser.add_argument("--draws", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xmfactor.FitWarning)
    for name in arguments.parts:
        print(f"\n{name}")
        parts[name](arguments.draws)


if __name__ == "__main__":
    main()
