"""Rolling-origin forecasts, scored beside the usual baselines."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmfactor.backtest.archive import Archive
from xmfactor.backtest.probes import Probes
from xmfactor.backtest.replay import Case, Entrant, Replay, entrants
from xmfactor.backtest.rivals import RIVALS, Rival
from xmfactor.backtest.score_table import Outcome, labelled
from xmfactor.backtest.scores import Scores
from xmfactor.errors import (
    InputError,
    check_choice,
    check_count,
    check_level,
    collected_warnings,
    warn,
)
from xmfactor.estimate.options import METHODS, Method
from xmfactor.forecast.dynamics import KINDS, Kind
from xmfactor.model.area import Area, describe, index_weights, membership
from xmfactor.model.joint import Joint
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.memory import require_memory
from xmfactor.passes.progress import Progress
from xmfactor.passes.reader import Reader
from xmfactor.passes.scheduling import single_threaded_blas
from xmfactor.prepare.field import Field
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.weights import Weights, cell_weights
from xmfactor.time.axis import TimeAxis

Fitter = Callable[[list[Field], Method], FitState | Joint]
"""Fits one field, or the parts of a joint fit."""


@dataclass(frozen=True)
class Design:
    """What to forecast, from when, and with what."""

    steps: int | Sequence[int]
    start: Any
    refit_every: int | None
    methods: Method | Sequence[Method]
    baselines: Rival | Sequence[Rival]
    dynamics: Kind
    n_eofs: int
    keep_forecasts: bool
    level: float


class Subject(NamedTuple):
    """A field to score."""

    field: Field
    weights: Weights
    region: Area | None


def backtest(
    subjects: Sequence[Subject], design: Design, fitter: Fitter, progress: bool | None
) -> list[xr.Dataset]:
    """The scores of each of the fields, which have the same steps."""
    small = sum(each.field.values.nbytes for each in subjects) <= lazy.LAZY_BYTES
    runs = [_Run(each, design, small) for each in subjects]
    origins, every = runs[0].outcome.origins, design.refit_every
    every = len(origins) if every is None else check_count("refit_every", every)
    with Progress(progress, "origin") as bar, collected_warnings() as caught:
        bar.start("backtest", len(origins) * len(runs))
        for first in range(0, len(origins), every):
            _stage(runs, origins[first : first + every], fitter, design.dynamics, bar)
    # Every refit would repeat a caution, with other figures in it.
    kinds = {re.sub(r"[-\d.]+", "", str(each))[:60]: each for each in reversed(caught)}
    for caution in kinds.values():
        warn(f"In a refit: {caution}")
    return [run.result() for run in runs]


def _stage(runs: list[_Run], origins: Array, fitter: Fitter, kind: Kind, bar: Progress) -> None:
    """Fit on the steps up to the first of ``origins``, and score the forecasts from each."""
    training = [run.source.field.at(np.arange(origins[0] + 1)) for run in runs]
    step_numbers, longest = runs[0].source.step_numbers, runs[0].outcome.leads[-1]
    needed = [
        run.source.at(np.flatnonzero(step_numbers <= step_numbers[origins[-1]] + longest))
        for run in runs
    ]
    by_method = [
        entrants(fit, needed, kind) if isinstance(fit, Joint) else [Entrant.alone(fit, kind)]
        for fit in (fitter(training, method) for method in runs[0].methods)
    ]
    for run, source, *own in zip(runs, needed, *by_method, strict=True):
        run.score(origins, own, source, bar)


class _Run:
    """A checked design, and one field's scores so far."""

    def __init__(self, subject: Subject, design: Design, small: bool) -> None:
        field, weights, self._region = subject
        frame, time_axis = field.frame, TimeAxis.of(field.frame.time)
        methods = _names("methods", design.methods, METHODS)
        baselines = _names("baselines", design.baselines, RIVALS)
        check_choice("dynamics", design.dynamics, KINDS)
        check_count("n_eofs", design.n_eofs)
        if not methods:
            raise InputError("methods is empty: name at least one, such as 'iterative'.")
        leads = _leads(design.steps, int(np.ptp(time_axis.step_numbers)))
        origins = np.arange(_first_origin(design.start, frame, int(leads[0])), frame.shape[1] - 1)
        self._rivals: list[Any] = list(dict.fromkeys(["climatology", *baselines]))
        self._areas = cell_weights(weights, frame)
        scored = self._areas
        if self._region is not None:
            membership(frame, self._region)
            scored = np.ones((1, 1))
        shape = len(self._rivals) + len(methods), len(leads), len(origins)
        require_memory(
            8.0 * (shape[0] * shape[1] * scored.size + leads[-1] * field.values[:, 0].size),
            f"A backtest of {shape[1]} steps ahead, up to {leads[-1]},",
            "Coarsen the grid, or list a few steps, such as [1, 3, 6].",
        )
        if not isinstance(field.values, np.ndarray) and small:
            field = Field(frame, lazy.load(Reader(field.values)))
        self.source, self._design = Source(field, time_axis.step_numbers, False), design
        of_index = self._region is not None
        self.outcome = Outcome(
            frame,
            time_axis,
            [*self._rivals, *methods],
            leads,
            origins,
            np.zeros((len(methods), len(origins), 2), int),
            Scores(shape, scored, check_level("level", design.level)),
            Archive(shape, self.source, of_index) if design.keep_forecasts else None,
            of_index,
        )
        self.methods, self._shown = methods, [*methods, *baselines]

    def result(self) -> xr.Dataset:
        design = self._design
        attrs: dict[str, Any] = {
            "history": f"xmfactor: backtest(refit_every={design.refit_every}, "
            f"dynamics={design.dynamics!r})",
            "level": design.level,
        }
        if self._region is not None:
            attrs["region"] = describe(self._region)
        return labelled(self.outcome, self._shown, attrs)

    def score(self, origins: Array, fits: list[Entrant], needed: Source, bar: Progress) -> None:
        outcome, step_numbers, states = (
            self.outcome,
            self.source.step_numbers,
            [fit.state for fit in fits],
        )
        outcome.ranks[:, origins - outcome.origins[0]] = [[state.rank] for state in states]
        weights = None if self._region is None else index_weights(states[0], self._region)
        probes = Probes.of(states[0], weights)
        replay = Replay(fits, needed, probes, self._rivals, self._design.n_eofs)
        done = origins[0]
        # The products are of single maps: more threads would only spin.
        with single_threaded_blas():
            for case in replay.cases(step_numbers[origins], outcome.leads):
                origin = int(np.searchsorted(step_numbers, case.origin))
                self._add(origin - outcome.origins[0], case, states[0], probes)
                bar.advance(origin - done)
                done = origin
        bar.advance(origins[-1] + 1 - done)

    def _add(self, origin: int, case: Case, state: FitState, probes: Probes) -> None:
        scores, archive = self.outcome.scores, self.outcome.archive
        step = int(np.searchsorted(self.outcome.leads, case.chain[0] - case.origin))
        weights = self._areas.flat[probes.cells] if probes.index is None else np.ones(1)
        for forecasts, actual in zip(case.forecasts.swapaxes(0, 1), case.actual, strict=True):
            expected, found = probes.mean(forecasts, actual), probes.mean(actual, actual)
            scores.add_probabilities(step, found - expected, case.spread, weights)
            if probes.index is None:
                scores.add(step, origin, forecasts, actual)
            else:
                scores.add(step, origin, expected[..., None], found[..., None])
        if archive:
            archive.add(origin, step, case, state, probes)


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
    total = frame.shape[1]
    if isinstance(start, Integral):
        count = int(start)
    elif isinstance(start, float):
        count = int(start * total)
    else:
        try:
            count = frame.time.sel({frame.dims.time: slice(None, start)}).size
        except (TypeError, ValueError, KeyError):
            raise InputError(f"start={start!r} is not a share, a count or a time stamp.") from None
    if not 2 <= count <= total - lead:
        raise InputError(
            f"start={start!r} leaves {count} of the {total} steps for the first fit, and so "
            "nothing to fit or nothing to forecast. Give a share such as 0.7, a number of steps, "
            "or a date within the record."
        )
    return count - 1
