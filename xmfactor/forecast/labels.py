"""The names, attributes and coordinates of a forecast's arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.model.base_period import CATEGORIES
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array
from xmfactor.passes.blocks import Values
from xmfactor.prepare.axes import Dims
from xmfactor.prepare.labels import Frame
from xmfactor.time.axis import EDGES
from xmfactor.time.calendars import DAY
from xmfactor.time.codec import DATES_FROM


@dataclass(frozen=True)
class ForecastLabels:
    """Turns the arrays of one field's forecast into xarray objects.

    Attributes:
        state: The fit.
        data: The labels of the data that the forecast starts from.
        origin: The number of the step from which leads are counted.
        windows: ``(target, window)``: the steps that each value is the mean of.
        dynamics: The name of the model.
        call: The call, as text.
        anomaly: Whether the values are anomalies.
    """

    state: FitState
    data: Frame
    origin: int
    windows: Array
    dynamics: str
    call: str
    anomaly: bool

    def dataset(
        self, mean: Values, ranges: Values, level: float, region: str | None = None
    ) -> xr.Dataset:
        """The result of ``forecast``.

        Args:
            mean: ``(member, target, row, column)``, or ``(member, target)`` for a ``region``.
            ranges: Likewise, after a first axis with the interval's ends and any three chances.
            level: The interval's coverage.
            region: The region of an area mean, in words.
        """
        frame, attrs = self._frame, {"dynamics": self.dynamics, "level": level, **self._marks}
        roles, order, subject = list(Dims._fields), frame.order, self._subject
        if region is not None:
            roles, order, subject = roles[:2], (), f"{subject}, area mean over {region}"
            attrs["region"] = region
        if self.anomaly:
            attrs["anomaly"] = 1

        def labelled(values: Values, text: str) -> xr.DataArray:
            array = frame.label(values, tuple(roles), None, self._attrs(f"{text} of {subject}"))
            return array.transpose(*order, ...)

        interval = f"bound of the {100 * level:.10g}% interval"
        variables = {
            "forecast": labelled(mean, "forecast"),
            "lower": labelled(ranges[0], f"lower {interval}"),
            "upper": labelled(ranges[1], f"upper {interval}"),
        }
        if len(ranges) > 2:
            name, text = frame.own("category"), f"chance of each tercile of {subject}"
            described = {"long_name": text, "units": "1", "history": attrs["history"]}
            chances = frame.label(ranges[2:], ("category", *roles), None, described)
            categories = name, list(CATEGORIES), {"long_name": "tercile of the base period"}
            chances = chances.assign_coords({name: categories})
            variables["probability"] = chances.transpose(name, *order, ...)
        dataset = xr.Dataset({frame.own(n): array for n, array in variables.items()}, attrs=attrs)
        return self._with_leads(dataset)

    def ensemble(self, values: Values) -> xr.DataArray:
        """The result of ``ensemble``, from ``(sample, member, target, row, column)``."""
        frame, attrs = self._frame, self._attrs(f"ensemble forecast of {self._subject}")
        sample, name = frame.own("sample"), frame.own("forecast")
        array = frame.label(values, ("sample", *Dims._fields), name, attrs | self._marks)
        numbers = sample, np.arange(1, len(values) + 1, dtype=np.int32), {"long_name": "sample"}
        array = array.assign_coords({sample: numbers}).transpose(sample, *frame.order)
        result = self._with_leads(array.to_dataset())[name].rename(frame.name)
        if frame.has_time:
            # A DataArray cannot hold the bounds of its stamps.
            result[frame.dims.time].attrs.pop("bounds", None)
        return result

    @cached_property
    def _frame(self) -> Frame:
        """The labels of the data, with the stamps of the targets in place of its own."""
        time_axis, attrs = self.state.time_plan.time_axis, dict(self.state.input_frame.time.attrs)
        stamps = time_axis.codec.labels(time_axis.numbers_at(self.windows[:, -1]))
        beside = attrs.pop(DATES_FROM, None)
        return self.data.with_times(stamps, attrs, beside)

    @property
    def _subject(self) -> str:
        window = self.windows.shape[1]
        subject = f"the anomaly of {self.data.title}" if self.anomaly else self.data.title
        return f"{subject}, mean of {window} steps" if window > 1 else subject

    @property
    def _marks(self) -> dict[str, Any]:
        window = self.windows.shape[1]
        history = f"xmfactor: {self.state.history}.{self.call}"
        return {"history": history} | ({"window": window} if window > 1 else {})

    def _attrs(self, long_name: str) -> dict[str, str]:
        """An anomaly has the field's units, but not its standard name."""
        dropped = "standard_name" if self.anomaly else None
        kept = {key: value for key, value in self.data.attrs.items() if key != dropped}
        return kept | {"long_name": long_name, "history": self._marks["history"]}

    def _with_leads(self, dataset: xr.Dataset) -> xr.Dataset:
        """With the coordinates that say how far ahead each target lies.

        Those are ``lead`` in steps and, for dates, CF's reference time and period. If the input's
        stamps had bounds, these have the bounds of their windows.
        """
        state, targets = self.state, self.windows[:, -1]
        frame, time_axis = state.input_frame, state.time_plan.time_axis
        time, described = frame.dims.time, {"long_name": "steps ahead", "units": "1"}
        coords = {"lead": xr.Variable(time, targets - self.origin, described)}
        if frame.has_time and time_axis.codec.calendar:
            coords |= _issue_times(state, self.origin, targets)
        dataset = dataset.assign_coords({frame.own(name): value for name, value in coords.items()})
        first, last = (time_axis.edges_at(targets - n) for n in (self.windows.shape[1] - 1, 0))
        if first is None or last is None or time not in dataset.coords:
            return dataset
        described, edges = frame.coords[EDGES[0]].attrs, (first[0], last[1])
        name, side = described["bounds_name"], described["bounds_dimension"]
        bounds = np.stack([_plain_labels(state, edge) for edge in edges], axis=1)
        stamps = dataset[time].variable.copy()
        stamps.attrs["bounds"] = name
        if bounds.dtype.kind in "MO":
            # A file must count the stamps and their bounds from one date. xarray leaves that to us.
            numbers = np.append(edges, time_axis.numbers_at(targets))
            unit = "seconds" if time_axis.step < DAY or np.any(numbers % (DAY / 8)) else "days"
            stamps.encoding = {"units": f"{unit} since 1970-01-01", "dtype": "float64"}
        return dataset.assign_coords({time: stamps, name: ((time, side), bounds)})


def _issue_times(state: FitState, origin: int, step_numbers: Array) -> dict[str, xr.Variable]:
    """CF's ``forecast_reference_time`` and ``forecast_period``."""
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
