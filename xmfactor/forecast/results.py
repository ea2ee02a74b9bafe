"""From a forecast of anomalies to what was asked for: fields, an index or an ensemble."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import product
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.cells.climatology import Cells
from xmfactor.errors import InputError, InputTypeError, check_count, check_level, naming, warn
from xmfactor.forecast.cell_errors import CellErrors, Draws, IndexErrors, Spread, tile_sizes, tiles
from xmfactor.forecast.forecaster import Forecast
from xmfactor.forecast.horizon import Horizon, check_steps, check_window, future_step_numbers
from xmfactor.forecast.joint import JointForecaster
from xmfactor.forecast.labels import ForecastLabels
from xmfactor.forecast.origin import Origin
from xmfactor.model.area import Area, describe, holding_region, index_weights
from xmfactor.model.base_period import index_tercile_edges, normal, tercile_edges
from xmfactor.model.joint import Joint, Part, Variable
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics import distribution
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy, regions
from xmfactor.passes.regions import Region, Values

Bounds: TypeAlias = tuple[float | None, float | None] | None


@dataclass(frozen=True)
class Result:
    """One field's forecast in the input's units, as means over the windows of ``horizon``.

    Attributes:
        forecast: Of the anomalies of single steps.
        horizon: How those add up to the targets.
        observed: ``(known step, member, row, column)``: the data that the targets include.
        usable: ``(target, member)``: False where there can be no forecast.
        limits: The least and the greatest possible value.
        anomaly: Whether the normal is taken off.
        labels: The names and coordinates of the result.
    """

    forecast: Forecast
    horizon: Horizon
    observed: Array
    usable: Array
    limits: tuple[float, float]
    anomaly: bool
    labels: ForecastLabels

    @property
    def state(self) -> FitState:
        return self.forecast.error_model.state

    def fields(self, level: float, terciles: bool) -> xr.Dataset:
        """The forecast of every cell, with its interval and any chances of the terciles."""
        if terciles:
            # A fit that has no terciles must say so now, and not when a lazy result is computed.
            tercile_edges(self.state, self.horizon.windows[:1], (slice(1), slice(1)))
        # The forecast alone is much cheaper than the rest, so it has tasks of its own.
        (mean,) = self._generate(self._mean_in, 1)
        rest = self._generate(partial(self._ranges_in, level, terciles), 5 if terciles else 2)
        return self.labels.dataset(mean, rest, level)

    def index(self, region: Area, present: bool, level: float, terciles: bool) -> xr.Dataset:
        """The forecast of an area mean. It is NaN unless the field is ``present`` in the region."""
        if not present:
            values = np.full((6 if terciles else 3, *self.usable.T.shape), np.nan)
            return self.labels.dataset(values[0], values[1:], level, describe(region))
        model, weights = self.forecast.error_model, index_weights(self.state, region)
        sums = np.zeros((3, *self.usable.shape))
        for cells in tiles(model, sums.shape[2] * len(self.forecast.leads)):
            if weights[cells].any():
                values, offset = np.clip(self._centre(cells), *self.limits), self._offset(cells)
                known = ~np.isnan(values + offset)
                terms = [np.where(known, term, 0) for term in (values, offset, 1)]
                sums += np.tensordot(terms, weights[cells])
        # A cell that was never observed in some season is left out of that season's mean.
        mean, offset = sums[:2] / np.where(sums[2] > 0, sums[2], np.nan)
        spread = IndexErrors(model, weights).spread(self.forecast, self.horizon)
        edges = index_tercile_edges(self.state, self.horizon.windows, weights) if terciles else None
        rest = self._ranges(mean, offset, spread, edges, level).swapaxes(1, 2)
        return self.labels.dataset((mean - offset).T, rest, level, describe(region))

    def ensemble(self, draws: Draws) -> xr.DataArray:
        samples = len(draws.sources)
        return self.labels.ensemble(self._generate(partial(self._samples_in, draws), samples, True))

    def _centre(self, cells: Cells) -> Array:
        """``(target, member, row, column)``: the forecast, not yet bounded."""
        state, horizon = self.state, self.horizon
        values = state.climatology.unscale(self.forecast.anomalies(cells), cells)
        values += state.climatology.expected(
            state.time_plan.regressors(horizon.step_numbers), cells
        )
        values = horizon.combine(values.swapaxes(0, 1))
        if len(horizon.known):
            values += horizon.combine_known(self.observed[:, :, *cells])
        values[~self.usable] = np.nan
        return values

    def _offset(self, cells: Cells) -> Array:
        """What is taken off the result: for anomalies, the normal of each window."""
        if not self.anomaly:
            return np.zeros((1, 1, 1, 1))
        windows = self.horizon.windows.T
        return np.asarray(sum(normal(self.state, own, cells) for own in windows) / len(windows))[
            :, None
        ]

    def _ranges(
        self, centre: Array, offset: Array, spread: Spread, edges: Array | None, level: float
    ) -> Array:
        """The interval's ends, then the chances if there are ``edges``, along a new first axis.

        ``centre`` and ``offset`` are ``(target, member, ...)``. The others have no members.
        """
        deviation, skew = spread.deviation[:, None], spread.skew[:, None]
        ends = centre + deviation * np.stack(distribution.interval(level, skew))
        ends = np.clip(ends, *self.limits) - offset
        if edges is None:
            return ends
        # What lies beyond a bound is moved onto it, so no outcome is beyond an edge out there.
        (least, greatest), (low, high) = self.limits, edges[:, :, None]
        low = np.select([low <= least, low > greatest], [-np.inf, np.inf], low)
        high = np.select([high < least, high >= greatest], [-np.inf, np.inf], high)
        return np.vstack(
            [ends, distribution.terciles(centre, deviation, skew, np.stack([low, high]))]
        )

    def _mean_in(self, cells: Cells, _: slice) -> Array:
        return (np.clip(self._centre(cells), *self.limits) - self._offset(cells))[None]

    def _ranges_in(self, level: float, terciles: bool, cells: Cells, _: slice) -> Array:
        spread = CellErrors(self.forecast.error_model, cells).spread(self.forecast, self.horizon)
        edges = tercile_edges(self.state, self.horizon.windows, cells) if terciles else None
        return self._ranges(self._centre(cells), self._offset(cells), spread, edges, level)

    def _samples_in(self, draws: Draws, cells: Cells, samples: slice) -> Array:
        own = draws._replace(sources=draws.sources[samples])
        errors = CellErrors(self.forecast.error_model, cells).samples(self.forecast, own)
        values = self.horizon.combine(errors).swapaxes(0, 1)
        values += self._centre(cells)
        np.clip(values, *self.limits, out=values)
        values -= self._offset(cells)
        return values

    def _generate(
        self, make: Callable[[Cells, slice], Array], count: int, samples: bool = False
    ) -> Values:
        """``(count, member, target, row, column)``, made in tiles of cells. Lazy when large.

        ``make(cells, part)`` gives ``part`` of the first axis, with targets before members. That
        axis counts ``samples``, of which a chunk holds some, or else variables, made together.
        """
        model, (targets, members) = self.forecast.error_model, self.usable.shape
        steps, grid = len(self.forecast.leads), self.state.frame.shape[2:]
        fitting = regions.REGION_BYTES // (8 * members * steps * grid[1])
        runs = regions.even(count, fitting) if samples else (count,)
        depth = steps * (runs[0] * members + model.components.count) + len(self.horizon.pairs[0])
        shape = count * members, targets, *grid
        chunks = tuple(run * members for run in runs), (targets,), *tile_sizes(model, depth)
        block = partial(_block, make, members)
        if 8 * math.prod(shape[1:]) * members * (count if samples else 1) > lazy.LAZY_BYTES:
            return lazy.generate(block, shape, chunks).reshape(count, members, *shape[1:])
        values = np.empty(shape)
        for parts in product(*map(regions.slices, chunks)):
            values[parts] = block(Region(*parts))
        return values.reshape(count, members, *shape[1:])


def _block(make: Callable[[Cells, slice], Array], members: int, region: Region) -> Array:
    """One chunk, whose first axis runs over the members of each sample or variable in turn."""
    part = slice(region.members.start // members, region.members.stop // members)
    return make(region.cells, part).swapaxes(1, 2).reshape(region.shape)


def issue(
    forecaster: JointForecaster,
    training: Sequence[Source | None],
    history: Sequence[Source] | None,
    call: str,
    steps: int,
    window: int,
    anomaly: bool,
    bounds: Mapping[str, Bounds],
) -> list[Result]:
    """Check a forecast's arguments, and make it for each part. All start after the latest step.

    Args:
        forecaster: The fit's.
        training: Each part's training data, where it is still at hand.
        history: Each part's newer data, if any.
        call: How the call began, for the ``history`` attribute.
        steps: How many steps ahead.
        window: How many steps each value is the mean of.
        anomaly: Whether to take off the normal.
        bounds: By the name of the variable.
    """
    joint, window, origins, limits = forecaster.joint, check_window(window), [], []
    for index, part in enumerate(joint.parts):
        with _named(joint, part):
            steps = check_steps(steps, part.state.frame.shape[1])
            _check_anomaly(anomaly, part.state)
            limits.append(_check_bounds(bounds.get(part.variable.name)))
            origins.append(
                Origin.of(part.state, window, training[index], history and history[index])
            )
    last = max(own.step_number + offset for own, offset in zip(origins, joint.offsets, strict=True))
    factors = [(own.initial.step_numbers, own.initial.factors) for own in origins]
    call += f", dynamics={forecaster.kind!r}" + ", anomaly=True" * bool(anomaly)
    call += f", window={window}" * (window > 1)
    results = []
    for index, (part, origin) in enumerate(zip(joint.parts, origins, strict=True)):
        with _named(joint, part):
            start = last - joint.offsets[index]
            horizon = _horizon(part.state, origin, start, steps, window)
            observed = _observed(origin, horizon)
        forecast = forecaster.forecast(index, origin.initial, horizon.step_numbers, factors)
        text = call + f", bounds={limits[index]}" * (bounds.get(part.variable.name) is not None)
        labels = ForecastLabels(
            part.state, origin.frame, start, horizon.windows, forecast.dynamics, f"{text})", anomaly
        )
        usable = horizon.complete[:, None] & _current_members(origin)
        results.append(Result(forecast, horizon, observed, usable, limits[index], anomaly, labels))
    _warn_of_lone_parts(forecaster, results)
    return results


def forecasts(
    joint: Joint,
    results: Sequence[Result],
    regions: Mapping[str, Area | None],
    level: float,
    terciles: bool,
) -> list[xr.Dataset]:
    """Each part's fields, or its index if ``regions`` has one for its variable."""
    level, each, datasets = check_level("level", level), iter(results), []
    _check_flag("terciles", terciles)
    for variable in joint.variables:
        region = regions.get(variable.name)
        with _named(joint, variable):
            for present in holding_region(variable.states, region):
                result = next(each)
                if region is None:
                    datasets.append(result.fields(level, terciles))
                else:
                    _warn_of_independent_cells(result.state)
                    datasets.append(result.index(region, present, level, terciles))
    return datasets


