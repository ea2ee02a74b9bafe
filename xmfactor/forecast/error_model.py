"""The errors of a forecast's components, and how errors carry on from one lead to the next."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmfactor.forecast.components import Components
from xmfactor.forecast.leads import at_lead
from xmfactor.forecast.origin import InitialCondition
from xmfactor.forecast.volatility import Volatility, seasonal_factors
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import locate
from xmfactor.numerics.linalg import spectrum
from xmfactor.numerics.types import Array
from xmfactor.time.cycle import Cycle
from xmfactor.time.plan import TimePlan


class Horizon(NamedTuple):
    """The steps of one forecast."""

    step_numbers: Array
    leads: Array
    earlier: Array
    """For seasonal differences, the step that each is added to. -1 where that is an observation."""

    @classmethod
    def of(cls, time_plan: TimePlan, known: int, step_numbers: Array) -> Horizon:
        """The steps at ``step_numbers``, forecast from data up to the tick ``known``."""
        earlier = (
            locate(time_plan.before(step_numbers), step_numbers)
            if time_plan.pairs
            else 0 * step_numbers - 1
        )
        return cls(step_numbers, step_numbers - known, earlier)

    @property
    def chain_lengths(self) -> Array:
        """How many forecasts each step is the sum of."""
        counts = np.ones(len(self.leads))
        for step in np.flatnonzero(self.earlier >= 0):
            counts[step] += counts[self.earlier[step]]
        return counts


class Spread(NamedTuple):
    """Of the error at each step, along the first axis, in the input's units."""

    deviation: Array
    skew: Array


class Uncertainty(NamedTuple):
    """The errors of one forecast, before they are spread over the cells."""

    horizon: Horizon
    roots: Array
    """(step, component, component): standard normal values times these are the errors."""
    remainder_scales: Array
    links: Array
    """(lead from 1 on, component + 1): the correlation with the lead before, the remainder last."""

    def link(self, first: int, second: int, n_sources: int) -> Array:
        """Each source's correlation between two steps. Sources beyond the components share one."""
        links = self.links[self.horizon.leads[first] : self.horizon.leads[second]].prod(axis=0)
        return links[np.minimum(np.arange(n_sources), len(links) - 1)]

    def variances(self, loads: Iterable[Array]) -> Array:
        """Of each step's error added to that of its ``earlier`` step, in one sweep of the steps.

        A step's error is its ``loads``, with the sources first, times standard normal values.
        """
        earlier_steps = self.horizon.earlier.tolist()
        last_use = {earlier: step for step, earlier in enumerate(earlier_steps)}
        variances: list[Array] = []
        carried: dict[int, Array] = {}
        for step, (load, earlier) in enumerate(zip(loads, earlier_steps, strict=True)):
            variance = np.sum(load**2, axis=0)
            if earlier >= 0:
                shared = (carried[earlier].T * self.link(earlier, step, len(load))).T
                variance = variance + variances[earlier] + 2 * np.sum(load * shared, axis=0)
                load = load + shared
                if last_use[earlier] == step:
                    del carried[earlier]
            if step in last_use:
                carried[step] = load
            variances.append(variance)
        return np.maximum(np.stack(variances), 0)


@dataclass(frozen=True)
class ErrorModel:
    """error(cell, lead) = size(cell, season) [u root(lead) patterns + w remainder(cell, lead)].

    u and w are standard normal, and each follows an AR(1) from lead to lead. The first term is
    the error in the components, with the covariance that held-out forecasts had, scaled for the
    season and for how lively each component has lately been. The second is all that the
    components leave out: it grows as the residual's AR(1) does, and has the spatial correlation
    of a bank of real fields. ``size`` makes a forecast without skill as wide as the cell's own
    anomalies in that season. Each cell's error is then given its season's skewness.
    """

    state: FitState
    components: Components
    leads: Array
    """Those at which the next four are known, along their first axis."""
    covariances: Array
    remainder_scales: Array
    links: Array
    seasons: Array | None
    """(lead, wave, component): the annual cycle in the log variance of the errors, if measured."""

    @cached_property
    def cycle(self) -> Cycle:
        seasonal = "season_spread" in self.state.arrays
        return Cycle.of(self.state.time_plan) if seasonal else Cycle()

    @cached_property
    def remainder(self) -> Array:
        return remainder_variance(self.state, self.components)

    @cached_property
    def _volatility(self) -> Volatility:
        return Volatility.fit(self.components.series, self.components.lags, self.cycle)

    @cached_property
    def _roots(self) -> Array:
        """Symmetric roots, which vary smoothly with the lead. The last is the climate's own."""
        series = self.components.series
        climate = series.T @ series / len(series)
        widest = max(np.trace(self.covariances[-1]) / (np.trace(climate) or 1), 1)
        found = map(spectrum, [*self.covariances, widest * climate])
        return np.stack([each.vectors * np.sqrt(each.values) @ each.vectors.T for each in found])

    def usual_roots(self, leads: Array) -> Array:
        """For the year and the record as a whole."""
        return at_lead(self._roots[:-1], self.leads, leads, self._roots[-1])

    def uncertainty(self, horizon: Horizon, initial: InitialCondition) -> Uncertainty:
        leads, tried = horizon.leads, self.leads
        roots = self.usual_roots(leads)
        if self.seasons is not None:
            # The cells' own seasons already hold that of the anomalies, so only the rest is added.
            usual = self._volatility.seasons
            extra = at_lead(self.seasons, tried, leads, usual) - usual
            roots *= seasonal_factors(extra, self.cycle, horizon.step_numbers)[:, None]
            roots *= self._volatility.now(initial.series(self.components), initial.step_numbers)
        scales = at_lead(self.remainder_scales, tried, leads, max(self.remainder_scales[-1], 1))
        links = at_lead(self.links, tried, np.arange(1, leads[-1] + 1), self.links[-1])
        return Uncertainty(horizon, roots, scales, np.clip(links, -1, 1))


def remainder_variance(state: FitState, components: Components) -> Array:
    """Each cell's variance outside the components: the residual's, and the lesser factors'."""
    lesser = state.arrays["factors"][components.known] - components.factors(components.series)
    rows, cols = state.loadings
    variance = rows**2 @ np.mean(lesser**2, axis=0) @ cols.T**2
    return variance + state.arrays["residual_deviation"] ** 2
