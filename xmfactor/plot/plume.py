"""The plume of an index: its recent past, its forecast, intervals, and some possible paths."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xmfactor.model.source import Source
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas
from xmfactor.plot.canvas import BLUE, Panels
from xmfactor.plot.forecast import Outlook, draw_band, finish_series
from xmfactor.plot.past import draw_past
from xmfactor.plot.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plume(
    outlooks: list[Outlook],
    ensemble: xr.DataArray | None,
    source: Source | None,
    weights: Array | None,
    ax: Axes | None,
) -> Figure:
    """``outlooks`` are one forecast at several levels. Without ``weights`` no past is drawn."""
    first = outlooks[0]
    state, step_numbers, timeline = first.state, first.step_numbers, Timeline.of(first.state)
    panels = Panels.grid(ax, 1, 1, (7, 3.4), f"Forecast of {state.frame.title}")
    (panel,) = panels.axes
    if weights is not None:
        draw_past(panel, state, source, weights, step_numbers, first.is_anomaly)
    timeline.draw(panel, step_numbers, first.values("forecast", {}), BLUE, "forecast")
    for index, outlook in enumerate(outlooks):
        draw_band(panel, outlook, {}, 0.15 + 0.15 * index)
    if ensemble is not None and weights is not None:
        times, *paths = timeline.broken(step_numbers, *_paths(first, ensemble, weights))
        marker = "." if len(times) == 1 else ""
        style: dict[str, Any] = {
            "color": BLUE,
            "linewidth": 0.5,
            "alpha": 0.45,
            "zorder": 1.5,
            "marker": marker,
        }
        panel.plot(times, np.transpose(paths), **style)[0].set_label("possible paths")
    if first.is_anomaly:
        canvas.zero_line(panel)
    finish_series(panel, first)
    canvas.entitle(panel, f"Area mean over {first.dataset.attrs.get('region', 'a region')}")
    return panels.figure


def _paths(outlook: Outlook, ensemble: xr.DataArray, weights: Array) -> Array:
    """``(path, step)``: the index of each field of the ensemble."""
    frame = outlook.state.frame
    shares = frame.label(weights, ("row", "col"), None, {}).variable
    index = (ensemble.variable * shares).sum(shares.dims)
    return index.transpose(..., frame.dims.time).values.reshape(-1, len(outlook.leads))
