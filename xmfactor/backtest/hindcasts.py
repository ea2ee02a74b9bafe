"""Every model's forecasts from the origins between one refit and the next, and their scores.

A step's anomaly depends only on that step, on earlier ones and on the fit, and a forecast is given
only the steps up to its origin. So nothing of its future can leak in.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xmfactor.backtest import scores
from xmfactor.backtest.baselines import Baseline
from xmfactor.backtest.design import Design
from xmfactor.backtest.scores import Observation, ScoredSeries, Sums
from xmfactor.forecast.cell_errors import Spread
from xmfactor.forecast.forecaster import Forecast
from xmfactor.forecast.horizon import Horizon
from xmfactor.forecast.origin import InitialCondition
from xmfactor.model.base_period import tercile_outcome
from xmfactor.model.state import FitState
from xmfactor.numerics import distribution
from xmfactor.numerics.types import Array
from xmfactor.passes.blocks import Block, even, plain, slices
from xmfactor.prepare.anomalies import anomalies_and_factors

Terms = dict[int, float]
"""The weights of a sum of steps, by step number."""
_BATCH_ELEMENTS, _BATCH_STEPS = 2**21, 32
"""Budgets: the most values and steps that an initial condition takes in at once."""
_BAND_ELEMENTS = 2**19
"""A budget: a forecast is made in bands of rows that stay in the cache."""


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
    offsets: list[Array]
    """With a base period: each step's map of its normal less the fit's climatology."""


class Outcome(NamedTuple):
    """What followed one origin.

    Attributes:
        origin: Its step number.
        places: The position of each target among the steps ahead.
        horizon: The targets as sums of steps. It may be that of an earlier origin.
        targets: What occurred.
        given: ``(target, member, row, column)``: the part of it that was known at the origin.
        is_sampled: Whether the costly scores are taken.
    """

    origin: int
    places: Array
    horizon: Horizon
    targets: list[Observation]
    given: Array | None
    is_sampled: bool


@dataclass
class Hindcasts:
    """The tasks of ``passes.hindcasts.score_chunks``, and all that they share.

    Attributes:
        design: The backtest's arguments.
        methods: The fits by name. They have the same climatology.
        baselines: By name. Climatology is always one.
        season_ratios: ``(part of the year, series)``: factors on the baselines' errors.
        scored: The series whose probabilities are scored.
        areas: ``(row, column)``: the weights of the scores, or a single 1 for an area mean.
        step_numbers: Of the steps that are read.
        origins: The step number of each origin.
        verified: ``(origin, step ahead)``: which forecasts the record can verify.
    """

    design: Design
    methods: Mapping[str, FittedMethod]
    baselines: Mapping[str, Baseline]
    season_ratios: Array
    scored: ScoredSeries
    areas: Array
    step_numbers: Array
    origins: Array
    verified: Array

    def __post_init__(self) -> None:
        self.state = state = next(iter(self.methods.values())).state
        dtype = self.scored.scale.dtype
        self._preprocessor = state.preprocessor(self.step_numbers, dtype.type)
        self._weights = self.areas.astype(dtype).ravel()
        self.leads, self.window = self.design.leads, self.design.window
        self._sampled = self.scored.origins(len(self.origins))
        self._spreads: dict[tuple[str, bool], Callable[..., Spread]] = {}
        self._horizons: dict[bytes, Horizon] = {}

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
        block = Block.covering(values.shape)._replace(steps=steps)
        filters = [method.state.pair("@_filter") for method in self.methods.values()]
        anomalies, found = anomalies_and_factors(plain(values), block, self._preprocessor, filters)
        factors = dict(zip(self.methods, found, strict=True))
        numbers, offsets = self.step_numbers[steps], []
        if "base_level" in self.state.arrays:
            offsets = [m.astype(anomalies.dtype) for m in scores.base_offsets(self.state, numbers)]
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
    ) -> Sums:
        """The sums of ``models`` over the forecasts from the positions ``origins``.

        Those lie in ``own``, and ``initials`` hold all that came before it. ``others`` hold the
        further steps that verify the forecasts.
        """
        anomalies: dict[int, Array] = {}
        offsets: dict[int, Array] = {}
        for steps in (own, *others):
            anomalies |= dict(
                zip(steps.numbers.tolist(), steps.anomalies.swapaxes(0, 1), strict=True)
            )
            offsets |= dict(zip(steps.numbers.tolist(), steps.offsets, strict=False))
        initials = {name: initial for name, initial in initials.items() if name in models}
        totals: Sums = {}
        targets: dict[tuple[int, ...], Observation] = {}
        for index in origins[self.verified[origins].any(axis=1)].tolist():
            outcome = self._outcome(index, anomalies, offsets, targets)
            initials = self.advance(initials, own, outcome.origin)
            forecasts, spreads = self._forecasts(models, initials, anomalies, outcome)
            self._add(totals, models, forecasts, spreads, outcome)
            del forecasts  # They are large, and the next origin's would be held beside them.
        return totals

    def _forecasts(
        self,
        models: Sequence[str],
        initials: Mapping[str, InitialCondition],
        anomalies: Mapping[int, Array],
        outcome: Outcome,
    ) -> tuple[Array, list[Spread | None]]:
        """The ``(model, target, member, row, column)`` anomalies, and each model's spread."""
        last = self._sum(anomalies, {outcome.origin: 1})
        np.copyto(last, 0, where=np.isnan(last))
        shape = len(models), len(outcome.horizon.step_numbers), *last.shape
        forecasts, spreads = np.empty(shape, last.dtype), []
        for name, out in zip(models, forecasts, strict=True):
            if name in initials:
                spreads.append(self._by_method(name, initials[name], outcome, out))
            else:
                spreads.append(self._by_baseline(name, last, outcome, out))
        if self.window > 1 or self.state.time_plan.pairs:
            forecasts = np.stack(list(map(outcome.horizon.combine, forecasts)))
        for name, forecast in zip(models, forecasts, strict=True):
            if outcome.given is not None and name != "climatology":
                forecast += outcome.given
        return forecasts, spreads

    def _sum(self, maps: Mapping[int, Array], weights: Terms) -> Array:
        """``(member, row, column)``: a weighted sum of steps, NaN if one of them is missing."""
        shape = self.state.frame.shape[0], *self.scored.scale.shape
        total = (np.empty if weights else np.zeros)(shape, self._weights.dtype)
        for index, (number, weight) in enumerate(weights.items()):
            if index:
                total += maps.get(number, np.nan) * weight
            else:
                np.multiply(maps.get(number, np.nan), weight, out=total)
        return total

    def _outcome(
        self,
        index: int,
        anomalies: Mapping[int, Array],
        offsets: Mapping[int, Array],
        targets: dict[tuple[int, ...], Observation],
    ) -> Outcome:
        """From maps by step number. ``targets`` keeps what later origins can use again."""
        origin, places = int(self.origins[index]), np.flatnonzero(self.verified[index])
        (horizon, terms), scale = self._terms(origin, places), self.scored.scale
        for key in targets.keys() - {tuple(own) for own in terms}:
            if key[-1] <= origin or self.state.time_plan.pairs:
                del targets[key]
        for own in terms:
            if (key := tuple(own)) not in targets:
                actual = self._sum(anomalies, own)
                actual *= scale
                if offsets:
                    actual -= self._sum(offsets, own)
                targets[key] = Observation(actual, np.array(key), self.scored, self._weights)
        found, given = [targets[tuple(own)] for own in terms], None
        if offsets or min(terms[0]) <= origin:
            given = np.stack([self._given(origin, own, anomalies, offsets) for own in terms])
        return Outcome(origin, places, horizon, found, given, index in self._sampled)

    def _given(
        self,
        origin: int,
        terms: Terms,
        anomalies: Mapping[int, Array],
        offsets: Mapping[int, Array],
    ) -> Array:
        """The part of one target that is known at the origin. A gap counts as no anomaly."""
        past = self._sum(anomalies, {step: w for step, w in terms.items() if step <= origin})
        given = np.nan_to_num(past * self.scored.scale)
        return given - np.nan_to_num(self._sum(offsets, terms)) if offsets else given

    def _terms(self, origin: int, places: Array) -> tuple[Horizon, list[Terms]]:
        """The horizon, and the anomalies that each target is a sum of."""
        plan, targets = self.state.time_plan, origin + self.leads[places]
        if plan.pairs:
            horizon = Horizon.of(plan, origin, targets, self.window)
            steps = horizon.step_numbers.tolist()
            rows = horizon.combine(np.eye(len(steps))).tolist()
            return horizon, [{n: w for n, w in zip(steps, row, strict=True) if w} for row in rows]
        # Without seasonal differences, the weights of the steps are the same at every origin.
        if (key := places.tobytes()) not in self._horizons:
            self._horizons[key] = Horizon.of(plan, origin, targets, self.window)
        windows = (range(end + 1 - self.window, end + 1) for end in targets)
        return self._horizons[key], [dict.fromkeys(own, 1 / self.window) for own in windows]

    def _by_method(
        self, name: str, initial: InitialCondition, outcome: Outcome, out: Array
    ) -> Spread | None:
        """Put the ``(step, member, row, column)`` anomalies in ``out``, and return any spread."""
        horizon, scale = outcome.horizon, self.scored.scale
        steps = horizon.step_numbers + outcome.origin - horizon.origin
        forecast = self.methods[name].forecast(initial, steps)
        for rows in slices(even(len(scale), _BAND_ELEMENTS // out[:, :, 0].size)):
            band = forecast.anomalies((rows, slice(None))).swapaxes(0, 1)
            np.multiply(band, scale[rows], out=out[:, :, rows])
        if not outcome.is_sampled:
            return None
        # A part of a joint fit has a second model, for origins at which another has no data.
        if (key := (name, forecast.error_model.components.joint)) not in self._spreads:
            self._spreads[key] = self.scored.spreads(forecast.error_model)
        spread = self._spreads[key](forecast, horizon)
        return Spread(*(part.reshape(len(outcome.places), 1, -1) for part in spread))

    def _by_baseline(self, name: str, last: Array, outcome: Outcome, out: Array) -> Spread | None:
        """As ``_by_method``, from the weighted anomalies at the origin."""
        (model, deviation), horizon = self.baselines[name], outcome.horizon
        origins = np.full(len(last), outcome.origin)
        model.forecast(last, origins, horizon.step_numbers - horizon.origin, out)
        if not outcome.is_sampled:
            return None
        parts = self.state.time_plan.cycle.part(horizon.windows + outcome.origin - horizon.origin)
        deviation = deviation[outcome.places] * self.season_ratios[parts].mean(axis=1)
        return Spread(deviation[:, None], np.zeros((1, 1, 1)))

    def _add(
        self,
        totals: Sums,
        models: Sequence[str],
        forecasts: Array,
        spreads: Sequence[Spread | None],
        outcome: Outcome,
    ) -> None:
        """Add the scores of the models' forecasts from one origin to their ``totals``."""
        targets, places, found = outcome.targets, outcome.places, {}
        kept = [self._kept(*pair, outcome, totals) for pair in zip(models, forecasts, strict=True)]
        if outcome.is_sampled:
            cells = [target.cells for target in targets]
            means = np.array([list(map(self.scored.mean, own, cells)) for own in forecasts])
            each = list(map(partial(self._probability_sums, outcome), models, means, spreads, kept))
            found = {key: np.stack([own[key] for own in each]) for key in each[0]}
            if self.scored.weights is not None:
                forecasts = np.nan_to_num(means)[..., None]
        if "by_cell" not in totals:
            shape = len(models), len(self.leads), self.areas.size
            totals["by_cell"] = np.zeros(shape, self._weights.dtype)
        maps = [totals["by_cell"][:, place] for place in places]
        sums = scores.error_sums(forecasts, targets, self._weights, maps, outcome.is_sampled)
        totals.setdefault("by_origin", []).append((outcome.origin, places, sums.pop("squares")))
        for key, values in (sums | found).items():
            if key not in totals:
                totals[key] = np.zeros((len(models), len(self.leads), *values.shape[2:]))
            totals[key][:, places] += values

    def _kept(self, name: str, forecast: Array, outcome: Outcome, totals: Sums) -> dict[str, Array]:
        """What ``keep_forecasts`` asks for of one forecast. It is listed in ``totals`` too."""
        if not self.design.keep_forecasts:
            return {}
        is_index = self.scored.weights is not None
        kept = {"forecast": self.scored.pick(forecast)[..., None] if is_index else forecast.copy()}
        if name == "climatology":
            kept["observed"] = np.stack([target.observed for target in outcome.targets])
        totals.setdefault("kept", []).append((name, outcome.origin, outcome.places, kept))
        return kept

    def _probability_sums(
        self, outcome: Outcome, name: str, expected: Array, spread: Spread, kept: dict[str, Array]
    ) -> Sums:
        """From ``(target, member, series)`` forecasts. Any chances are put in ``kept``."""
        scored, series = self.scored, np.stack([target.series for target in outcome.targets])
        present = ~np.isnan(series)
        areas = present * (self.areas.flat[scored.cells] if scored.weights is None else 1.0)
        usual = self.baselines["climatology"].deviation[outcome.places, None] ** 2
        varies = usual > scores.NEGLIGIBLE * usual.max(axis=2, keepdims=True)
        errors = np.where(present, series - expected, 0)
        sums = scores.interval_sums(errors, spread, self.design.level, areas, varies)
        if self.state.time_plan.pairs:
            return sums
        edges = np.stack([target.edges(self.state) for target in outcome.targets], axis=1)
        chances = np.full((3, *expected.shape), 1 / 3)
        if name != "climatology":
            chances = distribution.terciles(expected, *spread, edges)
        if self.design.keep_forecasts and scored.is_complete:
            kept |= {"probability": scored.on_grid(chances), "tercile_edge": scored.on_grid(edges)}
        areas = areas * (varies & (edges[1] > edges[0]))
        sums |= scores.tercile_sums(chances, tercile_outcome(series, edges), areas)
        by_series = sums.pop("rps_by_series")
        if scored.is_complete and scored.weights is None:
            sums["rps_by_cell"] = np.nan_to_num(scored.on_grid(by_series))
        return sums


def _batches(maps: Array) -> list[slice]:
    """Runs of the steps of ``(member, step, row, column)`` that need little working memory."""
    length = min(_BATCH_ELEMENTS // (len(maps) * maps.shape[2] * maps.shape[3]), _BATCH_STEPS)
    return [slice(at, at + max(length, 1)) for at in range(0, maps.shape[1], max(length, 1))]
