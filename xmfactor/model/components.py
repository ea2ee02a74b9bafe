"""The principal components of a fit's factors, among which its modes are sought."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmfactor.cells.harmonics import waves
from xmfactor.errors import InputError
from xmfactor.model import transform
from xmfactor.model.joint import Joint
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.linalg import masked_products, principal_axes
from xmfactor.numerics.types import Array
from xmfactor.prepare.labels import Frame

LEADING_COMPONENTS = 12
"""Tuned on Pacific SST, winds and pressure, whose leading modes change little from 8 to 15."""
_MOST_JOINED = 1024
"""A budget: how many of the parts' own components are joined. Each part keeps its leading ones."""


class CommonFactors(NamedTuple):
    """The factors of all the parts of a fit, on the steps that they share."""

    factors: list[Array]
    """For each part, ``(member, time, row factor, column factor)``."""
    step_numbers: Array
    frame: Frame
    """The first part's labels, at those steps."""


def common_factors(joint: Joint, sources: Sequence[Source] | None = None) -> CommonFactors:
    """The fit's own factors, or those of other raw data, with one source for each part."""
    states = [part.state for part in joint.parts]
    factors = [state.arrays["factors"] for state in states]
    frames, numbers = [s.frame for s in states], [s.time_plan.step_numbers for s in states]
    for index, source in enumerate(sources or ()):
        with joint.naming(joint.parts[index]):
            field, numbers[index] = transform.modelled_series(states[index], source)
            factors[index] = transform.factors_of(states[index], field, numbers[index])
        frames[index] = field.frame
    steps = joint.common(numbers)
    if not len(steps[0]):
        raise InputError("The variables of the new data have no step in common.")
    shared = [own[:, as_index(at)] for own, at in zip(factors, steps, strict=True)]
    return CommonFactors(shared, numbers[0][steps[0]], frames[0].at(as_index(steps[0])))


