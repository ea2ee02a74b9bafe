"""What is known when a forecast is issued: at the end of the training data, or of newer data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmfactor.cells.climatology import EVERYWHERE
from xmfactor.cells.variability import DECAYS, REMEMBERED, mean_weights
from xmfactor.forecast.components import common
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.model.transform import (
    anomalies_of,
    continues,
    modelled_series,
    raw_steps,
    stored_period,
)
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array, Pair
from xmfactor.prepare.labels import Frame


@dataclass(frozen=True)
class InitialCondition:
    """All that a forecast uses of the past.

    Attributes:
        step_number: The last step that held data.
        factors: ``(member, step, row factor, column factor)`` at ``step_numbers``, NaN where
            unknown.
        residual_means: ``(member, running mean, row, column)``: the running means of what the
            factors leave of the weighted anomalies. A gap counts as no residual.
    """

    step_number: int
    factors: Array
    residual_means: Array

    @classmethod
    def from_training(
        cls, state: FitState, before: float = np.inf, members: int | None = None
    ) -> InitialCondition:
        """From the training steps ``before`` a step number, or from none for new ``members``.

        A fit keeps residuals for the end of its record alone, so an earlier one has only factors.
        """
        arrays, step_numbers = state.arrays, state.time_plan.step_numbers
        present = step_numbers[state.known.any(axis=0) & (step_numbers < before)]
        means = np.hstack([arrays["last_residual"][:, None], arrays["residual_means"]])
        if members or not len(present):
            members = members or len(means)
            factors = np.full((members, REMEMBERED, *state.rank), np.nan)
            return cls(int(before) - 1, factors, np.zeros((members, *means.shape[1:])))
        means *= before > step_numbers[-1]
        return cls(int(present[-1]), _recent(step_numbers, arrays["factors"], present[-1]), means)

    @property
    def step_numbers(self) -> Array:
        return self.step_number + np.arange(1 - REMEMBERED, 1)

    @property
    def factor_means(self) -> Array:
        """``(member, running mean, row factor, column factor)``"""
        return _running_means(self.factors, self.step_numbers, self.step_number)

    def observing(
        self, step_numbers: Array, anomalies: Array, factors: Array, loadings: Pair
    ) -> InitialCondition:
        """Once later steps are known too. Its maps take the precision of ``anomalies``.

        Args:
            step_numbers: Of those steps.
            anomalies: ``(member, step, row, column)``, weighted, with NaN in gaps.
            factors: ``(member, step, row factor, column factor)``, NaN at an empty step.
            loadings: The fit's.
        """
        present = step_numbers[~np.isnan(factors).any(axis=(2, 3)).all(axis=0)]
        if not len(present):
            return self
        residuals = common(loadings, factors.astype(anomalies.dtype), EVERYWHERE)
        np.subtract(anomalies, residuals, out=residuals)
        now = int(present[-1])
        kept = DECAYS[:, None, None] ** (now - self.step_number)
        means = np.multiply(kept, self.residual_means, dtype=residuals.dtype)
        means += _running_means(residuals, step_numbers, now)
        both = np.append(self.step_numbers, step_numbers), np.hstack([self.factors, factors])
        return InitialCondition(now, _recent(*both, now), means)


def _recent(step_numbers: Array, factors: Array, now: int) -> Array:
    """The factors at the ``REMEMBERED`` steps up to ``now``, NaN where there are none."""
    found = locate(now + np.arange(1 - REMEMBERED, 1), step_numbers)
    return np.where(found[:, None, None] < 0, np.nan, factors[:, found])


def _running_means(steps: Array, step_numbers: Array, now: int) -> Array:
    """From ``(member, step, ., .)`` to ``(member, running mean, ., .)``. NaN counts as zero."""
    weights = mean_weights(step_numbers, now).astype(steps.dtype)
    return np.tensordot(weights, np.where(np.isnan(steps), 0, steps), (1, 1)).swapaxes(0, 1)


class Observed(NamedTuple):
    """The last steps of the data, which windows include and seasonal differences start from."""

    step_numbers: Array
    values: Array
    """``(member, step, row, column)``, in the input's units, with gaps filled."""

    def after(self, older: Observed) -> Observed:
        """These steps, preceded by those of ``older`` that are earlier."""
        earlier = older.step_numbers < self.step_numbers[0]
        return Observed(
            np.append(older.step_numbers[earlier], self.step_numbers),
            np.hstack([older.values[:, earlier], self.values]),
        )

    def last(self, count: int) -> Observed:
        return Observed(self.step_numbers[-count:], self.values[:, -count:])