def ensembles(
    forecaster: JointForecaster, results: Sequence[Result], members: int, random_state: Any
) -> list[xr.DataArray]:
    """Each part's fields in ``members`` possible futures."""
    if not (random_state is None or isinstance(random_state, np.random.Generator)):
        check_count("random_state", random_state, 0)
    members, rng = check_count("members", members), np.random.default_rng(random_state)
    draws = forecaster.draws([result.forecast for result in results], members, rng)
    for result in results:
        _warn_of_independent_cells(result.state)
    return list(map(Result.ensemble, results, draws))


def _named(joint: Joint, subject: Part | Variable) -> AbstractContextManager[None]:
    """Errors say which part they are about, if there are several."""
    return naming(subject.name) if len(joint.parts) > 1 else nullcontext()


def _horizon(state: FitState, origin: Origin, start: int, steps: int, window: int) -> Horizon:
    """The ``steps`` steps after ``start``. Empty steps at the end of the data are forecast too."""
    time_plan, last, observed = state.time_plan, origin.initial.step_number, None
    if time_plan.pairs and origin.observed:
        # Differences start from the data's last period, whose gaps are filled.
        last, observed = origin.step_number, origin.observed.step_numbers
    targets = future_step_numbers(time_plan, start, observed, steps)
    horizon = Horizon.of(time_plan, last, targets, window, observed)
    if not horizon.complete.any():
        raise InputError(
            f"Every mean of window={window} steps would reach into a season that the record "
            "skips. Give a shorter window, or more steps."
        )
    return horizon


