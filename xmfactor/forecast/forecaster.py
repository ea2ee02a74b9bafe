"""The model that forecasts one field's anomalies, and the forecast that it makes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmfactor.cells.climatology import EVERYWHERE, Cells
from xmfactor.cells.variability import neighbourhood
from xmfactor.forecast.components import ForecastSeries, common
from xmfactor.forecast.cross_validation import N_PREDICTORS, Dynamics, at_leads, cross_validate
from xmfactor.forecast.dynamics import Autoregression, Kind
from xmfactor.forecast.error_model import ErrorModel
from xmfactor.forecast.origin import InitialCondition
from xmfactor.forecast.seasonal_var import SeasonalVar
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.linalg import flatten
from xmfactor.numerics.types import Array

_REACH = 3.0
"""No anomaly is forecast beyond this many times a cell's standard deviation plus its last value.
Not tuned: ordinary cells stay well within it."""


@dataclass(frozen=True)
class Forecast:
    """One forecast of a field's weighted anomalies. Any of its cells are made on demand.

    Attributes:
        error_model: The fit, and what is known of the errors.
        dynamics: The name of the model.
        step_numbers: The steps that it covers.
        leads: How far each lies beyond the last step that held data.
        factors: ``(member, step, row factor, column factor)``: the dynamics' share.
        maps: ``(member, map, row, column)``: the running means of each cell's anomaly at the
            origin, of which the first is its last value, and then its neighbourhood's mean.
            The named dynamics use none.
        weights: ``(step, map + 1)``: for each map, and then for the AR(1) of the first.
        volatility: A factor on the error of each component.
    """

    error_model: ErrorModel
    dynamics: str
    step_numbers: Array
    leads: Array
    factors: Array
    maps: Array | None
    weights: Array
    volatility: Array

    @property
    def origin(self) -> int:
        """The last step that held data."""
        return int(self.step_numbers[0] - self.leads[0])

    def anomalies(self, cells: Cells = EVERYWHERE) -> Array:
        """``(member, step, row, column)``, in the precision of the factors."""
        state = self.error_model.state
        values = common(state.loadings, self.factors, cells)
        if self.maps is not None:
            self._add_cell_predictors(values, self.maps[:, :, *cells], cells)
        if (reliability := state.arrays.get("trend_reliability", 1)) < 1:
            values += (1 - reliability) * self._without_trend(cells)
        return values

    def _add_cell_predictors(self, values: Array, maps: Array, cells: Cells) -> None:
        """Complete the default forecast in place, from the dynamics' share in ``values``."""
        arrays, cycle = self.error_model.state.arrays, self.error_model.cycle
        weights = self.weights.astype(maps.dtype)
        values += (weights[:, :-1] @ maps.reshape(*maps.shape[:2], -1)).reshape(values.shape)
        slopes = arrays["anomaly_persistence"][cells].astype(maps.dtype)
        for step in np.flatnonzero(weights[:, -1]).tolist():
            values[:, step] += weights[step, -1] * decay(slopes, self.leads[step]) * maps[:, 0]
        # A wet season's anomaly passes into the dry season in units of each one's standard
        # deviation. None is enlarged, as a dry season's anomalies are too small to say much.
        spread = arrays["season_spread"][:, *cells]
        first, parts = cycle.part(np.array(self.origin)), cycle.part(self.step_numbers)
        for part in np.setdiff1d(parts, first):
            steps = as_index(np.flatnonzero(parts == part))
            values[:, steps] *= np.minimum(spread[part] / spread[first], 1)
        # A cell that hardly varies, as under ice, must not take on the anomalies around it.
        limit = np.add(arrays["anomaly_deviation"][cells], abs(maps[:, :1]), dtype=maps.dtype)
        limit *= _REACH
        np.maximum(np.minimum(values, limit, out=values), -limit, out=values)

    def _without_trend(self, cells: Cells) -> Array:
        """What would be added to the anomalies if the fitted trend were mere chance.

        The trend would not go on, and its value at the origin would fade as any anomaly does.
        """
        state = self.error_model.state
        elapsed = state.time_plan.regressors(self.step_numbers).elapsed[:, None, None]
        at_origin = elapsed[0] - self.leads[0]
        kept = np.stack([decay(state.arrays["anomaly_persistence"][cells], h) for h in self.leads])
        slope = state.arrays["cell_trend"][cells] * state.arrays["cell_gain"][cells]
        return np.asarray(slope * (kept * at_origin - elapsed))