@dataclass(frozen=True)
class Origin:
    """The end of the data that a forecast starts from.

    Attributes:
        frame: The data's labels.
        step_number: Its last step, from which leads are counted. That step may be empty.
        initial: What the model uses.
        observed: Its last steps, or None if neither a window nor differences need any.
    """

    frame: Frame
    step_number: int
    initial: InitialCondition
    observed: Observed | None

    @classmethod
    def of(
        cls, state: FitState, window: int, training: Source | None, history: Source | None
    ) -> Origin:
        """At the end of ``history`` if given, and else of the fit's own record.

        ``training`` is read only for a window that is longer than the steps that a fit keeps.
        """
        if history is not None:
            return cls._of_history(state, window, history)
        step_numbers = state.time_plan.time_axis.step_numbers
        initial, observed = InitialCondition.from_training(state), _stored(state, window)
        lacking = observed is None or observed.step_numbers[0] > initial.step_number + 2 - window
        if window > 1 and lacking and training is not None:
            observed = cls._of_history(state, window, training.checked()).observed
        return cls(state.input_frame, int(step_numbers[-1]), initial, observed)

    @classmethod
    def _of_history(cls, state: FitState, window: int, history: Source) -> Origin:
        """Only the steps that the running means remember are read."""
        time_plan, (field, step_numbers) = state.time_plan, modelled_series(state, history)
        steps = np.flatnonzero(step_numbers > step_numbers[-1] - REMEMBERED)
        field, step_numbers = field.at(steps), step_numbers[steps]
        continued = continues(state, history.field.frame, history.step_numbers)
        members = None if continued else field.frame.shape[0]
        initial = InitialCondition.from_training(state, step_numbers[0], members)
        observed = _stored(state, window) if continued else None
        for run, anomalies, factors in anomalies_of(state, field, step_numbers):
            numbers = step_numbers[run]
            initial = initial.observing(numbers, anomalies, factors, state.loadings)
            last = np.flatnonzero(numbers <= initial.step_number)[1 - window :]
            if window > 1 and len(last) and not time_plan.pairs:
                new = _filled(state, numbers[last], anomalies[:, last], factors[:, last])
                observed = (new.after(observed) if observed else new).last(window - 1)
        if time_plan.pairs:
            numbers = history.step_numbers
            in_window = np.arange(max(len(numbers) + 1 - window, 0), len(numbers))
            steps = np.union1d(time_plan.last_period(numbers), in_window)
            new = Observed(numbers[steps], raw_steps(state, history, steps))
            observed = new.after(observed) if observed else new
        return cls(history.field.frame, int(history.step_numbers[-1]), initial, observed)


def _stored(state: FitState, window: int) -> Observed | None:
    """Those of the last steps that the fit keeps, and that a forecast may need."""
    if state.time_plan.pairs:
        return Observed(*stored_period(state))
    if window == 1 or "last_anomalies" not in state.arrays:
        return None
    anomalies = state.arrays["last_anomalies"][:, 1 - window :] * state.arrays["anomaly_deviation"]
    steps = np.flatnonzero(state.known.any(axis=0))[-anomalies.shape[1] :]
    factors = state.arrays["factors"][:, steps]
    return _filled(state, state.time_plan.step_numbers[steps], anomalies, factors)


def _filled(state: FitState, step_numbers: Array, anomalies: Array, factors: Array) -> Observed:
    """From weighted anomalies to the input's units. The common component stands in for a gap."""
    filled = np.where(np.isnan(anomalies), common(state.loadings, factors, EVERYWHERE), anomalies)
    expected = state.expected(step_numbers)
    return Observed(step_numbers, state.climatology.unscale(filled) + expected)
