"""The two kinds of forecast of a fit's anomalies: the default, and a named autoregression."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import numpy as np

from xmfactor.cells.climatology import EVERYWHERE, Cells
from xmfactor.cells.recent import neighbourhood, running_means
from xmfactor.forecast.components import Components, common
from xmfactor.forecast.dynamics import Dynamics, Kind, fit_dynamics
from xmfactor.forecast.error_model import ErrorModel, remainder_variance
from xmfactor.forecast.leads import TRIED, at_lead, decay
from xmfactor.forecast.origin import InitialCondition
from xmfactor.forecast.seasonal_var import SeasonalVar
from xmfactor.forecast.stacking import Sample, Trial, held_out_trial
from xmfactor.model.forecast_arrays import GAP, SHORT_UNIT
from xmfactor.model.state import FitState
from xmfactor.numerics.linalg import flatten
from xmfactor.numerics.types import Array, Pair
from xmfactor.time.cycle import Cycle

_REACH = 3.0
"""Times a cell's deviation plus its last value. Not tuned: ordinary cells stay well within it."""
_RECENT = 12
"""Steps that set an autoregression's state. More than its order, to bridge empty steps."""
_SCALE_LIMITS = (0.1, 10.0)
"""On held-out over expected variance, which is all rounding where the factors leave nothing."""


@dataclass(frozen=True)
class Path:
    """One forecast of the weighted anomalies, from which any step and cells can be made."""

    loadings: Pair
    leads: Array
    factors: Array
    """(member, step, row factor, column factor)"""
    maps: Array
    """(member, map, row, column): what the cells know. The first is their last value."""
    weights: Array
    """(step, map + 1): for the maps, and then for the first one's AR(1)."""
    persistence: Array
    limit: Array | None = None
    """(member, row, column): the largest size that a forecast may have."""

    def at(self, step: int, cells: Cells = EVERYWHERE) -> Array:
        """``(member, row, column)``"""
        maps, weights = self.maps[:, :, *cells], self.weights[step]
        value = common(self.loadings, self.factors[:, step], cells)
        value += np.einsum("k,mkij->mij", weights[:-1], maps)
        if weights[-1]:
            value += weights[-1] * decay(self.persistence[cells], self.leads[step]) * maps[:, 0]
        if self.limit is not None:
            np.clip(value, -self.limit[:, *cells], self.limit[:, *cells], out=value)
        return value


