"""The check that data given to a fit is the kind of data that was fitted.

``check_labels`` looks at names, units and time stamps, and reads nothing. The values are checked
in a sample of cells, which is taken during a read that is made anyway. They can only suggest a
mistake, so they get a warning and no error.

The limits were set by judgement, to lie between a strong El Niño or a warmer scenario and the
usual mistakes. ``benchmarks/new_data.py`` tries them on real records.
"""

from __future__ import annotations

import numpy as np

from xmfactor.errors import InputError, warn
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import spread_out
from xmfactor.numerics.types import Array, Pair
from xmfactor.prepare.axes import role
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.values import same_units
from xmfactor.time.axis import edges_of
from xmfactor.time.codec import codec_of

_SAMPLED_CELLS = 256
_LONGER_STEP = 1.5
"""Derived: midway between one step of the fit and two."""
_SCALE = 4.0
"""Values that vary so many times more or less than those fitted are on another scale."""
_SHIFT = 12.0
"""A mean that has moved by more standard deviations than this is no change of climate."""
_WARMING = 10.0
"""The same limit for a temperature, in degrees."""
_NEAR_ZERO = 20
"""Of so many anomalies that come within half a standard deviation of zero, some are negative."""
_ZERO_CELSIUS = 273.15


def check_labels(state: FitState, new: Frame) -> None:
    """Raise if new data is in other units, and warn of another variable, level or step."""
    fitted = state.input_frame
    ours, theirs = fitted.attrs.get("units"), new.attrs.get("units")
    if not same_units(ours, theirs):
        raise InputError(
            f"The fit's field is in {ours!r}, but the new data is in {theirs!r}. Convert it, or "
            f"if these mean the same, say so: data.assign_attrs(units={ours!r})."
        )
    _check_variable(fitted, new)
    for name, level in fitted.coords.variables.items():
        given = new.coords.variables.get(name, level)
        is_level = level.dtype.kind in "fiu" and role(fitted.coords, name) == "level"
        if is_level and level.ndim == given.ndim == 0 and not np.isclose(level, given, 1e-3, 0):
            warn(
                f"The fit is of {name} {level.values:g}, but the new data is of {name} "
                f"{given.values:g}. If that is intended, use data.drop_vars({name!r})."
            )
    if fitted.has_time and new.has_time:
        _check_steps(state, new)


def _check_variable(fitted: Frame, new: Frame) -> None:
    """Standard names decide if both have one. Otherwise "sst" matches "sst_ssp585", not "tas"."""
    ours, theirs = fitted.attrs.get("standard_name"), new.attrs.get("standard_name")
    if ours and theirs:
        same, remedy = ours == theirs, f"assign_attrs(standard_name={ours!r})"
    else:
        ours, theirs = fitted.name or "", new.name or ""
        same = ours.lower() in theirs.lower() or theirs.lower() in ours.lower()
        same, remedy = same or fitted.title == new.title, f"rename({ours!r})"
    if not same:
        warn(
            f"The fit is of {ours!r}, but the new data is another variable, {theirs!r}. If they "
            f"are the same quantity, say so on the DataArray: data.{remedy}."
        )


def _check_steps(state: FitState, new: Frame) -> None:
    """Warn of means over longer steps, which would be read as single steps with gaps between."""
    time_axis = state.time_plan.time_axis
    codec, edges = codec_of(new.time, time_axis.rules), edges_of(new.time)
    # Without bounds, it takes three stamps to show a spacing.
    if codec.kind != time_axis.codec.kind or (edges is None and len(codec.numbers) < 3):
        return
    lengths = np.diff(codec.numbers) if edges is None else edges[1] - edges[0]
    steps = lengths.min() / time_axis.step
    # The fit's own bounds may overlap, as those of running means do.
    if edges is not None and time_axis.edges is not None:
        steps = lengths.min() / max(time_axis.step, np.diff(time_axis.edges, axis=0).max())
    if steps > _LONGER_STEP and np.median(lengths) < _LONGER_STEP * lengths.min():
        warn(
            f"Each step of the new data spans {steps:.0f} of the fit's "
            f"{time_axis.frequency or 'own'} steps, as longer means do. Each is read as a single "
            "step, with a gap after it. Give data at the resolution that was fitted."
        )


def sampled_cells(state: FitState) -> Pair:
    """The rows and columns of a few hundred cells that have data and weight, all over the grid."""
    climatology = state.climatology
    usable = climatology.observed & (climatology.inverse_gain > 0)
    rows, cols = np.divmod(spread_out(np.flatnonzero(usable), _SAMPLED_CELLS), usable.shape[1])
    return rows, cols


def check_anomalies(state: FitState, anomalies: Array, step_numbers: Array, cells: Pair) -> None:
    """Warn if the ``(member, step, cell)`` weighted anomalies of new data suggest a mistake."""
    sampled = state.climatology.at(cells)
    normal = sampled.expected(state.time_plan.regressors(step_numbers))[:, 0]
    scale = sampled.inverse_gain[0]
    deviation = state.arrays["anomaly_deviation"][cells] * scale
    _check_values(state, anomalies * scale + normal, normal, deviation, only_level=False)


