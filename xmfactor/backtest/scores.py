"""The scores of a backtest: sums over its forecasts, and what follows from those."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from xmfactor.forecast.cell_errors import CellErrors, IndexErrors, Spread
from xmfactor.forecast.error_model import ErrorModel
from xmfactor.model.base_period import index_tercile_edges, normal, tercile_edges
from xmfactor.model.state import FitState
from xmfactor.numerics import distribution
from xmfactor.numerics.lags import spread_indices, spread_out
from xmfactor.numerics.types import Array

Sums: TypeAlias = dict[str, Any]
"""Sums by name, along the steps ahead. Those of several models have them on a first axis."""
N_BINS = 10
"""Of the forecast probability, in a reliability diagram."""
NEGLIGIBLE = 1e-12
"""A cell whose variance is below this share of the largest has no skill to measure."""
_MOST_CELLS = 1024
"""A budget: a probability takes far longer than a squared error."""
_SAMPLED_VALUES, _FEWEST_ORIGINS = 2**26, 100
"""Budgets: the costly scores, of probabilities and spectral norms, take so many cells times
origins of each refit, and at least so many origins."""
_SINGLE_PRECISION_CELLS = 2**15
"""A budget: from this many cells on, the maps that are compared are held in single precision."""
_SINGLE_PRECISION_RANGE = 1e12
"""Derived: anomalies within this factor of 1 have squares, and sums of those, that it can hold."""
_CACHED_ELEMENTS = 2**16
"""A budget: a few arrays of this size stay in a core's cache."""
_RESAMPLES = 2000
_EXACT_SIDE = 48
"""A budget: up to this many rows or columns the spectral norm is exact. Beyond, it is iterated."""
_KRYLOV_STEPS = 6
_ROUNDING = 1e-5
"""Derived from single precision: a direction with a smaller share outside a basis lies in it."""


