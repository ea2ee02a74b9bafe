"""The forecasts of a backtest between one refit and the next, made as the data streams past."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xmfactor.backtest.probes import Probes
from xmfactor.backtest.rivals import Horizon, Rival, Training, fit_rival
from xmfactor.forecast import horizon as sums
from xmfactor.forecast.cell_errors import Spread
from xmfactor.forecast.components import PrincipalComponents
from xmfactor.forecast.dynamics import Kind
from xmfactor.forecast.forecaster import Forecast
from xmfactor.forecast.joint import JointForecaster
from xmfactor.forecast.origin import InitialCondition
from xmfactor.model.joint import Joint
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.model.transform import factors_of, modelled_series
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.anomalies import anomaly_blocks
from xmfactor.time.cycle import Cycle

_SINGLE_PRECISION_CELLS = 2**15
"""From this many cells on, the maps that are compared are held in single precision."""
_SINGLE_PRECISION_RANGE = 1e12
"""Derived: anomalies within this factor of 1 have squares, and sums of those, that it can hold."""


class Case(NamedTuple):
    """Every model's forecast of one step, as departures from climatology in the input's units."""

    origin: int
    chain: Array
    """The tick of the step, and for seasonal differences those of the forecasts it is added to."""
    forecasts: Array
    """(model, member, row, column)"""
    actual: Array
    """(member, row, column), NaN in gaps."""
    spread: Spread
    """(model, probe)"""


class Entrant(NamedTuple):
    """One method's fit of the field."""

    state: FitState
    ready: Callable[[InitialCondition, Array], Forecast]
    """From the field's own state: what forecasts it, and the state with all else that it needs."""

    @classmethod
    def alone(cls, state: FitState, kind: Kind) -> Entrant:
        return cls(state, partial(JointForecaster(Joint.single(state), kind).forecast, 0))


def entrants(joint: Joint, sources: Sequence[Source], kind: Kind) -> list[Entrant]:
    model, known = JointForecaster(joint, kind), []
    for part, source in zip(joint.parts, sources, strict=True):
        state, (data, step_numbers) = part.state, modelled_series(part.state, source)
        trained, factors = state.time_plan.step_numbers, state.arrays["factors"]
        if len(later := np.flatnonzero(step_numbers > trained[-1])):
            factors = np.hstack([factors, factors_of(state, data.at(later), step_numbers[later])])
        known.append((np.append(trained, step_numbers[later]), factors))
    return [
        Entrant(part.state, partial(model.forecast, i, factors=known))
        for i, part in enumerate(joint.parts)
    ]


def _precision(state: FitState) -> type[np.floating]:
    """Single for a large grid, unless its units or weights make its values huge or tiny."""
    weighted = state.arrays["anomaly_deviation"]
    sizes = np.array([weighted.max(), np.nanmax(weighted * state.climatology.inverse_gain)])
    ordinary = np.all((sizes > 1 / _SINGLE_PRECISION_RANGE) & (sizes < _SINGLE_PRECISION_RANGE))
    return np.float32 if ordinary and weighted.size >= _SINGLE_PRECISION_CELLS else np.float64


