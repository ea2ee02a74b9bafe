"""Forecasts of all the parts of a fit, from one set of series. A single field is one part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from xmfactor.errors import warn
from xmfactor.forecast.cell_errors import Draws
from xmfactor.forecast.components import ForecastSeries, leading_axes
from xmfactor.forecast.dynamics import Kind
from xmfactor.forecast.error_model import moving_averages, shock_correlations
from xmfactor.forecast.forecaster import Forecast, Forecaster
from xmfactor.forecast.origin import InitialCondition
from xmfactor.memory import require_memory
from xmfactor.model.joint import Joint, Part, anomaly_size
from xmfactor.numerics.autoregression import ar1
from xmfactor.numerics.lags import locate
from xmfactor.numerics.linalg import flatten
from xmfactor.numerics.types import Array, Pair

_MEMORY_POWER = 0.5
"""Tuned. A part's component counts by its lag-1 autocorrelation to this power."""
_FEWEST_FIELDS = 10
"""Not tuned. Fewer sampled fields would say too little of how the cells vary together."""
_ShockName = tuple[str, int, int]
"""The name of a random source, by which parts share it: its kind, a member and a number."""


class JointForecaster:
    """Forecasts each part from the leading principal components of all the parts' factors.

    Every part is forecast from those joint series by the code for one field, with patterns that
    are its regression on them. Unlike in the modes, a variable's layers count equally: a faint
    layer needs a forecast as much as a strong one. The parts are assumed jointly stationary.
    """

    def __init__(self, joint: Joint, kind: Kind) -> None:
        self.joint, self.kind = joint, kind
        self._trained: dict[tuple[int, bool], Forecaster] = {}
        self._sizes = [anomaly_size(part.state) for part in joint.parts]
        # For each part, what takes its flattened factors to its term in the joint series.
        self._encoders: list[Array] = []
        self._series = np.empty((0, 0))
        if len(joint.parts) > 1:
            own = [_weighted_axes(part) for part in joint.parts]
            count = sum(each.shape[1] for each in own)
            require_memory(32.0 * count**2, f"A forecast of {len(own)} parts", "Join fewer.")
            terms = np.hstack([self._factors(index) @ axes for index, axes in enumerate(own)])
            axes = leading_axes(terms)
            rows = np.split(axes, np.cumsum([each.shape[1] for each in own])[:-1])
            self._encoders, self._series = list(map(np.matmul, own, rows)), terms @ axes

    @property
    def links_parts(self) -> bool:
        return self._series.size > 0

    def train(self, index: int, alone: bool = False) -> Forecaster:
        """One part's forecaster, which is kept. If ``alone``, it uses no other part."""
        alone = alone or not self.links_parts
        if (index, alone) not in self._trained:
            state = self.joint.parts[index].state
            components = ForecastSeries.of(state) if alone else self._components(index)
            self._trained[index, alone] = Forecaster(state, self.kind, components)
        return self._trained[index, alone]

    def forecast(
        self,
        index: int,
        initial: InitialCondition,
        step_numbers: Array,
        factors: Sequence[Pair] = (),
    ) -> Forecast:
        """One part's forecast. If another part lacks its last step, it is forecast alone.

        Args:
            index: The part's position.
            initial: Its own past.
            step_numbers: The steps to forecast, on its own time axis.
            factors: For every part of a joint fit, step numbers on its own time axis and its
                ``(member, step, ., .)`` factors at them. None after the origin are used.
        """
        if self.links_parts:
            series = self._series_at(initial.step_numbers + self.joint.offsets[index], factors)
            if not np.isnan(series[:, -1]).all():
                return self.train(index).forecast(
                    initial, step_numbers, series * self._sizes[index]
                )
        return self.train(index, alone=True).forecast(initial, step_numbers)

    def _factors(self, index: int) -> Array:
        """One part's flattened factors, at the steps where all parts hold data."""
        return flatten(self.joint.parts[index].state.arrays["factors"][self.joint.known_in(index)])

    def _components(self, index: int) -> ForecastSeries:
        """The joint series, in the units and on the time axis of one part."""
        joint, state = self.joint, self.joint.parts[index].state
        series = self._series * self._sizes[index]
        axes = self._factors(index).T @ series / np.sum(series**2, axis=0)
        lags = replace(joint.lags, step_numbers=joint.lags.step_numbers - joint.offsets[index])
        return ForecastSeries(series, lags, axes, state.loadings, joint.known_in(index), True)

    def _series_at(self, step_numbers: Array, factors: Sequence[Pair]) -> Array:
        """``(member, step, component)`` at joint step numbers, NaN where any part has no data."""
        terms = []
        for (own, values), offset, encoder in zip(
            factors, self.joint.offsets, self._encoders, strict=True
        ):
            found = locate(step_numbers - offset, own)
            terms.append(values[:, found].reshape(len(values), len(found), len(encoder)) @ encoder)
            terms[-1][:, found < 0] = np.nan
        return np.asarray(np.sum(terms, axis=0))

    def draws(
        self, forecasts: Sequence[Forecast], samples: int, rng: np.random.Generator
    ) -> list[Draws]:
        """The random values behind an ensemble of the parts' ``forecasts``.

        An error of the whole field is a random sum of the fields that the fit sampled. All parts
        give the same weight to the same past step, and the shocks to the joint series are those
        weights times the series at those steps. So the parts vary together as in the record.
        """
        sampled = self._shared_steps()
        names = [
            self._source_names(index, each, sampled[index]) for index, each in enumerate(forecasts)
        ]
        columns = {name: n for n, name in enumerate(sorted(set().union(*names)))}
        # The parts may have ended at different steps, and one may skip seasons.
        starts = np.add([each.origin for each in forecasts], self.joint.offsets)
        starts -= starts.min()
        steps = int(np.max(starts + [each.leads[-1] for each in forecasts]))
        shape = samples, len(forecasts[0].factors), steps
        shocks, mixing = self._shocks(list(columns), shape, rng)
        draws = []
        for forecast, start, own, used in zip(forecasts, starts, names, sampled, strict=True):
            model, taken = forecast.error_model, [columns[name] for name in own]
            responses, coupling = model.responses_of(len(taken)), None
            if model.components.joint:
                alike = shock_correlations(model.responses, forecast.leads)[:, :-1, None]
                coupling = alike * mixing[taken[model.components.count :]].T
            sources = moving_averages(responses, forecast.leads, shocks[:, :, start:, taken])
            draws.append(Draws(sources, used, coupling))
        return draws

    def _shocks(
        self, names: list[_ShockName], shape: tuple[int, int, int], rng: np.random.Generator
    ) -> Pair:
        """Standard normal ``(sample, member, step, source)``, and the result of ``_mixing``."""
        samples, members, steps = shape
        require_memory(
            24.0 * samples * members * steps * len(names),
            f"An ensemble of {samples} members and {steps} steps",
            "Ask for fewer members or steps.",
        )
        # Steps come first in the stream, so that a longer forecast begins as a shorter one does.
        shocks = np.moveaxis(rng.standard_normal((steps, samples, members, len(names))), 0, 2)
        mixing = self._mixing(names)
        if shared := [n for n, name in enumerate(names) if name[0] == "joint series"]:
            # With fewer sampled steps than series, the series need shocks of their own as well.
            left_over = np.eye(len(shared)) - mixing.T @ mixing
            shocks[..., shared] = shocks @ mixing + shocks[..., shared] @ left_over
        return shocks, mixing

    def _sampled_steps(self, index: int) -> list[_ShockName]:
        """The member and the joint step number of each field that one part sampled."""
        state = self.joint.parts[index].state
        members, steps = np.unravel_index(state.arrays["sampled_steps"], state.known.shape)
        numbers = state.time_plan.step_numbers[steps] + self.joint.offsets[index]
        return [("step", int(m), int(t)) for m, t in zip(members, numbers, strict=True)]

    def _shared_steps(self) -> list[Array]:
        """For each part, a mask of its sampled fields: those at steps that every part sampled."""
        sampled = list(map(self._sampled_steps, range(len(self.joint.parts))))
        shared = set(sampled[0]).intersection(*sampled)
        if len(shared) < min(_FEWEST_FIELDS, *map(len, sampled)):
            warn(
                f"The fits keep whole fields at only {len(shared)} steps in common, so their "
                "samples are linked less closely than the data. Fit them all to the same years."
            )
            shared = shared.union(*sampled)
        return [np.array([step in shared for step in own]) for own in sampled]

    def _source_names(self, index: int, forecast: Forecast, used: Array) -> list[_ShockName]:
        components = forecast.error_model.components
        owner = "joint series" if components.joint else f"series of {self.joint.parts[index].name}"
        names = [(owner, 0, n) for n in range(components.count)]
        return names + list(compress(self._sampled_steps(index), used))

    def _mixing(self, names: list[_ShockName]) -> Array:
        """``(source, component)``: the joint series at the sampled steps, made orthonormal."""
        values = np.zeros((len(names), self._series.shape[1]))
        if not self.links_parts:
            return values
        lags, standardized = self.joint.lags, self._series / np.std(self._series, axis=0)
        steps = zip(lags.members.tolist(), lags.step_numbers.tolist(), strict=True)
        rows = {("step", *step): row for step, row in zip(steps, standardized, strict=True)}
        for value, name in zip(values, names, strict=True):
            value[:] = rows.get(name, 0)
        left, sizes, right = np.linalg.svd(values, full_matrices=False)
        return np.asarray(left * (sizes > 1e-8) @ right)


def _weighted_axes(part: Part) -> Array:
    """The axes of a part's own components, scaled to its share of the joint series.

    Each is shortened the more, the less memory it has. Else a field that is mostly weather would
    crowd a slow one out.
    """
    own, variable = ForecastSeries.of(part.state), part.variable
    share = np.sqrt(variable.weight / len(variable.states)) / anomaly_size(part.state)
    return np.asarray(own.axes * np.abs(ar1(own.series, own.lags)) ** _MEMORY_POWER * share)