@dataclass(frozen=True)
class ScoredSeries:
    """The series whose probabilities are scored: those of some cells, or one area mean.

    Attributes:
        cells: Positions on the flattened grid.
        weights: ``(row, column)``: those of the area mean, if that is what is scored.
        scale: ``(row, column)``: from weighted anomalies to the input's units. Its precision is
            that of all the maps.
        is_complete: Whether every cell and origin was asked for, in place of a sample.
    """

    cells: Array
    weights: Array | None
    scale: Array
    is_complete: bool

    @classmethod
    def of(cls, state: FitState, weights: Array | None, every_cell: bool) -> ScoredSeries:
        observed, deviation = state.climatology.observed, state.arrays["anomaly_deviation"]
        scale = state.climatology.inverse_gain * observed
        sizes = np.array([deviation.max(), np.nanmax(deviation * scale)])
        ordinary = np.all((sizes > 1 / _SINGLE_PRECISION_RANGE) & (sizes < _SINGLE_PRECISION_RANGE))
        if ordinary and scale.size >= _SINGLE_PRECISION_CELLS:
            scale = scale.astype(np.float32)
        cells = np.flatnonzero(observed if weights is None else weights)
        is_sample = weights is None and not every_cell
        return cls(
            spread_out(cells, _MOST_CELLS) if is_sample else cells, weights, scale, every_cell
        )

    @cached_property
    def is_forecast(self) -> Array:
        """``(row, column)``: False in the fit's mask, where every forecast is zero."""
        return np.asarray(self.scale != 0)

    def origins(self, count: int) -> Array:
        """The positions of those of ``count`` origins at which the costly scores are taken."""
        if self.is_complete or self.weights is not None:
            return np.arange(count)
        return spread_indices(count, max(_SAMPLED_VALUES // self.scale.size, _FEWEST_ORIGINS))

    def pick(self, maps: Array, weighted: bool = False) -> Array:
        """From ``(..., row, column)`` to ``(..., series)``. NaN counts as zero in an area mean."""
        values = maps.reshape(*maps.shape[:-2], self.scale.size).take(self.cells, -1)
        values = values * self.scale.flat[self.cells] if weighted else values
        if self.weights is None:
            return values
        return np.where(np.isnan(values), 0, values) @ self.weights.flat[self.cells][:, None]

    def on_grid(self, values: Array) -> Array:
        """From ``(..., series)`` to maps that are NaN elsewhere. An area mean's has one cell."""
        if self.weights is not None:
            return values[..., None]
        maps = np.full((*values.shape[:-1], self.scale.size), np.nan)
        maps[..., self.cells] = values
        return maps.reshape(*values.shape[:-1], *self.scale.shape)

    def mean(self, maps: Array, known: Array) -> Array:
        """As ``pick``, but an area mean is of the ``known`` cells, and NaN if there are none."""
        if self.weights is None:
            return self.pick(maps)
        share = self.pick(known)
        return self.pick(maps * known) / np.where(share > 0, share, np.nan)

    def spreads(self, model: ErrorModel) -> Callable[..., Spread]:
        """What gives the spread of a forecast. An area mean's has no axis of series."""
        if self.weights is None:
            return CellErrors(model, np.divmod(self.cells, self.scale.shape[1])).spread
        return IndexErrors(model, self.weights).spread


class Observation:
    """An anomaly that occurred, in the input's units, as every model and origin scores it.

    Args:
        values: ``(member, row, column)``, with NaN in gaps. They are overwritten.
        steps: The numbers of the steps that it is the mean of.
        scored: The series whose probabilities are scored.
        weights: The area of each cell, flattened.

    Attributes:
        cells: Which cells of the field hold data.
        series: ``(member, series)``, with NaN in gaps.
        actual: The values with zero in gaps. For an area mean, they have one cell.
        known: Which of those hold data.
        counts: ``(2, member)``: the number of those cells, and their area.
        has_gaps: Whether data is missing outside the fit's mask.
    """

    def __init__(self, values: Array, steps: Array, scored: ScoredSeries, weights: Array) -> None:
        self._steps, self._scored, self.cells = steps, scored, ~np.isnan(values)
        self.series = scored.mean(values, self.cells)
        self.has_gaps = bool(np.any(scored.is_forecast > self.cells))
        self.actual, self.known = values, self.cells
        if scored.weights is not None:
            self.actual = self.series[..., None].copy()
            self.known = ~np.isnan(self.actual)
        np.copyto(self.actual, 0, where=~self.known)
        self.counts = np.array([(np.count_nonzero(k), weights @ k.ravel()) for k in self.known]).T
        self._edges: Array | None = None

    @property
    def observed(self) -> Array:
        """``actual``, with NaN in gaps."""
        return np.where(self.known, self.actual, np.nan)

    def edges(self, state: FitState) -> Array:
        """``(2, 1, series)``: the terciles of the base period, less its normal."""
        if self._edges is None:
            scored, windows = self._scored, self._steps[None]
            # The cells are listed as a grid of one column.
            cells = np.divmod(scored.cells[:, None], scored.scale.shape[1])
            centre = normal(state, self._steps, cells).mean(axis=0)
            if scored.weights is None:
                self._edges = (tercile_edges(state, windows, cells) - centre)[..., 0]
            else:
                edges = index_tercile_edges(state, windows, scored.weights)[..., None]
                self._edges = edges - np.sum(centre * scored.weights[cells])
        return self._edges


def base_offsets(state: FitState, step_numbers: Array) -> Iterator[Array]:
    """For each step, the map of the base period's normal less the fit's own climatology."""
    for step in step_numbers[:, None]:
        yield (normal(state, step) - state.expected(step))[0]


def error_sums(
    forecasts: Array,
    targets: Sequence[Observation],
    weights: Array,
    maps: Sequence[Array],
    spectral: bool,
) -> Sums:
    """Score some models' forecasts from one origin, a band of cells at a time.

    Args:
        forecasts: ``(model, target, member, row, column)``: anomalies. They may be overwritten.
        targets: What occurred.
        weights: The area of each cell, flattened.
        maps: For each target, the ``(model, cell)`` maps that its squared errors are added to.
        spectral: Whether to take the spectral norms.

    Returns:
        Sums over the cells and members, each as ``(model, target)``.
    """
    errors = np.ascontiguousarray(forecasts, weights.dtype)
    sums = np.zeros((4, *errors.shape[:3]))
    spare = np.empty((len(errors), min(len(weights), _CACHED_ELEMENTS)), weights.dtype)
    for at, member in np.ndindex(errors.shape[1:3]):
        target, whole = targets[at], errors.reshape(*errors.shape[:3], -1)[:, at, member]
        if target.has_gaps:
            whole *= target.known[member].ravel()
        for first in range(0, len(weights), _CACHED_ELEMENTS):
            band = slice(first, first + _CACHED_ELEMENTS)
            values, actual = whole[:, band], target.actual[member].ravel()[band]
            work = np.multiply(values, weights[band], out=spare[:, : len(actual)])
            # Unlike the operator @ and vecdot, dot lets other threads run meanwhile.
            product, size = work.dot(actual), list(map(np.dot, work, values))
            values -= actual
            maps[at][:, band] += np.square(values, out=work)
            squares = work.dot(weights[band]), list(map(np.dot, values, values))
            sums[:, :, at, member] += product, size, *squares
    cells, weight = np.stack([target.counts for target in targets], axis=1)[:, None]
    terms = dict(zip(("product", "size", "squares", "fe_f"), sums, strict=True))
    terms |= {"fields": cells > 0, "weight": weight}
    terms["fe_f"] = np.sqrt(terms["fe_f"] / np.maximum(cells, 1))
    if spectral:
        flat = errors.reshape(-1, *errors.shape[3:])
        parts = np.array_split(flat, min(len(flat), 1 + flat.size // (32 * _CACHED_ELEMENTS)))
        norms = np.concatenate(list(map(spectral_norms, parts))).reshape(errors.shape[:3])
        terms |= {"fe_2": norms / np.sqrt(np.maximum(cells, 1)), "sampled_fe_f": terms["fe_f"]}
    return {name: values.sum(axis=2) for name, values in terms.items()}


def interval_sums(errors: Array, spread: Spread, level: float, areas: Array, varies: Array) -> Sums:
    """The CRPS and the coverage, from ``(target, member, series)`` outcomes less forecasts.

    ``areas`` is zero in gaps. An interval of no width around a constant says nothing about
    calibration, so only a series that ``varies`` counts in the coverage.
    """
    low, high = (spread.deviation * z for z in distribution.interval(level, spread.skew))
    terms = {
        "crps": distribution.crps(errors, *spread) * areas,
        "crps_weight": areas,
        "inside": ((low <= errors) & (errors <= high) & varies) * areas,
        "inside_weight": varies * areas,
    }
    return {name: values.sum(axis=(1, 2)) for name, values in terms.items()}


def tercile_sums(chances: Array, outcome: Array, areas: Array) -> Sums:
    """The ranked probability score, and the table of a reliability diagram.

    Args:
        chances: ``(category, target, member, series)``.
        outcome: The same, with 1 in the category that occurred and 0 in the others.
        areas: ``(target, member, series)``, zero where there is nothing to score.
    """
    counted, targets = areas > 0, len(areas)
    chances, outcome = np.where(counted, chances, 0), np.where(counted, outcome, 0)
    scores = np.sum((chances[0] - outcome[0]) ** 2 + (chances[2] - outcome[2]) ** 2, axis=1)
    bins = np.minimum((N_BINS * chances).astype(int), N_BINS - 1)
    bins += N_BINS * np.arange(3 * targets).reshape(targets, 3, 1, 1).swapaxes(0, 1)
    terms = np.broadcast_to(counted, bins.shape), chances, outcome
    table = [np.bincount(bins.ravel(), each.ravel(), 3 * N_BINS * targets) for each in terms]
    return {
        "rps": np.vecdot(scores, areas.max(axis=1)),
        "rps_by_series": scores,
        "reliability": np.stack(table, axis=-1).reshape(targets, 3, N_BINS, 3),
    }


def skill_differences(squares: Array, leads: Array, level: float) -> Array:
    """``(3, model, model, step)``: the first's skill less the second's, and its interval.

    The interval is from a circular block bootstrap of the origins, which assumes that errors
    further apart than a block are independent. A block is the root of their number, or twice
    the lead if that is longer. With fewer than three blocks there is no interval.

    Args:
        squares: ``(model, step, origin)``: the squared errors. The first model is climatology.
        leads: How far ahead each step is.
        level: The coverage of the interval.
    """

    def gains(totals: Array) -> Array:
        return ratio(totals[None] - totals[:, None], totals[0])

    result = np.full((3, len(squares), len(squares), len(leads)), np.nan)
    rng = np.random.default_rng(0)
    for step, lead in enumerate(leads):
        losses = squares[:, step, squares[0, step] > 0]
        count = losses.shape[1]
        result[0, ..., step] = gains(losses.sum(axis=1))
        length = max(int(np.sqrt(count)), 2 * lead)
        if (n_blocks := count // length) < 3:
            continue
        running = np.cumsum(np.hstack([losses, losses[:, :length]]), axis=1)
        blocks = running[:, length:] - running[:, :count]
        drawn = gains(blocks[:, rng.integers(count, size=(_RESAMPLES, n_blocks))].sum(axis=2))
        # Few blocks understate the spread, as a normal does beside Student's t.
        reach = special.stdtrit(n_blocks - 1, (1 + level) / 2) * drawn.std(axis=2)
        result[1:, ..., step] = result[0, ..., step] + np.multiply.outer((-1, 1), reach)
    return result


def spectral_norms(matrices: Array) -> Array:
    """The largest singular value of each. A large one's is from a Krylov space, to about 1%."""
    if matrices.shape[1] > matrices.shape[2]:
        matrices = matrices.swapaxes(1, 2)
    if matrices.shape[1] > _EXACT_SIDE:
        matrices = _krylov_images(matrices)
    matrices = matrices.astype(float, copy=False)
    return np.sqrt(np.linalg.eigvalsh(matrices @ matrices.swapaxes(1, 2))[:, -1])


def _krylov_images(matrices: Array) -> Array:
    """Each matrix, times an orthonormal basis that nearly holds its leading left vector."""
    count, n_rows, n_cols = matrices.shape
    basis = np.zeros((count, _KRYLOV_STEPS, n_rows))
    images = np.empty((count, _KRYLOV_STEPS, n_cols), matrices.dtype)
    longest = np.einsum("mij,mij->mi", matrices, matrices).argmax(axis=1)
    image = matrices[np.arange(count), longest]
    for step in range(_KRYLOV_STEPS):
        vector = (matrices @ image[:, :, None]).astype(float)
        novel = (vector - basis.swapaxes(1, 2) @ (basis @ vector))[..., 0]
        length = np.linalg.norm(novel, axis=1, keepdims=True)
        is_new = length > _ROUNDING * np.linalg.norm(vector, axis=1)
        np.divide(novel, length, out=basis[:, step], where=is_new)
        images[:, step] = image = (basis[:, step, None].astype(matrices.dtype) @ matrices)[:, 0]
    return images


def ratio(top: Array, bottom: Array) -> Array:
    """The quotient, and NaN where ``bottom`` is not positive."""
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)
