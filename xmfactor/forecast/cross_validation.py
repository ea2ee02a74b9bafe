"""Forecasts of held-out blocks of the record, which set the weights and the errors of real ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import nnls

from xmfactor.cells.variability import DECAYS, cell_persistence, running_means
from xmfactor.forecast.components import ForecastSeries
from xmfactor.forecast.dynamics import Autoregression
from xmfactor.forecast.seasonal_var import SeasonalVar
from xmfactor.model.schema import GAP, SHORT_UNIT
from xmfactor.model.state import FitState
from xmfactor.numerics.autoregression import Fold, time_folds
from xmfactor.numerics.lags import Lags, spread_out
from xmfactor.numerics.linalg import flatten
from xmfactor.numerics.types import Array

Dynamics: TypeAlias = SeasonalVar | Autoregression

N_PREDICTORS = len(DECAYS) + 3
"""How many predictors a cell's anomaly has. In order: the dynamics' forecast, the cell's running
means, the mean of its neighbourhood, and its own AR(1)."""

_LEADS = (*range(1, 13), 15, 18, 24, 36, 48)
_FOLDS = 5
_PRIOR = np.array([0.5, *[0] * (N_PREDICTORS - 2), 0.5])
_PRIOR_VALUES = 25.0
"""Tuned. The prior weights count as much as this many independent errors."""
_ORIGINS_PER_FOLD = 250
"""Bounds the cost on long records."""


class HeldOutErrors(NamedTuple):
    """What the held-out forecasts show. Each array has ``leads`` along its first axis.

    Attributes:
        leads: Those that the record is long enough to test.
        weights: ``(lead, predictor)``.
        covariances: ``(lead, component, component)``: of the errors in the components.
        remainders: ``(lead, sampled cell)``: the mean square of the error that those of the
            components leave. NaN where no forecast could be verified.
        responses: ``(lead, component + 1)``: the slope of each error on the error at lead 1 from
            the same origin. The last column is for the remainder, pooled over the cells.
    """

    leads: Array
    weights: Array
    covariances: Array
    remainders: Array
    responses: Array


class SampledCells(NamedTuple):
    """The series that a fit keeps of a few cells, each as ``(step, cell)``."""

    cells: tuple[Array, Array]
    """Their rows and columns."""
    anomalies: Array
    """NaN in gaps."""
    filled: Array
    """With the common component in the gaps."""
    neighbourhoods: Array

    @classmethod
    def of(cls, state: FitState, known: Array, unit: float) -> SampledCells:
        """At the ``(member, time)`` that are ``known``."""
        arrays, factors = state.arrays, state.arrays["factors"][known]
        packed = arrays["sample_series"].swapaxes(0, 1)[:, known]
        scale = arrays["sample_scale"][:, None] * SHORT_UNIT / unit
        own, around = np.where(packed == GAP, np.nan, packed * scale)
        rows, cols = np.unravel_index(arrays["sample_position"], state.frame.shape[2:])
        basis = flatten(state.loadings[0][rows, :, None] * state.loadings[1][cols, None, :]).T
        filled = np.where(np.isnan(own), flatten(factors) @ basis / unit, own)
        return cls((rows, cols), own, filled, around)


def cross_validate(
    state: FitState,
    dynamics: Dynamics,
    modelled: ForecastSeries,
    components: ForecastSeries,
    unit: float,
    weights: Array | None = None,
) -> HeldOutErrors:
    """Forecast each of five blocks of time from a model that was estimated without it.

    The dynamics, each cell's AR(1) and the mean of each season are estimated again for each
    block. Leaving the mean out matters: anomalies from their own mean sum to zero, which makes a
    slow drift look as if it would turn back. The loadings are not estimated again.

    Args:
        state: The fit.
        dynamics: The model of the series.
        modelled: The series that it forecasts.
        components: The series whose errors are wanted. They are ``modelled``, or its leading
            principal components.
        unit: The size of the anomalies. The dynamics and the results are in this unit.
        weights: Of the predictors, for all leads. By default, the best are found for each lead.
    """
    lags, series = modelled.lags, modelled.series / unit
    sample = SampledCells.of(state, modelled.known, unit)
    seasons = state.time_plan.cycle.part(lags.step_numbers) * bool(state.time_plan.seasons)
    longest = max(1, int(np.ptp(lags.step_numbers)) // (_FOLDS + 1))
    leads = [h for h in _LEADS[1:] if h <= longest and len(lags.pairs(h)[0]) > len(lags) / 8]
    leads = [1, *leads]
    own_patterns, patterns = modelled.patterns(sample.cells), components.patterns(sample.cells)
    blocks = [
        _hindcasts(dynamics, series, own_patterns, sample, lags, seasons, fold, leads)
        for fold in time_folds(lags, _FOLDS)
    ]
    axes = np.eye(modelled.count) if modelled is components else components.axes
    n_independent = len(lags) * _independent_cells(sample.filled)
    rows = []
    for lead, *pieces in zip(leads, *blocks, strict=True):
        cases = _Hindcasts(*map(np.concatenate, zip(*pieces, strict=True), (0, 0, 0, 1, 1)))
        chosen = _stacking_weights(cases, n_independent / lead) if weights is None else weights
        errors = (cases.series - np.tensordot(chosen, cases.series_predictors, 1)) @ axes
        left = cases.cells - np.tensordot(chosen, cases.cell_predictors, 1) - errors @ patterns
        counts, left = np.sum(~np.isnan(left), axis=0), np.nan_to_num(left)
        if lead == 1:
            first = cases.origins, errors, left
        remainder = np.sum(left**2, axis=0) / np.where(counts > 0, counts, np.nan)
        responses = _responses(first, (cases.origins, errors, left))
        rows.append((chosen, errors.T @ errors / max(len(errors), 1), remainder, responses))
    return HeldOutErrors(np.array(leads), *map(np.stack, zip(*rows, strict=True)))


class _Hindcasts(NamedTuple):
    """The held-out forecasts of one lead, and what happened."""

    origins: Array
    series: Array
    """(origin, series)"""
    cells: Array
    """(origin, cell)"""
    series_predictors: Array
    """(predictor, origin, series)"""
    cell_predictors: Array
    """(predictor, origin, cell)"""


def _hindcasts(
    dynamics: Dynamics,
    series: Array,
    patterns: Array,
    sample: SampledCells,
    lags: Lags,
    seasons: Array,
    fold: Fold,
    leads: list[int],
) -> Iterator[_Hindcasts]:
    """For each lead, the forecasts into one block of time, by a model and a mean that never saw it.

    ``series`` is ``(step, series)``, and ``patterns`` is ``(series, sampled cell)``.
    """
    member_of = (np.unique(seasons)[:, None] == seasons).astype(float)
    averaging = member_of * fold.train / np.maximum(member_of @ fold.train, 1)[:, None]

    def training_mean(values: Array) -> Array:
        return member_of.T @ (averaging @ values)

    series, shift = series - training_mean(series), training_mean(sample.filled)
    anomalies, tested = sample.anomalies - shift, lags.step_numbers[fold.test]
    near = (tested.min() - leads[-1] <= lags.step_numbers) & (lags.step_numbers < tested.max())
    origins = spread_out(np.flatnonzero(near), _ORIGINS_PER_FOLD)
    paths = dynamics.refit(series, lags, fold.train).hindcast(series, lags, origins, leads[-1])
    series_means = running_means(series, lags)[:, origins]
    around = (sample.neighbourhoods - training_mean(sample.neighbourhoods))[None, origins]
    cell_means = np.vstack([running_means(sample.filled - shift, lags)[:, origins], around])
    persistence = _persistence(anomalies, lags, fold.train)
    # A series is large in scale, so it is taken to be its own neighbourhood's mean, and to decay
    # as the cells do in which its pattern is strong.
    shares = patterns**2 / np.maximum(np.sum(patterns**2, axis=1, keepdims=True), 1e-300)
    for lead in leads:
        later, earlier = lags.pairs(lead)
        following = np.full(len(lags), -1)
        following[earlier] = later
        usable = np.append(fold.test, False)[following[origins]]
        targets, decay = following[origins[usable]], persistence**lead
        path, means, cells = paths[usable, lead - 1], series_means[:, usable], cell_means[:, usable]
        yield _Hindcasts(
            origins[usable],
            series[targets],
            anomalies[targets],
            np.stack([path, *means, means[0], means[0] * (shares @ decay)]),
            np.stack([path @ patterns, *cells, cells[0] * decay]),
        )


def _persistence(anomalies: Array, lags: Lags, train: Array) -> Array:
    """Each cell's AR(1) coefficient, from the steps in the mask ``train``."""
    later, earlier = lags.pairs(1, train)
    terms = anomalies[later] * anomalies[earlier], anomalies[train] ** 2
    pairs, values = (np.sum(~np.isnan(each), axis=0) for each in terms)
    products, squares = (np.nansum(each, axis=0) for each in terms)
    return cell_persistence(products / np.maximum(pairs, 1), squares / np.maximum(values, 1), pairs)


