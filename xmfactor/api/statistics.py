"""Lagged covariances and white-noise tests of a field, with their labels."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xmfactor.api.fitting import check_field_size
from xmfactor.errors import InputError, check_choice, check_count, check_level
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import flatten, row_spectrum
from xmfactor.numerics.types import Array
from xmfactor.numerics.whiteness import TESTS, TestName, capacity, run_test
from xmfactor.passes import lazy
from xmfactor.passes.blocks import Values
from xmfactor.passes.reader import Reader
from xmfactor.prepare.anomalies import Anomalies, read_factors
from xmfactor.prepare.field import Field
from xmfactor.prepare.first_read import prepare
from xmfactor.prepare.labels import Frame
from xmfactor.time.axis import TimeAxis
from xmfactor.time.plan import TimePlan

_HELD_ELEMENTS = 2**23
"""A field up to this size is tested cell by cell. A larger one is compressed as it is read."""
_COMPRESSED_SIDE = 12


def lagged_covariance(field: Field, lag: int) -> xr.DataArray:
    """Cov(y_t, y_{t-lag}) of every cell with every other, about each cell's mean, divided by T."""
    frame, lag = field.frame, check_count("lag", lag, 0)
    present, past = Lags.of(TimeAxis.of(frame.time).step_numbers, lag).pairs(lag)
    if not len(present):
        raise InputError(
            f"No two of the {frame.shape[1]} steps lie {lag} apart. Use a smaller lag."
        )
    attrs: dict[str, object] = {
        "long_name": f"covariance of {frame.title} with its value {lag} steps earlier",
        "lag": lag,
        "history": f"xmfactor: lagged_covariance({lag})",
    }
    if "units" in frame.attrs:
        attrs["units"] = f"({frame.attrs['units']})^2"
    values = lazy.lagged_covariance(field.values, present, past)
    return _on_two_grids(values, frame).rename("lagged_covariance").assign_attrs(attrs)


def _on_two_grids(values: Values, frame: Frame) -> xr.DataArray:
    """Label an array of every cell against every other, whose names end in ``_lag``."""
    grid = frame.dims[2:]
    now = {n: c for n, c in frame.coords.variables.items() if set(c.dims) <= set(grid)}
    lagged = {name: frame.own(f"{name}_lag") for name in (*grid, *now)}
    earlier = {
        lagged[name]: xr.Variable([lagged[dim] for dim in c.dims], c.values, c.attrs)
        for name, c in now.items()
        if c.ndim
    }
    result = xr.DataArray(values, now | earlier, (*grid, *(lagged[dim] for dim in grid)))
    lacking = [name for dim in grid if dim not in frame.order for name in (dim, lagged[dim])]
    return result.squeeze(lacking) if lacking else result


def white_noise_test(
    field: Field, test: TestName, lags: int, level: float, random_state: int | None
) -> xr.Dataset:
    """Test the centred cells for serial dependence, or their leading components if too many.

    The tests, their assumptions and their sources are in ``numerics/whiteness.py``.
    """
    check_choice("test", test, TESTS)
    check_level("level", level)
    frame, values = field.frame, field.values
    check_field_size(frame.shape)
    time_plan = TimePlan(TimeAxis.of(frame.time), None, None, False)
    steps = Lags.of(time_plan.step_numbers, check_count("lags", lags), frame.shape[0])
    time_plan.check_enough(steps, frame.time)
    if values.size <= _HELD_ELEMENTS:
        values = Reader(values).load()
    areas = np.ones(frame.shape[2:])
    climatology, anomalies = prepare(Reader(values), time_plan, steps, areas, False, np.float64)
    time_plan.check_enough(anomalies.lags, frame.time)
    limit = capacity(test, anomalies.lags)
    if values.size <= _HELD_ELEMENTS:
        series, tested = anomalies.gather()[:, climatology.observed], "cells"
    else:
        series, tested = _compressed(anomalies), "leading rows and columns"
    if series.shape[1] > limit:
        # The smallest components of a short record owe more to each other than to the field.
        count = min(limit, len(series) // 4 + 1)
        series = series @ row_spectrum(series, count).vectors[:, :count]
        tested = "leading principal components"
    outcome = run_test(test, series, anomalies.lags, np.random.default_rng(random_state))
    return xr.Dataset(
        {
            "statistic": ((), outcome.statistic, {"long_name": f"{test} statistic", "units": "1"}),
            "p_value": ((), outcome.p_value, {"long_name": "p-value", "units": "1"}),
            "rejected": ((), outcome.p_value < level, {"long_name": "white noise is rejected"}),
        },
        attrs={
            "test": test,
            "lags": lags,
            "level": level,
            "tested": f"{outcome.n_series} {tested}",
        },
    )


def _compressed(anomalies: Anomalies, count: int = _COMPRESSED_SIDE) -> Array:
    rows, cols = (
        row_spectrum(series.reshape(-1, series.shape[2]), count).vectors[:, :count]
        for series in (anomalies.sample.swapaxes(1, 2), anomalies.sample)
    )
    factors, _ = read_factors(anomalies.reader, anomalies.preprocessor, (rows, cols))
    return flatten(factors[anomalies.valid])
