"""What is known when a forecast is issued: at the end of the training data, or of newer data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmfactor.cells.climatology import EVERYWHERE
from xmfactor.cells.recent import DECAYS, REMEMBERED, mean_weights
from xmfactor.forecast.components import Components, common
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.model.transform import continues, modelled_series, stored_period
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.steps import anomaly_blocks
from xmfactor.prepare.labels import Frame


@dataclass(frozen=True)
class InitialCondition:
    """A summary of all steps up to ``step_number``, the last one that held data."""

    step_number: int
    factors: Array
    """(member, step, row factor, column factor) at ``step_numbers``, NaN where unknown."""
    residual_means: Array
    """(member, running mean, row, column). A gap counts as no residual."""
    joined: Array | None = None
    """(member, step, component): a joint fit's series at ``step_numbers``, NaN where unknown."""

    @classmethod
    def blank(cls, state: FitState, members: int, step_number: int) -> InitialCondition:
        factors = np.full((members, REMEMBERED, *state.rank), np.nan)
        return cls(step_number, factors, np.zeros((members, len(DECAYS), *state.frame.shape[2:])))

    @property
    def step_numbers(self) -> Array:
        return self.step_number + np.arange(1 - REMEMBERED, 1)

    @property
    def factor_means(self) -> Array:
        """(member, running mean, row factor, column factor)"""
        return _means(self.factors, self.step_numbers, self.step_number)

    def series(self, components: Components) -> Array:
        """(member, step, component) at ``step_numbers``, NaN where unknown."""
        if not components.joined:
            return components.of_factors(self.factors)
        assert self.joined is not None
        return self.joined

    def series_means(self, components: Components) -> Array:
        """(running mean, member, component)"""
        if not components.joined:
            return components.of_factors(self.factor_means).swapaxes(0, 1)
        means = _means(self.series(components)[..., None], self.step_numbers, self.step_number)
        return means[..., 0].swapaxes(0, 1)

    def after(
        self, step_numbers: Array, factors: Array, residuals: Array | None = None
    ) -> InitialCondition:
        """The state once later steps are known, each given as ``(member, step, ., .)``."""
        present = step_numbers[~np.isnan(factors).any(axis=(2, 3)).all(axis=0)]
        if not len(present):
            return self
        step_number = int(present[-1])
        means = DECAYS[:, None, None] ** (step_number - self.step_number) * self.residual_means
        if residuals is not None:
            means += _means(residuals, step_numbers, step_number)
        found = locate(
            self.step_numbers + step_number - self.step_number,
            np.append(self.step_numbers, step_numbers),
        )
        recent = np.concatenate([self.factors, factors], axis=1)[:, found]
        recent[:, found < 0] = np.nan
        return InitialCondition(step_number, recent, means)

    def observing(
        self, step_numbers: Array, anomalies: Array, factors: Array, loadings: Pair
    ) -> InitialCondition:
        return self.after(step_numbers, factors, anomalies - common(loadings, factors, EVERYWHERE))


def _means(steps: Array, step_numbers: Array, now: int) -> Array:
    members, count, *sides = steps.shape
    flat = np.where(np.isnan(steps), 0, steps).reshape(members, count, sides[0] * sides[1])
    return (mean_weights(step_numbers, now) @ flat).reshape(members, len(DECAYS), *sides)


@dataclass(frozen=True)
class Origin:
    frame: Frame
    step_number: int
    """The last step of the data, from which leads are counted. It may be empty."""
    initial: InitialCondition
    period: tuple[Array, Array] | None
    """For seasonal differences: the ticks and values that the coming ones start from."""


def initial_from_training(state: FitState, before: float = np.inf) -> InitialCondition:
    """The state from the training steps ``before`` a tick.

    Residuals are stored for the end of the record alone, so an earlier state has only factors.
    """
    step_numbers, arrays = state.time_plan.step_numbers, state.arrays
    count = int(np.sum(step_numbers < before))
    blank = InitialCondition.blank(
        state, state.frame.shape[0], int(min(step_numbers[0], before)) - 1
    )
    initial = blank.after(step_numbers[:count], arrays["factors"][:, :count])
    if count < len(step_numbers):
        return initial
    slower = arrays.get("residual_means", blank.residual_means[:, 1:])
    return replace(initial, residual_means=np.hstack([arrays["last_residual"][:, None], slower]))


def training_origin(state: FitState) -> Origin:
    time_plan = state.time_plan
    period = stored_period(state) if time_plan.pairs else None
    last = int(time_plan.time_axis.step_numbers[-1])
    return Origin(state.input_frame, last, initial_from_training(state), period)


def later_origin(state: FitState, source: Source) -> Origin:
    """The end of ``source``. Only the steps that the running means remember are read."""
    field, step_numbers = modelled_series(state, source)
    steps = np.flatnonzero(step_numbers > step_numbers[-1] - REMEMBERED)
    field, step_numbers = field.at(steps), step_numbers[steps]
    linked = continues(state, source.field.frame, source.step_numbers)
    if linked:
        initial = initial_from_training(state, step_numbers[0])
    else:
        initial = InitialCondition.blank(state, field.frame.shape[0], int(step_numbers[0]) - 1)
    preprocessor = state.preprocessor(state.time_plan.regressors(step_numbers))
    for run, *block in anomaly_blocks(field.values, preprocessor, state.pair("@_filter"), float):
        initial = initial.observing(step_numbers[run], block[0], block[1], state.loadings)
    period = _last_period(state, source, linked) if state.time_plan.pairs else None
    return Origin(source.field.frame, int(source.step_numbers[-1]), initial, period)


def _last_period(state: FitState, source: Source, linked: bool) -> tuple[Array, Array]:
    time_plan = state.time_plan
    step_numbers, values = (
        source.step_numbers[time_plan.last_period(source.step_numbers)],
        source.last_period(time_plan),
    )
    if not linked:
        return step_numbers, values
    old_step_numbers, old = stored_period(state)
    older = old_step_numbers < source.step_numbers[0]
    return np.append(old_step_numbers[older], step_numbers), np.hstack([old[:, older], values])
