"""The steps of a fit and of a backtest, for one field and for each part of a joint fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.api.joint import JointFit, regions_by_name, tree
from xmfactor.api.result import FactorFit
from xmfactor.backtest.design import design_of
from xmfactor.backtest.run import backtest
from xmfactor.cells.climatology import mean_level
from xmfactor.errors import InputError, collected_warnings, naming
from xmfactor.estimate.options import (
    ForecastRule,
    Options,
)
from xmfactor.estimate.solvers import plan_solver, solve
from xmfactor.memory import require_memory
from xmfactor.model.assemble import assemble
from xmfactor.model.base_period import base_arrays, base_seasons, base_sums
from xmfactor.model.joint import Joint, Variable
from xmfactor.model.last_read import ready_to_forecast
from xmfactor.model.regression import with_joint_sums
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array
from xmfactor.passes.blocks import Values
from xmfactor.passes.caching import staged
from xmfactor.passes.chunking import warn_of_tiny_chunks
from xmfactor.passes.fingerprints import Fingerprints
from xmfactor.passes.reader import Reader
from xmfactor.prepare.field import Field, open_field
from xmfactor.prepare.first_read import covering, prepare
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.layers import Stack, open_stacks, stacked
from xmfactor.prepare.weights import Weights, cell_weights
from xmfactor.progress import Progress
from xmfactor.report.cautions import warn_about, warn_once
from xmfactor.time.axis import TimeAxis
from xmfactor.time.plan import TimePlan

# Each size is below what fits were measured to take, so that none that could finish is refused.
_BYTES_PER_CELL = 200
_BYTES_PER_STEP = 100
_BYTES_PER_SEASON = 16
_BYTES_PER_PAIR_OF_FACTORS = 24
_ROUNDING = 1e-15
_ENDLESS = 10**5


def fit_parts(stacks: Sequence[Stack], options: Options, bar: Progress) -> JointFit:
    """Fit every variable and layer. Layers that share chunks are read once, into a copy."""
    variables, sources = [], []
    cautions: dict[str, list[Warning]] = {}
    for stack in stacks:
        _plan(stack.fields[0], options)  # A bad option should not wait for a copy.
        fits: list[FactorFit] = []
        for run in stack.read_together():
            with staged([stack.fields[index].values for index in run]) as copies:
                for index, copy in zip(run, copies, strict=True):
                    field, name = stack.fields[index], stack.name_of(index)
                    with (
                        naming(name, stack.way_out(index)),
                        collected_warnings() as cautions[name],
                        stack.skipping_empty(index, len(fits)),
                    ):
                        fits.append(fit_field(field, stack.weights[index], options, bar, copy))
            del copies, copy  # A cluster keeps them for as long as we do.
        variables.append(Variable(stack.name, tuple(f.state for f in fits), stack.layer_dim))
        sources += [each.source for each in fits]
    warn_once(cautions)
    return JointFit(with_joint_sums(Joint(tuple(variables)), sources, bar), tuple(sources))


def fit_field(
    field: Field,
    weights: Weights,
    options: Options,
    bar: Progress,
    copy: Values | None = None,
    with_maps: bool = True,
) -> FactorFit:
    """Fit one field.

    Args:
        field: The values and their labels.
        weights: As ``fit`` takes them.
        options: The other arguments of ``fit``.
        bar: Shows the reads.
        copy: The same values in the same chunks, to read in their place.
        with_maps: Gather the sums behind the maps of modes. Forecasts do not need them.
    """
    frame = field.frame
    options, time_plan, lags, seasons = _plan(field, options)
    areas = cell_weights(weights, frame)
    in_memory = isinstance(field.values, np.ndarray)
    plan = plan_solver(options.solver, options, frame.shape, options.lags, in_memory)
    is_copy = copy is not None and copy is not field.values
    reader, fingerprints = _reader(field, copy if is_copy else None, plan.held, time_plan, bar)
    values = reader.values

    # The first read: each cell's climatology.
    base = None if seasons is None else reader.also(partial(base_sums, seasons))
    dtype = np.float64 if plan.needs_double else values.dtype.type
    climatology, anomalies = prepare(
        covering(time_plan, reader), time_plan, lags, areas, options.standardize, dtype
    )
    arrays = {} if base is None or seasons is None else base_arrays(base, seasons)
    del base
    time_plan.check_enough(anomalies.lags, frame.time)

    # The second: the projections that the loadings and the factors are found from.
    mean = np.nan_to_num(mean_level(climatology.levels)) * climatology.gain
    solution = solve(anomalies, plan, options, mean / anomalies.preprocessor.unit)

    # The third: the residuals.
    weighting = weights if weights is None or isinstance(weights, str) else "given"
    state = assemble(
        frame, time_plan, climatology, anomalies, solution, options, weighting, with_maps
    )
    has_gaps = anomalies.has_gaps
    arrays |= _cell_areas(weighting, areas, frame)
    state = state.updated(arrays, reads=1 if is_copy else _reads(reader, time_plan, has_gaps))
    step_numbers = time_plan.time_axis.step_numbers
    state = ready_to_forecast(state, Source(Field(frame, values), step_numbers, has_gaps))
    warn_about(state, solution)
    return FactorFit(state, Source(field, step_numbers, has_gaps, fingerprints))


def backtest_of(data: Any, given: Mapping[str, Any]) -> xr.Dataset | xr.DataTree:
    """The accessor's ``backtest``. ``given`` holds its arguments by name."""
    var, layer_dim, weights, region = (given[n] for n in ("var", "layer_dim", "weights", "region"))
    dims = given["row_dim"], given["col_dim"], given["time_dim"], given["member_dim"]
    is_single = layer_dim is None and not isinstance(var, list | tuple)
    if is_single:
        stacks = [Stack("field", None, [open_field(data, var, *dims)], [weights])]
    else:
        stacks = open_stacks(data, var, layer_dim, dims, weights)
    design, names = design_of(stacks, given), [stack.name for stack in stacks]
    regions = {"field": region} if is_single else regions_by_name(region, names)
    results = backtest(stacks, regions, design, Options.among(given), _refit, given["progress"])
    if is_single:
        return results[0][0]
    children = {
        stack.name: stacked(layers, stack.layer_dim, [field.frame for field in stack.fields])
        for stack, layers in zip(stacks, results, strict=True)
    }
    return tree(xr.Dataset(attrs={"title": f"Backtest of {', '.join(children)}"}), children)