class PrincipalComponents:
    """The EOF analysis of the common component A X P', done on the factors X.

    The factors of a joint fit's parts are flattened, multiplied by each part's scale and laid side
    by side. That is an EOF analysis of all their cells in one row, whatever their grids.

    Attributes:
        lags: The steps at which every part holds data, member after member.
        values: ``(step, factor)``: the joined factors at those steps, centred.
        weights: ``(factor, component)``: they turn ``values`` into the components, the largest
            first. Null components are left out.
    """

    def __init__(self, joint: Joint) -> None:
        self.joint, self.lags = joint, joint.lags
        self._scales = joint.scales if len(joint.parts) > 1 else np.ones(1)
        ends = np.cumsum([0, *(np.prod(part.state.rank) for part in joint.parts)])
        self._columns = list(map(slice, ends, ends[1:]))
        values = self._joined(common_factors(joint).factors)[joint.known]
        # In this unit no square overflows or underflows.
        self._unit = np.abs(values).max(initial=0) or 1.0
        self._mean = values.mean(axis=0)
        self.values = (values - self._mean) / self._unit
        self.weights, self._sum_of_squares = self._decomposition()

    def __len__(self) -> int:
        return self.weights.shape[1]

    @cached_property
    def scores(self) -> Array:
        """``(step, component)``. Their variances are in proportion to their shares."""
        return self.values @ self.weights

    def series(self, weights: Array, factors: Sequence[Array]) -> Array:
        """``(member, time, series)``, from ``(factor, series)`` weights and any ``factors``."""
        return (self._joined(factors) - self._mean) / self._unit @ weights

    def shares(self, series: Array) -> Array:
        """The share of the fields' variance in the common component that each series explains.

        ``series`` is ``(step, series)``, each a combination of the components with variance 1.
        """
        explained = [part.state.arrays["explained_variance_ratio"] for part in self.joint.parts]
        held = self.joint.shares @ [max(shares.sum(), 0) for shares in explained]
        squares = np.sum((series.T @ self.scores) ** 2, axis=1) / len(series)
        return np.asarray(held * squares / (self._sum_of_squares or 1))

    def common_maps(self, series: Array, part: int) -> Array:
        """The regression of one part's weighted common component on each such series."""
        state, size = self.joint.parts[part].state, self._unit / self._scales[part]
        slopes = size * (series.T @ self.values[:, self._columns[part]]) / len(series)
        rows, cols = state.loadings
        return rows @ slopes.reshape(len(slopes), *state.rank) @ cols.T

    def signs(self, series: Array) -> Array:
        """The sign that makes the strongest centre of each series' map positive.

        It is that of the map's sum of cubes. Unlike the sign of the largest cell, that does not
        jump between two centres of like strength.
        """
        cubes = np.zeros(series.shape[1])
        for part, scale in enumerate(self._scales):
            observed = self.joint.parts[part].state.climatology.observed
            for index, one in enumerate(series.T):
                cells = self.common_maps(one[:, None], part)[0][observed] * (scale / self._unit)
                cubes[index] += (cells * cells) @ cells
        return np.where(cubes < 0, -1.0, 1.0)

    def anomalies(self, count: int, train: Array) -> Array:
        """The first scores, had the mean, climatology and trend come from the ``train`` steps.

        Anomalies from the whole record's climatology sum to zero in each season, so those of the
        training years would give away the others.
        """
        weights, steps = self.weights[:, :count], np.nonzero(self.joint.known)[1]
        total = np.zeros((len(steps), weights.shape[1]))
        for part, own, columns in zip(
            self.joint.parts, self.joint.steps, self._columns, strict=True
        ):
            scores = self.values[:, columns] @ weights[columns]
            total += _less_climatology(scores, part.state, own[steps], train)
        return total

    def _joined(self, factors: Sequence[Array]) -> Array:
        parts = zip(factors, self._scales, self._columns, strict=True)
        return np.concatenate(
            [scale * x.reshape(*x.shape[:2], c.stop - c.start) for x, scale, c in parts], axis=-1
        )

    def _decomposition(self) -> tuple[Array, float]:
        """The weights, and the sum of squares of all the common components."""
        parts = [
            principal_axes(self.values[:, columns], _metric(part.state))
            for part, columns in zip(self.joint.parts, self._columns, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        kept = [axes[:, : max(_MOST_JOINED // len(parts), LEADING_COMPONENTS)] for axes, _ in parts]
        pairs = zip(self._columns, kept, strict=True)
        turn, _ = principal_axes(np.hstack([self.values[:, c] @ axes for c, axes in pairs]))
        blocks = np.split(turn, np.cumsum([axes.shape[1] for axes in kept])[:-1])
        return np.vstack(list(map(np.matmul, kept, blocks))), sum(total for _, total in parts)


def _metric(state: FitState) -> Array | None:
    """Products of the factors' maps over the observed cells, or None for the identity."""
    observed = state.climatology.observed
    return None if observed.all() else masked_products(state.loadings, observed)


def _less_climatology(series: Array, state: FitState, steps: Array, train: Array) -> Array:
    """``series`` at a fit's ``steps``, less the fit's kind of climatology, from ``train`` alone."""
    regressors = state.time_plan.own_regressors.at(steps)
    season, curves = regressors.season, [regressors.elapsed / len(series)]
    if (cycle := state.climatology.cycle) is not None and regressors.angle is not None:
        curves.append(waves(regressors.angle, cycle.shape[1] // 2))
    both = np.column_stack([series, *curves])
    for label in np.unique(season[train]):
        both[season == label] -= both[train & (season == label)].mean(axis=0)
    anomalies, curve = np.hsplit(both, [series.shape[1]])
    # Harmonics of a part of the year are nearly collinear, and would extrapolate wildly.
    return anomalies - curve @ np.linalg.lstsq(curve[train], anomalies[train], 1e-3)[0]
