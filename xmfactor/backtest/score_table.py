"""The result of a backtest as a Dataset."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.backtest.archive import Archive
from xmfactor.backtest.scores import Scores
from xmfactor.numerics.types import Array
from xmfactor.prepare.labels import Frame
from xmfactor.time.axis import TimeAxis

_SKILL = "1 - MSE over the MSE of climatology"
_MEANINGS = {
    "fe_f": "mean Frobenius norm of the error, per root cell (FE_F)",
    "fe_2": "mean spectral norm of the error, per root cell (FE_2)",
    "rmse": "root mean squared error",
    "anomaly_correlation": "anomaly correlation",
    "skill": _SKILL,
    "crps": "continuous ranked probability score",
    "coverage": "share of outcomes inside the interval",
    "skill_map": _SKILL,
    "skill_by_month": f"{_SKILL}, by the month of the origin",
    "skill_difference": "skill of the model less that of the one it is set against",
    "skill_difference_lower": "lower bound of the difference in skill",
    "skill_difference_upper": "upper bound of the difference in skill",
    "n_forecasts": "fields scored",
    "row_rank": "row rank of the fit in use",
    "col_rank": "col rank of the fit in use",
    "forecast": "forecast",
    "observed": "outcome of each forecast",
}
_IN_INPUT_UNITS = ("fe_f", "fe_2", "rmse", "crps", "forecast", "observed")
_STEP_UNITS = {"annual": "years", "quarterly": "seasons", "monthly": "months"}
_STEP_UNITS |= {"weekly": "weeks", "daily": "days", "hourly": "hours"}
"""In climpred's words."""


@dataclass(frozen=True)
class Outcome:
    frame: Frame
    time_axis: TimeAxis
    models: list[str]
    """The baselines, and then the methods."""
    leads: Array
    origins: Array
    ranks: Array
    """(method, origin, side)"""
    scores: Scores
    archive: Archive | None
    of_index: bool


def labelled(outcome: Outcome, shown: list[str], attrs: dict[str, Any]) -> xr.Dataset:
    frame, time_axis = outcome.frame, outcome.time_axis
    methods = outcome.models[-len(outcome.ranks) :]
    step_units = (
        {"units": _STEP_UNITS[time_axis.frequency]} if time_axis.frequency in _STEP_UNITS else {}
    )
    labels: dict[str, tuple[Any, dict[str, Any]]] = {
        "model": (shown, {}),
        "versus": (shown, {}),
        "method": (methods, {}),
        "step": (outcome.leads, {"long_name": "steps ahead", **step_units}),
        "origin": (
            frame.time.values[outcome.origins],
            {**frame.time.attrs, "long_name": "last step known"},
        ),
    }
    tables = _tables(outcome)
    if calendar := time_axis.codec.calendar:
        months = (
            calendar.split(time_axis.middles_at(time_axis.step_numbers[outcome.origins]))[0] % 12
            + 1
        )
        labels["start_month"] = np.unique(months), {"long_name": "month of the last step known"}
        tables["skill_by_month"] = outcome.scores.skill_by(months), "model step start_month"
    order, variables = [outcome.models.index(name) for name in shown], {}
    for name in list(tables):
        values, dims = tables.pop(name)
        roles = tuple(dims.split())
        for axis in (axis for axis, role in enumerate(roles) if role in ("model", "versus")):
            values = values.take(order, axis)
        variables[frame.own(name)] = frame.label(values, roles, None, _attrs(frame, name))
    where = f", area mean over {attrs['region']}" if outcome.of_index else ""
    return xr.Dataset(
        variables,
        {frame.own(name): (frame.own(name), *label) for name, label in labels.items()},
        {"title": f"Backtest of {frame.title}{where}", **attrs},
    )


def _tables(outcome: Outcome) -> dict[str, tuple[Array, str]]:
    """Each result, with the roles of its axes."""
    scores, grid = outcome.scores, "" if outcome.of_index else " row col"
    tables = {name: (values, "model step") for name, values in scores.overall().items()}
    if grid:
        tables["skill_map"] = scores.skill_map(), "model step" + grid
    for end, values in zip(
        ("", "_lower", "_upper"), scores.differences(outcome.leads), strict=True
    ):
        tables[f"skill_difference{end}"] = values, "model versus step"
    tables["n_forecasts"] = scores.fields, "step"
    for side, word in enumerate(("row", "col")):
        tables[f"{word}_rank"] = outcome.ranks[..., side], "method origin"
    if outcome.archive:
        tables["forecast"] = outcome.archive.forecasts, "model origin step member" + grid
        tables["observed"] = outcome.archive.observed, "origin step member" + grid
    return tables


def _attrs(frame: Frame, name: str) -> dict[str, str]:
    units = frame.attrs.get("units") if name in _IN_INPUT_UNITS else "1"
    text = f"forecast of {frame.title}" if name == "forecast" else _MEANINGS[name]
    return {"long_name": text, **({} if units is None else {"units": units})}