def _refit(field: Field, weights: Weights, options: Options) -> FitState:
    """A backtest's fit. It reads the last steps itself, so the fit need not keep them."""
    state = fit_field(field, weights, options, Progress(False), with_maps=False).state
    return state.without("last_anomalies")


def _plan(field: Field, options: Options) -> tuple[Options, TimePlan, Lags, Array | None]:
    """Check all that can be checked before a read.

    Returns:
        The checked options, the seasons and trend, which steps lie how far apart, and with
        ``base=`` the season of each step of the base period.
    """
    frame = field.frame
    options = options.checked(frame.shape[2:])
    check_field_size(frame.shape)
    check_option_sizes(options, frame.shape[1])
    time_plan = TimePlan(TimeAxis.of(frame.time), options.seasonal, options.period, options.detrend)
    lags = Lags.of(time_plan.step_numbers, options.lags, frame.shape[0])
    time_plan.check_enough(lags, frame.time)
    _ = time_plan.own_regressors  # It raises if the seasons cannot be told.
    check_field_size(frame.shape, time_plan.n_seasons)
    seasons = None if options.base is None else base_seasons(time_plan, frame.time, options.base)
    return options, time_plan, lags, seasons


def _reader(
    field: Field, copy: Values | None, is_small: bool, time_plan: TimePlan, bar: Progress
) -> tuple[Reader, Fingerprints]:
    """A reader that keeps the field in memory where that helps, and the hashes that it fills in."""
    warn_of_tiny_chunks(field.values, field.frame.dims.time)
    reader = Reader(field.values, bar, field.bands) if copy is None else Reader(copy, bar)
    fingerprints = Fingerprints(field.values)
    reader.watch(fingerprints)
    if is_small:
        reader.load()
    elif not field.is_raw:
        reader.keep(at_once=bool(time_plan.pairs))
    return reader, fingerprints


def _reads(reader: Reader, time_plan: TimePlan, has_gaps: bool) -> int:
    """How often the input is read. Gaps in the last period of differences take one more read."""
    return max(reader.reads + bool(time_plan.pairs and has_gaps and not reader.is_kept), 1)


def _cell_areas(weighting: str | None, areas: Array, frame: Frame) -> dict[str, Array]:
    """The areas for regional means, where the fit's coordinates would not give them again."""
    if weighting == "given":
        return {"cell_area": np.nan_to_num(areas)}
    return {"cell_area": frame.areas} if weighting is None and frame.areas is not None else {}


def check_field_size(shape: tuple[int, ...], n_seasons: int = 0) -> None:
    """A field need not fit in memory, but a few numbers for each cell and each step must."""
    steps, cells = shape[0] * shape[1], shape[2] * shape[3]
    require_memory(
        (_BYTES_PER_CELL + _BYTES_PER_SEASON * n_seasons) * cells,
        f"A grid of {cells:,} cells",
        "Select a region, or coarsen the grid.",
    )
    require_memory(
        _BYTES_PER_STEP * steps, f"A record of {steps:,} steps", "Select some, or average in time."
    )


def check_option_sizes(options: Options, n_steps: int) -> None:
    rank = options.rank
    if isinstance(rank, tuple):
        # The loadings' errors, and any forecast, need the covariance of every two factors.
        require_memory(
            _BYTES_PER_PAIR_OF_FACTORS * (rank[0] * rank[1]) ** 2,
            f"With {rank[0] * rank[1]:,} factors, rank={rank}",
            "Use a smaller rank, or rank='auto'.",
        )
    if isinstance(rank, ForecastRule) and rank.folds > max(n_steps, ForecastRule.folds):
        raise InputError(
            f"folds={rank.folds} is more than the {n_steps} steps that there are to hold out. "
            f"Use a few, such as folds={ForecastRule.folds}."
        )
    if options.tol is not None and options.tol < _ROUNDING and options.max_iter > _ENDLESS:
        raise InputError(
            f"tol={options.tol} is below rounding error, so all of max_iter={options.max_iter} "
            "iterations would run. Use tol=1e-10."
        )
