"""Figures of a backtest: its scores, its map of skill and its reliability."""

from __future__ import annotations

from itertools import cycle
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, check_choice, suggestion
from xmfactor.model.base_period import CATEGORIES
from xmfactor.plot import canvas, grids, layout, maps
from xmfactor.plot.canvas import BLUE, GREY, ORANGE, Axes, Figure, own_name
from xmfactor.plot.layout import GivenAxes, PanelGrid
from xmfactor.plot.maps import Colours

Metric: TypeAlias = Literal[
    "skill", "anomaly_correlation", "rmse", "crps", "rpss", "coverage", "fe_f", "fe_2"
]

_AXIS_LABELS = {
    "skill": "skill (1 - MSE / MSE of climatology)",
    "anomaly_correlation": "anomaly correlation",
    "rmse": "root mean squared error",
    "crps": "CRPS",
    "rpss": "ranked probability skill score",
    "coverage": "share of outcomes inside the interval",
    "fe_f": "Frobenius error, FE_F",
    "fe_2": "spectral error, FE_2",
}
_BASELINES = {
    "climatology": ("climatology", "0.55", "x"),
    "persistence": ("persistence", "#e69f00", "v"),
    "ar1": ("AR(1)", "#009e73", "s"),
    "lim": ("LIM", "#cc79a7", "D"),
    "seasonal_lim": ("seasonal LIM", "black", "^"),
}
"""Each baseline's name in a legend, colour and marker."""
_METHOD_COLOURS = (BLUE, ORANGE, "#56b4e9", "#7b3294")
_MOST_TICKS = 12
_FEWEST_IN_A_BIN = 10
"""A reliability diagram leaves out a bin with fewer forecasts: its frequency would be noise."""


def backtest(
    result: xr.Dataset | xr.DataTree, metric: Metric = "skill", ax: Axes | None = None
) -> Figure:
    """One score against the steps ahead: xmfactor in solid lines, and the baselines dashed.

    Args:
        result: What ``data.mfactor.backtest()`` returned, or one variable and layer of it.
        metric: The score to draw.
        ax: Where to draw, in place of a new figure.

    Returns:
        The Figure that was drawn on.
    """
    check_choice("metric", metric, get_args(Metric))
    result = _of_one_field(result)
    table = _score(result, metric)
    models, steps = (table[dim].values for dim in table.dims)
    (panel,) = layout.charts(ax, canvas.title_of(result), 1, 1, (6.5, 3.4))
    colours = cycle(_METHOD_COLOURS)
    for model, scores in zip(models, table.values, strict=True):
        (line,) = panel.plot(steps, scores, label=canvas.plain(_name(result, model)), ms=4.5)
        if model in _BASELINES:
            _, colour, marker = _BASELINES[model]
            line.set(color=colour, linewidth=1.1, linestyle="--", marker=marker, fillstyle="none")
        else:
            line.set(color=next(colours), linewidth=2.2, marker="o", zorder=3)
    if metric == "coverage" and "level" in result.attrs:
        panel.axhline(result.attrs["level"], color="0.75", linewidth=0.8, zorder=0)
    panel.locator_params("x", integer=True, min_n_ticks=1)
    if np.ptp(steps) <= 2 * _MOST_TICKS and len(steps) <= _MOST_TICKS:
        panel.set_xticks(steps)
    canvas.label_x(panel, f"{table[table.dims[1]].attrs.get('units', 'steps')} ahead")
    canvas.label_y(panel, canvas.with_units(_AXIS_LABELS[metric], canvas.units_of(table.attrs)))
    canvas.open_frame(panel)
    # Lines may fill the panel, but a figure of the user's may have no room beside it.
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if ax is None else {}
    canvas.legend(panel, handlelength=3, **beside)
    return layout.finish([panel], ax)


def skill_map(
    result: xr.Dataset | xr.DataTree,
    model: str | None = None,
    step: int | None = None,
    ax: Axes | None = None,
    *,
    metric: Literal["skill", "rpss"] = "skill",
    projection: Any = "auto",
    cmap: Colours = None,
) -> Figure:
    """Each cell's skill: red where the model beats climatology, and blue where it loses.

    Args:
        result: What ``data.mfactor.backtest()`` returned, or one variable and layer of it.
        model: By default the first.
        step: The steps ahead. By default the first.
        ax: Where to draw, in place of a new figure.
        metric: ``"rpss"`` needs a backtest with ``terciles=True``.
        projection: A cartopy projection, or None for plain longitude and latitude. By default a
            polar cap is drawn as one.
        cmap: A matplotlib colormap.

    Returns:
        The Figure that was drawn on.
    """
    check_choice("metric", metric, ("skill", "rpss"))
    result, colours = _of_one_field(result), maps.colour_map(cmap)
    if "region" in result.attrs:
        raise InputError("A backtest of a region's mean has no map. Run it without region=.")
    scores = _score(result, f"{metric}_map")
    model, step = _label(scores, 0, model), _label(scores, 1, step)
    field = grids.arrange(scores.loc[model, step], scores.dims[2:])
    (panel,) = layout.like_maps(ax, canvas.title_of(result), field.expand_dims("panel"), projection)
    # Skill has no lower bound, and one bad cell must not wash out the rest.
    limit = min(maps.centred(field)[1], 1.0)
    maps.draw_map(panel, field, metric.replace("rpss", "RPSS"), colours, (-limit, limit))
    canvas.entitle(panel, f"{_name(result, model)}, {canvas.steps_ahead(step)}")
    return layout.finish([panel], ax)


