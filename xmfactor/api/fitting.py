"""The steps of a fit, for one field and for each part of a joint fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmfactor.api.joint import JointFit
from xmfactor.api.result import FactorFit
from xmfactor.api.sizes import check_field_size, check_option_sizes
from xmfactor.cells.climatology import mean_level
from xmfactor.errors import collected_warnings, naming
from xmfactor.estimate.options import (
    Options,
)
from xmfactor.estimate.solvers import plan_solver, solve
from xmfactor.model.assemble import assemble
from xmfactor.model.carryover import with_last_period
from xmfactor.model.joint import Joint, Variable
from xmfactor.model.source import Source
from xmfactor.numerics.lags import Lags
from xmfactor.passes.caching import staged
from xmfactor.passes.chunking import warn_of_tiny_chunks
from xmfactor.passes.fingerprints import Fingerprints
from xmfactor.passes.progress import Progress
from xmfactor.passes.reader import Reader, Values
from xmfactor.prepare.field import Field
from xmfactor.prepare.layers import Stack
from xmfactor.prepare.pipeline import covering, prepare
from xmfactor.prepare.weights import Weights, cell_weights
from xmfactor.report.cautions import warn_about
from xmfactor.report.joint import warn_once
from xmfactor.time.axis import TimeAxis
from xmfactor.time.plan import TimePlan


def fit_parts(stacks: Sequence[Stack], options: Options, bar: Progress) -> JointFit:
    """Fit every part. Layers that share chunks are read once, into a copy."""
    variables, sources = [], []
    cautions: dict[str, list[Warning]] = {}
    for stack in stacks:
        fits: list[FactorFit] = []
        for run in stack.read_together():
            _plan(stack.fields[0], options)  # A bad option should not wait for the copy.
            with staged([stack.fields[index].values for index in run]) as copies:
                for index, copy in zip(run, copies, strict=True):
                    name = stack.name_of(index)
                    with (
                        naming(name, stack.way_out(index)),
                        collected_warnings() as cautions[name],
                    ):
                        fits.append(
                            fit_field(stack.fields[index], stack.weights[index], options, bar, copy)
                        )
        variables.append(Variable(stack.name, tuple(f.state for f in fits), stack.layer_dim))
        sources += [each.source for each in fits]
    warn_once(cautions)
    return JointFit(Joint(tuple(variables)), tuple(sources))


def _plan(field: Field, options: Options) -> tuple[Options, TimePlan, Lags]:
    frame = field.frame
    options = options.checked(frame.shape[2:])
    check_field_size(frame.shape)
    check_option_sizes(options, frame.shape[1])
    time_plan = TimePlan(TimeAxis.of(frame.time), options.seasonal, options.period, options.detrend)
    steps = Lags.of(time_plan.step_numbers, options.lags, frame.shape[0])
    time_plan.check_enough(steps, frame.time)
    time_plan.regressors(time_plan.step_numbers)
    check_field_size(frame.shape, time_plan.n_seasons)
    return options, time_plan, steps


def fit_field(
    field: Field, weights: Weights, options: Options, bar: Progress, copy: Values | None = None
) -> FactorFit:
    """Fit one field. A ``copy`` of its values, in the same chunks, is read in their place."""
    frame, standardize = field.frame, options.standardize
    options, time_plan, steps = _plan(field, options)
    areas = cell_weights(weights, frame)
    values = given = field.values if copy is None else copy
    plan = plan_solver(
        options.solver, options, frame.shape, options.lags, isinstance(values, np.ndarray)
    )

    warn_of_tiny_chunks(values, frame.dims.time)
    fingerprints = Fingerprints(field.values)
    reader = Reader(values, bar, field.bands if values is field.values else None)
    reader.watch(fingerprints)
    values = (reader.load() if plan.held else reader.keep()).values
    reader = covering(time_plan, reader)
    dtype = np.float64 if plan.needs_double else values.dtype.type
    climatology, anomalies = prepare(reader, time_plan, steps, areas, standardize, dtype)
    time_plan.check_enough(anomalies.lags, frame.time)
    mean = np.nan_to_num(mean_level(climatology.levels)) * climatology.gain
    solution = solve(anomalies, plan, options, mean / anomalies.preprocessor.unit)
    weighting = weights if weights is None or isinstance(weights, str) else "given"
    state = assemble(
        frame,
        time_plan,
        climatology,
        anomalies,
        solution,
        options,
        plan,
        standardize,
        weighting,
    )
    if weighting == "given":
        state = state.updated({"cell_area": np.nan_to_num(areas)})
    has_gaps = state.settings.gaps == "moving" or not anomalies.valid.all()
    # Gaps in the last period are filled with seasonal means, which take a read of their own.
    reads = reader.reads + bool(time_plan.pairs and has_gaps and not reader.is_kept)
    state = state.updated({}, reads=1 if given is not field.values else max(reads, 1))
    state = with_last_period(
        state, Source(Field(frame, values), time_plan.time_axis.step_numbers, has_gaps)
    )

    warn_about(state, solution)
    return FactorFit(state, Source(field, time_plan.time_axis.step_numbers, has_gaps, fingerprints))
