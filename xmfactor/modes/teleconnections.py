"""``regress``: maps of a field's regression on any series, with their significance.

A cell and a series with lag-1 autocorrelations a and b hold n (1 - ab) / (1 + ab) independent
steps, which give the degrees of freedom of a t test. Benjamini and Hochberg's rule then holds the
false discovery rate of each map. This assumes that both are roughly Gaussian AR(1) processes, and
that any ensemble members are independent. A cell's autocorrelation comes from von Neumann's ratio
of its mean squared change to its variance, which one read gives without knowing the mean.

References:
    Bretherton, Widmann, Dymnikov, Wallace and Bladé (1999), "The Effective Number of Spatial
    Degrees of Freedom of a Time-Varying Field", Journal of Climate 12, for the count.
    Wilks (2016), "The Stippling Shows Statistically Significant Grid Points", Bulletin of the
    American Meteorological Society 97, 2263-2273, for the false discovery rate of a map.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from xmfactor.cells.climatology import Climatology, Regressors
from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.errors import InputError, check_count, check_level, naming, time_span, warn
from xmfactor.memory import require_memory
from xmfactor.numerics.autoregression import ar1
from xmfactor.numerics.lags import Lags, following, locate
from xmfactor.numerics.regression import RegressionSums, product_sums
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.blocks import Block
from xmfactor.passes.cell_sums import CellSums, Maps, sum_cells
from xmfactor.passes.reader import Reader
from xmfactor.prepare.alignment import align_labels
from xmfactor.prepare.axes import Dims
from xmfactor.prepare.field import Field
from xmfactor.prepare.first_read import cell_statistics, differences
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.series import open_series, paired_steps
from xmfactor.time.axis import TimeAxis
from xmfactor.time.plan import Seasonal, TimePlan

_FEWEST_STEPS = 5
"""Fewer shared steps leave nothing to test a slope with. Chosen, not tuned."""
_ROUNDING = 1e-13
"""Derived: a variance under this share of the mean square is lost in double-precision sums."""


class _Variable(NamedTuple):
    """The field or the series, on the field's step numbers, with what makes it anomalies."""

    field: Field
    step_numbers: Array
    normal: tuple[Climatology, Regressors] | None = None
    freedom: float = 1.0
    """The share of the degrees of freedom that fitting the climatology leaves."""

    def preprocessor(self, steps: Array | slice) -> Preprocessor:
        """What takes the normal, if there is one, off the steps at these positions."""
        ones, none = np.ones(self.field.frame.shape[2:]), 0 * self.step_numbers
        zero = Climatology(0 * ones[None], None, ones, ones), Regressors(none, none)
        climatology, regressors = self.normal or zero
        return Preprocessor(climatology, regressors.at(steps), float)


def regress(
    field: Field,
    series: xr.DataArray | xr.Dataset,
    lags: int | Sequence[int],
    seasonal: Seasonal,
    period: int | None,
    detrend: bool,
    level: float,
) -> xr.Dataset:
    """The maps of ``field`` on ``series``. The accessor's ``regress`` lists the arguments."""
    level, frame = check_level("level", level), field.frame
    shifts = np.array([check_count("lags", n, -(2**31)) for n in np.ravel(np.array(lags, object))])
    if not len(shifts) or len(set(shifts)) < len(shifts):
        raise InputError(f"lags must be one lag or several that differ, not {lags!r}.")
    time_axis = TimeAxis.of(frame.time)
    plan = TimePlan(time_axis, seasonal, period, detrend)
    with naming("series"):
        labels, index = _as_field(open_series(series, frame.dims.time), frame)
        kept, steps, stride = paired_steps(frame.time, index.frame.time)
    require_memory(
        100.0 * len(shifts) * labels.size * np.prod(frame.shape[2:]),
        f"{len(shifts) * labels.size} regression maps",
        "Ask for fewer lags or series at a time.",
    )
    x, y = _Variable(index.at(kept), steps), _Variable(field, time_axis.step_numbers)
    _check_overlap(x, y, shifts)
    if stride > 1:
        warn(
            f"The series has one value in {stride} steps of the field, and each is paired with the "
            "single step that it is stamped at. If its values are longer means, resample the field."
        )
    span = max(steps[0], y.step_numbers[0]), min(steps[-1], y.step_numbers[-1])
    x, y = (_with_climatology(variable, span, plan) for variable in (x, y))
    maps = np.empty((3, len(shifts), labels.size, *frame.shape[2:]))
    for remainder in np.unique(shifts % stride):
        together = shifts % stride == remainder
        maps[:, together] = _maps(x, y, shifts[together], stride)
    lag = shifts if np.ndim(lags) else shifts[0]
    call = f"regress(lags={shifts.tolist()}, seasonal={seasonal!r}, detrend={detrend})"
    return _dataset(maps, frame, labels, lag, level).assign_attrs(history=f"xmfactor: {call}")


