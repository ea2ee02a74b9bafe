"""The steps that a forecast covers, and their labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array
from xmfactor.prepare.labels import Frame
from xmfactor.time.bounds import EDGES
from xmfactor.time.calendars import DAY
from xmfactor.time.codec import DATES_FROM
from xmfactor.time.plan import TimePlan


def future_step_numbers(
    time_plan: TimePlan, origin: int, starts: Array | None, steps: int
) -> Array:
    """The next steps, leaving out any season that the record does not observe.

    ``starts`` holds the ticks that seasonal differences can start from.
    """
    count, longest = steps, 2 * steps * int(np.ptp(time_plan.time_axis.step_numbers) + 1)
    while True:
        step_numbers = origin + 1 + np.arange(count)
        step_numbers = step_numbers[time_plan.in_season(step_numbers)]
        if starts is not None:
            step_numbers = step_numbers[time_plan.latest_before(step_numbers, starts) >= 0]
        if len(step_numbers) >= steps:
            return step_numbers[:steps]
        if count > longest:
            raise InputError(
                "The history has no step in a season that the fit observed, so its differences "
                "have nothing to start from. Give a whole period of history."
            )
        count *= 2


def future_frame(state: FitState, frame: Frame, step_numbers: Array) -> Frame:
    """``frame`` with the stamps of ``step_numbers`` in place of its own."""
    time_axis, attrs = state.time_plan.time_axis, dict(state.input_frame.time.attrs)
    labels = time_axis.codec.labels(time_axis.numbers_at(step_numbers))
    beside = attrs.pop(DATES_FROM, None)
    return frame.with_times(labels, attrs, beside)


def with_leads(
    dataset: xr.Dataset, state: FitState, origin: int, step_numbers: Array
) -> xr.Dataset:
    """A forecast for ``step_numbers``, with the coordinates that say how far ahead each step lies.

    Those are ``lead`` in steps and, for dates, CF's reference time and period. The stamps get
    bounds if the input's had them.
    """
    frame, time_axis = state.input_frame, state.time_plan.time_axis
    time = frame.dims.time
    coords = {
        "lead": xr.Variable(time, step_numbers - origin, {"long_name": "steps ahead", "units": "1"})
    }
    if frame.has_time and time_axis.codec.calendar:
        coords |= _issue_times(state, origin, step_numbers)
    dataset = dataset.assign_coords({frame.own(name): value for name, value in coords.items()})
    edges = time_axis.edges_at(step_numbers)
    if edges is None or time not in dataset.coords:
        return dataset
    described = frame.coords[EDGES[0]].attrs
    name, side = described["bounds_name"], described["bounds_dimension"]
    bounds = np.stack([_plain_labels(state, edge) for edge in edges], axis=1)
    stamps = dataset[time].variable.copy()
    stamps.attrs["bounds"] = name
    if bounds.dtype.kind in "MO":
        # A file must count the stamps and their bounds from one date, which xarray leaves to us.
        stamps.encoding = {"units": "days since 1970-01-01", "dtype": "float64"}
        if time_axis.step < DAY or np.any(
            np.append(edges, time_axis.numbers_at(step_numbers)) % (DAY / 8)
        ):
            stamps.encoding["units"] = "seconds since 1970-01-01"
    return dataset.assign_coords({time: stamps, name: ((time, side), bounds)})


def _issue_times(state: FitState, origin: int, step_numbers: Array) -> dict[str, xr.Variable]:
    time = state.input_frame.time
    numbers = state.time_plan.time_axis.numbers_at(np.append(origin, step_numbers))
    labels = _plain_labels(state, numbers)
    ahead = np.round((numbers[1:] - numbers[0]) * 1e6).astype(np.int64).astype("m8[us]")
    if labels.dtype.kind == "M":
        # Local days are an hour longer or shorter when the clocks change.
        ahead = labels[1:] - labels[0]
    counted = {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
    reference = {
        "standard_name": "forecast_reference_time",
        "long_name": "stamp of the last step known",
        **(counted if labels.dtype.kind in "fiu" else {}),
    }
    period = {"standard_name": "forecast_period", "long_name": "time since the last step known"}
    return {
        "forecast_reference_time": xr.Variable((), labels[:1].reshape(()), reference),
        "forecast_period": xr.Variable(time.dims, ahead, period),
    }


def _plain_labels(state: FitState, numbers: Array) -> Array:
    """Labels that need no index to hold them: periods by their starts, and zoned times in UTC."""
    labels: Any = state.time_plan.time_axis.codec.labels(numbers)
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_convert(None)
    return np.asarray(labels)
