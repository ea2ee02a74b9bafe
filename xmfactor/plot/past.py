"""The recent past of a cell or an area mean, for the figures of a forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xmfactor.cells.climatology import Cells
from xmfactor.forecast.components import common
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.model.transform import stored_period
from xmfactor.numerics.types import Array
from xmfactor.plot.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_PAST = 24


def draw_past(
    ax: Axes,
    state: FitState,
    source: Source | None,
    weights: Array,
    coming: Array,
    anomaly: bool,
) -> None:
    """The mean of the cells by ``weights``, before and during the ticks ``coming``."""
    rows, cols = (np.flatnonzero(weights.any(axis=axis)).tolist() for axis in (1, 0))
    cells = slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)
    # A record of summers has its last step long before the first one that is forecast.
    known = state.time_plan.time_axis.step_numbers if source is None else source.step_numbers
    last = known[known < coming[0]].max(initial=known[0])
    span = last + 1 - max(_FEWEST_PAST, 3 * (coming[-1] - last)), coming[-1] + 1
    step_numbers, values, label = _values(state, source, cells, span)
    if anomaly:
        seen = state.time_plan.in_season(step_numbers)
        step_numbers, values = step_numbers[seen], values[:, seen]
        values = values - state.climatology.expected(
            state.time_plan.regressors(step_numbers), cells
        )
    if len(step_numbers):
        shares = np.sum(~np.isnan(values) * weights[cells], axis=(2, 3))
        means = np.nansum(values * weights[cells], axis=(2, 3)) / np.where(shares, shares, np.nan)
        Timeline.of(state).draw(ax, step_numbers, means, "0.15", label)


def _values(
    state: FitState, source: Source | None, cells: Cells, span: tuple[int, int]
) -> tuple[Array, Array, str]:
    """The ticks in ``span`` that are known, the cells' values there, and what those are."""
    if source is not None:
        shown = slice(*np.searchsorted(source.step_numbers, span))
        box: Any = cells
        if (values := source.series(box, shown)) is not None:
            return source.step_numbers[shown], values, "observed"
    if state.time_plan.pairs:
        step_numbers, period = stored_period(state)
        shown = slice(*np.searchsorted(step_numbers, span))
        return step_numbers[shown], period[:, shown, *cells], "observed"
    shown = slice(*np.searchsorted(state.time_plan.step_numbers, span))
    step_numbers, climatology = state.time_plan.step_numbers[shown], state.climatology
    anomalies = common(state.loadings, state.arrays["factors"][:, shown], cells)
    expected = climatology.expected(state.time_plan.regressors(step_numbers), cells)
    return step_numbers, climatology.unscale(anomalies, cells) + expected, "reconstructed"