def _as_field(series: xr.DataArray, frame: Frame) -> tuple[xr.DataArray, Field]:
    """The labels of the series' further dimensions, and the series as a field of one column."""
    time, member = str(series.dims[0]), frame.dims.member
    if clash := [dim for dim in series.dims[1:] if dim in frame.dims[1:]]:
        raise InputError(
            f"It has the field's dimension {clash[0]!r}. Average over that, or rename it for a map "
            "on each of its series. If it counts ensemble members, name it with member_dim=."
        )
    along = (member, time) if member in series.dims else (time,)
    if member in series.dims:
        series = align_labels(series, frame.coords, {member: frame.shape[0]}, "series")
    series = series.transpose(*along, ...)
    labels = series.isel(dict.fromkeys(along, 0), drop=True)
    values = np.asarray(series.values, float).reshape(-1, series.sizes[time], labels.size, 1)
    own = replace(Frame.of(series, Dims(member, time, "", "")), shape=values.shape)
    return labels, Field(own, values)


def _check_overlap(x: _Variable, y: _Variable, lags: Array) -> None:
    known = x.step_numbers[~np.isnan(x.field.values).all(axis=(0, 2, 3))]
    for lag in lags:
        if (count := np.isin(known + lag, y.step_numbers).sum()) < _FEWEST_STEPS:
            ours, theirs = (variable.field.frame.time.values for variable in (y, x))
            raise InputError(
                f"At lag {lag}, the field and the series share {count} steps with data, and at "
                f"least {_FEWEST_STEPS} are needed. The field runs from {time_span(ours)}, "
                f"and the series from {time_span(theirs)}."
            )


def _with_climatology(variable: _Variable, span: tuple[int, int], options: TimePlan) -> _Variable:
    """Take seasonal differences, or fit the climatology and trend of the steps within ``span``."""
    field, step_numbers = variable[:2]
    seasonal, period = options.seasonal, options.period
    if pairs := replace(options, time_axis=TimeAxis.of(field.frame.time)).pairs:
        field = Field(field.frame.at(pairs[0]), differences(field.values, *pairs))
        step_numbers, seasonal, period = step_numbers[pairs[0]], None, None
    if seasonal is None and not options.detrend:
        return _Variable(field, step_numbers)
    inside = np.flatnonzero((span[0] <= step_numbers) & (step_numbers <= span[1]))
    if len(inside) < _FEWEST_STEPS:
        raise InputError("The field and the series overlap too little for a climatology or trend.")
    part = field.at(inside)
    plan = TimePlan(TimeAxis.of(part.frame.time), seasonal, period, options.detrend)
    own = TimeAxis.of(field.frame.time).step_numbers
    regressors, no_sample = plan.regressors(own - own[inside[0]]), np.empty((0, 2), int)
    reader, within = Reader(part.values, bands=part.bands), regressors.at(inside)
    fit = cell_statistics(reader, plan, within, no_sample).cells
    varies = fit.squares > 0
    climatology = Climatology(fit.levels, fit.slope, varies, varies, fit.cycle)
    waves = 0 if fit.cycle is None else fit.cycle.shape[1]
    fitted = plan.n_seasons * (1 + waves) - 1 + options.detrend
    freedom = 1 - fitted / (len(inside) * field.frame.shape[0])
    return _Variable(field, step_numbers, (climatology, regressors), freedom)


def _maps(x: _Variable, y: _Variable, lags: Array, stride: int) -> Array:
    """The slope, correlation and p-value, as ``(3, lag, series, row, column)``, in one read.

    The series has a value every ``stride`` steps, and the lags differ by multiples of that.
    """
    anomalies = x.preprocessor(slice(None)).anomalies
    series = np.array([anomalies(run, slice(None))[..., 0] for run in np.asarray(x.field.values)])
    earlier = locate(y.step_numbers[:, None] - lags, x.step_numbers)
    shifted = np.where(earlier[..., None] < 0, np.nan, series[:, earlier])
    steps = np.flatnonzero(~np.isnan(shifted).all(axis=(0, 2, 3)))
    members, part = y.field.frame.shape[0], y.field.at(steps)
    shifted = _standardised(shifted[:, steps].reshape(len(series), len(steps), -1))
    shifted = np.broadcast_to(shifted, (members, *shifted.shape[1:]))
    numbers = y.step_numbers[steps] // stride
    memory = ar1(shifted.reshape(-1, shifted.shape[2]), Lags.of(numbers, 1, members))

    task = CellSums(y.preprocessor(steps), partial(_sums, shifted), _changes, following(numbers))
    bands = None if part.bands is None else lazy.screened(part.bands)
    (sums,) = sum_cells("regression", (Reader(lazy.screened(part.values), bands=bands), task))
    maps = _tested(sums, memory, y.freedom)
    return np.asarray(maps.reshape(3, len(lags), -1, *maps.shape[2:]))


