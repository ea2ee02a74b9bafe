"""The few series that a forecast works on, and the maps that go with them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xmfactor.cells.climatology import Cells
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import flatten, positive_signs, spectrum
from xmfactor.numerics.types import Array, Pair

_MOST_COMPONENTS = 24
"""More gained little on the tuning records. The rest is left to the cells."""


@dataclass(frozen=True)
class Components:
    """The leading principal components of a fit's factors, or of all those of a joint fit."""

    series: Array
    """(step, component), for the steps that are ``known``."""
    lags: Lags
    axes: Array
    """(flattened factor, component): the factors for one unit of each component."""
    loadings: Pair
    known: Array
    """(member, time)"""
    joined: bool = False
    """Whether other fits have a part in the series, so that the factors alone do not give them."""

    @classmethod
    def of(cls, state: FitState) -> Components:
        factors, lags = state.known_factors()
        axes = leading_axes(flatten(factors))
        return cls(flatten(factors) @ axes, lags, axes, state.loadings, state.known)

    def of_factors(self, factors: Array) -> Array:
        """From ``(..., row factor, column factor)`` to ``(..., component)``, by least squares."""
        inverse = np.linalg.pinv(self.axes).T if self.joined else self.axes
        return factors.reshape(*factors.shape[:-2], len(self.axes)) @ inverse

    def at(self, steps: tuple[Array, ...], factors: Array) -> Array:
        """At some of a fit's ``(members, times)``. Where unknown, from its ``factors`` there."""
        place = np.cumsum(self.known).reshape(self.known.shape)[steps] - 1
        return np.where(self.known[steps][:, None], self.series[place], self.of_factors(factors))

    def factors(self, series: Array) -> Array:
        """From ``(..., component)`` to ``(..., row factor, column factor)``."""
        rank = self.loadings[0].shape[1], self.loadings[1].shape[1]
        return (series @ self.axes.T).reshape(*series.shape[:-1], *rank)

    def maps(self, series: Array, cells: tuple[Any, Any]) -> Array:
        """From ``(..., component)`` to the cells of two slices, or of two lists of positions."""
        if isinstance(cells[0], slice):
            return common(self.loadings, self.factors(series), cells)
        across = self.loadings[0][cells[0]] @ self.factors(series)
        return np.sum(across * self.loadings[1][cells[1]], axis=-1)


def leading_axes(series: Array) -> Array:
    scaled = series / (np.abs(series).max(initial=0) or 1)
    found = spectrum(scaled.T @ scaled)
    axes = found.vectors[:, : min(found.numerical_rank, _MOST_COMPONENTS)]
    # Signs are set by the series, so that an ensemble does not depend on any rotation.
    return axes * positive_signs(series @ axes)


def common(loadings: Pair, factors: Array, cells: Cells) -> Array:
    """A X P' in ``cells``."""
    return loadings[0][cells[0]] @ factors @ loadings[1][cells[1]].T
