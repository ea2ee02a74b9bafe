"""Every model's forecasts from the origins between one refit and the next, and their scores.

A step's anomaly depends only on that step, on earlier ones and on the fit, and a forecast is given
only the steps up to its origin. So nothing of its future can leak in.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from xmfactor.backtest import scores
from xmfactor.backtest.baselines import Baseline, anomalies_in
from xmfactor.backtest.scores import ScoredSeries, Sums
from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.forecast.cell_errors import Spread
from xmfactor.forecast.forecaster import Forecast
from xmfactor.forecast.horizon import Horizon
from xmfactor.forecast.origin import InitialCondition
from xmfactor.model.base_period import tercile_outcome
from xmfactor.model.state import FitState
from xmfactor.numerics import distribution
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.types import Array
from xmfactor.passes.regions import Region, plain
from xmfactor.time.cycle import Cycle

_BATCH_ELEMENTS, _BATCH_STEPS = 2**21, 32
"""Budgets: the most values and steps whose gaps are filled, or that are observed, at once."""


class FittedMethod(NamedTuple):
    """One method's fit of the field, and what forecasts given steps from an initial condition."""

    state: FitState
    forecast: Callable[[InitialCondition, Array], Forecast]


class Steps(NamedTuple):
    """Some consecutive steps of the field. Arrays are ``(member, step, ., .)``."""

    numbers: Array
    anomalies: Array
    """Weighted, with NaN in gaps."""
    factors: dict[str, Array]
    """By method."""
    offsets: Array | None
    """With a base period: its normal less the fit's climatology, the same for all members."""


class Outcome(NamedTuple):
    """What followed one origin. Maps are ``(target, member, row, column)``, in the input's units.

    Attributes:
        horizon: The targets, as sums of steps.
        places: The position of each target among the steps ahead.
        actual: The anomalies, and zero where they are not ``known``.
        known: Which cells hold data.
        given: The part of those anomalies that was known at the origin, if any.
        series: ``(target, member, series)``: the scored series, with NaN in gaps.
        edges: ``(2, target, 1, series)``: their terciles. Seasonal differences have none.
    """

    horizon: Horizon
    places: Array
    actual: Array
    known: Array
    given: Array | None
    series: Array
    edges: Array | None


class Kept(NamedTuple):
    """One model's forecasts from one origin, as anomalies. See ``Outcome`` for their shapes."""

    origin: int
    places: Array
    forecast: Array
    observed: Array | None
    chances: Array | None
    edges: Array | None


