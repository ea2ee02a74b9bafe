"""A backtest: refit, forecast from each later origin, and score beside the baselines."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from itertools import compress, count
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.backtest.baselines import BASELINES, fit_baselines
from xmfactor.backtest.hindcasts import FittedMethod, Hindcasts
from xmfactor.backtest.results import Design, Results
from xmfactor.backtest.scores import ScoredSeries
from xmfactor.errors import (
    InputError,
    InputTypeError,
    check_choice,
    check_count,
    check_level,
    collected_warnings,
    naming,
    warn,
)
from xmfactor.estimate.options import METHODS, Options
from xmfactor.forecast.dynamics import KINDS
from xmfactor.forecast.horizon import check_window
from xmfactor.forecast.joint import JointForecaster
from xmfactor.model.area import Area, holding_region, index_weights
from xmfactor.model.joint import Joint, Variable
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.model.transform import factors_of, modelled_series
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes import lazy, regions
from xmfactor.passes.caching import staged
from xmfactor.passes.hindcasts import score_chunks
from xmfactor.passes.progress import Progress
from xmfactor.passes.reader import Reader
from xmfactor.prepare.field import Field
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.layers import Stack
from xmfactor.prepare.weights import Weights
from xmfactor.time.axis import TimeAxis
from xmfactor.time.spans import base_steps, within

Fitter = Callable[[Field, Weights, Options], FitState]


def design_of(stacks: Sequence[Stack], given: Mapping[str, Any]) -> Design:
    """Check the arguments of ``backtest`` that are not those of a fit, before any read."""
    frame = stacks[0].fields[0].frame
    for stack in stacks:
        if not np.array_equal(stack.fields[0].frame.time, frame.time):
            raise InputError(
                f"A backtest needs {stacks[0].name} and {stack.name} on one time axis. Select the "
                "steps that they share, and put both along one dimension."
            )
    time_axis, every = TimeAxis.of(frame.time), given["refit_every"]
    methods = _names("methods", given["methods"], METHODS)
    if not methods:
        raise InputError("methods is empty: name at least one, such as 'iterative'.")
    check_choice("dynamics", given["dynamics"], KINDS)
    if not isinstance(given["terciles"], bool | np.bool_):
        raise InputTypeError(f"terciles must be True or False, not {given['terciles']!r}.")
    if given["terciles"] and given["seasonal"] == "difference":
        raise InputError(
            "Seasonal differences have no climatology, and so no terciles. Give seasonal='anomaly'."
        )
    leads = _leads(given["steps"], int(np.ptp(time_axis.step_numbers)))
    first, base = _first_origin(given["start"], frame, int(leads[0])), given["base"]
    if base is not None and np.any(base_steps(frame.time, time_axis, base) > first):
        raise InputError(
            f"The base period {base} goes on after the first fit ends, at "
            f"{frame.time.values[first]}, so the outcomes would leak into the normals and the "
            "terciles. Give an earlier base period, or a later start."
        )
    return Design(
        time_axis,
        leads,
        np.arange(first, frame.shape[1] - 1),
        None if every is None else check_count("refit_every", every),
        methods,
        _names("baselines", given["baselines"], BASELINES),
        given["dynamics"],
        check_count("n_eofs", given["n_eofs"]),
        check_window(given["window"]),
        check_level("level", given["level"]),
        base,
        given["terciles"],
        given["keep_forecasts"],
    )


def _leads(steps: int | Sequence[int], span: int) -> Array:
    listed = isinstance(steps, Sequence | np.ndarray) and len(steps)
    given: Any = steps if listed else [steps]
    # A range may be far too long to walk through.
    checked = (given[0], given[-1]) if isinstance(given, range) else given
    longest = max(check_count("steps", step) for step in checked)
    if longest >= span:
        raise InputError(
            f"steps asks for a forecast {longest} steps ahead, but the record spans {span + 1} "
            "steps, so nothing could verify it. Give fewer steps, such as [1, 3, 6]."
        )
    return np.unique(given) if listed else np.arange(1, longest + 1)


def _names(what: str, given: Any, choices: Sequence[str]) -> list[Any]:
    names = list(dict.fromkeys([given] if isinstance(given, str) else given))
    for name in names:
        check_choice(what, name, choices)
    return names


def _first_origin(start: Any, frame: Frame, lead: int) -> int:
    """The position of the last step that the first fit sees."""
    total, time = frame.shape[1], frame.time
    try:
        if isinstance(start, Real):
            count = int(start if isinstance(start, Integral) else float(start) * total)
        elif isinstance(time.to_index(), pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex):
            count = time.sel({frame.dims.time: slice(None, start)}).size
        else:
            count = int(within(time, None, np.asarray(start)[()]).sum())
    except (TypeError, ValueError, KeyError, OverflowError):
        raise InputError(f"start={start!r} is not a share, a count or a time stamp.") from None
    if not 2 <= count <= total - lead:
        raise InputError(
            f"start={start!r} leaves {count} of the {total} steps for the first fit, and so "
            "nothing to fit or nothing to forecast. Give a share such as 0.7, a number of steps, "
            "or a date within the record."
        )
    return count - 1


def backtest(
    stacks: Sequence[Stack],
    areas: Mapping[str, Area | None],
    design: Design,
    options: Options,
    fit: Fitter,
    progress: bool | None,
) -> list[list[xr.Dataset]]:
    """Score every layer of every variable. A single field is one variable with one layer.

    Args:
        stacks: The variables, which have the same steps.
        areas: By variable: the region whose mean is scored, if any.
        design: What to forecast, from when, and with what.
        options: Those of the fits.
        fit: Fits one field.
        progress: Whether to show a bar.

    Returns:
        For each variable, the results of those of its layers that had data to score.
    """
    results = [
        [
            Results(design, f.frame, w, areas.get(s.name))
            for f, w in zip(s.fields, s.weights, strict=True)
        ]
        for s in stacks
    ]
    every = design.refit_every or len(design.origins)
    with Progress(progress, "origin") as bar, collected_warnings() as caught, ExitStack() as held:
        stacks = _ready_to_read(stacks, held)
        bar.start("backtest", len(design.origins) * sum(map(len, results)))
        for first in range(0, len(design.origins), every):
            origins = design.origins[first : first + every]
            fits = {
                m: _refit(stacks, origins, design, replace(options, method=m), fit)
                for m in design.methods
            }
            for number, stack in enumerate(stacks):
                layers = fits[design.methods[0]][number]
                held_by = holding_region(
                    [each.state for each in layers.values()], areas.get(stack.name)
                )
                for layer in compress(layers, held_by):
                    methods = {name: own[number][layer] for name, own in fits.items()}
                    _score(stack.fields[layer], methods, origins, results[number][layer], bar)
    # Every refit would repeat a caution, with other figures in it.
    kinds = {re.sub(r"[-\d.]+", "", str(each))[:60]: each for each in reversed(caught)}
    for caution in kinds.values():
        warn(f"In a refit: {caution}", type(caution))
    if not all(any(each.has_scores for each in layers) for layers in results):
        raise InputError(
            "No forecast can be verified: the steps that it would need are missing from the "
            "record. Give an earlier start, other steps or a shorter window."
        )
    return [[each.dataset() for each in layers if each.has_scores] for layers in results]


def _ready_to_read(stacks: Sequence[Stack], held: ExitStack) -> list[Stack]:
    """Layers that share chunks are copied apart in one read, and small data is loaded."""
    fields = {(n, i): field for n, s in enumerate(stacks) for i, field in enumerate(s.fields)}
    shared = [
        (n, i)
        for n, s in enumerate(stacks)
        for run in s.read_together()
        if len(run) > 1
        for i in run
    ]
    copies = held.enter_context(staged([fields[key].values for key in shared]))
    fields |= {
        key: Field(fields[key].frame, copy) for key, copy in zip(shared, copies, strict=True)
    }
    if sum(field.values.nbytes for field in fields.values()) <= lazy.LAZY_BYTES:
        fields = {
            key: Field(own.frame, lazy.load(Reader(own.values))) for key, own in fields.items()
        }
    return [
        replace(s, fields=[fields[n, i] for i in range(len(s.fields))])
        for n, s in enumerate(stacks)
    ]


def _refit(
    stacks: Sequence[Stack], origins: Array, design: Design, options: Options, fit: Fitter
) -> list[dict[int, FittedMethod]]:
    """Fit the steps up to the first of ``origins``. For each variable, the layers that had data."""
    states: list[dict[int, FitState]] = [{} for _ in stacks]
    is_joint = len(stacks) > 1 or stacks[0].layer_dim is not None
    for stack, own in zip(stacks, states, strict=True):
        for layer, field in enumerate(stack.fields):
            named = (
                naming(stack.name_of(layer), stack.way_out(layer)) if is_joint else nullcontext()
            )
            with named, stack.skipping_empty(layer, len(own)):
                own[layer] = fit(field.at(np.arange(origins[0] + 1)), stack.weights[layer], options)
    pairs = list(zip(stacks, states, strict=True))
    variables = tuple(Variable(s.name, tuple(own.values()), s.layer_dim) for s, own in pairs)
    forecaster, factors = JointForecaster(Joint(variables), design.dynamics), []
    parts = [(stack.fields[layer], state) for stack, own in pairs for layer, state in own.items()]
    for index, (field, state) in enumerate(parts):
        forecaster.train(index)
        if forecaster.links_parts:
            factors.append(
                _factors(state, Source(field, design.time_axis.step_numbers, False), origins[-1])
            )
    index_of = count()
    return [
        {
            layer: FittedMethod(
                state, partial(forecaster.forecast, next(index_of), factors=factors)
            )
            for layer, state in own.items()
        }
        for own in states
    ]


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
    results: Results,
    bar: Progress,
) -> None:
    """Add to ``results`` the forecasts of one field from the positions ``origins``."""
    design, state = results.design, next(iter(methods.values())).state
    leads, window, record = design.leads, design.window, design.time_axis.step_numbers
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
    hindcasts = Hindcasts(
        methods,
        *baselines,
        scored,
        results.areas,
        numbers[steps],
        starts,
        verified.all(axis=2),
        scored.origins(len(starts)),
        leads,
        window,
        design.level,
        design.keep_forecasts,
    )
    # A task holds a map of sums for each of its models and steps ahead.
    size = max(regions.REGION_BYTES // (scored.scale.itemsize * results.areas.size * len(leads)), 1)
    groups = [design.models[at : at + size] for at in range(0, len(design.models), size)]
    sums = (
        score_chunks(field.at(steps).values, hindcasts, groups, bar.advance) if len(steps) else []
    )
    results.add(origins, [each.state for each in methods.values()], scored, source, sums)
