"""The few series that a forecast works on, and the maps that go with them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xmfactor.cells.climatology import Cells
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import flatten, positive_signs, principal_axes
from xmfactor.numerics.types import Array, Pair

_MOST_COMPONENTS = 24
"""Tuned: more gained little. What they leave is forecast from each cell's own past."""


@dataclass(frozen=True)
class ForecastSeries:
    """The leading principal components of a fit's factors, or of all those of a joint fit.

    Attributes:
        series: ``(step, component)``, at the steps that are ``known``, member after member.
        lags: Those steps.
        axes: ``(flattened factor, component)``: the factors for one unit of each component.
        loadings: The fit's.
        known: ``(member, time)``: which of the fit's steps the series cover.
        joint: Whether other fits have a part in the series, so that the factors of this one
            do not determine them.
    """

    series: Array
    lags: Lags
    axes: Array
    loadings: Pair
    known: Array
    joint: bool = False

    @classmethod
    def of(cls, state: FitState) -> ForecastSeries:
        factors, lags = state.known_factors()
        axes = leading_axes(flatten(factors))
        return cls(flatten(factors) @ axes, lags, axes, state.loadings, state.known)

    @property
    def count(self) -> int:
        return int(self.series.shape[1])

    def of_factors(self, factors: Array) -> Array:
        """From ``(..., row factor, column factor)`` to ``(..., component)``, by least squares."""
        inverse = np.linalg.pinv(self.axes).T if self.joint else self.axes
        return factors.reshape(*factors.shape[:-2], len(self.axes)) @ inverse

    def at(self, steps: tuple[Array, ...], factors: Array) -> Array:
        """The series at some of a fit's ``(members, times)``.

        Where another part has no data, they are estimated from ``factors``, this part's there.
        """
        place = np.cumsum(self.known).reshape(self.known.shape)[steps] - 1
        return np.where(self.known[steps][:, None], self.series[place], self.of_factors(factors))

    def factors(self, series: Array) -> Array:
        """From ``(..., component)`` to ``(..., row factor, column factor)``."""
        rank = self.loadings[0].shape[1], self.loadings[1].shape[1]
        return (series @ self.axes.T).reshape(*series.shape[:-1], *rank)

    def patterns(self, cells: tuple[Any, Any]) -> Array:
        """Each component's map, in the cells of two slices or of two lists of positions."""
        factors = self.factors(np.eye(self.count))
        if isinstance(cells[0], slice):
            return common(self.loadings, factors, cells)
        return np.sum(self.loadings[0][cells[0]] @ factors * self.loadings[1][cells[1]], axis=-1)


def leading_axes(series: Array) -> Array:
    """The leading principal axes of ``(step, series)``, as columns."""
    axes = principal_axes(series / (np.abs(series).max(initial=0) or 1))[0][:, :_MOST_COMPONENTS]
    # Signs are set by the series, so that an ensemble does not depend on any rotation.
    return axes * positive_signs(series @ axes)


def common(loadings: Pair, factors: Array, cells: Cells) -> Array:
    """The common component A X P' in ``cells``, in the precision of the factors X."""
    rows, cols = (
        side[own].astype(factors.dtype, copy=False)
        for side, own in zip(loadings, cells, strict=True)
    )
    return rows @ factors @ cols.T