class Replay:
    """A step's anomaly uses that step, earlier ones and the fit, so none of the future leaks in."""

    def __init__(
        self,
        entrants: Sequence[Entrant],
        source: Source,
        probes: Probes,
        rivals: Sequence[Rival],
        n_eofs: int,
    ) -> None:
        states = [entrant.state for entrant in entrants]
        self._state, self._states, self._raw_step_numbers = states[0], states, source.step_numbers
        self._field, self._step_numbers = modelled_series(states[0], source)
        climatology = self._state.climatology
        self._dtype = _precision(self._state)
        self._scale: Array = (climatology.inverse_gain * climatology.observed).astype(self._dtype)
        self._entrants, self._probes = entrants, probes
        self._spreads: dict[int, Callable[..., Spread]] = {}
        training = self._training(probes, n_eofs)
        self._rivals = [fit_rival(name, training) for name in rivals]

    def _blocks(
        self, state: FitState, steps: Array, filters: Pair | None
    ) -> Iterator[tuple[slice, Array, Array]]:
        preprocessor = state.preprocessor(state.time_plan.regressors(self._step_numbers[steps]))
        return anomaly_blocks(self._field.at(steps).values, preprocessor, filters, self._dtype)

    def _training(self, probes: Probes, n_eofs: int) -> Training:
        state, components = self._state, PrincipalComponents.of(self._state)
        step_numbers, factors = state.time_plan.step_numbers, state.arrays["factors"]
        return Training(
            lambda: (
                block[:2] for block in self._blocks(state, np.arange(len(step_numbers)), None)
            ),
            state.frame.shape,
            step_numbers,
            Cycle.of(state.time_plan),
            lambda maps: probes.pick(maps * self._scale),
            components.of_factors(np.nan_to_num(factors)),
            n_eofs,
            self._dtype,
        )

    def _steps(self, first: int) -> Iterator[tuple[int, Array, list[Array]]]:
        """From the tick ``first`` on: each step's tick, anomalies and factors by each method."""
        steps = np.flatnonzero(self._step_numbers >= first)
        if not len(steps):
            return
        reads = [self._blocks(state, steps, state.pair("@_filter")) for state in self._states]
        for blocks in zip(*reads, strict=True):
            for step, step_number in enumerate(self._step_numbers[steps][blocks[0][0]].tolist()):
                one = np.s_[:, step : step + 1]
                yield step_number, blocks[0][1][one].copy(), [block[2][one] for block in blocks]

    def cases(self, origins: Array, leads: Array) -> Iterator[Case]:
        """For the origins' ticks in turn. Only the steps within the longest lead are in memory."""
        initials = [InitialCondition.from_training(state) for state in self._states]
        coming, window, read_to = self._steps(int(origins[0])), {}, -np.inf
        for origin in origins.tolist():
            while read_to < origin + leads[-1] and (step := next(coming, None)):
                read_to, window[step[0]] = step[0], step[1:]
            last = np.zeros((self._state.frame.shape[0], *self._scale.shape), self._dtype)
            if origin in window:
                anomalies, factors = window.pop(origin)
                np.copyto(last, anomalies[:, 0], where=~np.isnan(anomalies[:, 0]))
                if origin > origins[0]:
                    initials = [
                        initial.observing(np.array([origin]), anomalies, own, state.loadings)
                        for initial, own, state in zip(initials, factors, self._states, strict=True)
                    ]
            targets = origin + leads[locate(origin + leads, self._raw_step_numbers) >= 0]
            if len(targets):
                actual = {step_number: step[0][:, 0] for step_number, step in window.items()}
                yield from self._from_origin(origin, targets, initials, last, actual)

    def _from_origin(
        self,
        origin: int,
        targets: Array,
        initials: list[InitialCondition],
        last: Array,
        actual: dict[int, Array],
    ) -> Iterator[Case]:
        plan, steps = self._state.time_plan, self._with_chains(origin, targets)
        earlier = locate(plan.before(steps), steps) if plan.pairs else 0 * steps - 1
        horizon, own = Horizon(steps, steps - origin, earlier), sums.Horizon.of(plan, origin, steps)
        models = [rival.forecast(last, origin, horizon.leads) for rival in self._rivals]
        spreads = [rival.spread(horizon) for rival in self._rivals]
        for entrant, alone in zip(self._entrants, initials, strict=True):
            forecast = entrant.ready(alone, steps)
            models.append(iter(forecast.anomalies().swapaxes(0, 1)))
            spreads.append(self._spread(forecast)(forecast, own))
        deviations, skews = (np.stack(parts, axis=1) for parts in zip(*spreads, strict=True))
        waiting: dict[int, Case] = {}
        for step, step_number in enumerate(horizon.step_numbers.tolist()):
            forecasts = np.empty((len(models), *last.shape), self._dtype)
            for row, model in zip(forecasts, models, strict=True):
                np.multiply(next(model), self._scale, out=row)
            chain = np.array([step_number])
            outcome = (
                actual[step_number] if step_number in actual else last + np.nan
            ) * self._scale
            if (before := waiting.get(horizon.earlier[step])) is not None:
                chain = np.append(chain, before.chain)
                forecasts, outcome = forecasts + before.forecasts, outcome + before.actual
            case = Case(origin, chain, forecasts, outcome, Spread(deviations[step], skews[step]))
            if step in horizon.earlier:
                waiting[step] = case
            if step_number in targets:
                yield case

    def _spread(self, forecast: Forecast) -> Callable[..., Spread]:
        if id(forecast.error_model) not in self._spreads:
            self._spreads[id(forecast.error_model)] = self._probes.spreads(forecast.error_model)
        return self._spreads[id(forecast.error_model)]

    def _with_chains(self, origin: int, targets: Array) -> Array:
        """The targets, and the steps after the origin that seasonal differences build on."""
        time_plan, found = self._state.time_plan, [targets]
        while time_plan.pairs and len(found[-1]):
            earlier = time_plan.before(found[-1])
            found.append(earlier[earlier > origin])
        return np.unique(np.concatenate(found))
