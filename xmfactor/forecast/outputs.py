"""A prediction as labelled arrays: fields with intervals, an index, or an ensemble."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmfactor.errors import check_choice
from xmfactor.forecast.cell_errors import bands, caution_without_bank, count_sources
from xmfactor.forecast.dynamics import KINDS, Kind
from xmfactor.forecast.forecaster import Forecaster
from xmfactor.forecast.horizon import future_frame, with_leads
from xmfactor.forecast.leads import check_steps
from xmfactor.forecast.origin import Origin
from xmfactor.forecast.prediction import Bounds, Prediction, check_anomaly, check_bounds
from xmfactor.model.area import Area, describe, index_weights
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy, regions
from xmfactor.passes.memory import require_memory
from xmfactor.passes.reader import Values
from xmfactor.passes.regions import Region
from xmfactor.prepare.labels import Frame


class Request(NamedTuple):
    """The arguments that ``forecast`` and ``ensemble`` share."""

    call: str
    """The start of the call, for the history."""
    steps: int
    dynamics: Kind
    anomaly: bool
    bounds: Bounds

    def check(self, state: FitState) -> None:
        check_steps(self.steps, state.frame.shape[1])
        check_choice("dynamics", self.dynamics, KINDS)
        check_anomaly(self.anomaly, state.time_plan)
        check_bounds(self.bounds)


@dataclass(frozen=True)
class Issue:
    """A prediction, with all that goes into its labels."""

    state: FitState
    origin: Origin
    prediction: Prediction
    dynamics: str
    call: str

    @classmethod
    def of(cls, state: FitState, forecaster: Forecaster, origin: Origin, request: Request) -> Issue:
        call, steps, dynamics, anomaly, bounds = request
        limits = check_bounds(bounds)
        prediction = Prediction.issue(state, forecaster, origin, int(steps), limits, bool(anomaly))
        call += f", dynamics={dynamics!r}" + ", anomaly=True" * bool(anomaly)
        call += f", bounds={limits}" * (bounds is not None) + ")"
        return cls(state, origin, prediction, forecaster.name, call)

    @cached_property
    def _frame(self) -> Frame:
        return future_frame(self.state, self.origin.frame, self.prediction.horizon.step_numbers)

    def forecast(self, region: Area | None, level: float) -> xr.Dataset:
        if region is None:
            return self._fields(level)
        return self._index(index_weights(self.state, region), describe(region), level)

    def _fields(self, level: float) -> xr.Dataset:
        prediction, frame = self.prediction, self._frame
        makers = [partial(prediction.mean), *(partial(prediction.bound, s, level) for s in (0, 1))]
        parts = [
            frame.field(self._generate(make, 1), "", "", prediction.anomaly) for make in makers
        ]
        return self._dataset(parts, level, self._subject, {})

    def _index(self, weights: Array, description: str, level: float) -> xr.Dataset:
        caution_without_bank(self.prediction.model)
        parts = [
            self._frame.label(values, ("member", "time"), None, self._attrs)
            for values in self.prediction.index(weights, level)
        ]
        subject = f"{self._subject}, area mean over {description}"
        return self._dataset(parts, level, subject, {"region": description})

    def noise(
        self, samples: int, rng: np.random.Generator, sizes: tuple[int, int] | None = None
    ) -> Array:
        """``(sample, member, step, source)``: the independent values behind an ensemble.

        ``sizes`` counts the steps and the sources, if there are more than this prediction's own.
        """
        members, steps = self._frame.shape[:2]
        steps, sources = sizes or (steps, count_sources(self.prediction.model))
        require_memory(
            24.0 * samples * members * steps * sources,
            f"An ensemble of {samples} members and {steps} steps",
            "Ask for fewer members or steps.",
        )
        # Steps come first in the stream, so that a longer forecast begins as a shorter one does.
        return np.moveaxis(rng.standard_normal((steps, samples, members, sources)), 0, 2)

    def ensemble(self, noise: Array) -> xr.DataArray:
        prediction, frame, samples = self.prediction, self._frame, len(noise)
        caution_without_bank(prediction.model)
        values = self._generate(partial(prediction.samples, prediction.draws(noise)), samples)
        sample, long_name = frame.own("sample"), f"ensemble forecast of {self._subject}"
        attrs = {**self._attrs, "long_name": long_name, "history": self._history}
        roles = ("sample", "member", "time", "row", "col")
        array = frame.label(values.reshape(samples, *frame.shape), roles, frame.name, attrs)
        numbers = sample, np.arange(1, samples + 1, dtype=np.int32), {"long_name": "sample"}
        array = array.assign_coords({sample: numbers}).transpose(sample, *frame.order)
        dataset = self._with_leads(array.to_dataset(name=frame.own("forecast")))
        result = dataset[frame.own("forecast")].rename(frame.name)
        if frame.has_time:
            # A DataArray cannot hold the bounds of its stamps.
            result[frame.dims.time].attrs.pop("bounds", None)
        return result

    @property
    def _subject(self) -> str:
        return (
            f"the anomaly of {self._frame.title}" if self.prediction.anomaly else self._frame.title
        )

    @property
    def _attrs(self) -> dict[str, str]:
        """An anomaly has the field's units, but not its standard name."""
        dropped = "standard_name" if self.prediction.anomaly else None
        return {key: value for key, value in self._frame.attrs.items() if key != dropped}

    @property
    def _history(self) -> str:
        return f"xmfactor: {self.state.history}.{self.call}"

    def _with_leads(self, dataset: xr.Dataset) -> xr.Dataset:
        return with_leads(
            dataset, self.state, self.origin.step_number, self.prediction.horizon.step_numbers
        )

    def _dataset(
        self, parts: list[xr.DataArray], level: float, subject: str, attrs: dict[str, Any]
    ) -> xr.Dataset:
        texts = {"forecast": "forecast"}
        texts |= {end: f"{end} bound of the {level:.0%} interval" for end in ("lower", "upper")}
        variables = {
            self._frame.own(name): part.assign_attrs(
                long_name=f"{text} of {subject}", history=self._history
            )
            for (name, text), part in zip(texts.items(), parts, strict=True)
        }
        attrs = {"dynamics": self.dynamics, "level": level, "history": self._history, **attrs}
        if self.prediction.anomaly:
            attrs["anomaly"] = 1
        return self._with_leads(xr.Dataset(variables, attrs=attrs))

    def _generate(self, make: Callable[[Region], Array], samples: int) -> Values:
        """In bands of rows, as each step builds on the ones before. Lazy when large."""
        members, steps, n_rows, n_cols = self._frame.shape
        shape = samples * members, steps, n_rows, n_cols
        together = max(1, min(samples, regions.REGION_BYTES // (8 * members * steps * n_cols)))
        depth = together * members * steps + self._chain_depth
        lines = [rows for rows, _ in bands(self.prediction.model, depth)]
        runs = regions.even(shape[0], together * members)
        if 8 * math.prod(shape) > lazy.LAZY_BYTES:
            heights = tuple(rows.stop - rows.start for rows in lines)
            return lazy.generate(make, shape, (runs, (steps,), heights, (n_cols,)))
        whole, result = Region.covering(shape), np.empty(shape)
        for rows in lines:
            result[:, :, rows] = make(whole._replace(rows=rows))
        return result

    @property
    def _chain_depth(self) -> int:
        """The maps that a forecast of differences holds while it adds up its errors."""
        waiting = int(np.sum(self.prediction.horizon.earlier < 0))
        chained = self.prediction.horizon.earlier.max() >= 0
        return chained * waiting * (self.prediction.errors.links.shape[1])
