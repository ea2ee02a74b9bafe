"""One forecast in the input's units: its mean, its intervals and its ensemble, for any cells."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from xmfactor.cells.climatology import Cells, Climatology, Regressors
from xmfactor.errors import InputError, InputTypeError
from xmfactor.forecast.cell_errors import CellErrors, IndexErrors, bands
from xmfactor.forecast.error_model import ErrorModel, Horizon, Uncertainty
from xmfactor.forecast.forecaster import Forecaster, Path
from xmfactor.forecast.horizon import future_step_numbers
from xmfactor.forecast.origin import Origin
from xmfactor.model.state import FitState
from xmfactor.numerics import distribution
from xmfactor.numerics.types import Array
from xmfactor.passes.regions import Region
from xmfactor.time.plan import TimePlan

Bounds: TypeAlias = tuple[float | None, float | None] | None


@dataclass(frozen=True)
class Prediction:
    """Its arrays are ``(member, step, row, column)``, and always hold every step."""

    horizon: Horizon
    path: Path
    model: ErrorModel
    errors: Uncertainty
    climatology: Climatology
    regressors: Regressors
    starts: tuple[Array, Array] | None
    """For seasonal differences: observed values, and which of them each step is added to."""
    limits: tuple[float, float]
    anomaly: bool

    @classmethod
    def issue(
        cls,
        state: FitState,
        forecaster: Forecaster,
        origin: Origin,
        steps: int,
        limits: tuple[float, float],
        anomaly: bool,
    ) -> Prediction:
        time_plan, period = state.time_plan, origin.period
        step_numbers = future_step_numbers(
            time_plan, origin.step_number, period[0] if period else None, steps
        )
        horizon = Horizon.of(time_plan, origin.initial.step_number, step_numbers)
        return cls(
            horizon,
            forecaster.path(origin.initial, horizon.leads),
            forecaster.errors,
            forecaster.errors.uncertainty(horizon, origin.initial),
            state.climatology,
            time_plan.regressors(step_numbers),
            (period[1], time_plan.latest_before(step_numbers, period[0])) if period else None,
            limits,
            anomaly,
        )

    def mean(self, region: Region) -> Array:
        return self._finished(self._centre(region.cells), region.cells)

    def bound(self, side: int, level: float, region: Region) -> Array:
        """The lower (0) or upper (1) end of the interval."""
        spread = CellErrors(self.model, region.cells).spread(self.errors)
        reach = spread.deviation * distribution.interval(level, spread.skew)[side]
        return self._finished(self._centre(region.cells) + reach, region.cells)

    def index(self, weights: Array, level: float) -> list[Array]:
        """The mean over the cells, and the two ends of its interval, each ``(member, step)``."""
        bounded = np.zeros((len(self.path.factors), len(self.horizon.step_numbers)))
        normal = np.zeros(len(self.horizon.step_numbers))

        def total(values: Array, cells: Cells) -> Array:
            return np.sum(np.where(weights[cells] > 0, values, 0) * weights[cells], axis=(-2, -1))

        for cells in bands(self.model, bounded.size):
            if weights[cells].any():
                bounded += total(np.clip(self._centre(cells), *self.limits), cells)
                normal += total(self.climatology.expected(self.regressors, cells), cells)
        spread = IndexErrors(self.model, weights).spread(self.errors)
        ends = [bounded + spread.deviation * z for z in distribution.interval(level, spread.skew)]
        return [np.clip(part, *self.limits) - self.anomaly * normal for part in (bounded, *ends)]

    def draws(self, noise: Array) -> Array:
        """Link independent standard normal ``(sample, member, step, source)`` along the steps."""
        values, (steps, sources) = noise.copy(), noise.shape[2:]
        for step in range(1, steps):
            link = self.errors.link(step - 1, step, sources)
            values[:, :, step] *= np.sqrt(1 - link**2)
            values[:, :, step] += link * values[:, :, step - 1]
        return values

    def samples(self, draws: Array, region: Region) -> Array:
        """Whole fields. The region's first axis runs over the members of each sample in turn."""
        cells, horizon, members = region.cells, self.horizon, draws.shape[1]
        draws = draws[region.members.start // members : region.members.stop // members]
        own = CellErrors(self.model, cells)
        bank, result = own.bank(), np.empty((*draws.shape[:3], *region.shape[2:]))
        for step, (maps, skew) in enumerate(own.sources(self.errors)):
            size = np.sqrt(np.sum(maps**2, axis=0))
            sources = np.vstack([maps[:-1], bank * maps[-1]]) / np.where(size > 0, size, 1)
            normal = np.tensordot(draws[:, :, step], sources, 1)
            error = size * distribution.skewed(normal, skew)
            earlier = horizon.earlier[step]
            result[:, :, step] = error + result[:, :, earlier] if earlier >= 0 else error
        result += self._centre(cells)
        return self._finished(result, cells).reshape(region.shape)

    def _centre(self, cells: Cells) -> Array:
        """With the mean, climatology, trend or differences put back, and not yet bounded."""
        steps = range(len(self.horizon.step_numbers))
        values = self.climatology.unscale(
            np.stack([self.path.at(s, cells) for s in steps], 1), cells
        )
        values += self.climatology.expected(self.regressors, cells)
        if self.starts:
            observed, position = self.starts
            for step, earlier in enumerate(self.horizon.earlier):
                start = values[:, earlier] if earlier >= 0 else observed[:, position[step], *cells]
                values[:, step] += start
        return values

    def _finished(self, values: Array, cells: Cells) -> Array:
        np.clip(values, *self.limits, out=values)
        if self.anomaly:
            values -= self.climatology.expected(self.regressors, cells)
        return values


def check_bounds(bounds: object) -> tuple[float, float]:
    """The least and the greatest value that a forecast may take."""
    if bounds is None:
        return -np.inf, np.inf
    pair = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    if len(pair) != 2 or not all(end is None or isinstance(end, Real) for end in pair):
        raise InputTypeError(
            f"bounds must be (least, greatest), such as (0, None) or (0, 100), not {bounds!r}."
        )
    low = -np.inf if pair[0] is None else float(pair[0])
    high = np.inf if pair[1] is None else float(pair[1])
    if not low < high:
        raise InputError(f"bounds={bounds!r} must give the least value first, and then a greater.")
    return low, high


def check_anomaly(anomaly: object, time_plan: TimePlan) -> bool:
    if not isinstance(anomaly, bool | np.bool_):
        raise InputTypeError(f"anomaly must be True or False, not {anomaly!r}.")
    if anomaly and time_plan.pairs:
        raise InputError(
            "A fit of seasonal differences has no climatology, so its forecasts have no "
            "anomalies. Fit with seasonal='anomaly', or leave anomaly= out."
        )
    return bool(anomaly)
