"""``forecast`` and ``ensemble`` for the parts of a fit, of which a single field has one."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np
import xarray as xr

from xmfactor.errors import (
    InputError,
    InputTypeError,
    check_count,
    check_flag,
    check_level,
    warn,
)
from xmfactor.forecast.horizon import Horizon, check_steps, check_window, future_step_numbers
from xmfactor.forecast.joint import JointForecaster
from xmfactor.forecast.labels import ForecastLabels
from xmfactor.forecast.origin import Origin
from xmfactor.forecast.results import Bounds, FieldForecast
from xmfactor.model.joint import Joint
from xmfactor.model.region import Region, holding_region
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array


def issue(
    forecaster: JointForecaster,
    training: Sequence[Source | None],
    history: Sequence[Source] | None,
    call: str,
    steps: int,
    window: int,
    anomaly: bool,
    bounds: Sequence[Bounds],
) -> list[FieldForecast]:
    """Check a forecast's arguments, and make it for each part. All start after the latest step.

    Args:
        forecaster: The fit's.
        training: Each part's training data, where it is still at hand.
        history: Each part's newer data, if any.
        call: How the call began, for the ``history`` attribute.
        steps: How many steps ahead.
        window: How many steps each value is the mean of.
        anomaly: Whether to take off the normal.
        bounds: Each part's least and greatest possible value, if any.
    """
    joint, window, origins, limits = forecaster.joint, check_window(window), [], []
    for index, part in enumerate(joint.parts):
        with joint.naming(part):
            steps = check_steps(steps, part.state.frame.shape[1])
            _check_anomaly(anomaly, part.state)
            limits.append(_check_bounds(bounds[index]))
            origins.append(
                Origin.of(part.state, window, training[index], history[index] if history else None)
            )
    last = max(own.step_number + offset for own, offset in zip(origins, joint.offsets, strict=True))
    factors = [(own.initial.step_numbers, own.initial.factors) for own in origins]
    call += f", dynamics={forecaster.kind!r}" + ", anomaly=True" * bool(anomaly)
    call += f", window={window}" * (window > 1)
    results = []
    for index, (part, origin) in enumerate(zip(joint.parts, origins, strict=True)):
        with joint.naming(part):
            start = last - joint.offsets[index]
            horizon = _horizon(part.state, origin, start, steps, window)
            observed = _observed(origin, horizon)
        forecast = forecaster.forecast(index, origin.initial, horizon.step_numbers, factors)
        text = call + f", bounds={limits[index]}" * (bounds[index] is not None)
        labels = ForecastLabels(
            part.state, origin.frame, start, horizon.windows, forecast.dynamics, f"{text})", anomaly
        )
        usable = horizon.complete[:, None] & _current_members(origin)
        results.append(
            FieldForecast(forecast, horizon, observed, usable, limits[index], anomaly, labels)
        )
    _warn_of_lone_parts(forecaster, results)
    return results


def forecasts(
    joint: Joint,
    results: Sequence[FieldForecast],
    regions: Sequence[Region | None],
    level: float,
    terciles: bool,
) -> list[xr.Dataset]:
    """Each part's fields, or its area mean. ``regions`` has one or None for each variable."""
    level, each, datasets = check_level("level", level), iter(results), []
    check_flag("terciles", terciles)
    for variable, region in zip(joint.variables, regions, strict=True):
        with joint.naming(variable):
            for present in holding_region(variable.states, region):
                result = next(each)
                if terciles or region is not None:
                    _warn_of_simulated_samples(result.state)
                if region is None:
                    datasets.append(result.fields(level, terciles))
                else:
                    datasets.append(result.index(region, present, level, terciles))
    return datasets


def ensembles(
    forecaster: JointForecaster,
    results: Sequence[FieldForecast],
    members: int,
    random_state: int | np.random.Generator | None,
) -> list[xr.DataArray]:
    """Each part's fields in ``members`` possible futures."""
    if not (random_state is None or isinstance(random_state, np.random.Generator)):
        check_count("random_state", random_state, 0)
    members, rng = check_count("members", members), np.random.default_rng(random_state)
    draws = forecaster.draws([result.forecast for result in results], members, rng)
    for result in results:
        _warn_of_simulated_samples(result.state)
    return list(map(FieldForecast.ensemble, results, draws))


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
    current = np.asarray(~np.isnan(origin.initial.factors[:, -1]).any(axis=(1, 2)))
    if current.all() or not current.any():
        return np.ones(len(current), bool)
    warn(
        f"{np.sum(~current)} of the {len(current)} members have no data at the last step, so their "
        "forecasts are NaN. To forecast such a member from its own end, pass it alone as history=."
    )
    return current


def _warn_of_lone_parts(forecaster: JointForecaster, results: Sequence[FieldForecast]) -> None:
    pairs = zip(forecaster.joint.parts, results, strict=True)
    ahead = [p.variable.name for p, own in pairs if not own.forecast.error_model.components.joint]
    if ahead and forecaster.links_parts:
        warn(
            f"Not every part has data at the last step of {', '.join(dict.fromkeys(ahead))}, "
            "so that is forecast from its own past alone, and its samples are independent of "
            "the others'. To use them all, give a history= that ends at one step."
        )


def _warn_of_simulated_samples(state: FitState) -> None:
    if "samples_simulated" in state.arrays:
        warn(
            "This fit was saved before fits kept samples of their data. Its residuals are taken as "
            "independent between cells and alike all year, so the spread of an area mean is too "
            "small, and terciles are rough. Refit it."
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


def _check_anomaly(anomaly: object, state: FitState) -> None:
    check_flag("anomaly", anomaly)
    if anomaly and state.time_plan.pairs:
        raise InputError(
            "A fit of seasonal differences has no climatology, so its forecasts have no "
            "anomalies. Fit with seasonal='anomaly', or leave anomaly= out."
        )
