"""A backtest: refit, forecast from each later origin, and score beside the baselines."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np
import xarray as xr

from xmfactor.backtest.baselines import fit_baselines
from xmfactor.backtest.design import Design
from xmfactor.backtest.hindcasts import FittedMethod, Hindcasts
from xmfactor.backtest.results import ScoreTotals
from xmfactor.backtest.scores import ScoredSeries
from xmfactor.errors import InputError, collected_warnings, naming, warn
from xmfactor.estimate.options import Options
from xmfactor.forecast.joint import JointForecaster
from xmfactor.model.joint import Joint, Variable
from xmfactor.model.region import Region, holding_region, index_weights
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.model.transform import factors_of, modelled_series
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes import blocks, lazy
from xmfactor.passes.caching import staged
from xmfactor.passes.hindcasts import score_chunks
from xmfactor.passes.reader import Reader
from xmfactor.prepare.field import Field
from xmfactor.prepare.layers import Stack
from xmfactor.prepare.weights import Weights
from xmfactor.progress import Progress

Fitter = Callable[[Field, Weights, Options], FitState]


def backtest(
    stacks: Sequence[Stack],
    regions: Mapping[str, Region | None],
    design: Design,
    options: Options,
    fit: Fitter,
    progress: bool | None,
) -> list[list[xr.Dataset]]:
    """Score every layer of every variable. A single field is one variable with one layer.

    Args:
        stacks: The variables, which have the same steps.
        regions: By variable: the region whose mean is scored, if any.
        design: What to forecast, from when, and with what.
        options: Those of the fits.
        fit: Fits one field.
        progress: Whether to show a bar.

    Returns:
        For each variable, the results of those of its layers that had data to score.
    """
    every = design.refit_every or len(design.origins)
    parts = [
        _Layer(
            stack, layer, field, ScoreTotals(design, field.frame, weights, regions.get(stack.name))
        )
        for stack in stacks
        for layer, (field, weights) in enumerate(zip(stack.fields, stack.weights, strict=True))
    ]
    with Progress(progress, "origin") as bar, collected_warnings() as caught, ExitStack() as held:
        _make_readable(parts, held)
        bar.start("backtest", len(design.origins) * len(parts))
        for origins in np.split(design.origins, range(every, len(design.origins), every)):
            fits = [_refit(parts, origins, replace(options, method=m), fit) for m in design.methods]
            for part in fits[0]:
                methods = {str(m): own[part] for m, own in zip(design.methods, fits, strict=True)}
                _score(part.field, methods, origins, part.results, bar)
    # Every refit would repeat a caution, with other figures in it.
    kinds = {re.sub(r"[-\d.]+", "", str(each))[:60]: each for each in reversed(caught)}
    for caution in kinds.values():
        warn(f"In a refit: {caution}", type(caution))
    return [_datasets(parts, stack) for stack in stacks]


@dataclass(eq=False)
class _Layer:
    """One layer of one variable."""

    stack: Stack
    layer: int
    field: Field
    results: ScoreTotals


def _datasets(parts: Sequence[_Layer], stack: Stack) -> list[xr.Dataset]:
    if found := [p.results.dataset() for p in parts if p.stack is stack and p.results.has_scores]:
        return found
    raise InputError(
        "No forecast can be verified: the steps that it would need are missing from the "
        "record. Give an earlier start, other steps or a shorter window."
    )


def _make_readable(parts: Sequence[_Layer], held: ExitStack) -> None:
    """Copy apart the layers that share chunks, in one read, and load the data if it is small."""
    shared = [part for part in parts if max(part.stack.runs or [1]) > 1]
    copies = held.enter_context(staged([part.field.values for part in shared]))
    for part, copy in zip(shared, copies, strict=True):
        part.field = Field(part.field.frame, copy)
    if sum(part.field.values.nbytes for part in parts) <= lazy.LAZY_BYTES:
        for part in parts:
            part.field = Field(part.field.frame, Reader(part.field.values).load())


def _refit(
    parts: Sequence[_Layer], origins: Array, options: Options, fit: Fitter
) -> dict[_Layer, FittedMethod]:
    """Fit the steps up to the first of ``origins``. Returns the parts that have data to score."""
    design, states, variables, in_region = parts[0].results.design, {}, [], []
    for _, layers in groupby(parts, lambda part: part.stack.name):
        own: list[FitState] = []
        for part in layers:
            stack, layer = part.stack, part.layer
            training = part.field.at(np.arange(origins[0] + 1))
            named = naming(stack.name_of(layer), stack.way_out(layer))
            with named if len(parts) > 1 else nullcontext(), stack.skipping_empty(layer, len(own)):
                states[part] = fit(training, stack.weights[layer], options)
                own.append(states[part])
        variables.append(Variable(stack.name, tuple(own), stack.layer_dim))
        in_region += holding_region(own, part.results.region)
    forecaster, factors, fits = JointForecaster(Joint(tuple(variables)), design.dynamics), [], {}
    for index, (part, state) in enumerate(states.items()):
        if forecaster.links_parts:
            source = Source(part.field, design.step_numbers, False)
            factors.append(_factors(state, source, origins[-1]))
        if in_region[index]:
            forecaster.train(index)
            fits[part] = FittedMethod(state, partial(forecaster.forecast, index, factors=factors))
    return fits


def _factors(state: FitState, source: Source, last: int) -> Pair:
    """The step numbers and factors of one part of a joint fit, up to the position ``last``."""
    field, numbers = modelled_series(state, source.at(np.arange(last + 1)))
    trained, factors = state.time_plan.step_numbers, state.arrays["factors"]
    if len(later := np.flatnonzero(numbers > trained[-1])):
        factors = np.hstack([factors, factors_of(state, field.at(later), numbers[later])])
    return np.append(trained, numbers[later]), factors


def _score(
    field: Field,
    methods: Mapping[str, FittedMethod],
    origins: Array,
    results: ScoreTotals,
    bar: Progress,
) -> None:
    """Add to ``results`` the forecasts of one field from the positions ``origins``."""
    design, state = results.design, next(iter(methods.values())).state
    leads, window, record = design.leads, design.window, design.step_numbers
    starts, source = record[origins], Source(field, record, False)
    field, numbers = modelled_series(
        state, source.at(np.flatnonzero(record <= starts[-1] + leads[-1]))
    )
    weights = None if results.region is None else index_weights(state, results.region)
    scored = ScoredSeries.of(state, weights, design.terciles)
    training = field.at(np.arange(len(state.time_plan.step_numbers)))
    reader, names = Reader(training.values, bands=training.bands), design.all_baselines
    baselines = fit_baselines(names, state, reader, scored, design.n_eofs, leads, window)
    windows = np.add.outer(starts[:, None] + leads, np.arange(1 - window, 1))
    verified = locate(windows, record) >= 0
    if window > 1:
        verified[verified] = state.time_plan.in_season(windows[verified])
    steps = np.flatnonzero(numbers >= starts[0] + min(2 - window, 0))
    timing = numbers[steps], starts, np.asarray(verified.all(axis=2))
    hindcasts = Hindcasts(design, methods, *baselines, scored, results.areas, *timing)
    # A task holds a map for each of its models, members and steps ahead.
    size = blocks.BLOCK_BYTES // (scored.scale.nbytes * field.frame.shape[0] * leads[-1])
    groups, sums = blocks.slices(blocks.even(len(design.models), size)), []
    if len(steps):
        models = [design.models[group] for group in groups]
        sums = score_chunks(field.at(steps).values, hindcasts, models, bar.advance)
    states = [method.state for method in methods.values()]
    results.add(origins, states, scored, source, zip(groups, sums, strict=False))