def _independent_cells(values: Array) -> float:
    """The effective number of cells: tr(C)² / tr(C²), for their covariance C."""
    square = values.T @ values
    return float(np.trace(square) ** 2 / np.sum(square**2)) if square.any() else 1.0


def _stacking_weights(cases: _Hindcasts, n_independent: float) -> Array:
    """The predictors' weights, by non-negative least squares on the held-out forecasts.

    All cells share them, so a sample of the cells is enough. A ridge draws them towards the mean
    of the dynamics and the AR(1), the more so the fewer independent errors there are: in a short
    record, in a field of few patterns, or at a long lead.

    References:
        Breiman (1996), "Stacked regressions", Machine Learning 24, doi:10.1007/BF00117832.
    """
    known = ~np.isnan(cases.cells)
    design = cases.cell_predictors if known.all() else cases.cell_predictors * known
    design, actual = design.reshape(N_PREDICTORS, -1), np.where(known, cases.cells, 0).ravel()
    size = actual @ actual or 1.0
    square, cross = design @ design.T / size, design @ actual / size
    # The ridge is a share of the error's variance, which is tiny for very smooth series.
    unexplained = 1 - cross @ np.linalg.lstsq(square, cross)[0]
    ridge = _PRIOR_VALUES / n_independent * np.clip(unexplained, 1e-6, 1) * (np.diag(square) + 1e-3)
    root = np.linalg.cholesky(square + np.diag(ridge))
    return np.asarray(nnls(root.T, np.linalg.solve(root, cross + ridge * _PRIOR), maxiter=200)[0])


