"""The last read of a fit: its residuals, and what else forecasts need to know of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.cells.variability import (
    AROUND,
    cell_persistence,
    mean_weights,
    power_sums,
    season_shapes,
)
from xmfactor.model.regression import RegressionTerms
from xmfactor.model.schema import BYTE_UNIT, GAP, SHORT_UNIT
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import following, spread_out
from xmfactor.numerics.regression import cell_sums, product_sums
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.blocks import Block
from xmfactor.passes.cell_sums import CellSums, Maps, Sample, sum_cells
from xmfactor.prepare.anomalies import Anomalies
from xmfactor.prepare.series import months_at
from xmfactor.time.plan import TimePlan

# Each sample has a budget of values, and a least and a greatest size. They bound the cost of the
# read and the size of a saved fit.
_STEPS_FOR_MOMENTS = (2**23, 360, 2**23)
_SAMPLED_FIELDS = (2**22, 16, 64)
_SAMPLED_CELLS = (2**18, 64, 256)
_LAST_STEPS = (2**16, 11, 30)
"""With one step to come, they make a year of months, and on a small grid a month of days."""


def last_read(
    field: Anomalies, state: FitState, regression: RegressionTerms | None
) -> tuple[Maps, dict[str, Array]]:
    """Read the field beside its fit.

    Args:
        field: The anomalies that were fitted.
        state: The fit so far: its climatology, loadings and factors.
        regression: The series to gather the sums behind the maps of modes for, if any.

    Returns:
        The sums over time that ``_Residuals`` names, and the arrays of ``schema.MEMORY``.
    """
    time_plan, known, preprocessor = state.time_plan, field.valid, field.preprocessor
    step_numbers, observed = time_plan.step_numbers, preprocessor.observed
    cycle = time_plan.cycle
    shown = spread_out(np.flatnonzero(known), _count(observed.size, *_STEPS_FOR_MOMENTS))
    parts = np.full(known.shape, -1)
    parts.flat[shown] = cycle.part(step_numbers[shown % len(step_numbers)])
    weights = mean_weights(step_numbers, step_numbers[known.any(axis=0)][-1])
    factors = np.nan_to_num(state.arrays["factors"] / preprocessor.unit).astype(preprocessor.dtype)
    residuals = _Residuals(
        state.loadings, factors, parts, cycle.n_parts, weights, observed, field.has_gaps, regression
    )
    task = CellSums(preprocessor, residuals.of_steps, _lag_sums, following(step_numbers))

    sampled = _sampled_steps(time_plan, known, observed.size)
    last = np.flatnonzero(known.any(axis=0))[-_count(len(known) * observed.size, *_LAST_STEPS) :]
    kept = np.append(sampled, np.arange(len(known))[:, None] * known.shape[1] + last)
    cells = spread_out(np.flatnonzero(observed), _count(known.size, *_SAMPLED_CELLS))
    places, averaging = _neighbourhoods(cells, observed)
    sample = Sample(_points(kept, known.shape), _points(places, observed.shape))
    picked = sample.from_next_read(field.reader)

    (sums,) = sum_cells("residuals", (field.reader, task))
    spread, skew = season_shapes(sums.pop("powers"))
    arrays = {"season_spread": spread.astype(np.float32), "season_skew": _bytes(skew)}
    del spread, skew  # They are views of the largest of the sums.
    arrays |= _spread_and_persistence(sums, len(known), preprocessor.unit)
    fields, series = picked()
    fields = preprocessor.anomalies(fields, sample.steps[:, 1])
    deviation = arrays["anomaly_deviation"] / preprocessor.unit
    fields /= np.where(deviation > 0, deviation, 1)
    return sums, arrays | {
        "sampled_fields": _bytes(fields[: len(sampled)]),
        "sampled_steps": sampled.astype(np.int32),
        "last_anomalies": fields[len(sampled) :].reshape(len(known), -1, *observed.shape).copy(),
        "sample_position": cells.astype(np.int32),
        **_cell_sample(series, cells, places, averaging, preprocessor, state),
    }


@dataclass(frozen=True)
class _Residuals:
    """The sums of the last read.

    Attributes:
        parts: ``(member, time)``: the part of the year of the steps used for moments, else -1.
        weights: ``(mean, time)``: of the residual's running means.
        observed: The cells that have any value.
        has_gaps: Whether any of those lacks a step.
    """

    loadings: Pair
    factors: Array
    parts: Array
    n_parts: int
    weights: Array
    observed: Array
    has_gaps: bool
    regression: RegressionTerms | None

    def of_steps(self, anomalies: Array, band: Block) -> tuple[Maps, list[Array]]:
        member, dtype, observed = band.members.start, anomalies.dtype, self.observed[band.cells]
        maps = self.regression.sums(anomalies, band) if self.regression else {}
        parts = self.parts[member, band.steps]
        maps["powers"] = power_sums(anomalies, parts, self.n_parts, self.has_gaps)
        # A X_t P' for every step, as two large products and not many small ones.
        rows, cols = self.loadings[0][band.rows], self.loadings[1][band.cols]
        common = np.tensordot(self.factors[member, band.steps], rows.astype(dtype), (1, 1))
        common = np.tensordot(common, cols.astype(dtype), (1, 1))
        residuals = np.subtract(anomalies, common, out=common)
        maps["squares"] = product_sums(anomalies, anomalies, observed)
        maps["residual squares"] = product_sums(residuals, residuals, observed)[:1]
        if len(recent := np.flatnonzero(self.weights[:, band.steps].any(axis=0))):
            weights = self.weights[:, band.steps].T[recent[0] :]
            maps[f"means {member}"] = cell_sums(weights, residuals[recent[0] :], self.has_gaps)
        return maps, [anomalies, residuals]


def _lag_sums(later: Sequence[Array], earlier: Sequence[Array], observed: Array) -> Maps:
    anomalies, residuals = (
        product_sums(*pair, observed) for pair in zip(later, earlier, strict=True)
    )
    return {"lagged": anomalies, "residual lagged": residuals[:1]}


def _spread_and_persistence(sums: Maps, n_members: int, unit: float) -> dict[str, Array]:
    """Each cell's spread and persistence, and the running means of its residual."""
    count, pairs = sums["squares"][1], sums["lagged"][1]
    arrays = {}
    for name, prefix in (("anomaly", ""), ("residual", "residual ")):
        square = sums[f"{prefix}squares"][0] / np.maximum(count, 1)
        product = sums.pop(f"{prefix}lagged")[0] / np.maximum(pairs, 1)
        arrays[f"{name}_deviation"] = np.sqrt(square) * unit
        arrays[f"{name}_persistence"] = cell_persistence(product, square, pairs)
    means = np.array([sums.pop(f"means {member}") for member in range(n_members)], float)
    np.nan_to_num(means, copy=False)
    return arrays | {"last_residual": means[:, 0] * unit, "residual_means": means[:, 1:] * unit}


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


