"""The seasonal helpers of the accessor. They work on any array with a time dimension."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, check_count, stamp, time_span
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.lazy import smooth_means
from xmfactor.prepare.alignment import align_labels
from xmfactor.prepare.axes import as_dataset, find_time, helper_variables, pointer, unused
from xmfactor.prepare.coordinates import Data, on_own_steps, with_dates, with_own_index
from xmfactor.prepare.field import in_time_order
from xmfactor.prepare.labels import descriptive
from xmfactor.prepare.values import readable
from xmfactor.time.axis import EDGES, TimeAxis, time_order, warn_of_lost_bounds, with_bounds
from xmfactor.time.codec import codec_of
from xmfactor.time.plan import BasePeriod, base_steps
from xmfactor.time.seasons import SeasonKind, Seasons, difference_pairs, one_period_before

_PERIOD = "seasonal_difference_period"
_ORIGINAL = "undifferenced_"


class Grouping(NamedTuple):
    """The arguments that define a climatology."""

    base: BasePeriod
    period: int | None
    by: SeasonKind | None
    harmonics: int | None

    def __str__(self) -> str:
        smooth = "" if self.harmonics is None else f", harmonics={self.harmonics}"
        return f"base={self.base!r}{smooth}"


def _each(
    data: Data, time_dim: str | None, work: Callable[[xr.DataArray, str], xr.DataArray]
) -> Data:
    """Apply ``work``, with time first and sorted, to an array or to each field of a Dataset."""
    time = find_time(data, time_dim)
    dated = with_dates(data, data, time)

    def one(array: xr.DataArray) -> xr.DataArray:
        whole = in_time_order(with_bounds(readable(array, time), dated, time), time)
        own = on_own_steps(whole, time)
        result = work(own.transpose(time, ...), time).drop_vars(EDGES, errors="ignore")
        if mapping := pointer(array.variable, "grid_mapping"):
            result = result.assign_attrs(grid_mapping=mapping)
        if own.sizes[time] < whole.sizes[time] and time in result.dims:
            along = whole[time].drop_vars(EDGES, errors="ignore").coords
            result = result.reindex({time: along[time]}).assign_coords(along)
        return result.transpose(*(d if d in result.dims else result.dims[0] for d in array.dims))

    result = one(dated) if isinstance(dated, xr.DataArray) else _each_field(dated, time, one)
    return result if dated is data else with_own_index(result, time)


def _each_field(
    data: xr.Dataset, time: str, one: Callable[[xr.DataArray], xr.DataArray]
) -> xr.Dataset:
    helpers = helper_variables(data)
    fields = {
        name: one(array)
        for name, array in data.data_vars.items()
        if time in array.dims and array.dtype.kind in "fiub" and name not in helpers
    }
    if not fields:
        raise InputError(f"No numeric variable of the Dataset has the dimension {time!r}.")
    result = xr.Dataset(fields, attrs=data.attrs)
    rest = data.drop_vars(list(fields))
    if time not in result.dims or time not in rest.coords:
        return result.merge(rest.drop_dims(time, errors="ignore"), compat="override")
    return result.merge(rest.sel({time: result[time]}), compat="override")


def _described(array: xr.DataArray, kind: str, history: str) -> dict[str, Any]:
    """The attributes of a ``kind`` of result, such as "anomaly", with a line more of history."""
    kept = {"units": array.attrs["units"]} if "units" in array.attrs else {}
    title = array.attrs.get("long_name") or array.name or "the field"
    before = f"{array.attrs['history']}\n" if "history" in array.attrs else ""
    return {**kept, "long_name": f"{kind} of {title}", "history": f"{before}xmfactor: {history}"}


def _relabelled(template: xr.DataArray, values: Any, attrs: dict[str, Any]) -> xr.DataArray:
    result = template.copy(deep=False, data=values)
    result.attrs, result.encoding = attrs, {}
    return result


def seasonal_difference(data: Data, period: int | None, time_dim: str | None) -> Data:
    """Each step less the one a period earlier. The attributes remember how to undo that."""

    def work(array: xr.DataArray, time: str) -> xr.DataArray:
        later, earlier = difference_pairs(TimeAxis.of(array[time]), period)
        values = lazy.screened(array.data)
        attrs = _described(array, "seasonal difference", f"seasonal_difference(period={period})")
        attrs |= {_ORIGINAL + key: text for key, text in descriptive(array.attrs).items()}
        attrs |= {} if period is None else {_PERIOD: period}
        change = lazy.take(values, later, 0) - lazy.take(values, earlier, 0)
        return _relabelled(array.isel({time: later}), change, attrs)

    return _each(data, time_dim, work)


def undo_seasonal_difference(
    data: Data, history: xr.DataArray | xr.Dataset, period: int | None, time_dim: str | None
) -> Data:
    """Add each difference to the value a period before: from ``history``, or else restored."""
    history = as_dataset(history)
    if not isinstance(history, xr.DataArray | xr.Dataset):
        raise InputTypeError("history must be the undifferenced data, as a Dataset or DataArray.")

    def work(array: xr.DataArray, time: str) -> xr.DataArray:
        if isinstance(history, xr.Dataset) and array.name not in history:
            raise InputError(f"history has no variable {array.name!r}: pass it as a DataArray.")
        before = history[array.name] if isinstance(history, xr.Dataset) else history
        if set(before.dims) != set(array.dims):
            raise InputError(f"history has the dimensions {before.dims}, not {array.dims}.")
        before = with_dates(readable(before, time), history, time)
        before = in_time_order(before, time).transpose(*array.dims)
        grid = {dim: size for dim, size in array.sizes.items() if dim != time}
        before = align_labels(before, array.coords.to_dataset(), grid, "history")
        steps = array.attrs.get(_PERIOD) if period is None else period
        used, source = _sources(array, before, time, steps)
        attrs = {
            key.removeprefix(_ORIGINAL): text
            for key, text in array.attrs.items()
            if key.startswith(_ORIGINAL)
        }
        values = lazy.accumulate(array.data, lazy.take(before.data, used, 0), source)
        return _relabelled(array, values, descriptive(before.attrs) | attrs)

    return _each(data, time_dim, work)


def _sources(
    array: xr.DataArray, before: xr.DataArray, time: str, period: int | None
) -> tuple[Array, Array]:
    """Where each difference finds the value one period before it.

    Returns:
        The positions of the steps of the history that are needed, and for each difference a
        position among those steps followed by the restored ones.
    """
    if time in array.coords and time in before.coords:
        time_axis, step_numbers, known = _shared_time_axis(array[time], before[time])
    else:
        # With no stamps, the history is taken to start one period before the differences.
        time_axis = TimeAxis.of(xr.DataArray([0, 1], name=time))
        known, step_numbers = np.arange(before.sizes[time]), np.arange(array.sizes[time])
        step_numbers = 2 * step_numbers - one_period_before(time_axis, step_numbers, period)
    wanted = one_period_before(time_axis, step_numbers, period)
    own, given = locate(wanted, step_numbers), locate(wanted, known)
    if np.any(lost := (own < 0) & (given < 0)):
        raise InputError(
            f"history lacks the step one period before {stamp(array[time].values[lost][0])}. It "
            "must cover the whole period before the first difference."
        )
    used = np.unique(given[own < 0])
    return used, np.where(own >= 0, own + len(used), np.searchsorted(used, given))


def _shared_time_axis(
    changes: xr.DataArray, history: xr.DataArray
) -> tuple[TimeAxis, Array, Array]:
    """One time axis for the differences and the history, and the step numbers of each."""
    time = str(changes.name)
    changes, history = (part.reset_coords(drop=True) for part in (changes, history))
    if len(kinds := {codec_of(part).kind for part in (history, changes)}) > 1:
        raise InputError(f"history and the differences mix {' and '.join(sorted(kinds))}.")
    stamps = xr.concat([history, changes], time).drop_duplicates(time)
    try:
        time_axis = TimeAxis.of(stamps[time_order(stamps)])
        step_numbers, known = time_axis.step_numbers_of(changes), time_axis.step_numbers_of(history)
        # Stamps on the 1st and on the 15th are together a calendar of half months.
        agree = not time_axis.restarts or len(step_numbers) < 2 or np.diff(step_numbers).min() == 1
    except InputError:
        agree = False
    if not agree:
        raise InputError(
            "history and the differences are not on the same even steps: they start at "
            f"{stamp(history.values[0])} and {stamp(changes.values[0])}. Stamp them alike."
        )
    return time_axis, step_numbers, known


def _season_means(array: xr.DataArray, time: str, grouping: Grouping) -> tuple[Seasons, Array, Any]:
    """The seasons, the index of each step's season, and the ``(season, ...)`` climatology.

    The means and harmonics come from the same sums as a fit's: see ``cells/climatology.py``.
    """
    base, period, by, harmonics = grouping
    time_axis = TimeAxis.of(array[time])
    seasons = Seasons.of(time_axis, period, by, smooth=harmonics is not None)
    steps = np.arange(len(time_axis.step_numbers))
    if base is not None:
        steps = base_steps(array[time], time_axis, base)
        seasons = replace(seasons, labels=np.unique(seasons.label(time_axis.step_numbers[steps])))
    index = seasons.index(time_axis.step_numbers)
    if np.any(index < 0):
        raise InputError(
            f"The base period {base} holds {len(steps)} steps and not every {seasons.kind} of "
            f"the record, which runs from {time_span(array[time].values)}."
        )
    values = lazy.take(array.data, steps, 0)
    if harmonics is None:
        return seasons, index, lazy.season_means(values, index[steps], len(seasons.labels))
    angle, hours = seasons.angles()
    most = min(seasons.period // len(np.unique(hours)), len(angle)) // 2
    if check_count("harmonics", harmonics, 0) > most:
        raise InputError(
            f"harmonics={harmonics} is more than a climatology by {seasons.kind} can hold here. "
            f"Give at most harmonics={most}, or leave it out for plain means."
        )
    return seasons, index, smooth_means(values, index[steps], angle, hours, harmonics)


def climatology(data: Data, grouping: Grouping, time_dim: str | None) -> Data:
    """The mean of each season, along a dimension such as ``month`` in place of time."""

    def work(array: xr.DataArray, time: str) -> xr.DataArray:
        seasons, _, means = _season_means(array, time, grouping)
        if seasons.time_axis.doubtful:
            warn_of_lost_bounds(time, "The coordinate")
        coords: dict[Any, Any] = {n: c for n, c in array.coords.items() if time not in c.dims}
        dim = unused(seasons.kind, {*coords, *array.dims[1:]})
        attrs = descriptive(array.attrs) | _described(
            array, "climatology", f"climatology({grouping})"
        )
        coords[dim] = xr.DataArray(seasons.labels, dims=dim)
        dims = (dim, *array.dims[1:])
        return xr.DataArray(means.astype(array.dtype), coords, dims, array.name, attrs)

    return _each(data, time_dim, work)


def anomalies(data: Data, grouping: Grouping, time_dim: str | None) -> Data:
    """Each step less the climatology of its season."""

    def work(array: xr.DataArray, time: str) -> xr.DataArray:
        seasons, index, means = _season_means(array, time, grouping)
        # With no base period, a season's name does not matter to its anomalies.
        if seasons.time_axis.doubtful and grouping.base is not None:
            warn_of_lost_bounds(time, "The coordinate")
        values = lazy.by_season(lazy.screened(array.data), means, index, np.subtract)
        return _relabelled(array, values, _described(array, "anomaly", f"anomalies({grouping})"))

    return _each(data, time_dim, work)