class Forecaster(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def errors(self) -> ErrorModel: ...

    def path(self, initial: InitialCondition, leads: Array) -> Path: ...


def forecaster_for(state: FitState, kind: Kind, components: Components | None = None) -> Forecaster:
    """``components`` are those of a joint fit. By default they are the record's own."""
    if kind == "auto" and "sample_series" in state.arrays:
        return Combination.of(state, components)
    return Autoregression.of(state, kind, components)


@dataclass(frozen=True)
class Combination:
    """The default: the components' dynamics and each cell's own past, stacked for each lead."""

    state: FitState
    dynamics: SeasonalVar
    trial: Trial
    errors: ErrorModel
    unit: float
    """The size of the anomalies. The dynamics and the trial work in this unit."""
    name: str = "seasonal VAR, combined with each cell's past and its neighbours"

    @classmethod
    def of(cls, state: FitState, components: Components | None = None) -> Combination:
        components = components or Components.of(state)
        cycle = Cycle.of(state.time_plan)
        deviation, lags = state.arrays["anomaly_deviation"], components.lags
        unit = float(deviation.max())
        series = components.series / unit
        seasons = cycle.part(lags.step_numbers) * (state.time_plan.seasons is not None)
        trial = held_out_trial(series, _sample(state, components, unit), lags, cycle, seasons)
        later, earlier = lags.pairs(1)
        means = running_means(series, lags)[:, earlier]
        dynamics = SeasonalVar.fit(means, series[later], lags.step_numbers[earlier], cycle)
        cells = state.arrays["sample_position"]
        slope = state.arrays["residual_persistence"].flat[cells]
        expected = remainder_variance(state, components).flat[cells] / unit**2
        expected = expected * (1 - slope ** (2 * trial.leads[:, None])) * ~np.isnan(trial.leftovers)
        scales = (np.nansum(trial.leftovers, axis=1) + 1e-30) / (expected.sum(axis=1) + 1e-30)
        errors = ErrorModel(
            state,
            components,
            trial.leads,
            trial.covariances * unit**2,
            np.clip(scales, *_SCALE_LIMITS),
            trial.links,
            trial.seasons,
        )
        return cls(state, dynamics, trial, errors, unit)

    def path(self, initial: InitialCondition, leads: Array) -> Path:
        state, components = self.state, self.errors.components
        factor_means = initial.factor_means
        members, n_means = factor_means.shape[:2]
        means = initial.series_means(components) / self.unit
        steps = self.dynamics.steps(means, np.full(members, initial.step_number))
        series = np.stack(list(islice(steps, int(leads[-1]))), axis=1)[:, leads - 1] * self.unit
        weights = at_lead(self.trial.weights, self.trial.leads, leads, 0)
        maps = np.empty((members, n_means + 1, *state.frame.shape[2:]))
        maps[:, :-1] = common(state.loadings, factor_means, EVERYWHERE)
        maps[:, :-1] += initial.residual_means
        maps[:, -1] = neighbourhood(maps[:, 0], state.climatology.observed)
        # What the components leave of the last value is that value less their part of it.
        ahead, left, own = weights[:, :1], weights[:, 1:2], weights[:, 2:].copy()
        own[:, :1] += left
        factors = components.factors(ahead * series - left * means[0, :, None] * self.unit)
        persistence = state.arrays["anomaly_persistence"]
        # A cell that hardly varies, as under ice, must not take on the anomalies around it.
        limit = _REACH * (state.arrays["anomaly_deviation"] + np.abs(maps[:, 0]))
        return Path(state.loadings, leads, factors, maps, own, persistence, limit)


def _sample(state: FitState, components: Components, unit: float) -> Sample:
    arrays, factors = state.arrays, state.arrays["factors"][components.known]
    packed = arrays["sample_series"].swapaxes(0, 1)[:, components.known]
    scale = arrays["sample_scale"][:, None] * SHORT_UNIT / unit
    own, around = np.where(packed == GAP, np.nan, packed * scale)
    rows, cols = np.unravel_index(arrays["sample_position"], state.frame.shape[2:])
    basis = flatten(state.loadings[0][rows, :, None] * state.loadings[1][cols, None, :]).T
    filled = np.where(np.isnan(own), flatten(factors) @ basis / unit, own)
    return Sample(own, filled, around, components.axes.T @ basis)


@dataclass(frozen=True)
class Autoregression:
    """A named autoregression of the factors. As ``"auto"`` it also carries the residual on."""

    state: FitState
    dynamics: Dynamics
    errors: ErrorModel
    carries_residual: bool

    @classmethod
    def of(
        cls, state: FitState, kind: Kind, components: Components | None = None
    ) -> Autoregression:
        components = components or Components.of(state)
        leads, axes = np.arange(1, TRIED[-1] + 1), components.axes
        if components.joined:
            dynamics = fit_dynamics(components.series[..., None], components.lags, kind)
            axes = np.eye(axes.shape[1])
        else:
            dynamics = fit_dynamics(*state.known_factors(), kind)
        covariances, links = dynamics.errors(axes, len(leads))
        # Training anomalies are smaller than later ones: each helped to make its own mean.
        time_plan, fitted = state.time_plan, len(components.lags)
        means = (Cycle.of(time_plan).n_parts if time_plan.seasons else 1) + time_plan.detrend
        widening = (fitted + means) / max(fitted - means, 1)
        variance = remainder_variance(state, components)
        slope = state.arrays["residual_persistence"]
        share = variance / (variance.sum() or 1)
        scales = np.full(len(leads), widening)
        if kind != "auto":
            # The error model takes the residual to be carried on, so here it must grow faster.
            scales /= [1 - np.sum(share * np.abs(slope) ** (2 * lead)) for lead in leads]
        links = np.column_stack([links, np.full(len(leads), np.sum(share * slope))])
        errors = ErrorModel(state, components, leads, covariances * widening, scales, links, None)
        return cls(state, dynamics, errors, kind == "auto")

    @property
    def name(self) -> str:
        return self.dynamics.name

    def path(self, initial: InitialCondition, leads: Array) -> Path:
        state, (members, _, *rank) = self.state, initial.factors.shape
        components = self.errors.components
        known = initial.series(components) if components.joined else initial.factors
        recent = known[:, -_RECENT:].reshape(members, _RECENT, known[0, 0].size)
        factors = self.dynamics.run(recent, int(leads[-1]))[:, leads - 1]
        if components.joined:
            factors = components.factors(factors)
        return Path(
            state.loadings,
            leads,
            factors.reshape(members, len(leads), *rank),
            initial.residual_means[:, :1],
            np.tile([0.0, self.carries_residual], (len(leads), 1)),
            state.arrays["residual_persistence"],
        )
