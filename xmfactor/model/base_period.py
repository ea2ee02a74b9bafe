"""The base period of a fit: the normal that anomalies refer to, and the terciles about it.

The estimator needs anomalies that are centred over the whole record, so a fit keeps its own
climatology. With ``base=`` it also keeps the climatology and the spread of the base years.
Without it, the base period is the whole record.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xmfactor.cells.climatology import EVERYWHERE, Regressors, SeasonalSums, seasonal_sums
from xmfactor.errors import InputError, time_span
from xmfactor.model.schema import BYTE_UNIT
from xmfactor.model.state import FitState
from xmfactor.numerics.autoregression import ar1
from xmfactor.numerics.distribution import skewed
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.blocks import Block
from xmfactor.passes.reader import BlockResults, join_tiles
from xmfactor.time.plan import BasePeriod, TimePlan, base_steps
from xmfactor.time.seasons import Seasons

CATEGORIES = ("below", "normal", "above")


def base_seasons(time_plan: TimePlan, time: xr.DataArray, base: BasePeriod) -> Array:
    """The season of each step of the base period, and -1 for the other steps.

    Raises:
        InputError: If the base period does not hold every season of the record.
    """
    if time_plan.pairs:
        raise InputError(
            "A fit of seasonal differences has no climatology for base= to set. Fit with "
            "seasonal='anomaly', or leave base= out."
        )
    in_base = np.isin(np.arange(time.size), base_steps(time, time_plan.time_axis, base))
    season = _season_of(time_plan, in_base, time_plan.step_numbers)
    if in_base.sum() < 2 or np.any(season < 0):
        raise InputError(
            f"The base period {base} holds {in_base.sum()} steps, and not every season of the "
            f"record, which runs from {time_span(time.values)}. Give whole years "
            "within it."
        )
    return np.where(in_base, season, -1)


def base_sums(seasons: Array, values: Array, block: Block) -> SeasonalSums:
    """One chunk's share of the base period's means and sums of squares."""
    own = seasons[block.steps]
    steps = as_index(np.flatnonzero(own >= 0))
    regressors = Regressors(own[steps], np.zeros(len(own[steps])))
    return sum(
        (seasonal_sums(run[steps], regressors) for run in values if own.max() >= 0), SeasonalSums()
    )


def base_arrays(tiles: BlockResults, seasons: Array) -> dict[str, Array]:
    """What a fit keeps of its base period, from the merged results of ``base_sums``.

    A cell with no value in some season of the base period has no normal there.
    """

    def maps(total: SeasonalSums) -> Pair:
        groups = [total.seasons[key] for key in range(seasons.max() + 1)]
        levels = np.stack([np.where(group.n > 0, group.mean, np.nan) for group in groups])
        return levels, np.sqrt(total.squares / np.maximum(sum(group.n for group in groups), 1))

    levels, deviation = join_tiles([(block, maps(total)) for block, total in tiles])
    if np.isnan(levels).all():
        raise InputError("The field has no data in the base period. Give years that it has.")
    in_base = (seasons >= 0).astype(np.int8)
    return {"step_in_base": in_base, "base_level": levels, "base_deviation": deviation}


def _season_of(time_plan: TimePlan, in_base: Array, step_numbers: Array) -> Array:
    """Each step's position among the seasons of the base years, or -1 if they lack its season.

    The seasons are those of ``climatology(base=)``. A fit with no seasonal option has one.
    """
    if time_plan.seasonal is None:
        return np.zeros(len(step_numbers), int)
    seasons = Seasons.of(time_plan.time_axis, time_plan.period)
    labels = np.unique(seasons.label(time_plan.step_numbers[in_base > 0]))
    return replace(seasons, labels=labels).index(step_numbers)


def normal(state: FitState, step_numbers: Array, cells: tuple[Any, Any] = EVERYWHERE) -> Array:
    """What ``anomaly=True`` subtracts, as ``(step, row, column)`` in the input's units.

    With ``base=`` it is the climatology of the base years, pooled over any members. Without, it
    is the fit's own climatology and trend.
    """
    arrays, time_plan = state.arrays, state.time_plan
    if "base_level" not in arrays:
        return state.expected(step_numbers, cells)
    season = _season_of(time_plan, arrays["step_in_base"], step_numbers)
    values = arrays["base_level"][:, *cells][season]
    values[season < 0] = np.nan
    return values


def tercile_edges(state: FitState, windows: Array, cells: tuple[Any, Any] = EVERYWHERE) -> Array:
    """The values that part the lowest, middle and highest thirds of the base period.

    They are quantiles of a shifted lognormal with the mean and the variance of the base years.
    The annual cycle of the spread, the skewness and the lag-1 autocorrelation are those of the
    whole record. Forecast errors have the same family, so no skill gives a third each.

    Args:
        state: The fit.
        windows: ``(target, window)``: the numbers of the steps that each target is the mean of.
        cells: Two slices, or two arrays that list the cells' rows and columns.

    Returns:
        ``(2, target, row, column)``, or ``(2, target, cell)``, in the input's units.
    """
    deviation, trend = _deviations(state, cells)
    skew = state.arrays["season_skew"][:, *cells] * BYTE_UNIT
    persistence = state.arrays["anomaly_persistence"][cells]
    means = np.stack([_mean(state, steps, cells) for steps in windows])
    return means + _offsets(state, windows, deviation, trend, skew, persistence)


def index_tercile_edges(state: FitState, windows: Array, weights: Array) -> Array:
    """``tercile_edges`` of the sum of the cells times ``weights``, as ``(2, target)``.

    The fit's sample of whole fields says how the cells vary together.
    """
    arrays = state.arrays
    cells: Any = np.nonzero(weights)
    sizes, trend = (part * weights[cells] for part in _deviations(state, cells))
    steps = state.time_plan.step_numbers
    parts = state.time_plan.cycle.part(steps[arrays["sampled_steps"] % len(steps)])
    fields = arrays["sampled_fields"][:, *cells] / arrays["season_spread"][:, *cells][parts]
    fields /= np.maximum(np.linalg.norm(fields, axis=0), 1e-30)
    deviation = np.linalg.norm(sizes @ fields.T, axis=1)
    shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
    # To first order, a sum has its terms' skewness times their mean correlation with it.
    skew = np.sum(shares * arrays["season_skew"][:, *cells], axis=1) * BYTE_UNIT
    skew *= np.linalg.norm(shares @ fields.T, axis=1)
    left = shares.mean(axis=0) @ arrays["residual_persistence"][cells]
    persistence = _index_persistence(state, weights, np.mean(deviation**2), left)
    means = np.array([_mean(state, steps, cells) @ weights[cells] for steps in windows])
    return means + _offsets(state, windows, deviation, trend.sum(), skew, persistence)


def _index_persistence(state: FitState, weights: Array, variance: float, left: float) -> Array:
    """The lag-1 autocorrelation of an index: the factors' in their share, and else ``left``."""
    (rows, cols), (factors, lags) = state.loadings, state.known_factors()
    common = np.tensordot(factors, rows.T @ (weights * state.arrays["cell_inverse_gain"]) @ cols)
    share = min(np.mean(common**2) / (variance or np.inf), 1)
    return np.clip(share * ar1(common, lags) + (1 - share) * left, -1, 1)


