"""From factors to fields, and from new fields to factors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.cells.climatology import Climatology, Regressors
from xmfactor.errors import InputError, InputTypeError, stamp, warn
from xmfactor.model import new_data
from xmfactor.model.source import Source, step_numbers_for
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes import lazy
from xmfactor.passes.blocks import Block, Chunks
from xmfactor.passes.reader import Reader, Values
from xmfactor.prepare.anomalies import anomalies_and_factors, read_factors
from xmfactor.prepare.field import Field, dated_like, in_time_order
from xmfactor.prepare.labels import Frame, same_members


def _common_component(
    loadings: Pair,
    factors: Array,
    climatology: Climatology,
    regressors: Regressors | None,
    block: Block,
) -> Array:
    """A X P' in one chunk and in the input's units, plus the climatology if given regressors."""
    rows, cols = loadings[0][block.rows], loadings[1][block.cols]
    values = climatology.unscale(rows @ factors[block.members, block.steps] @ cols.T, block.cells)
    if regressors is not None:
        values += climatology.expected(regressors.at(block.steps), block.cells)
    return values


def synthesize(
    state: FitState, factors: Array, step_numbers: Array | None, chunks: Chunks | None
) -> Values:
    """The common component, plus the mean, climatology and trend at ``step_numbers`` if given."""
    regressors = None if step_numbers is None else state.time_plan.regressors(step_numbers)
    shape = (*factors.shape[:2], *state.frame.shape[2:])
    chunk = partial(_common_component, state.loadings, factors, state.climatology, regressors)
    return lazy.generate(chunk, shape, chunks)


def stored_period(state: FitState) -> tuple[Array, Array]:
    """The step numbers and values of the training data's last period."""
    step_numbers = state.time_plan.time_axis.step_numbers
    return step_numbers[state.time_plan.last_period(step_numbers)], state.arrays["last_period"]


def continues(state: FitState, frame: Frame, step_numbers: Array) -> bool:
    """Whether other data is of the same members, and later, so that it may continue the record."""
    ours = state.input_frame
    return (
        same_members(ours, frame)
        and ours.has_time
        and step_numbers[0] > state.time_plan.time_axis.step_numbers[0]
    )


def modelled_series(state: FitState, source: Source) -> tuple[Field, Array]:
    """New data as the model takes it, differenced if the fit was, and its step numbers."""
    time_plan, field = state.time_plan, source.field
    if not time_plan.pairs:
        return field, source.step_numbers
    values, step_numbers = lazy.screened(field.values), source.step_numbers
    if step_numbers[-1] > time_plan.time_axis.step_numbers[-1] and continues(
        state, field.frame, step_numbers
    ):
        known, stored = stored_period(state)
        older = np.flatnonzero(known < step_numbers[0])
        values, step_numbers = (
            lazy.join([stored[:, older], values], 1),
            np.append(known[older], step_numbers),
        )
    earlier = locate(time_plan.before(source.step_numbers), step_numbers)
    steps = np.flatnonzero(earlier >= 0)
    if not len(steps):
        raise InputError(
            "The fit is of seasonal differences, and no step of the new data has one a period "
            f"earlier. Include the {time_plan.period_steps} steps before those that you want."
        )
    change = lazy.take(field.values, steps, 1) - lazy.take(values, earlier[steps], 1)
    return Field(field.frame.at(steps), change, is_new=field.is_new), source.step_numbers[steps]


def factors_of(state: FitState, field: Field, step_numbers: Array) -> Array:
    """The ``(member, time, row factor, column factor)`` factors of a field, from one read."""
    preprocessor = state.preprocessor(step_numbers)
    filters, cells = state.pair("@_filter"), new_data.sampled_cells(state)
    factors, sample = read_factors(Reader(field.values), preprocessor, filters, cells)
    if field.is_new:
        new_data.check_anomalies(state, sample, step_numbers, cells)
    if state.settings.time_rules > 1:
        factors[:, state.time_plan.lacks_climatology(step_numbers)] = np.nan
    return factors


def anomalies_of(
    state: FitState, field: Field, step_numbers: Array
) -> Iterator[tuple[slice, Array, Array]]:
    """Runs of steps in order, with their weighted anomalies (NaN in gaps) and their factors."""
    constants = state.preprocessor(step_numbers), [state.pair("@_filter")]
    runs = Reader(field.values).in_order("steps", anomalies_and_factors, *constants, members=True)
    cells, sample, is_empty = new_data.sampled_cells(state), [], True
    for block, (anomalies, (factors,)) in runs:
        sample.append(anomalies[..., *cells])
        is_empty &= bool(np.isnan(factors).all())
        yield block.steps, anomalies, factors
    if field.is_new:
        new_data.check_anomalies(state, np.hstack(sample), step_numbers, cells)
        if is_empty:
            warn("The new data is all NaN where the fit has data, so the forecast cannot use it.")


def raw_steps(state: FitState, source: Source, steps: Array) -> Array:
    """The values that forecasts of seasonal differences are added to."""
    values = np.array(source.starting_values(steps, state.time_plan))
    if source.field.is_new:
        new_data.check_starting_values(state, values)
    return values


