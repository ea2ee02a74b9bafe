"""How far modes, oscillations and regression maps can be trusted.

    python benchmarks/modes.py [PART ...]

The parts are eofs, coverage, alarms, skill, significance, real and peers. The last two read the
folder named by XMFACTOR_TEST_DATA, and peers needs xeofs.
"""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, signal

import xmfactor
from xmfactor.modes.ordering import mode_weights
from xmfactor.numerics.lags import Lags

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


def wave(rng: Generator, steps: int, period: float, decay: float, own: float) -> np.ndarray:
    """Crests that cross the grid on a slant. With no decay they are perfectly regular.

    Their two patterns also carry red noise, with ``own`` times the wave's standard deviation.
    """
    root = np.exp(2j * np.pi / period - 1 / decay)
    amplitude = root ** np.arange(steps) * np.exp(2j * np.pi * rng.random())
    if np.isfinite(decay):
        shocks = rng.standard_normal((steps + 500, 2)) @ [1, 1j]
        amplitude = signal.lfilter([np.sqrt((1 - abs(root) ** 2) / 2)], [1, -root], shocks)[500:]
    amplitude = amplitude + own * red(rng, steps, 0.85, (2,)) @ [1, 1j] / np.sqrt(2)
    crests = 2 * np.exp(-(ROWS**2) - 1j * np.pi * (1.5 * COLS + 0.5 * ROWS))
    return np.real(amplitude[:, None, None] * crests)


def monthly(values: np.ndarray, dims: tuple[str, ...] = ("y", "x")) -> xr.DataArray:
    months = pd.date_range("1700-01", periods=len(values), freq="MS")
    return xr.DataArray(values, {"time": months}, ("time", *dims))


def fitted(values: np.ndarray, **options: Any) -> xmfactor.FactorFit:
    return monthly(values).mfactor.fit(**options)


def streams(draws: int) -> Iterator[Generator]:
    """No setting was chosen on these draws."""
    return (np.random.default_rng([3, draw]) for draw in range(draws))


def correlation(first: Any, second: Any) -> float:
    first, second = np.ravel(first), np.ravel(second)
    known = np.isfinite(first + second)
    return abs(np.corrcoef(first[known], second[known])[0, 1])