def decay(slopes: Array, lead: int) -> Array:
    """``slopes ** lead`` for a lead from 1, by repeated squaring, which is many times as fast."""
    if lead == 1:
        return slopes
    half = decay(slopes * slopes, lead // 2)
    return half * slopes if lead % 2 else half


class Forecaster:
    """The dynamics of a fit's series, with the weights and errors that held-out steps gave.

    The default forecasts the factors' leading components by a ``SeasonalVar``, and combines that
    with each cell's own past and its neighbours. A named kind is an ``Autoregression`` of the
    factors alone.

    Attributes:
        dynamics: The model of the series, which works in ``unit``.
        modelled: Those series.
        unit: The size of the anomalies.
        weights: ``(tested lead, predictor)``.
        error_model: The fit, and what is known of the errors.
    """

    def __init__(self, state: FitState, kind: Kind, components: ForecastSeries) -> None:
        """Train it. ``components`` are the fit's own, or those of a joint fit that it is in."""
        unit, modelled = float(state.arrays["anomaly_deviation"].max()), components
        self.dynamics: Dynamics
        if kind == "auto":
            cycle, weights = state.time_plan.cycle, None
            self.dynamics = SeasonalVar(components.series / unit, components.lags, cycle)
        else:
            rank, weights = (components.count, 1), np.eye(N_PREDICTORS)[0]
            if not components.joint:
                rank, factors = state.rank, flatten(state.known_factors()[0])
                modelled = replace(components, series=factors, axes=np.eye(factors.shape[1]))
            self.dynamics = Autoregression.fit(modelled.series, modelled.lags, kind, rank)
        held_out = cross_validate(state, self.dynamics, modelled, components, unit, weights)
        self.modelled, self.unit, self.weights = modelled, unit, held_out.weights
        self.error_model = ErrorModel(state, components, held_out, unit, kind == "auto")

    def forecast(
        self, initial: InitialCondition, step_numbers: Array, series: Array | None = None
    ) -> Forecast:
        """The forecast of the steps with these numbers.

        ``series`` is ``(member, step, component)`` at the steps of ``initial``. It is needed for
        a part of a joint fit, whose own factors do not give them.
        """
        model, leads = self.error_model, step_numbers - initial.step_number
        recent = self.modelled.of_factors(initial.factors) if series is None else series
        path = self.dynamics.forecast(recent / self.unit, initial.step_number, int(leads[-1]))
        factors = self.modelled.factors(path[:, leads - 1] * self.unit)
        weights, maps = at_leads(self.weights, model.leads, leads, 0), None
        if isinstance(self.dynamics, SeasonalVar):
            factors, maps = factors * weights[:, :1, None], _cell_predictors(model.state, initial)
        if self.modelled is not model.components:
            recent = model.components.of_factors(initial.factors)
        name, volatility = self.dynamics.name, model.volatility(recent)
        factors = factors.astype(initial.residual_means.dtype)
        return Forecast(model, name, step_numbers, leads, factors, maps, weights[:, 1:], volatility)


def _cell_predictors(state: FitState, initial: InitialCondition) -> Array:
    """``(member, map, row, column)``: the anomaly's running means, and its neighbourhood's mean."""
    residuals = initial.residual_means
    maps = np.empty((len(residuals), residuals.shape[1] + 1, *residuals.shape[2:]), residuals.dtype)
    factor_means = initial.factor_means.astype(maps.dtype)
    np.add(common(state.loadings, factor_means, EVERYWHERE), residuals, out=maps[:, :-1])
    maps[:, -1] = neighbourhood(maps[:, 0], state.climatology.observed)
    return maps