def field_of(
    state: FitState, factors: xr.DataArray, training: Source | None, history: object
) -> xr.DataArray:
    """``FactorFit.inverse_transform``. ``training`` is the fit's own data, if it is at hand."""
    frame, values = _open_factors(factors, state)
    step_numbers, chunks = step_numbers_for(state, frame), lazy.chunks_of(None, frame.shape)
    if factors.chunks or (training and not isinstance(training.field.values, np.ndarray)):
        chunks = lazy.step_chunks(frame.shape)
    result = synthesize(state, values, step_numbers, chunks)
    if state.time_plan.pairs:
        source = None if history is None else Source.like(history, state)
        # Steps that follow the record need only its last period, which the fit holds.
        is_later = step_numbers[0] > state.time_plan.time_axis.step_numbers[-1]
        if training and not source and not (is_later and continues(state, frame, step_numbers)):
            source = training.checked()
        result = _undifferenced(state, result, frame, step_numbers, source)
    call = f"{state.history}.inverse_transform()"
    return frame.field(result, f"reconstruction of {frame.title}", call, False)


def _open_factors(factors: object, state: FitState) -> tuple[Frame, Array]:
    """Labelled factors as ``(member, time, ., .)``. Any that were selected away count as zero."""
    if not isinstance(factors, xr.DataArray):
        raise InputTypeError(f"factors must be a DataArray, not {type(factors).__name__}.")
    frame = state.frame
    member, time = frame.dims[:2]
    labels: dict[Any, Array] = {
        frame.own(dim): np.arange(1, count + 1)
        for dim, count in zip(("row_factor", "col_factor"), state.rank, strict=True)
    }
    factors = _with_factor_dims(factors, list(labels))
    factors = factors.expand_dims([time] if time not in factors.dims else [])
    member = member if member in factors.dims else None
    wanted = [dim for dim in (member, time, *labels) if dim is not None]
    if set(factors.dims) != set(wanted) or not all(_within(factors, *x) for x in labels.items()):
        raise InputError(
            f"factors must have the dimensions {tuple(wanted)} and the fit's rank {state.rank}, "
            f"but has the sizes {dict(factors.sizes)}."
        )
    factors = factors.reindex(labels, fill_value=0).transpose(*wanted)
    factors = in_time_order(dated_like(factors, None, time, frame), time)
    values = np.asarray(factors.values if member else factors.values[None], float)
    return _frame_along(factors, frame, member), values


def _with_factor_dims(factors: xr.DataArray, dims: list[str]) -> xr.DataArray:
    """Restore the factor dimensions ``dims``, if the user stacked them or selected one label."""
    along = {dim: factors[dim].dims for dim in dims if dim in factors.coords}
    levels = [dim for dim, own in along.items() if len(own) == 1 and own[0] not in dims]
    if len({along[dim] for dim in levels}) == 1:
        factors = _unstack(factors, levels, str(along[levels[0]][0]))
    return factors.expand_dims([dim for dim, own in along.items() if not own])


def _unstack(factors: xr.DataArray, levels: list[str], stack: str) -> xr.DataArray:
    pairs = pd.MultiIndex.from_arrays([factors[dim].values for dim in levels], names=levels)
    if pairs.has_duplicates:
        raise InputError(f"factors holds a factor twice along {stack!r}. Keep one of each.")
    bare = factors.drop_vars([name for name, c in factors.coords.items() if stack in c.dims])
    indexed = bare.assign_coords(xr.Coordinates.from_pandas_multiindex(pairs, stack))
    return indexed.unstack(stack, fill_value=0)


def _within(factors: xr.DataArray, dim: str, known: Array) -> bool:
    if dim in factors.coords:
        return bool(np.isin(factors[dim], known).all())
    return factors.sizes[dim] == len(known)


def _frame_along(factors: xr.DataArray, frame: Frame, member: str | None) -> Frame:
    """The fit's grid, on the members and steps of ``factors``."""
    time = frame.dims.time
    coords = frame.coords.drop_dims([d for d in frame.dims[:2] if d], errors="ignore")
    along = {
        n: c.variable for n, c in factors.coords.items() if c.ndim and set(c.dims) <= {member, time}
    }
    periods = frame.time.to_index()
    if isinstance(periods, pd.PeriodIndex) and time in along and along[time].dtype.kind == "M":
        along[time] = xr.Variable(time, factors.indexes[time].to_period(periods.freq))
    order = tuple(dim for dim in frame.order if dim != frame.dims.member or member)
    shape = (factors.sizes.get(member, 1), factors.sizes[time], *frame.shape[2:])
    dims = frame.dims._replace(member=member)
    return Frame(frame.name, frame.attrs, dims, order, shape, coords.assign_coords(along))


def _undifferenced(
    state: FitState, change: Values, frame: Frame, step_numbers: Array, source: Source | None
) -> Values:
    """Add each step to the value a period earlier: observed if known, else its own result."""
    time_plan = state.time_plan
    wanted = time_plan.before(step_numbers)
    start: Values
    if source is not None and same_members(source.field.frame, frame):
        found = locate(wanted, source.step_numbers)
        steps = np.unique(found[found >= 0])
        known, start = source.step_numbers[steps], source.starting_values(steps, time_plan)
    else:
        usable = "last_period" in state.arrays and continues(state, frame, step_numbers)
        known, start = stored_period(state) if usable else (step_numbers[:0], change[:, :0])
    given, own = locate(wanted, known), locate(wanted, step_numbers)
    if np.any((given < 0) & (own < 0)):
        raise InputError(
            "The fit is of seasonal differences, so undoing them needs the input one period "
            f"before {stamp(frame.time.values[(given < 0) & (own < 0)][0])}. "
            "Pass it as history=, with any members in the same order."
        )
    positions = np.where(given >= 0, given, own + len(known))
    return lazy.accumulate(change.swapaxes(0, 1), start.swapaxes(0, 1), positions).swapaxes(0, 1)