def reliability(
    result: xr.Dataset | xr.DataTree,
    model: str | None = None,
    step: int | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """How often each tercile occurred against the chance that it was given, above the counts.

    Reliable chances lie on the diagonal. Bins of fewer than 10 forecasts are left out of the
    curves. Neighbouring cells and steps are not independent, so the counts overstate the evidence.

    Args:
        result: What ``data.mfactor.backtest()`` returned, or one variable and layer of it.
        model: By default the first.
        step: The steps ahead. By default all are pooled.
        ax: Two Axes, for the curves and for the counts, in place of a new figure.

    Returns:
        The Figure that was drawn on.
    """
    result = _of_one_field(result)
    tables = [_score(result, f"reliability_{name}") for name in ("count", "forecast", "observed")]
    model = _label(tables[0], 0, model)
    steps = tables[0][tables[0].dims[1]].values if step is None else [_label(tables[0], 1, step)]
    counts, chances, outcomes = (table.loc[model, steps].fillna(0).values for table in tables)
    total, centres = counts.sum(axis=0), tables[0][tables[0].dims[-1]].values
    enough = np.where(total >= _FEWEST_IN_A_BIN, total, np.nan)
    chances, outcomes = ((counts * each).sum(axis=0) / enough for each in (chances, outcomes))
    block = PanelGrid([None, None], 1, 2.5, height_ratios=(4, 1))
    curves, bars = layout.lay_out(ax, canvas.title_of(result), [block], width=4.6)
    curves.plot([0, 1], [0, 1], color="0.75", linewidth=0.8)
    width = 0.8 / total.size
    for index, (colour, marker) in enumerate([(BLUE, "v"), (GREY, "o"), (ORANGE, "^")]):
        style: dict[str, Any] = {"color": colour, "label": CATEGORIES[index]}
        curves.plot(chances[index], outcomes[index], marker=marker, markersize=5, **style)
        bars.bar(centres + (index - 1) * width, total[index], width, **style)
    curves.set(ylim=(0, 1), ylabel="observed frequency")
    bars.set(ylabel="forecasts")
    for panel in (curves, bars):
        panel.set(xlim=(0, 1), xlabel="forecast probability")
        canvas.open_frame(panel)
    canvas.legend(curves, loc="upper left")
    ahead = f"{min(steps)} to {max(steps)}" if len(steps) > 1 else steps[0]
    canvas.entitle(curves, f"{_name(result, model)}, {canvas.steps_ahead(ahead)}")
    return layout.finish([curves, bars], ax)


def _of_one_field(result: object) -> xr.Dataset:
    result = canvas.one_dataset(result, "data.mfactor.backtest()")
    if (layers := result.attrs.get("layer_dim")) in result.dims:
        raise InputError(f"This is a backtest of layers. Pass one: result.isel({{{layers!r}: 0}}).")
    return result


def _name(result: xr.Dataset, model: object) -> str:
    """A model in a legend or title. Our methods are named only if the backtest has several."""
    if model in _BASELINES:
        return _BASELINES[str(model)][0]
    methods = result.coords.get(own_name(result.coords, "method"))
    return "xmfactor" if methods is not None and methods.size == 1 else f"xmfactor, {model}"


def _score(result: xr.Dataset, name: str) -> xr.DataArray:
    """One variable of a backtest, with the models first and the steps second."""
    source = f"data.mfactor.backtest({'terciles=True' * (name == 'rpss_map')})"
    if name.startswith(("rpss", "reliability")):
        source += ", not of seasonal differences"
    (found,) = canvas.variables(result, [name], source)
    ours = [own_name(found.coords, stem) for stem in ("model", "step")]
    # Selecting one model or step leaves a scalar coordinate.
    return found.expand_dims([dim for dim in ours if dim not in found.dims]).transpose(*ours, ...)


def _label(scores: xr.DataArray, axis: int, wanted: object) -> Any:
    """``wanted``, checked to be a label along that axis. By default the first."""
    dim = scores.dims[axis]
    labels = scores[dim].values.tolist()
    if wanted is not None and wanted not in labels:
        raise InputError(
            f"The backtest has no {str(dim).rstrip('_')} {wanted!r}: it has {labels}."
            f"{suggestion(wanted, labels)}"
        )
    return labels[0 if wanted is None else labels.index(wanted)]
