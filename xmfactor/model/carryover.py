"""What a forecast needs to know of the data, beyond the factors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmfactor.cells.climatology import Recipe
from xmfactor.cells.persistence import cell_persistence
from xmfactor.cells.recent import AROUND, mean_weights, spread_out
from xmfactor.model.forecast_arrays import BYTE_UNIT, GAP, SHORT_UNIT
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.reader import Reader
from xmfactor.passes.residuals import CellSums, Request, ResidualSums, residual_sums
from xmfactor.time.cycle import Cycle
from xmfactor.time.plan import TimePlan

# Each sample has a budget of values, and a least and a greatest size. They bound the cost of the
# read and the size of a saved fit.
_STEPS_FOR_MOMENTS = (2**23, 360, 2**23)
_BANKED_STEPS = (2**22, 16, 64)
_SAMPLED_CELLS = (2**18, 64, 256)


def compare(
    reader: Reader,
    recipe: Recipe,
    loadings: Pair,
    factors: Array,
    time_plan: TimePlan,
    extras: Sequence[CellSums] = (),
) -> ResidualSums:
    """Read the data beside the fit. ``factors`` and the sums are in the recipe's unit."""
    step_numbers, cycle, observed = (
        time_plan.step_numbers,
        Cycle.of(time_plan),
        ~np.isnan(recipe.levels[0]),
    )
    known = ~np.isnan(factors).any(axis=(2, 3))
    shown = _sample(np.flatnonzero(known), observed.size, *_STEPS_FOR_MOMENTS)
    parts, banked = np.full(known.shape, -1), np.zeros(known.shape, bool)
    parts.flat[shown] = cycle.part(step_numbers[shown % len(step_numbers)])
    banked.flat[_sample(shown, observed.size, *_BANKED_STEPS)] = True
    cells = _sample(np.flatnonzero(observed), known.size, *_SAMPLED_CELLS)
    request = Request(
        follows=np.append(False, np.diff(step_numbers) == 1),
        weights=mean_weights(step_numbers, step_numbers[known.any(axis=0)][-1]),
        parts=parts,
        n_parts=cycle.n_parts,
        banked=banked,
        cells=np.column_stack(np.unravel_index(cells, observed.shape)),
        extras=extras,
    )
    return residual_sums(reader, recipe, loadings, factors, request)


def _sample(positions: Array, values_each: int, budget: int, least: int, most: int) -> Array:
    return spread_out(positions, int(np.clip(budget // values_each, least, most)))


def residual_memory(sums: ResidualSums, unit: float) -> dict[str, Array]:
    """The arrays of ``forecast_arrays.MEMORY``. This uses up ``sums``."""
    counts = np.maximum(sums.counts, 1)
    squares, products = sums.powers / counts[0], sums.products / counts[1]
    deviation = np.sqrt(squares)
    spread, skew = sums.moments.shapes()
    sums.bank /= np.where(deviation[0] > 0, deviation[0], 1)
    return {
        "anomaly_deviation": deviation[0] * unit,
        "residual_deviation": deviation[1] * unit,
        "anomaly_persistence": cell_persistence(products[0], squares[0], sums.counts[1]),
        "residual_persistence": cell_persistence(products[1], squares[1], sums.counts[1]),
        "last_residual": sums.means[:, 0] * unit,
        "residual_means": sums.means[:, 1:] * unit,
        "season_spread": spread.astype(np.float32),
        "season_skew": _bytes(skew),
        "bank_anomaly": _bytes(sums.bank),
        "bank_position": np.flatnonzero(sums.request.banked).astype(np.int32),
        **_cell_sample(sums, unit),
    }


def _bytes(maps: Array) -> Array:
    """Map by map, so that no large copy is made. NaN becomes zero."""
    result = np.empty(maps.shape, np.int8)
    for packed, values in zip(result, maps, strict=True):
        packed[...] = np.where(np.isnan(values), 0, np.rint(values / BYTE_UNIT).clip(-126, 126))
    return result


def _cell_sample(sums: ResidualSums, unit: float) -> dict[str, Array]:
    cells, series, observed = sums.request.cells, sums.series, sums.counts[0] > 0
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


def with_last_period(state: FitState, source: Source) -> FitState:
    """Add the values that forecasts of seasonal differences start from."""
    if not state.time_plan.pairs:
        return state
    return state.updated({"last_period": source.last_period(state.time_plan)})