def _responses(first: tuple[Array, ...], later: tuple[Array, ...]) -> Array:
    """The slopes of a later lead's errors on the first lead's: each component's, then the cells'.

    Each lead is given by its origins, the errors of the components, and what those leave.
    """
    _, at_first, own = np.intersect1d(first[0], later[0], return_indices=True)
    shocks, cell_shocks, errors, left = first[1][at_first], first[2][at_first], *later[1:]
    products = np.append(np.sum(shocks * errors[own], axis=0), np.sum(cell_shocks * left[own]))
    squares = np.append(np.sum(shocks**2, axis=0), np.sum(cell_shocks**2))
    return np.asarray(products / np.where(squares > 0, squares, np.inf))


def at_leads(table: Array, tested: Array, leads: Array, limit: Array | float) -> Array:
    """Interpolate rows for the leads ``tested``. Beyond the last, they fade to ``limit``."""
    place = np.interp(leads, tested, np.arange(len(tested)))
    low, high = table[np.floor(place).astype(int)], table[np.ceil(place).astype(int)]
    column = (-1,) + (1,) * (table.ndim - 1)
    kept = np.exp(np.minimum(1 - leads / tested[-1], 0)).reshape(column)
    return kept * (low + (place % 1).reshape(column) * (high - low)) + (1 - kept) * limit