def _standardised(series: Array) -> Array:
    """``(member, step, series)`` with mean 0 and variance 1. A constant series becomes NaN."""
    count = np.maximum(np.sum(~np.isnan(series), axis=(0, 1)), 1)
    centred = series - np.fmin.reduce(series, axis=(0, 1))
    centred -= np.nansum(centred, axis=(0, 1)) / count
    deviation = np.sqrt(np.nansum(centred**2, axis=(0, 1)) / count)
    if not deviation.any():
        raise InputError("The series does not vary over the steps that it shares with the field.")
    return centred / np.where(deviation > 0, deviation, np.nan)


def _sums(series: Array, anomalies: Array, band: Block) -> tuple[Maps, list[Array]]:
    sums = RegressionSums.of(series[band.members.start, band.steps], anomalies)
    return dict(zip(sums._fields, sums, strict=True)), [anomalies]


def _changes(later: Sequence[Array], earlier: Sequence[Array], observed: Array) -> Maps:
    """The sum and the number of the squared changes from step to step."""
    changes = later[0] - earlier[0]
    return {"changes": product_sums(changes, changes, observed)}


def _tested(sums: Maps, series_memory: Array, freedom: float) -> Array:
    """The slope, correlation and p-value, as ``(3, series, row, column)``."""
    count, x, xx, y, xy, yy = (sums[name] for name in RegressionSums._fields)
    mean = y / np.maximum(count, 1)
    variation = yy - mean * y
    varies = variation > _ROUNDING * yy
    centred = RegressionSums(count, x, xx, 0 * y, (xy - mean * x) * varies, variation * varies)
    variance = np.where(varies, variation / np.maximum(count, 1), np.nan)
    # The mean squared change from step to step is 2 (1 - a) times the variance.
    squares, pairs = sums["changes"]
    memory = np.where(pairs > 0, 1 - squares / np.maximum(pairs, 1) / variance / 2, 0)
    both = np.clip(memory * series_memory[:, None, None], 0, 1)
    degrees = np.maximum(freedom * count * (1 - both) / (1 + both) - 2, 1e-9)
    correlation = centred.correlation
    p_value = special.betainc(degrees / 2, 0.5, 1 - correlation**2)
    return np.stack([centred.slope, correlation, p_value])


def _discoveries(p_values: Array, rate: float) -> Array:
    """Which cells of one map are significant, by Benjamini and Hochberg's rule. NaN is not."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    passed = ordered[ordered * len(ordered) <= rate * np.arange(1, len(ordered) + 1)]
    return np.asarray(p_values <= passed.max(initial=-1))


def _dataset(
    maps: Array, frame: Frame, labels: xr.DataArray, lags: Array, level: float
) -> xr.Dataset:
    """``labels`` has the series' name and further dimensions. ``lags`` is a number or a list."""
    # A name that both have, such as a scalar height, is the field's.
    labels = labels.drop_vars([n for n in labels.coords if n in frame.coords], errors="ignore")
    frame = replace(frame, reserved=frozenset([*labels.dims, *labels.coords]))
    lag, grid = frame.own("lag"), frame.label(maps[0, 0, 0], ("row", "col"), None, {})
    along = (lag,) * lags.ndim + tuple(map(str, labels.dims))
    shape = lags.shape + labels.shape + grid.shape
    name = labels.attrs.get("long_name") or labels.name or "the series"
    each = maps[2].reshape(-1, grid.size)
    significant = np.array([_discoveries(p_values, 1 - level) for p_values in each])

    def variable(values: Array, long_name: str, units: str | None) -> xr.Variable:
        attrs = grid.attrs | {"long_name": long_name} | ({"units": units} if units else {})
        return xr.Variable(along + grid.dims, values.reshape(shape), attrs)

    slope = f"{frame.title} per standard deviation of {name}"
    rate = f"significant at a false discovery rate of {1 - level:.3g}"
    variables = {
        "slope": variable(maps[0], slope, frame.attrs.get("units")),
        "correlation": variable(maps[1], f"correlation of {frame.title} with {name}", "1"),
        "p_value": variable(maps[2], "two-sided p-value, allowing for autocorrelation", "1"),
        "significant": variable(significant, rate, None),
    }
    variables = {frame.own(key): value for key, value in variables.items()}
    attrs = {"long_name": "steps by which the field is later than the series", "units": "1"}
    coords = {lag: xr.Variable(along[: lags.ndim], lags, attrs)}
    title = f"Regression of {frame.title} on {name}"
    result = xr.Dataset(
        variables, coords, {"title": title, "series_dims": " ".join(along), "level": level}
    )
    return result.assign_coords(labels.coords).assign_coords(grid.coords)
