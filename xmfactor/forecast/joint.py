"""Forecasts of the parts of a joint fit, all from one set of series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from xmfactor.forecast.cell_errors import count_sources
from xmfactor.forecast.components import Components, leading_axes
from xmfactor.forecast.dynamics import Kind
from xmfactor.forecast.forecaster import Forecaster, forecaster_for
from xmfactor.forecast.origin import InitialCondition
from xmfactor.forecast.prediction import Prediction
from xmfactor.forecast.replay import Entrant
from xmfactor.model.joint import Joint, anomaly_size
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.model.transform import factors_of, modelled_series
from xmfactor.numerics.lags import locate
from xmfactor.numerics.linalg import flatten
from xmfactor.numerics.types import Array, Pair

_MEMORY_POWER = 0.5
"""Of a component's lag-one autocorrelation. Tuned from 0, 0.5, 1 and 2 on Pacific SST paired with
pressure, rain and an unrelated field, and on the sample winds."""
Known = tuple[Array, Array]
"""A part's own ticks, and its ``(member, step, ., .)`` factors at them."""


@dataclass(frozen=True)
class JoinedSeries:
    """The leading principal components of all the parts' factors, on their common steps.

    Every part is forecast from these by the code for one field, with patterns that are its
    regression on them. Unlike in the modes, a variable's layers count equally: a faint layer
    needs a forecast as much as a strong one. The parts are assumed jointly stationary.
    """

    joint: Joint
    _forecasters: dict[tuple[int, Kind, bool], Forecaster] = field(default_factory=dict)

    def forecaster(self, index: int, kind: Kind, initial: InitialCondition) -> Forecaster:
        """One part's. Where the other parts are not known at its last step, it is on its own."""
        joined = self.links_parts and _is_current(initial)
        if (key := (index, kind, joined)) not in self._forecasters:
            components = self._components(index) if joined else None
            self._forecasters[key] = forecaster_for(self.joint.parts[index].state, kind, components)
        return self._forecasters[key]

    @property
    def links_parts(self) -> bool:
        return len(self.joint.parts) > 1 and self._series.size > 0

    @cached_property
    def _encoders(self) -> list[Array]:
        """For each part, what takes its flattened factors to its term in the series."""
        each = [
            _lasting_axes(part.state)
            * np.sqrt(part.variable.weight / len(part.variable.states))
            / anomaly_size(part.state)
            for part in self.joint.parts
        ]
        axes = leading_axes(np.hstack([self._factors(i) @ own for i, own in enumerate(each)]))
        rows = np.split(axes, np.cumsum([own.shape[1] for own in each])[:-1])
        return list(map(np.matmul, each, rows))

    def _factors(self, index: int) -> Array:
        return flatten(self.joint.parts[index].state.arrays["factors"][self.joint.known_in(index)])

    @cached_property
    def _series(self) -> Array:
        return np.sum([self._factors(i) @ own for i, own in enumerate(self._encoders)], axis=0)

    def _components(self, index: int) -> Components:
        """The series in the units and on the clock of one part."""
        joint, state = self.joint, self.joint.parts[index].state
        series = self._series * anomaly_size(state)
        axes = self._factors(index).T @ series / np.sum(series**2, axis=0)
        lags = replace(joint.lags, step_numbers=joint.lags.step_numbers - joint.offsets[index])
        return Components(series, lags, axes, state.loadings, joint.known_in(index), True)

    def follower(
        self, known: Sequence[Known]
    ) -> Callable[[int, InitialCondition], InitialCondition]:
        """What adds to a part's state the series up to its tick, given all the parts' factors."""
        steps = self.joint.common([step_numbers for step_numbers, _ in known])
        step_numbers = known[0][0][steps[0]]
        # Steps that are lacking point to an empty one at the end.
        series = np.zeros((len(known[0][1]), len(step_numbers) + 1, self._series.shape[1]))
        for (_, factors), at, encoder in zip(known, steps, self._encoders, strict=True):
            series[:, :-1] += factors[:, at].reshape(len(series), len(at), len(encoder)) @ encoder
        series[:, -1] = np.nan
        sizes = [anomaly_size(part.state) for part in self.joint.parts]

        def follow(index: int, initial: InitialCondition) -> InitialCondition:
            recent = series[
                :, locate(initial.step_numbers + self.joint.offsets[index], step_numbers)
            ]
            return replace(initial, joined=recent * sizes[index])

        return follow


def _lasting_axes(state: FitState) -> Array:
    """The axes of a part's own components, each shortened the more, the less memory it has.

    Else a field that is mostly weather would crowd a slow one out of the joined series.
    """
    own = Components.of(state)
    later, earlier = own.lags.pairs(1)
    products = np.mean(own.series[later] * own.series[earlier], axis=0)
    return own.axes * np.abs(products / np.mean(own.series**2, axis=0)) ** _MEMORY_POWER


def _is_current(initial: InitialCondition) -> bool:
    assert initial.joined is not None
    return not np.isnan(initial.joined[:, -1]).all()


def entrants(joint: Joint, sources: Sequence[Source], kind: Kind) -> list[Entrant]:
    """The parts in a backtest on ``sources``. The series at a step use no later one."""
    series, known = JoinedSeries(joint), []
    for part, source in zip(joint.parts, sources, strict=True):
        state, (data, step_numbers) = part.state, modelled_series(part.state, source)
        trained, factors = state.time_plan.step_numbers, state.arrays["factors"]
        if len(later := np.flatnonzero(step_numbers > trained[-1])):
            factors = np.hstack([factors, factors_of(state, data.at(later), step_numbers[later])])
        known.append((np.append(trained, step_numbers[later]), factors))
    follow = series.follower(known)

    def ready(index: int, initial: InitialCondition) -> tuple[Forecaster, InitialCondition]:
        initial = follow(index, initial)
        return series.forecaster(index, kind, initial), initial

    return [Entrant(part.state, partial(ready, i)) for i, part in enumerate(joint.parts)]


def shared_noise(
    joint: Joint, predictions: Sequence[Prediction]
) -> tuple[tuple[int, int], list[Pair]]:
    """The steps and sources of noise that serve all the parts, and the index of each part's.

    Parts share the values of the joined series, and those of the banked fields that are of the
    same step. So their errors vary together as they did in the record.
    """
    keys = [_source_keys(joint, index, each) for index, each in enumerate(predictions)]
    numbers = {key: n for n, key in enumerate(sorted({key for own in keys for key in own}))}
    # A part that is observed only in summer skips steps that the others have.
    step_numbers = [
        p.horizon.step_numbers + offset
        for p, offset in zip(predictions, joint.offsets, strict=True)
    ]
    steps = np.unique(step_numbers)
    taken = [
        (locate(times, steps)[:, None], np.array([numbers[key] for key in own]))
        for times, own in zip(step_numbers, keys, strict=True)
    ]
    return (len(steps), len(numbers)), taken


def _source_keys(joint: Joint, index: int, prediction: Prediction) -> list[tuple[str, int, int]]:
    part, components = joint.parts[index], prediction.model.components
    owner = "" if components.joined else f"series of {part.name}"
    keys = [(owner, 0, n) for n in range(components.series.shape[1])]
    if (banked := part.state.arrays.get("bank_position")) is None:
        left = count_sources(prediction.model) - len(keys)
        return keys + [(f"white noise of {part.name}", 0, n) for n in range(left)]
    members, steps = np.unravel_index(banked, part.state.known.shape)
    step_numbers = part.state.time_plan.step_numbers[steps] + joint.offsets[index]
    return keys + [("step", int(m), int(t)) for m, t in zip(members, step_numbers, strict=True)]
