"""What a forecast needs to know of the data, beyond the factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.cells.recent import AROUND, cell_persistence, mean_weights
from xmfactor.model.schema import BYTE_UNIT, GAP, SHORT_UNIT
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import spread_out
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.reader import Reader
from xmfactor.passes.residuals import CellSums, ResidualSums, Sampling, residual_sums
from xmfactor.prepare.series import months_at
from xmfactor.time.plan import Cycle, TimePlan

# Each sample has a budget of values, and a least and a greatest size. They bound the cost of the
# read and the size of a saved fit.
_STEPS_FOR_MOMENTS = (2**23, 360, 2**23)
_SAMPLED_FIELDS = (2**22, 16, 64)
_SAMPLED_CELLS = (2**18, 64, 256)
_LAST_STEPS = (2**16, 11, 30)
"""With one step to come, they make a year of months, and on a small grid a month of days."""


def compare(
    reader: Reader,
    preprocessor: Preprocessor,
    loadings: Pair,
    factors: Array,
    time_plan: TimePlan,
    extras: Sequence[CellSums] = (),
) -> ResidualSums:
    """Read the data beside the fit, and gather the sums and samples that forecasts need.

    ``factors`` and the sums are in the preprocessor's unit. ``extras`` are further sums to gather.
    """
    step_numbers, cycle = time_plan.step_numbers, Cycle.of(time_plan)
    observed = preprocessor.observed
    known = np.asarray(~np.isnan(factors).any(axis=(2, 3)))
    shown = spread_out(np.flatnonzero(known), _count(observed.size, *_STEPS_FOR_MOMENTS))
    parts, whole_steps = np.full(known.shape, -1), np.zeros(known.shape, bool)
    parts.flat[shown] = cycle.part(step_numbers[shown % len(step_numbers)])
    whole_steps.flat[_sampled_steps(time_plan, known, observed.size)] = True
    whole_steps[:, _last_steps(known.any(axis=0), len(known) * observed.size)] = True
    cells = spread_out(np.flatnonzero(observed), _count(known.size, *_SAMPLED_CELLS))
    sampling = Sampling(
        follows=np.append(False, np.diff(step_numbers) == 1),
        weights=mean_weights(step_numbers, step_numbers[known.any(axis=0)][-1]),
        parts=parts,
        n_parts=cycle.n_parts,
        whole_steps=whole_steps,
        cells=np.column_stack(np.unravel_index(cells, observed.shape)),
        extras=extras,
    )
    return residual_sums(reader, preprocessor, loadings, factors, sampling)


def _count(values_each: int, budget: int, least: int, most: int) -> int:
    return int(np.clip(budget // values_each, least, most))


def _sampled_steps(time_plan: TimePlan, known: Array, n_cells: int) -> Array:
    """The positions in ``known.ravel()`` of the steps whose whole fields a fit keeps.

    Each date has a fixed priority. So fits of other years or grids keep the same dates where they
    overlap, which lets a joint ensemble link them. Multiples of the golden ratio spread the dates
    over the record and the seasons.
    """
    time_axis, (members, steps) = time_plan.time_axis, np.nonzero(known)
    if time_axis.months:
        first = months_at(time_axis, np.zeros(1, int))[0] // time_axis.months
    else:
        first = np.floor(time_axis.middles_at(np.zeros(1, int))[0] / time_axis.step + 0.01)
    dates = first % 2**30 + time_plan.step_numbers[steps]
    priority = (dates * (np.sqrt(5) - 1) / 2 + members * np.sqrt(2)) % 1
    return np.sort(np.flatnonzero(known)[np.argsort(priority)[: _count(n_cells, *_SAMPLED_FIELDS)]])


def _last_steps(has_data: Array | np.bool_, values_each: int) -> Array:
    return np.flatnonzero(has_data)[-_count(values_each, *_LAST_STEPS) :]


def residual_memory(sums: ResidualSums, unit: float) -> dict[str, Array]:
    """The arrays of ``schema.MEMORY``. This uses up ``sums``."""
    spread, skew = sums.moments.shapes()
    spread, skew = spread.astype(np.float32), _bytes(skew)
    del sums.moments  # On a fine grid they are the largest of the sums.
    counts = np.maximum(sums.counts, 1)
    squares, products = sums.powers / counts[0], sums.products / counts[1]
    deviation = np.sqrt(squares)
    return {
        "anomaly_deviation": deviation[0] * unit,
        "residual_deviation": deviation[1] * unit,
        "anomaly_persistence": cell_persistence(products[0], squares[0], sums.counts[1]),
        "residual_persistence": cell_persistence(products[1], squares[1], sums.counts[1]),
        "last_residual": sums.means[:, 0] * unit,
        "residual_means": sums.means[:, 1:] * unit,
        "season_spread": spread,
        "season_skew": skew,
        **_whole_fields(sums, deviation[0]),
        **_cell_sample(sums, unit),
    }


def _whole_fields(sums: ResidualSums, deviation: Array) -> dict[str, Array]:
    """The sampled fields and the last ones, in standard deviations.

    They were read together, so the sample holds both until ``ready_to_forecast``.
    """
    fields, kept = sums.fields, sums.sampling.whole_steps
    fields /= np.where(deviation > 0, deviation, 1)
    place = np.cumsum(kept).reshape(kept.shape) - 1
    last = _last_steps(kept.all(axis=0), len(kept) * deviation.size)
    return {
        "bank_anomaly": _bytes(fields),
        "bank_position": np.flatnonzero(kept).astype(np.int32),
        "last_anomalies": fields[place[:, last]],
    }


def _bytes(maps: Array) -> Array:
    """In ``BYTE_UNIT``, map by map so that no large copy is made. NaN becomes zero."""
    result = np.empty((len(maps), *maps[0].shape), np.int8)
    for packed, values in zip(result, maps, strict=True):
        packed[...] = np.where(np.isnan(values), 0, np.rint(values / BYTE_UNIT).clip(-126, 126))
    return result


def _cell_sample(sums: ResidualSums, unit: float) -> dict[str, Array]:
    """The series of the sampled cells and of their neighbourhoods' means, in two bytes each."""
    cells, series, observed = sums.sampling.cells, sums.series, sums.counts[0] > 0
    around = cells[:, None] + AROUND + 1
    series[1] /= np.maximum(np.pad(observed, 1)[around[..., 0], around[..., 1]].sum(axis=1), 1)
    missing = np.isnan(series)
    np.copyto(series, 0, where=missing)
    squares = np.einsum("pmtc,pmtc->pc", series, series, dtype=float)
    scale = np.sqrt(squares / np.maximum(np.sum(~missing, axis=(1, 2)), 1))
    series /= np.where(scale > 0, scale * SHORT_UNIT, 1)[:, None, None]
    packed = np.rint(series).clip(-32000, 32000).astype(np.int16)
    packed[missing] = GAP
    return {
        "sample_position": np.ravel_multi_index(tuple(cells.T), observed.shape).astype(np.int32),
        "sample_series": np.ascontiguousarray(packed.swapaxes(0, 1)),
        "sample_scale": scale * unit,
    }