@dataclass
class Hindcasts:
    """The tasks of ``passes.hindcasts.score_chunks``, and all that they share.

    Attributes:
        methods: The fits by name. They have the same climatology.
        baselines: By name. Climatology is always one.
        season_ratios: ``(part of the year, series)``: factors on the baselines' errors.
        scored: The series whose probabilities are scored.
        areas: ``(row, column)``: the weights of the scores, or a single 1 for an area mean.
        step_numbers: Of the steps that are read.
        origins: The step number of each origin.
        targets: ``(origin, step ahead)``: which forecasts the record can verify.
        leads: The steps ahead.
        window: How many steps each target is the mean of.
        level: The nominal coverage of the intervals.
        keep: Whether to return the forecasts too.
    """

    methods: Mapping[str, FittedMethod]
    baselines: Mapping[str, Baseline]
    season_ratios: Array
    scored: ScoredSeries
    areas: Array
    step_numbers: Array
    origins: Array
    targets: Array
    leads: Array
    window: int
    level: float
    keep: bool
    _spreads: dict[Any, Callable[..., Spread]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.state = state = next(iter(self.methods.values())).state
        regressors, dtype = state.time_plan.regressors(self.step_numbers), self.scored.scale.dtype
        filler = state.preprocessor(regressors).filler
        self._preprocessor = Preprocessor(state.climatology, regressors, dtype.type, filler=filler)
        self._cycle, self._weights = Cycle.of(state.time_plan), self.areas.astype(dtype).ravel()

    def starting_in(self, steps: slice) -> tuple[Array, Array]:
        """The positions of the origins among ``steps``, and of the steps that verify them."""
        last = np.maximum(np.searchsorted(self.step_numbers, self.origins, "right") - 1, 0)
        origins = np.flatnonzero((steps.start <= last) & (last < steps.stop))
        if not len(origins):
            return origins, origins
        low = self.origins[origins[0]] + 2 - self.window
        high = self.origins[origins[-1]] + self.leads[-1]
        return origins, np.flatnonzero((low <= self.step_numbers) & (self.step_numbers <= high))

    def prepare(self, steps: slice, values: Array) -> Steps:
        """The anomalies and the factors of one chunk."""
        region = Region.covering(values.shape)._replace(steps=steps)
        anomalies = anomalies_in(plain(values), region, self._preprocessor)
        shape, numbers, offsets = values.shape[:2], self.step_numbers[steps], None
        factors = {name: np.empty((*shape, *own.state.rank)) for name, own in self.methods.items()}
        for batch in product(range(shape[0]), _batches(anomalies)):
            filled = self._preprocessor.fill(anomalies[batch].copy())
            is_empty = np.isnan(anomalies[batch]).all(axis=(1, 2))
            for name, method in self.methods.items():
                rows, cols = (side.astype(filled.dtype) for side in method.state.pair("@_filter"))
                factors[name][batch] = rows.T @ filled @ cols
                factors[name][batch][is_empty] = np.nan
        if "base_level" in self.state.arrays:
            maps = scores.base_offsets(self.state, numbers)
            offsets = np.stack([each.astype(anomalies.dtype) for each in maps])[None]
        return Steps(numbers, anomalies, factors, offsets)

    def start(self) -> dict[str, InitialCondition]:
        """Each method's initial condition at the end of training."""
        return {name: InitialCondition.from_training(m.state) for name, m in self.methods.items()}

    def advance(
        self, initials: dict[str, InitialCondition], steps: Steps, until: float = np.inf
    ) -> dict[str, InitialCondition]:
        """The initial conditions once ``steps`` are known, up to the step number ``until``."""
        advanced = {}
        for name, initial in initials.items():
            known = max(initial.step_number, self.origins[0])
            new = slice(*np.searchsorted(steps.numbers, [known, until], "right"))
            numbers, anomalies = steps.numbers[new], steps.anomalies[:, new]
            factors, loadings = steps.factors[name][:, new], self.methods[name].state.loadings
            for at in _batches(anomalies):
                initial = initial.observing(numbers[at], anomalies[:, at], factors[:, at], loadings)
            advanced[name] = initial
        return advanced

    def score(
        self,
        models: Sequence[str],
        origins: Array,
        initials: dict[str, InitialCondition],
        own: Steps,
        *others: Steps,
    ) -> dict[str, Sums]:
        """The sums of ``models`` over the forecasts from the positions ``origins``.

        Those lie in ``own``, and ``initials`` hold all that came before it. ``others`` hold the
        further steps that verify the forecasts.
        """
        chunks = {n: (c, i) for c in (own, *others) for i, n in enumerate(c.numbers.tolist())}
        initials = {name: initial for name, initial in initials.items() if name in models}
        totals: dict[str, Sums] = {name: {} for name in models}
        edges: dict[int, Array] = {}
        for index in origins[self.targets[origins].any(axis=1)]:
            origin = int(self.origins[index])
            initials = self.advance(initials, own, origin)
            outcome = self._outcome(origin, np.flatnonzero(self.targets[index]), chunks, edges)
            last = self._maps(chunks, np.array([origin]))[0]
            np.copyto(last, 0, where=np.isnan(last))
            for name in models:
                if name in initials:
                    forecast, spread = self._by_method(name, initials[name], outcome.horizon)
                else:
                    forecast, spread = self._by_baseline(name, last, outcome)
                if self.window > 1 or self.state.time_plan.pairs:
                    forecast = outcome.horizon.combine(forecast)
                if outcome.given is not None and name != "climatology":
                    forecast += outcome.given
                self._add(totals[name], name, origin, forecast, spread, outcome)
        return totals

    def _maps(
        self, chunks: Mapping[int, tuple[Steps, int]], numbers: Array, offsets: bool = False
    ) -> Array:
        """``(step, member, row, column)``: anomalies or offsets, NaN at a step that is missing."""
        shape = len(numbers), self.state.frame.shape[0], *self.scored.scale.shape
        maps = np.empty(shape, self.scored.scale.dtype)
        for values, number in zip(maps, numbers.tolist(), strict=True):
            steps, at = chunks.get(number, (None, 0))
            source = steps and (steps.offsets if offsets else steps.anomalies)
            values[...] = np.nan if source is None else source[:, at]
        return maps

    def _outcome(
        self,
        origin: int,
        places: Array,
        chunks: Mapping[int, tuple[Steps, int]],
        edges: dict[int, Array],
    ) -> Outcome:
        """``edges`` keeps the terciles of each target for the next origins."""
        plan, scale, given = self.state.time_plan, self.scored.scale, None
        horizon = Horizon.of(plan, origin, origin + self.leads[places], self.window)
        actual = self._maps(chunks, horizon.step_numbers)
        actual = horizon.combine(actual) if self.window > 1 or plan.pairs else actual
        actual *= scale
        if len(horizon.known) and not plan.pairs:
            given = horizon.combine_known(self._maps(chunks, horizon.known)) * scale
        if "base_level" in self.state.arrays:
            offset = sum(self._maps(chunks, steps, True) for steps in horizon.windows.T)
            given = (0 if given is None else given) - np.asarray(offset) / self.window
        if given is not None:
            actual += given
            np.copyto(given, 0, where=np.isnan(given))
        missing, terciles = np.isnan(actual), None
        series = self.scored.mean(actual, known := ~missing)
        np.copyto(actual, 0, where=missing)
        if not plan.pairs:
            for steps in horizon.windows:
                if steps[-1] not in edges:
                    edges[steps[-1]] = self.scored.edges(self.state, steps)
            terciles = np.stack([edges[target] for target in horizon.targets], axis=1)[:, :, None]
        return Outcome(horizon, places, actual, known, given, series, terciles)

    def _by_method(
        self, name: str, initial: InitialCondition, horizon: Horizon
    ) -> tuple[Array, Spread]:
        """The ``(step, member, row, column)`` anomalies, and the spread of the targets."""
        forecast = self.methods[name].forecast(initial, horizon.step_numbers)
        # A part of a joint fit has a second model, for origins at which another has no data.
        if (key := (name, forecast.error_model.components.joint)) not in self._spreads:
            self._spreads[key] = self.scored.spreads(forecast.error_model)
        spread = self._spreads[key](forecast, horizon)
        anomalies = forecast.anomalies().astype(self.scored.scale.dtype, copy=False)
        anomalies *= self.scored.scale
        shape = len(horizon.targets), 1, -1
        return anomalies.swapaxes(0, 1), Spread(*(part.reshape(shape) for part in spread))

    def _by_baseline(self, name: str, last: Array, outcome: Outcome) -> tuple[Array, Spread]:
        """As ``_by_method``, from the weighted anomalies at the origin."""
        (model, deviation), horizon = self.baselines[name], outcome.horizon
        origins = np.full(len(last), horizon.origin)
        anomalies = model.forecast(last, origins, horizon.step_numbers - horizon.origin)
        ratios = self.season_ratios[self._cycle.part(horizon.windows)].mean(axis=1)
        return anomalies, Spread((deviation[outcome.places] * ratios)[:, None], np.zeros((1, 1, 1)))

    def _add(
        self,
        totals: Sums,
        name: str,
        origin: int,
        forecast: Array,
        spread: Spread,
        outcome: Outcome,
    ) -> None:
        """Add the scores of one model's forecasts from one origin to its ``totals``."""
        scored, actual, known, places = self.scored, outcome.actual, outcome.known, outcome.places
        expected, present = scored.mean(forecast, known), ~np.isnan(outcome.series)
        areas = present * (self.areas.flat[scored.cells] if scored.weights is None else 1.0)
        usual = self.baselines["climatology"].deviation[places, None]
        varies = usual**2 > scores.NEGLIGIBLE * np.max(usual**2, axis=2, keepdims=True)
        errors = np.where(present, outcome.series - expected, 0)
        sums, chances = scores.interval_sums(errors, spread, self.level, areas, varies), None
        if (edges := outcome.edges) is not None:
            chances = np.full((3, *expected.shape), 1 / 3)
            if name != "climatology":
                chances = distribution.terciles(expected, *spread, edges)
            occurred = tercile_outcome(outcome.series, edges)
            sums |= scores.tercile_sums(chances, occurred, areas * (varies & (edges[1] > edges[0])))
        if scored.weights is not None:
            kept = scored.pick(forecast)[..., None]
            forecast, actual = np.nan_to_num([expected, outcome.series])[..., None]
            known = present[..., None]
        if self.keep:
            kept = forecast.copy() if scored.weights is None else kept
            observed = np.where(known, actual, np.nan) if name == "climatology" else None
            totals.setdefault("kept", []).append(
                Kept(origin, places, kept, observed, chances, edges)
            )
        if "by_cell" not in totals:
            totals["by_cell"] = np.zeros((len(self.leads), self.areas.size), self._weights.dtype)
        maps = totals["by_cell"][at := as_index(places)]
        sums |= scores.error_sums(forecast, actual, known, self._weights, maps)
        if not isinstance(at, slice):
            totals["by_cell"][at] = maps
        totals.setdefault("by_origin", []).append((origin, places, sums.pop("squares")))
        for key, values in sums.items():
            if key not in totals:
                totals[key] = np.zeros((len(self.leads), *values.shape[1:]))
            totals[key][at] += values


def _batches(maps: Array) -> list[slice]:
    """Runs of the steps of ``(member, step, row, column)`` that need little working memory."""
    length = min(_BATCH_ELEMENTS // (len(maps) * maps.shape[2] * maps.shape[3]), _BATCH_STEPS)
    return [slice(at, at + max(length, 1)) for at in range(0, maps.shape[1], max(length, 1))]