def _bytes(maps: Array) -> Array:
    """In ``BYTE_UNIT``, map by map so that no large copy is made. NaN becomes zero."""
    result = np.empty((len(maps), *maps[0].shape), np.int8)
    for packed, values in zip(result, maps, strict=True):
        packed[...] = np.where(np.isnan(values), 0, np.rint(values / BYTE_UNIT).clip(-126, 126))
    return result


def _points(positions: Array, shape: tuple[int, ...]) -> Array:
    return np.column_stack(np.unravel_index(positions, shape))


def _neighbourhoods(cells: Array, observed: Array) -> tuple[Array, sparse.csr_array]:
    """The observed places at and around ``cells``, and the ``(cell, place)`` weights of a mean."""
    around = _points(cells, observed.shape)[:, None] + AROUND
    is_inside = np.pad(observed, 1)[around[..., 0] + 1, around[..., 1] + 1]
    positions = np.ravel_multi_index(tuple(around[is_inside].T), observed.shape)
    (places, which), counts = np.unique(positions, return_inverse=True), is_inside.sum(axis=1)
    return places, sparse.csr_array((np.repeat(1 / counts, counts), which, [0, *counts.cumsum()]))


def _cell_sample(
    raw: Array,
    cells: Array,
    places: Array,
    averaging: sparse.csr_array,
    preprocessor: Preprocessor,
    state: FitState,
) -> dict[str, Array]:
    """The series of the sampled cells and of their neighbourhoods' means, in two bytes each.

    Args:
        raw: ``(member, time, place)``: the values in all the neighbourhoods. They are overwritten.
        cells: The positions of the sampled cells in the flattened grid.
        places: The positions of those cells and of their neighbours, in ascending order.
        averaging: ``(cell, place)``: the weights of each neighbourhood's mean.
        preprocessor: Makes the values anomalies.
        state: The fit. Its common component stands in for a neighbour's gap.
    """
    rows, cols = np.unravel_index(places, preprocessor.observed.shape)
    dtype, unit = preprocessor.dtype, preprocessor.unit
    own = Preprocessor(
        state.climatology.at((rows, cols)), preprocessor.regressors, dtype.type, unit
    )
    anomalies = filled = raw.astype(dtype, copy=False)
    for run in anomalies[:, :, None]:
        own.anomalies(run, slice(None), out=run)
    if (gaps := np.isnan(anomalies)).any():
        maps = np.einsum("pa,pb->abp", state.loadings[0][rows], state.loadings[1][cols])
        common = np.tensordot(np.nan_to_num(state.arrays["factors"]) / unit, maps)
        filled = np.where(gaps, common.astype(dtype), anomalies)
    means = (averaging.astype(dtype) @ filled.reshape(-1, len(rows)).T).T
    series = anomalies[..., np.searchsorted(places, cells)]
    series = np.stack([series, means.reshape(series.shape)])
    missing = np.isnan(series)
    np.copyto(series, 0, where=missing)
    squares = np.einsum("pmtc,pmtc->pc", series, series, dtype=float)
    scale = np.sqrt(squares / np.maximum(np.sum(~missing, axis=(1, 2)), 1))
    series /= np.where(scale > 0, scale * SHORT_UNIT, 1)[:, None, None]
    packed = np.rint(series).clip(-32000, 32000).astype(np.int16)
    packed[missing] = GAP
    return {
        "sample_series": packed.swapaxes(0, 1).copy(),
        "sample_scale": scale * unit,
    }


def ready_to_forecast(state: FitState, source: Source) -> FitState:
    """Add how far to trust a trend, and where differences start."""
    if state.time_plan.detrend:
        state = state.updated({"trend_reliability": np.array(_trend_reliability(state))})
    if state.time_plan.pairs:
        state = state.without("last_anomalies")
        state = state.updated({"last_period": source.last_period(state.time_plan)})
    return state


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