def from_eofs(anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first EOF's series, and the first mode by predictability among the 12 leading EOFs."""
    cells = anomalies.reshape(len(anomalies), -1)
    cells = cells - cells.mean(axis=0)
    variances, vectors = np.linalg.eigh(cells @ cells.T)
    scores = (vectors * np.sqrt(np.abs(variances)))[:, :-13:-1]
    weights = mode_weights(scores, Lags.of(np.arange(len(cells)), 1), 12, "predictability")
    return scores[:, 0], scores @ weights[:, 0]


def eofs(draws: int) -> None:
    """The mean correlation of each first series with a planted one. No mode counts as zero."""
    y, x = np.mgrid[-1:1:30j, -1:1:40j]
    blob, jet = np.exp(-(y**2 + x**2) / 0.05), np.exp(-((y - x) ** 2) / 0.01 - x**2)

    def white_patterns(rng: Generator, count: int) -> np.ndarray:
        """``count`` by ``count`` smooth patterns with no memory, each of variance 0.1 a cell."""
        rows, cols = (ndimage.gaussian_filter1d(rng.normal(size=(n, count)), 3, 0) for n in y.shape)
        values = rows @ rng.standard_normal((200, count, count)) @ cols.T
        return count * np.sqrt(0.1) * values / values.std()

    def panel(rng: Generator) -> np.ndarray:
        return 0.05 * np.outer(rng.standard_normal(30), rng.standard_normal(40))

    designs: dict[str, Callable[[Generator], tuple[Any, Any]]] = {
        "a small round pattern": lambda _: (0.35 * blob, 0),
        "a panel, with random rows and columns": lambda rng: (panel(rng), 0),
        "one strong white pattern beside it": lambda rng: (blob, white_patterns(rng, 1)),
        "16 strong white patterns beside it": lambda rng: (blob, white_patterns(rng, 4)),
        "a thin tilted jet": lambda _: (0.35 * jet, 0),
    }
    print("| in white noise | first EOF | first mode of 12 EOFs | default fit | rank (1, 1) |")
    for name, design in designs.items():
        found = []
        for rng in streams(draws // 2):
            truth, (pattern, white) = red(rng, 200, 0.8), design(rng)
            values = truth[:, None, None] * pattern + white + rng.standard_normal((200, *y.shape))
            fits = fitted(values), fitted(values, rank=(1, 1))
            series = *from_eofs(values), *(fit.modes().series.values[:, :1] for fit in fits)
            found.append([correlation(each, truth) if each.size else 0 for each in series])
        print(f"| {name} |", " | ".join(f"{v:.2f}" for v in np.mean(found, axis=0)), "|")


def cycles_in(values: np.ndarray) -> list[np.ndarray]:
    """The period of each oscillation of the default fit, and the two ends of its interval."""
    found = fitted(values).oscillations()
    return list(np.transpose([found.period, found.period_lower, found.period_upper]))


def coverage(draws: int) -> None:
    print("| period | decay | steps | own noise | found | median period | interval covers |")
    for period, decay, steps, own in [
        (20, 20, 400, 0),
        (20, 20, 400, 1),
        (30, 40, 600, 0.7),
        (8, 8, 120, 0.5),
        (36, 30, 240, 0.5),
        (20, np.inf, 400, 0.7),
    ]:
        found = []
        for rng in streams(draws):
            values = wave(rng, steps, period, decay, own) + 0.5 * red(rng, steps, 0, SHAPE)
            found += cycles_in(values)[:1]
        periods, lower, upper = np.transpose(found)
        print(
            f"| {period} | {decay} | {steps} | {own} | {len(found) / draws:.0%} | "
            f"{np.median(periods):.1f} | {np.mean((lower <= period) & (period <= upper)):.0%} |"
        )


def alarms(draws: int) -> None:
    ramp = np.linspace(-2, 2, 400)[:, None, None]

    def differences(values: np.ndarray) -> np.ndarray:
        return values[12:] - values[:-12]

    designs: dict[str, Callable[[Generator], np.ndarray]] = {
        "slope 0.8": lambda rng: smooth(rng, 400, 0.8),
        "slope 0.98": lambda rng: smooth(rng, 400, 0.98),
        "60 steps": lambda rng: smooth(rng, 60, 0.6),
        "with a trend": lambda rng: smooth(rng, 400, 0.8) + ramp * ROWS + ramp**2 * COLS,
        "differences": lambda rng: differences(smooth(rng, 400, 0.8)),
        "short differences": lambda rng: differences(smooth(rng, 132, 0.8)),
        "running mean": lambda rng: ndimage.uniform_filter1d(smooth(rng, 400, 0.5), 7, 0),
    }
    for name, make in designs.items():
        found = [bool(cycles_in(make(rng))) for rng in streams(draws)]
        print(f"{name}: an oscillation in {np.mean(found):.0%} of draws")


def skill(draws: int) -> None:
    """On red noise no forecast has a skill above slope ** (2 * lead)."""
    for slope, steps in [(0.7, 120), (0.9, 180)]:
        modes = [fitted(smooth(rng, steps, slope)).modes(1) for rng in streams(draws // 5)]
        first, sixth = np.mean([mode.skill[0, [0, 5]] for mode in modes], axis=0)
        leads = np.nan_to_num([mode.predictable_for[0] for mode in modes])
        print(
            f"slope {slope}, {steps} steps: skill {first:.2f} and {sixth:.2f} at leads 1 and 6 "
            f"(ceilings {slope**2:.2f} and {slope**12:.2f}); predictable for {leads.mean():.1f} "
            f"(ceiling {np.log(0.25) / np.log(slope**2):.1f}), from {leads.min()} to {leads.max()}"
        )


def significance(draws: int) -> None:
    """Each of ``draws // 5`` fields is regressed on 50 unrelated series."""
    for slope, steps in [(0, 40), (0.5, 40), (0.7, 240), (0.9, 60), (0.9, 240), (0.97, 480)]:
        rates = []
        for rng in streams(draws // 5):
            series = monthly(red(rng, steps, slope, (50,)), ("draw",))
            links = monthly(smooth(rng, steps, slope)).mfactor.regress(series)
            rates.append(links.significant.any(["y", "x"]).mean())
        print(f"slope {slope}, {steps} steps: a significant cell in {np.mean(rates):.1%} of maps")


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
    mode = fit.modes().sel(mode=1)
    print(f"SST, first mode with Niño 3.4: {against_index(mode.series, 'nino34'):.3f}")
    pressure = opened("records/ncep_slp_nh.nc").slp.mfactor.fit(**CLIMATE).modes(1, by="variance")
    arctic = against_index(pressure.series[:, 0], "ao")
    print(f"Pressure, first mode by variance with the Arctic Oscillation: {arctic:.3f}")
    for name, var in [
        ("grids/oisst_pacific.nc", "sst"),
        ("outlooks/ersst_v5_pacific.nc", "sst"),
        ("records/ncep_slp_nh.nc", "slp"),
        ("grids/gpcp_australia.nc", "precip"),
    ]:
        field = opened(name)[var]
        ours = field.mfactor.fit(**CLIMATE).modes(1).series
        weighted = field.mfactor.anomalies() * np.sqrt(np.cos(np.radians(field.lat)).clip(0))
        alike = [correlation(each, ours) for each in from_eofs(weighted.fillna(0).values)]
        print(
            f"{name}, first mode with the first EOF and the EOFs' first mode:", np.round(alike, 4)
        )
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
    parts = {f.__name__: f for f in (eofs, coverage, alarms, skill, significance, real, peers)}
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
