"""A forecast's errors in some of the cells, and in their weighted sum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from xmfactor.cells.climatology import Cells
from xmfactor.errors import warn
from xmfactor.forecast.error_model import ErrorModel, Spread, Uncertainty
from xmfactor.model.forecast_arrays import BYTE_UNIT
from xmfactor.numerics.linalg import flatten
from xmfactor.numerics.types import Array
from xmfactor.passes import regions

_STAND_IN_STEPS = 64
"""A fit of format 1 has no bank of fields. So many fields of white noise stand in for it."""


def count_sources(model: ErrorModel) -> int:
    """How many standard normal values make one field."""
    banked = model.state.arrays.get("bank_position", range(_STAND_IN_STEPS))
    return model.components.series.shape[1] + len(banked)


def bands(model: ErrorModel, depth: int = 0) -> list[Cells]:
    """Bands of rows in which the sources, and ``depth`` more maps, take little memory."""
    n_rows, n_cols = model.state.frame.shape[2:]
    height = regions.REGION_BYTES // (16 * n_cols * (count_sources(model) + depth))
    return [(rows, slice(0, n_cols)) for rows in regions.slices(regions.even(n_rows, height))]


def caution_without_bank(model: ErrorModel) -> None:
    if "bank_anomaly" not in model.state.arrays:
        warn(
            "This fit was saved before fits kept how their residuals vary together, so those are "
            "taken as independent, and the spread of an area mean is too small. Refit it."
        )


class CellErrors:
    """``cells`` is two slices, or two arrays that list the cells' rows and columns."""

    def __init__(self, model: ErrorModel, cells: tuple[Any, Any]) -> None:
        series, arrays = model.components.series, model.state.arrays
        self._model, self._cells = model, cells
        self.patterns = model.components.maps(np.eye(series.shape[1]), cells)
        self._remainder = model.remainder[cells]
        self._memory = arrays["residual_persistence"][cells] ** 2
        climate = self._remainder + np.tensordot(np.mean(series**2, axis=0), self.patterns**2, 1)
        self._climate = np.sqrt(np.where(climate > 0, climate, np.inf))
        self._size = arrays["cell_inverse_gain"][cells]
        self._ratios, self._skews = np.ones((1, *climate.shape)), np.zeros((1, *climate.shape))
        if "season_spread" in arrays:
            self._size = self._size * arrays["anomaly_deviation"][cells] / self._climate
            self._ratios = arrays["season_spread"][:, *cells]
            self._skews = arrays["season_skew"][:, *cells]

    def sizes(self, part: int) -> Array:
        """From the weighted space to the input's units, in one part of the year."""
        return self._size * self._ratios[part]

    def sources(self, errors: Uncertainty) -> Iterator[tuple[Array, Array]]:
        """For each step, the maps that go with u and then w in the input's units, and the skew.

        The remainder has a single map here, which ``bank`` spreads over its sources.
        """
        horizon = errors.horizon
        for step, part in enumerate(self._model.cycle.part(horizon.step_numbers)):
            left = self._remainder * (1 - self._memory ** horizon.leads[step])
            left = np.sqrt(errors.remainder_scales[step] * left)
            maps = np.concatenate([np.tensordot(errors.roots[step], self.patterns, 1), left[None]])
            # An error much smaller than the anomalies has little of their skewness.
            share = np.minimum(np.sqrt(np.sum(maps**2, axis=0)) / self._climate, 1)
            maps *= self.sizes(part)
            yield maps, share * self._skews[part] * BYTE_UNIT

    def spread(self, errors: Uncertainty) -> Spread:
        skews: list[Array] = []

        def loads() -> Iterator[Array]:
            for maps, skew in self.sources(errors):
                skews.append(skew)
                yield maps

        deviation = np.sqrt(errors.variances(loads()))
        # A sum of n errors has 1 / root n of their skewness.
        return Spread(deviation, (np.stack(skews).T / np.sqrt(errors.horizon.chain_lengths)).T)

    def bank(self) -> Array:
        """``(source, row, column)``: real fields less their components, of unit length per cell."""
        state, components, cells = self._model.state, self._model.components, self._cells
        arrays = state.arrays
        if "bank_anomaly" in arrays:
            steps = np.unravel_index(arrays["bank_position"], arrays["factors"].shape[:2])
            fields = arrays["bank_anomaly"][:, *cells] * arrays["anomaly_deviation"][cells]
            fields *= BYTE_UNIT
            series = components.at(steps, arrays["factors"][steps])
            fields -= np.tensordot(series, self.patterns, 1)
        else:
            shape = _STAND_IN_STEPS, state.frame.shape[3]
            rows = range(cells[0].start, cells[0].stop)
            fields = np.stack([np.random.default_rng(r).standard_normal(shape) for r in rows], 1)
        length = np.sqrt(np.sum(fields**2, axis=0))
        return fields / np.where(length > 0, length, 1)


class IndexErrors:
    """Of the sum of the cells times ``weights``.

    Its skewness is the cells' mean skewness times their mean correlation with the sum, which is
    right to first order in the skewness if those correlations are alike.
    """

    def __init__(self, model: ErrorModel, weights: Array) -> None:
        self._model, self._weights = model, weights
        self._known: dict[bytes, tuple[Array, Array, Array]] = {}

    def spread(self, errors: Uncertainty) -> Spread:
        horizon = errors.horizon
        # A backtest asks again and again for the same leads and seasons.
        key = np.append(horizon.leads, self._model.cycle.part(horizon.step_numbers)).tobytes()
        if key not in self._known:
            self._known[key] = self._sums(errors)
        patterns, remainder, skew = self._known[key]
        loads = np.hstack([np.einsum("sij,sj->si", errors.roots, patterns), remainder])
        return Spread(np.sqrt(errors.variances(loads)), skew / np.sqrt(horizon.chain_lengths))

    def _sums(self, errors: Uncertainty) -> tuple[Array, Array, Array]:
        """By step: the index of each pattern and of each source of the remainder, and the skew."""
        model, (steps, count, _) = self._model, errors.roots.shape
        # The skewness is taken without the passing scales, so that it can be kept.
        errors = errors._replace(roots=model.usual_roots(errors.horizon.leads))
        patterns, loads = np.zeros((steps, count)), np.zeros((steps, count_sources(model)))
        sums, parts = np.zeros((2, steps)), model.cycle.part(errors.horizon.step_numbers)
        for cells in bands(model):
            if not (weights := self._weights[cells]).any():
                continue
            own = CellErrors(model, cells)
            bank = flatten(own.bank())
            for step, (maps, skew) in enumerate(own.sources(errors)):
                patterns[step] += flatten(own.patterns) @ (own.sizes(parts[step]) * weights).ravel()
                maps = flatten(maps * weights)
                loads[step] += np.append(maps[:-1].sum(axis=1), bank @ maps[-1])
                sizes = np.sqrt(np.sum(maps**2, axis=0))
                sums[:, step] += sizes.sum(), sizes @ skew.ravel()
        total = np.where(sums[0] > 0, sums[0], 1)
        return patterns, loads[:, count:], sums[1] / total * np.linalg.norm(loads, axis=1) / total