def _mean(state: FitState, step_numbers: Array, cells: tuple[Any, Any]) -> Array:
    """The base period's mean over these steps. Unlike ``normal``, it never follows a trend."""
    if "base_level" in state.arrays:
        return np.asarray(normal(state, step_numbers, cells).mean(axis=0))
    regressors = state.time_plan.regressors(step_numbers)
    return np.asarray(replace(state.climatology, slope=None).expected(regressors, cells).mean(0))


def _deviations(state: FitState, cells: tuple[Any, Any]) -> Pair:
    """The base period's standard deviation about its climatology, in two independent parts.

    Returns:
        That of the anomalies, by part of the year, and that of any trend which the fit removed,
        with the trend's sign.
    """
    arrays, time_plan = state.arrays, state.time_plan
    if time_plan.pairs:
        raise InputError(
            "A fit of seasonal differences has no climatology, and so no terciles. Fit with "
            "seasonal='anomaly'."
        )
    ratios = arrays["season_spread"][:, *cells]
    no_trend = np.zeros(ratios.shape[1:])
    if "base_deviation" in arrays:
        return ratios * arrays["base_deviation"][cells], no_trend
    deviation = ratios * arrays["anomaly_deviation"][cells] * arrays["cell_inverse_gain"][cells]
    if time_plan.detrend:
        return deviation, arrays["cell_trend"][cells] * time_plan.step_numbers.std()
    return deviation, no_trend


def _offsets(
    state: FitState, windows: Array, deviation: Array, trend: Array, skew: Array, persistence: Array
) -> Array:
    """How far the terciles of each window's mean lie from the mean, as ``(2, target, ...)``.

    ``deviation`` and ``skew`` are those of single steps, by part of the year. The steps are taken
    to follow an AR(1), so each is a sum of independent shocks, whose cumulants add up.
    """
    cycle, offsets = state.time_plan.cycle, []
    thirds = special.ndtri([1 / 3, 2 / 3]).reshape(2, *[1] * persistence.ndim)
    for steps in windows:
        effect, third, kept = np.zeros((3, *persistence.shape))
        variance, gaps = trend**2, np.diff(steps, prepend=steps[0])
        # From the last step back. The first step's shock stands for all that came before it.
        for gap, part in zip(gaps[::-1], cycle.part(steps)[::-1], strict=True):
            effect = effect * kept + deviation[part] / len(steps)
            kept = persistence**gap * (gap > 0)
            variance += effect**2 * (1 - kept**2)
            third += effect**3 * (1 - kept**3) * skew[part]
        shape = third / np.maximum(variance**1.5, 1e-300)
        offsets.append(np.sqrt(variance) * skewed(thirds, shape))
    return np.stack(offsets, axis=1)


def tercile_outcome(observed: Array, edges: Array) -> Array:
    """``(3, ...)``: 1 in the category that was observed, 0 in the others, and NaN if unknown.

    A value on an edge is normal, so that a constant cell always is.
    """
    below, above = observed < edges[0], observed > edges[1]
    return np.where(np.isnan(observed + edges[0]), np.nan, [below, ~(below | above), above])


def ranked_probability_score(probability: Array, observed: Array, edges: Array) -> Array:
    """The sum over the categories of (forecast - observed cumulative probability)².

    Smaller is better. The skill score is 1 less the ratio of its sum to that of a third each.

    Args:
        probability: ``(3, ...)``, or just ``(3,)`` for the same chances everywhere.
        observed: The values that occurred.
        edges: ``(2, ...)``: the terciles.

    Returns:
        An array shaped like ``observed``, NaN where any input is.
    """
    below, _, above = tercile_outcome(observed, edges)
    return np.asarray((probability[0] - below) ** 2 + (probability[2] - above) ** 2)