def check_starting_values(state: FitState, values: Array) -> None:
    """Check the ``(member, step, row, column)`` values that seasonal differences are added to.

    Differences hide an offset, so their level is compared with the end of the training data.
    """
    cells = sampled_cells(state)
    last = np.ma.masked_invalid(state.arrays["last_period"][..., *cells].astype(float))
    change = state.arrays["anomaly_deviation"][cells] * state.climatology.inverse_gain[cells]
    normal, spread = last.mean(axis=(0, 1)).filled(np.nan), last.std(axis=(0, 1)).filled(0)
    _check_values(state, values[..., *cells], normal, np.hypot(spread, change), only_level=True)


def _check_values(
    state: FitState, values: Array, normal: Array, deviation: Array, only_level: bool
) -> None:
    """Warn if values are too unlike those that were fitted to be the same quantity.

    Args:
        state: The fit.
        values: ``(member, step, cell)``: the new data in the input's units, with NaN in gaps.
        normal: What the fit expects there: its mean or climatology, with any trend.
        deviation: ``(cell,)``: the standard deviation of the training data about that.
        only_level: Do not check how much the values vary.
    """
    seen = ~np.isnan(values + normal + deviation)
    values, normal, deviation = (a[seen] for a in np.broadcast_arrays(values, normal, deviation))
    if not (values.any() and deviation.any()):
        return
    frame, sigma = state.input_frame, _rms(deviation)
    values, normal = values / sigma, normal / sigma
    # A few steps can be an extreme event, so the limits are wider for them.
    margin = 1 + 3 / np.sqrt(seen.any(axis=(0, 2)).sum())
    is_shifted = _is_shifted(values, normal, margin, sigma, frame.attrs.get("units"))
    if _lacks_climatology(values, normal, margin):
        cause = "It looks like anomalies. Give raw values: the fit removes its own climatology."
    elif is_shifted or (not only_level and _varies_otherwise(values, normal, margin)):
        cause = (
            "It may be in other units or on another scale, or one may be anomalies and the other "
            "raw values. Prepare it as the training data was."
        )
        if np.isclose(abs(np.mean(values - normal)) * sigma, _ZERO_CELSIUS, rtol=0.02):
            cause = "Its scale is offset by 273, as between kelvin and degrees Celsius. Convert it."
    else:
        return
    subject = "Its differences have" if state.time_plan.pairs and not only_level else "It has"
    warn(
        f"The new data is unlike the training data of {frame.title}. {subject} a mean of "
        f"{values.mean() * sigma:.3g} and a standard deviation of {values.std() * sigma:.3g}, "
        f"where the fit expects {normal.mean() * sigma:.3g} and "
        f"{np.hypot(normal.std(), 1) * sigma:.3g}. {cause}"
    )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def _lacks_climatology(values: Array, normal: Array, margin: float) -> bool:
    """Whether values vary about zero, with no trace of a normal that is large enough to show.

    Both are in standard deviations of the training data. A normal with negative values may be
    only the offset of anomalies from another base period, so it must be larger to count.
    """
    strength = 2 * _rms(normal) if normal.min() >= 0 else max(_rms(normal) / 2, normal.std())
    if strength < margin or not 1 / _SCALE < _rms(values) < _SCALE:
        return False
    has_both_signs = min(np.mean(values < 0), np.mean(values > 0)) > 0.05
    slope_on_normal = (values @ normal) / (normal @ normal)
    return bool(has_both_signs and abs(slope_on_normal) < 1 / _SCALE)


def _growth(values: Array, normal: Array) -> float:
    """The size of the values, over the size that the fit expects."""
    return float(_rms(values) / np.hypot(_rms(normal), 1))


def _is_shifted(values: Array, normal: Array, margin: float, sigma: float, units: object) -> bool:
    """Whether values, in units of ``sigma``, lie farther from normal than another climate would."""
    is_temperature = units and (same_units(units, "K") or same_units(units, "degC"))
    limit = max(_WARMING / sigma, _SCALE * margin) if is_temperature else _SHIFT
    return _rms(values - normal) > limit and not 0.5 < _growth(values, normal) < 2


def _varies_otherwise(values: Array, normal: Array, margin: float) -> bool:
    """Whether values vary too much, are too small, or stop at zero where anomalies would not."""
    if np.std(values - normal) > _SCALE * margin or _growth(values, normal) * _SCALE * margin < 1:
        return True
    # Raw rain is little larger than its anomalies, but it is often near zero and never below.
    was_centred = normal.min() < 0 and _rms(normal) < 0.5
    return bool(was_centred and values.min() >= 0 and np.sum(values < 0.5) > _NEAR_ZERO * margin)