def _observed(origin: Origin, horizon: Horizon) -> Array:
    """``(known step, member, row, column)``. A step that is missing from the data is NaN."""
    if not len(horizon.known):
        return np.empty(0)
    if origin.observed is None or horizon.known[0] < origin.observed.step_numbers[0]:
        raise InputError(
            f"The first means of window={horizon.windows.shape[1]} steps include the last "
            f"{horizon.origin - horizon.known[0] + 1} steps of the data, and fewer are at hand. "
            "Pass data with at least that many as history=."
        )
    found = locate(horizon.known, origin.observed.step_numbers)
    values = origin.observed.values.swapaxes(0, 1)[found].astype(float, copy=False)
    values[found < 0] = np.nan
    return values


def _current_members(origin: Origin) -> Array:
    """Which members hold data at the last step that any does. The others cannot be forecast."""
    current = ~np.isnan(origin.initial.factors[:, -1]).any(axis=(1, 2))
    if current.all() or not current.any():
        return np.ones(len(current), bool)
    warn(
        f"{np.sum(~current)} of the {len(current)} members have no data at the last step, so their "
        "forecasts are NaN. To forecast such a member from its own end, pass it alone as history=."
    )
    return np.asarray(current)


def _warn_of_lone_parts(forecaster: JointForecaster, results: Sequence[Result]) -> None:
    pairs = zip(forecaster.joint.parts, results, strict=True)
    ahead = [p.variable.name for p, own in pairs if not own.forecast.error_model.components.joint]
    if ahead and forecaster.links_parts:
        warn(
            f"Not every part has data at the last step of {', '.join(dict.fromkeys(ahead))}, "
            "so that is forecast from its own past alone, and its samples are independent of "
            "the others'. To use them all, give a history= that ends at one step."
        )


def _warn_of_independent_cells(state: FitState) -> None:
    if "bank_anomaly" not in state.arrays:
        warn(
            "This fit was saved before fits kept how their residuals vary together, so those are "
            "taken as independent, and the spread of an area mean is too small. Refit it."
        )


def _check_bounds(bounds: object) -> tuple[float, float]:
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


def _check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")


def _check_anomaly(anomaly: object, state: FitState) -> None:
    _check_flag("anomaly", anomaly)
    if anomaly and state.time_plan.pairs:
        raise InputError(
            "A fit of seasonal differences has no climatology, so its forecasts have no "
            "anomalies. Fit with seasonal='anomaly', or leave anomaly= out."
        )
