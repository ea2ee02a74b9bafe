"""The few series on which a backtest scores probabilities: some cells, or one index."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xmfactor.cells.sampling import spread_out
from xmfactor.forecast.cell_errors import CellErrors, IndexErrors, Spread
from xmfactor.forecast.error_model import ErrorModel
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array

_MOST_CELLS = 1024
"""Bounds the cost: a probability takes far longer than a squared error."""


@dataclass(frozen=True)
class Probes:
    cells: Array
    """Positions on the flattened grid."""
    index: Array | None
    """The weights of an area mean over those cells, if that is what is scored."""

    @classmethod
    def of(cls, state: FitState, weights: Array | None) -> Probes:
        if weights is None:
            return cls(spread_out(np.flatnonzero(state.climatology.observed), _MOST_CELLS), None)
        return cls(np.flatnonzero(weights), weights)

    def pick(self, maps: Array) -> Array:
        """From ``(..., row, column)`` to ``(..., probe)``. NaN counts as zero in an index."""
        values = maps.reshape(*maps.shape[:-2], maps.shape[-2] * maps.shape[-1])[..., self.cells]
        if self.index is None:
            return values
        return np.where(np.isnan(values), 0, values) @ self.index.flat[self.cells][:, None]

    def mean(self, maps: Array, actual: Array) -> Array:
        """As ``pick``, but an index is of the cells where ``actual`` is known, and NaN if none."""
        if self.index is None:
            return self.pick(maps)
        known = ~np.isnan(actual)
        share = self.pick(known * 1.0)
        return self.pick(maps * known) / np.where(share > 0, share, np.nan)

    def spreads(self, model: ErrorModel) -> Callable[..., Spread]:
        """What gives a forecast's spread as ``(step, probe)``."""
        if self.index is None:
            rows, cols = np.unravel_index(self.cells, model.remainder.shape)
            return CellErrors(model, (rows, cols)).spread
        index = IndexErrors(model, self.index)
        return lambda *given: Spread(*(part[:, None] for part in index.spread(*given)))