def ready_to_forecast(state: FitState, source: Source) -> FitState:
    """Trim the sample of fields. Add how far to trust a trend, and where differences start."""
    arrays, n_cells = dict(state.arrays), state.climatology.observed.size
    sampled = np.isin(
        arrays["bank_position"], _sampled_steps(state.time_plan, state.known, n_cells)
    )
    arrays |= {name: arrays[name][sampled] for name in ("bank_anomaly", "bank_position")}
    if state.time_plan.detrend:
        arrays["trend_reliability"] = np.array(_trend_reliability(state))
    if state.time_plan.pairs:
        del arrays["last_anomalies"]
        arrays["last_period"] = source.last_period(state.time_plan)
    return replace(state, arrays=arrays)


def _trend_reliability(state: FitState) -> float:
    """The share of the cells' mean squared slope that chance does not explain.

    A forecast follows that share of each slope, as a James-Stein estimator would. For anomalies
    of variance v that follow an AR(1) with the coefficient a, a least-squares slope has about the
    variance v (1 + a) / (1 - a) / sum (t - mean t)². One a is pooled over the cells.
    """
    arrays, times = state.arrays, state.known_factors()[1].step_numbers
    unit = arrays["anomaly_deviation"].max()
    variances = (arrays["anomaly_deviation"] / unit) ** 2
    memory = np.average(arrays["anomaly_persistence"], weights=variances)
    chance = variances.sum() * (1 + memory) / (1 - memory) / (len(times) * times.var())
    found = np.nansum((arrays["cell_trend"] * arrays["cell_gain"] / unit) ** 2)
    return float(1 - chance / found) if found > chance else 0.0
